// The XLA FFI handlers: they check shapes, and share rows out among threads.
#include <algorithm>
#include <string>
#include <vector>

#include "parallel.h"
#include "rows.h"

namespace jaxdgp {
namespace {

namespace ffi = xla::ffi;
using Index = ffi::Buffer<ffi::S32>;
using Code = ffi::BufferR0<ffi::S32>;
using Input = ffi::AnyBuffer;
using Output = ffi::Result<ffi::AnyBuffer>;

// Rows are cut into stripes by their number alone. Each stripe keeps its own sums,
// which are added in order, so no result depends on the number of threads.
constexpr int64_t kMostStripes = 128;
constexpr int64_t kStripeMultiple = 8;  // the widest vector
// Below about 50 microseconds of work, in pairs of points, a second thread does not pay.
constexpr int64_t kPairsPerThread = 30000;

const Routines* Best(int limit) {
#ifdef JAXDGP_X86
  bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  if (limit >= 2 && avx2 && __builtin_cpu_supports("avx512f")) return &avx512::routines;
  if (limit >= 1 && avx2) return &avx2::routines;
#endif
  return &portable::routines;
}

std::atomic<const Routines*> routines{&portable::routines};
std::atomic<int64_t> thread_limit{1};

// A buffer seen as doubles. A float32 buffer is copied in, and a result copied back.
class Doubles {
 public:
  explicit Doubles(Input buffer) : data(static_cast<double*>(buffer.untyped_data())) {
    if (buffer.element_type() != ffi::F32) return;
    auto* values = static_cast<float*>(buffer.untyped_data());
    copy.assign(values, values + buffer.element_count());
    data = copy.data();
  }
  explicit Doubles(Output buffer) : Doubles(*buffer) {
    if (buffer->element_type() == ffi::F32) target = static_cast<float*>(buffer->untyped_data());
  }
  ~Doubles() {
    if (target) std::copy(copy.begin(), copy.end(), target);
  }
  double* data;

