// The XLA FFI handlers: they check shapes, and share rows out among threads.
#include <algorithm>
#include <string>
#include <vector>

#include "buffers.h"
#include "parallel.h"
#include "rows.h"

namespace jaxdgp {
namespace {

// Rows are cut into stripes by their number alone. Each stripe keeps its own sums,
// which are added in order, so no result depends on the number of threads.
constexpr int64_t kMostStripes = 128;
constexpr int64_t kStripeMultiple = 8;  // the widest vector
// Below about 50 microseconds of work, in pairs of points, a second thread does not pay.
constexpr int64_t kPairsPerThread = 30000;

// A block's threads meet after each band of columns, which pays from about this many rows.
constexpr int64_t kLeastTeamWidth = 1200;

constexpr int32_t kKernels = 1 + static_cast<int32_t>(Kernel::kSquaredExponential);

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

int64_t Threads(ffi::ThreadPool& pool, int64_t count, int64_t width) {
  int64_t worthwhile = 1 + count * width * width / 2 / kPairsPerThread;
  return std::min({thread_limit.load(), pool.num_threads(), worthwhile});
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

  int64_t threads = Threads(pool, count, width);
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

// The threads for each block: all of them if there is just one, and it is large.
Team TeamFor(ffi::ThreadPool& pool, int64_t count, int64_t width) {
  if (count > 1 || width < kLeastTeamWidth) return {};
  auto run = [](const Team& team, int64_t tasks, void (*call)(const void*, int64_t),
                const void* body) {
    ParallelFor(*static_cast<ffi::ThreadPool*>(team.pool), team.threads, tasks,
                [&](int64_t task) { call(body, task); });
  };
  return {std::min(thread_limit.load(), pool.num_threads()), &pool, run};
}

bool AreBlocks(Input x, Input nugget, Input y, Index index, Code code, int64_t own) {
  int64_t points = Extent(x, 0), dims = Extent(x, 1);
  bool is_additive = code.element_count() == 1 && *code.typed_data() / kKernels == 1;
  return points > 0 && dims > 0 && own > 0 && own <= Extent(index, 1) &&
         (IsKernel(code) || (is_additive && dims % 2 == 0)) && index.dimensions().size() == 2 &&
         Is(x, {points, dims}) && Is(nugget, {points}) && Is(y, {points, Extent(y, 1)});
}

// The codes past the kernels' own stand for their additive forms.
Blocks BlocksOf(Code code, Rows rows, int64_t own) {
  rows.kernel = Kernel{*code.typed_data() % kKernels};
  return {rows, own, *code.typed_data() >= kKernels};
}

// Adds each entry's gradient to its point's, block after block.
void Scatter(const Blocks& blocks, int64_t count, const double* entries, double* gradient) {
  const Rows& in = blocks.rows;
  const int64_t parts = in.dims + 1 + in.outputs;
  auto real = [&](int32_t point) { return point >= 0 && point < in.points; };
  std::fill_n(gradient, in.points * parts, 0.);
  for (int64_t end = in.width; end <= count * in.width; end += in.width) {
    if (std::none_of(in.index + end - blocks.own, in.index + end, real)) continue;
    for (int64_t entry = end - in.width; entry < end; ++entry) {
      if (!real(in.index[entry])) continue;
      double* to = gradient + in.index[entry] * parts;
      for (int64_t part = 0; part < parts; ++part) to[part] += entries[entry * parts + part];
    }
  }
}

// An empty gradient is not computed. `scratch` holds a gradient for each entry of the index.
// With `rules` for the scales, a single block's gradient is that of y over their roots.
ffi::Error BlockSums(ffi::ThreadPool pool, Input x, Input nugget, Input y, Index index, Code code,
                     Input rules, Output sums, Output gradient, Output scratch, int64_t own) {
  int64_t points = Extent(x, 0), dims = Extent(x, 1), outputs = Extent(y, 1);
  int64_t count = Extent(index, 0), width = Extent(index, 1), parts = dims + 1 + outputs;
  bool derivative = gradient->element_count();
  bool rescales = rules.element_count() && count == 1;
  if (!(AreBlocks(x, nugget, y, index, code, own) && Is(rules, {rescales * outputs, 2}) &&
        Is(*sums, {1 + outputs}) && Is(*gradient, {derivative * points, parts}) &&
        Is(*scratch, {derivative * count, width, parts}))) {
    return ffi::Error::InvalidArgument("jaxdgp: the blocks' arrays do not fit together");
  }
  Doubles x_in(x), nugget_in(nugget), y_in(y), rules_in(rules);
  Doubles sums_out(sums), gradient_out(gradient), entries(scratch);
  Blocks blocks = BlocksOf(code,
                           {{},
                            points,
                            dims,
                            width,
                            outputs,
                            x_in.data,
                            nugget_in.data,
                            y_in.data,
                            index.typed_data(),
                            nullptr},
                           own);
  std::vector<double> block_sums(count * (1 + outputs));
  BlockResults results{block_sums.data(), derivative ? entries.data : nullptr,
                       rescales ? rules_in.data : nullptr};

  int64_t threads = Threads(pool, count, width);
  // Blocks differ in cost, so each thread gets several stripes of them.
  int64_t stripes = std::min(count, threads > 1 ? 8 * threads : 1);
  Team team = TeamFor(pool, count, width);
  ParallelFor(pool, threads, stripes, [&](int64_t stripe) {
    int64_t begin = count * stripe / stripes, end = count * (stripe + 1) / stripes;
    routines.load()->blocks(blocks, begin, end, team, results);
  });
  AddUp(block_sums.data(), count, 1 + outputs, 0, 1 + outputs, sums_out.data);
  if (derivative) Scatter(blocks, count, entries.data, gradient_out.data);
  return ffi::Error::Success();
}

ffi::Error BlockColor(ffi::ThreadPool pool, Input x, Input nugget, Input z, Index index, Code code,
                      Output y, int64_t own) {
  int64_t points = Extent(x, 0), outputs = Extent(z, 1);
  int64_t count = Extent(index, 0), width = Extent(index, 1);
  if (!(AreBlocks(x, nugget, z, index, code, own) && Is(*y, {points, outputs}))) {
    return ffi::Error::InvalidArgument("jaxdgp: the blocks' arrays do not fit together");
  }
  Doubles x_in(x), nugget_in(nugget), z_in(z), y_out(y);
  std::copy_n(z_in.data, points * outputs, y_out.data);
  Blocks blocks = BlocksOf(code,
                           {{},
                            points,
                            Extent(x, 1),
                            width,
                            outputs,
                            x_in.data,
                            nugget_in.data,
                            y_out.data,
                            index.typed_data(),
                            nullptr},
                           own);
  routines.load()->color(blocks, count, TeamFor(pool, count, width), y_out.data);
  return ffi::Error::Success();
}

// The index is one block, all of whose rows are its own. y is not read.
ffi::Error Cholesky(ffi::ThreadPool pool, Input x, Input nugget, Input y, Index index, Code code,
                    Output lower) {
  int64_t width = Extent(index, 1);
  if (!(AreBlocks(x, nugget, y, index, code, width) && Extent(index, 0) == 1 &&
        Is(*lower, {width, width}))) {
    return ffi::Error::InvalidArgument("jaxdgp: the blocks' arrays do not fit together");
  }
  Doubles x_in(x), nugget_in(nugget), lower_out(lower);
  Blocks blocks = BlocksOf(code,
                           {{},
                            Extent(x, 0),
                            Extent(x, 1),
                            width,
                            0,
                            x_in.data,
                            nugget_in.data,
                            nullptr,
                            index.typed_data(),
                            nullptr},
                           width);
  routines.load()->cholesky(blocks, TeamFor(pool, 1, width), lower_out.data);
  return ffi::Error::Success();
}

// An empty `lower` or gradient is not used. It runs on one thread: callers share the queries out.
ffi::Error Krige(Input x, Input weights, Input lower, Flag wanted, Input queries, Code code,
                 Output values, Output gradient) {
  int64_t points = Extent(x, 0), dims = Extent(x, 1);
  int64_t outputs = Extent(weights, 1), count = Extent(queries, 0);
  bool variance = lower.element_count(), derivative = gradient->element_count();
  if (!(points > 0 && points % 4 == 0 && (dims || !derivative) && IsKernel(code) &&
        Is(x, {points, dims}) && Is(weights, {points, outputs}) &&
        Is(lower, {variance * points, points}) && Is(queries, {count, dims ? dims : points}) &&
        Is(*values, {count, outputs + 1}) &&
        Is(*gradient, {derivative * count, outputs + 1, dims}))) {
    return ffi::Error::InvalidArgument("jaxdgp: the queries' arrays do not fit together");
  }
  Doubles x_in(x), weights_in(weights), lower_in(lower), queries_in(queries);
  Doubles values_out(values), gradient_out(gradient);
  routines.load()->krige(
      {Kernel{*code.typed_data()}, points, dims, outputs, count, x_in.data, weights_in.data,
       variance && *wanted.typed_data() ? lower_in.data : nullptr, queries_in.data, values_out.data,
       derivative ? gradient_out.data : nullptr});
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

// The first arguments of most handlers: the threads, x, the nuggets, y and the index.
auto BindRows() {
  return ffi::Ffi::Bind()
      .Ctx<ffi::ThreadPool>()
      .Arg<Input>()
      .Arg<Input>()
      .Arg<Input>()
      .Arg<Index>();
}

}  // namespace

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(
    jaxdgp_factor, Guarded(Factor),
    BindRows().Arg<Input>().Arg<Code>().Ret<Input>().Ret<Input>().Ret<Input>().Ret<Input>());

XLA_FFI_DEFINE_HANDLER_SYMBOL(
    jaxdgp_blocks, Guarded(BlockSums),
    BindRows().Arg<Code>().Arg<Input>().Ret<Input>().Ret<Input>().Ret<Input>().Attr<int64_t>(
        "own"));

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxdgp_color, Guarded(BlockColor),
                              BindRows().Arg<Code>().Ret<Input>().Attr<int64_t>("own"));

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxdgp_cholesky, Guarded(Cholesky),
                              BindRows().Arg<Code>().Ret<Input>());

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxdgp_krige, Guarded(Krige),
                              ffi::Ffi::Bind()
                                  .Arg<Input>()
                                  .Arg<Input>()
                                  .Arg<Input>()
                                  .Arg<Flag>()
                                  .Arg<Input>()
                                  .Arg<Code>()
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
