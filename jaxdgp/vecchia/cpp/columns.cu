// The columns of U on an NVIDIA GPU. A team of threads takes one row, and holds its matrix in
// shared memory from the covariance to the solve. So only the points and the result travel.
#include <cooperative_groups.h>
#include <cuda_runtime.h>

#include <algorithm>

#include "xla/ffi/api/ffi.h"

namespace jaxdgp {
namespace {

namespace ffi = xla::ffi;
namespace groups = cooperative_groups;

constexpr int kTeam = 16;
constexpr int kMostTeams = 8;
constexpr int kSharedBytes = 48 * 1024;  // what a block has on every GPU
constexpr int kStaged = 4;               // inputs whose coordinates are held at once
constexpr int kTerms = 5;                // of the kernel's polynomial

// The lower triangle is held row after row.
__host__ __device__ int Start(int row) { return row * (row + 1) / 2; }
__host__ __device__ int Numbers(int width) { return Start(width) + kStaged * width; }

// `formula` is that of `kernels.py`: the polynomial's coefficients, and then c in r = √(cs).
// Where c is zero, r is s itself.
template <typename Real>
__device__ Real Correlation(Real s, const Real* formula) {
  Real r = formula[kTerms] ? sqrt(formula[kTerms] * s) : s;
  r = r > 1000 ? 1000 : r;
  Real factor = formula[0];
  for (int term = 1; term < kTerms; ++term) factor = factor * r + formula[term];
  return factor * exp(-r);
}

template <typename Real>
__global__ void ColumnsKernel(const Real* x, const Real* nugget, const int32_t* index,
                              const Real* formula, Real* u, int64_t rows, int width, int inputs) {
  extern __shared__ double shared[];
  auto team = groups::tiled_partition<kTeam>(groups::this_thread_block());
  const int lane = team.thread_rank();
  const int64_t row = int64_t{blockIdx.x} * team.meta_group_size() + team.meta_group_rank();
  if (row >= rows) return;
  const int32_t* set = index + row * width;
  Real* matrix = reinterpret_cast<Real*>(shared) + team.meta_group_rank() * Numbers(width);
  Real* staged = matrix + Start(width);
  Real own_formula[kTerms + 1];
  for (int term = 0; term <= kTerms; ++term) own_formula[term] = formula[term];

  for (int first = 0; first == 0 || first < inputs; first += kStaged) {
    for (int at = lane; at < kStaged * width; at += kTeam) {
      const int i = at / kStaged, input = first + at % kStaged;
      const bool is_real = set[i] >= 0 && input < inputs;
      staged[at % kStaged * width + i] = is_real ? x[int64_t{set[i]} * inputs + input] : 0;
    }
    team.sync();
    for (int at = lane, i = 0; at < Start(width); at += kTeam) {
      while (Start(i + 1) <= at) ++i;
      const int j = at - Start(i);
      Real s = first ? matrix[at] : 0;
      for (int input = 0; input < kStaged; ++input) {
        const Real gap = staged[input * width + i] - staged[input * width + j];
        s += gap * gap;
      }
      if (first + kStaged < inputs) {
        matrix[at] = s;
      } else if (set[i] < 0 || set[j] < 0) {
        matrix[at] = i == j;
      } else {
        const Real between = Correlation(s, own_formula);
        matrix[at] = i == j ? 1 + nugget[set[i]] : between;
      }
    }
    team.sync();
  }

  // Cholesky's factor L, a column at a time. The diagonal holds its reciprocals.
  for (int j = 0; j < width; ++j) {
    const Real* pivot_row = matrix + Start(j);
    Real reciprocal = 0;
    for (int first = j; first < width; first += kTeam) {
      const int i = first + lane;
      Real* own = matrix + Start(min(i, width - 1));
      Real left = i < width ? own[j] : 0;
      for (int k = 0; k < j; ++k) left -= own[k] * pivot_row[k];
      if (first == j) reciprocal = rsqrt(team.shfl(left > 0 ? left : Real(NAN), 0));
      if (i < width) own[j] = i == j ? reciprocal : left * reciprocal;
    }
    team.sync();
  }

  // u = L⁻ᵀe. Each entry waits for its last factor until it is written.
  for (int i = lane; i < width; i += kTeam) staged[i] = i == width - 1;
  for (int i = width - 1; i >= 0; --i) {
    team.sync();
    const Real* own = matrix + Start(i);
    const Real entry = staged[i] * own[i];
    for (int k = lane; k < i; k += kTeam) staged[k] -= own[k] * entry;
  }
  for (int i = lane; i < width; i += kTeam) u[row * width + i] = staged[i] * matrix[Start(i) + i];
}

template <typename Real>
ffi::Error Launch(cudaStream_t stream, ffi::AnyBuffer x, ffi::AnyBuffer nugget,
                  ffi::BufferR2<ffi::S32> index, ffi::AnyBuffer formula, ffi::AnyBuffer u) {
  const int64_t rows = index.dimensions()[0];
  const int width = index.dimensions()[1], bytes = Numbers(width) * sizeof(Real);
  const int teams = std::min(kMostTeams, kSharedBytes / bytes);
  if (!teams) return ffi::Error::InvalidArgument("The sets are too large for shared memory.");
  if (!rows) return ffi::Error::Success();
  ColumnsKernel<<<(rows + teams - 1) / teams, teams * kTeam, teams * bytes, stream>>>(
      x.typed_data<Real>(), nugget.typed_data<Real>(), index.typed_data(),
      formula.typed_data<Real>(), u.typed_data<Real>(), rows, width, x.dimensions()[1]);
  const cudaError_t error = cudaGetLastError();
  return error ? ffi::Error::Internal(cudaGetErrorString(error)) : ffi::Error::Success();
}

ffi::Error Columns(cudaStream_t stream, ffi::AnyBuffer x, ffi::AnyBuffer nugget,
                   ffi::BufferR2<ffi::S32> index, ffi::AnyBuffer formula,
                   ffi::Result<ffi::AnyBuffer> u) {
  auto launch = x.element_type() == ffi::F32 ? Launch<float> : Launch<double>;
  return launch(stream, x, nugget, index, formula, *u);
}

}  // namespace

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxdgp_columns, Columns,
                              ffi::Ffi::Bind()
                                  .Ctx<ffi::PlatformStream<cudaStream_t>>()
                                  .Arg<ffi::AnyBuffer>()
                                  .Arg<ffi::AnyBuffer>()
                                  .Arg<ffi::BufferR2<ffi::S32>>()
                                  .Arg<ffi::AnyBuffer>()
                                  .Ret<ffi::AnyBuffer>(),
                              {ffi::Traits::kCmdBufferCompatible});

// Nothing if this machine's driver and GPU can run the kernel, and otherwise the reason.
extern "C" const char* jaxdgp_obstacle() {
  cudaFuncAttributes attributes;
  const cudaError_t error = cudaFuncGetAttributes(&attributes, ColumnsKernel<double>);
  return error ? cudaGetErrorString(error) : nullptr;
}

extern "C" int jaxdgp_ffi_major() { return XLA_FFI_API_MAJOR; }
extern "C" int jaxdgp_ffi_minor() { return XLA_FFI_API_MINOR; }
extern "C" const char* jaxdgp_source_digest() { return JAXDGP_SOURCE_DIGEST; }

}  // namespace jaxdgp
