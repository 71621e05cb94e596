// A vector of doubles as wide as the instruction set allows, and the kernels on it.
#pragma once

#include "rows.h"

#define UNROLL _Pragma("GCC unroll 16")
#define LANES UNROLL for (int lane = 0; lane < kLanes; ++lane)
#define INLINE inline __attribute__((always_inline))

namespace jaxdgp::ISA {

#if defined(__AVX512F__)
constexpr int kLanes = 8;
#elif defined(__AVX2__)
constexpr int kLanes = 4;
#else
constexpr int kLanes = 2;
#endif

using Vec = double __attribute__((vector_size(8 * kLanes)));
using Bits = uint64_t __attribute__((vector_size(8 * kLanes)));

// Independent vectors in flight at once, to hide the latency of the polynomial.
constexpr int kBatch = 4;
constexpr double kLog2 = 0.6931471805599453;

INLINE Vec Sqrt(Vec v) {
  LANES v[lane] = __builtin_sqrt(v[lane]);
  return v;
}

// 2^-h = 2^k 2^t, with k the integer nearest -h. The polynomial interpolates 2^t at
// the Chebyshev points of |t| <= 1/2, to within two ulps.
INLINE void HalfToThe(const Vec (&h)[kBatch], Vec (&result)[kBatch]) {
  constexpr double kRound = 0x1.8p52;  // Adding it leaves an integer in the low bits.
  constexpr double kPolynomial[] = {7.072585949269223e-09,
                                    1.0208690299958306e-07,
                                    1.321544258792169e-06,
                                    1.5252657260200837e-05,
                                    0.0001540353044173605,
                                    0.0013333558230164974,
                                    0.009618129107606888,
                                    0.05550410866444772,
                                    0.24022650695910097,
                                    0.69314718055995,
                                    1.0};
  Vec rounded[kBatch], t[kBatch];
  UNROLL for (int b = 0; b < kBatch; ++b) {
    rounded[b] = kRound - h[b];
    t[b] = (kRound - rounded[b]) - h[b];
    result[b] = Vec{} + kPolynomial[0];
  }
  UNROLL for (int term = 1; term < 11; ++term) {
    UNROLL for (int b = 0; b < kBatch; ++b) result[b] = result[b] * t[b] + kPolynomial[term];
  }
  UNROLL for (int b = 0; b < kBatch; ++b) result[b] =
      (Vec)((Bits)result[b] + ((Bits)rounded[b] << 52));
}

// Turns a batch of s into h = r / log 2, so that exp(-r) = 2^-h. For a Matern kernel
// r = sqrt(2 nu s), and otherwise r = s.
template <Kernel kKernel>
INLINE void Halvings(Vec* values) {
  constexpr double kFactor = (2 * static_cast<int>(kKernel) + 1) / (kLog2 * kLog2);
  UNROLL for (int b = 0; b < kBatch; ++b) {
    values[b] = kKernel == Kernel::kSquaredExponential ? values[b] * (1 / kLog2)
                                                       : Sqrt(kFactor * values[b]);
  }
}

// Replaces each s by the correlation k, and writes 2 dk/ds to `slope` if asked. The
// roots run a batch ahead, so that the divider and the multipliers work at once.
// Up to 2 kBatch values after the last are overwritten.
template <Kernel kKernel, bool kSlope>
void Correlate(Vec* values, Vec* slope, int64_t count) {
  // Beyond this k < 1e-39. An exact zero keeps padding inert and denormals away.
  constexpr double kFar = 144;
  Halvings<kKernel>(values);
  for (int64_t at = 0; at < count; at += kBatch) {
    Halvings<kKernel>(values + at + kBatch);
    Vec h[kBatch], decay[kBatch];
    UNROLL for (int b = 0; b < kBatch; ++b) h[b] = values[at + b];
    HalfToThe(h, decay);
    UNROLL for (int b = 0; b < kBatch; ++b) {
      Vec e = h[b] > kFar ? Vec{} : decay[b], eh = e * h[b], k = e, dk = -2 * e;
      if constexpr (kKernel == Kernel::kMatern12) dk = h[b] > 0 ? -e / (kLog2 * h[b]) : Vec{};
      if constexpr (kKernel == Kernel::kMatern32) k = e + eh * kLog2, dk = -3 * e;
      if constexpr (kKernel == Kernel::kMatern52) {
        k = e + eh * (kLog2 + h[b] * (kLog2 * kLog2 / 3)), dk = (-5. / 3) * (e + eh * kLog2);
      }
      values[at + b] = k;
      if constexpr (kSlope) slope[at + b] = dk;
    }
  }
}

}  // namespace jaxdgp::ISA