 private:
  std::vector<double> copy;
  float* target = nullptr;
};

bool Is(const Input& buffer, std::initializer_list<int64_t> shape) {
  auto found = buffer.dimensions();
  return (buffer.element_type() == ffi::F64 || buffer.element_type() == ffi::F32) &&
         std::equal(found.begin(), found.end(), shape.begin(), shape.end());
}

bool IsKernel(const Code& code) {
  return *code.typed_data() >= 0 && Kernel{*code.typed_data()} <= Kernel::kSquaredExponential;
}

template <typename Buffer>
int64_t Extent(const Buffer& buffer, size_t axis) {
  return axis < buffer.dimensions().size() ? buffer.dimensions()[axis] : -1;
}

// total[begin:end] = the sum of `count` arrays of `size` numbers, in their order.
void AddUp(const double* parts, int64_t count, int64_t size, int64_t begin, int64_t end,
           double* total) {
  std::fill(total + begin, total + end, 0.);
  for (const double* part = parts; part < parts + count * size; part += size) {
    for (int64_t at = begin; at < end; ++at) total[at] += part[at];
  }
}

// An empty u_bar, u or gradient is not used. `scratch` holds a gradient per stripe.
ffi::Error Factor(ffi::ThreadPool pool, Input x, Input nugget, Input y, Index index, Input u_bar,
                  Code code, Output u, Output sums, Output gradient, Output scratch) {
  int64_t points = Extent(x, 0), dims = Extent(x, 1), outputs = Extent(y, 1);
  int64_t count = Extent(index, 0), width = Extent(index, 1), parts = dims + 1 + outputs;
  bool columns = u->element_count(), derivative = gradient->element_count();
  bool cotangent = u_bar.element_count();
  int64_t stripes = derivative ? Extent(*scratch, 0) : std::min(kMostStripes, count / 32 + 1);
  if (!(points > 0 && dims > 0 && width > 0 && stripes > 0 && IsKernel(code) &&
        index.dimensions().size() == 2 && Is(x, {points, dims}) && Is(nugget, {points}) &&
        Is(y, {points, outputs}) && Is(u_bar, {cotangent * count, width}) &&
        Is(*u, {columns * count, width}) && Is(*sums, {1 + outputs}) &&
        Is(*gradient, {derivative * points, parts}) &&
        Is(*scratch, {derivative * stripes, points, parts}))) {
    return ffi::Error::InvalidArgument("jaxdgp: the factor's arrays do not fit together");
  }
  Doubles x_in(x), nugget_in(nugget), y_in(y), u_bar_in(u_bar);
  Doubles u_out(u), sums_out(sums), gradient_out(gradient), gradients(scratch);
  Rows rows{Kernel{*code.typed_data()},
            points,
            dims,
            width,
            outputs,
            x_in.data,
            nugget_in.data,
            y_in.data,
            index.typed_data(),
            nullptr};
  if (cotangent) rows.u_bar = u_bar_in.data;

  int64_t threads = std::min(
      {thread_limit.load(), pool.num_threads(), 1 + count * width * width / 2 / kPairsPerThread});
  int64_t groups = (count + kStripeMultiple - 1) / kStripeMultiple, size = points * parts;
  std::vector<double> stripe_sums(stripes * (1 + outputs));
  ParallelFor(pool, threads, stripes, [&](int64_t stripe) {
    auto edge = [&](int64_t at) {
      return std::min(count, groups * at / stripes * kStripeMultiple);
    };
    std::vector<double> own(1 + outputs);  // Apart from the others', for the cache's sake.
    Results results{columns ? u_out.data : nullptr, own.data(),
                    derivative ? gradients.data + stripe * size : nullptr};
    if (derivative) std::fill_n(results.gradient, size, 0.);
    routines.load()->factor(rows, edge(stripe), edge(stripe + 1), results);
    std::copy(own.begin(), own.end(), stripe_sums.begin() + stripe * own.size());
  });
  AddUp(stripe_sums.data(), stripes, 1 + outputs, 0, 1 + outputs, sums_out.data);
  constexpr int64_t kSpan = 2048;  // numbers that stay in the first cache while they are summed
  ParallelFor(pool, threads, derivative * (size + kSpan - 1) / kSpan, [&](int64_t span) {
    AddUp(gradients.data, stripes, size, span * kSpan, std::min(size, (span + 1) * kSpan),
          gradient_out.data);
  });
  return ffi::Error::Success();
}

ffi::Error Solve(Input u, Index index, Index schedule, Input b, Output w, bool forward) {
  int64_t rows = Extent(index, 0), width = Extent(index, 1), sides = Extent(b, 1);
  if (!(width > 0 && index.dimensions().size() == 2 && Is(u, {rows, width}) &&
        Is(b, {rows, sides}) && Is(*w, {rows, sides}) &&
        static_cast<int64_t>(schedule.element_count()) == rows)) {
    return ffi::Error::InvalidArgument("jaxdgp: the solve's arrays do not fit together");
  }
  Doubles u_in(u), b_in(b), w_out(w);
  std::copy_n(b_in.data, rows * sides, w_out.data);
  System system{rows,      width, sides, u_in.data, index.typed_data(), schedule.typed_data(),
                w_out.data};
  (forward ? routines.load()->forward : routines.load()->backward)(system);
  return ffi::Error::Success();
}

// Turns an exception into an error that Python raises. One that reached XLA would abort.
template <typename... Arguments>
auto Guarded(ffi::Error (*handler)(Arguments...)) {
  return [handler](Arguments... arguments) {
    try {
      return handler(arguments...);
    } catch (const std::bad_alloc&) {
      return ffi::Error(ffi::ErrorCode::kResourceExhausted,
                        "jaxdgp: out of memory. Use fewer neighbors, or fewer rows at a time.");
    } catch (const std::exception& error) {
      return ffi::Error::Internal(std::string("jaxdgp: ") + error.what());
    } catch (...) {
      return ffi::Error::Internal("jaxdgp: an unknown exception in the C++");
    }
  };
}

}  // namespace

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxdgp_factor, Guarded(Factor),
                              ffi::Ffi::Bind()
                                  .Ctx<ffi::ThreadPool>()
                                  .Arg<Input>()
                                  .Arg<Input>()
                                  .Arg<Input>()
                                  .Arg<Index>()
                                  .Arg<Input>()
                                  .Arg<Code>()
                                  .Ret<Input>()
                                  .Ret<Input>()
                                  .Ret<Input>()
                                  .Ret<Input>());

XLA_FFI_DEFINE_HANDLER_SYMBOL(
    jaxdgp_solve, Guarded(Solve),
    ffi::Ffi::Bind().Arg<Input>().Arg<Index>().Arg<Index>().Arg<Input>().Ret<Input>().Attr<bool>(
        "forward"));

// Sets the most threads, and the widest instruction set to use: 0 for portable, 1 for
// AVX2, 2 for AVX-512. Returns the one that this processor then runs.
extern "C" int jaxdgp_configure(int threads, int simd) {
  thread_limit = threads;
  routines = Best(simd);
  return (Best(simd) != Best(0)) + (Best(simd) != Best(std::min(simd, 1)));
}

extern "C" int jaxdgp_ffi_major() { return XLA_FFI_API_MAJOR; }
extern "C" int jaxdgp_ffi_minor() { return XLA_FFI_API_MINOR; }
extern "C" const char* jaxdgp_source_digest() { return JAXDGP_SOURCE_DIGEST; }

#pragma GCC visibility pop

}  // namespace jaxdgp
