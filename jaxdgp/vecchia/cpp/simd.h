// A vector of doubles as wide as the instruction set allows, and the kernels on it.
#pragma once

#include "rows.h"

#define UNROLL _Pragma("GCC unroll 16")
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

// Independent vectors in flight at once, to hide the latency of exp's polynomial.
constexpr int kBatch = 4;

INLINE Vec Sqrt(Vec v) {
  UNROLL for (int lane = 0; lane < kLanes; ++lane) v[lane] = __builtin_sqrt(v[lane]);
  return v;
}

// exp(-r) = 2^k exp(t), with k the integer nearest -r / log 2. The polynomial
// interpolates exp at the Chebyshev points of |t| <= log(2) / 2, to within an ulp.
INLINE void ExpOfMinus(const Vec (&r)[kBatch], Vec (&result)[kBatch]) {
  constexpr double kRound = 0x1.8p52;  // Adding it leaves an integer in the low bits.
  constexpr double kLog2E = 1.4426950408889634;
  constexpr double kLog2High = 0x1.62e42feep-1, kLog2Low = 0x1.a39ef35793c76p-33;
  constexpr double kPolynomial[] = {2.5110037605963777e-08,
                                    2.763263963904103e-07,
                                    2.755724091857897e-06,
                                    2.4801485482328494e-05,
                                    0.00019841269890047113,
                                    0.0013888888952314775,
                                    0.008333333333319601,
                                    0.0416666666664881,
                                    0.1666666666666668,
                                    0.5000000000000019,
                                    1.0,
                                    1.0};
  Vec rounded[kBatch], t[kBatch];
  UNROLL for (int b = 0; b < kBatch; ++b) {
    rounded[b] = kRound - r[b] * kLog2E;
    Vec minus_k = kRound - rounded[b];
    t[b] = (minus_k * kLog2High - r[b]) + minus_k * kLog2Low;
    result[b] = Vec{} + kPolynomial[0];
  }
  UNROLL for (int term = 1; term < 12; ++term) {
    UNROLL for (int b = 0; b < kBatch; ++b) result[b] = result[b] * t[b] + kPolynomial[term];
  }
  UNROLL for (int b = 0; b < kBatch; ++b) result[b] *= (Vec)(((Bits)rounded[b] + 1023) << 52);
}

// Replaces each r by the correlation k, and writes 2 dk/ds to `slope` if asked,
// where r = sqrt(2 nu s) for a Matern kernel, and r = s otherwise.
template <Kernel kKernel, bool kSlope>
void Correlate(Vec* values, Vec* slope, int64_t count) {
  // Beyond this k < 1e-39. An exact zero keeps padding inert and denormals away.
  constexpr double kFar = 100;
  for (int64_t at = 0; at < count; at += kBatch) {
    Vec r[kBatch], decay[kBatch];
    UNROLL for (int b = 0; b < kBatch; ++b) r[b] = values[at + b];
    ExpOfMinus(r, decay);
    UNROLL for (int b = 0; b < kBatch; ++b) {
      Vec e = r[b] > kFar ? Vec{} : decay[b], k = e, dk = -2 * e;
      if constexpr (kKernel == Kernel::kMatern12) dk = r[b] > 0 ? -e / r[b] : Vec{};
      if constexpr (kKernel == Kernel::kMatern32) k = e + e * r[b], dk = -3 * e;
      if constexpr (kKernel == Kernel::kMatern52) {
        k = e + e * r[b] * (1 + r[b] * (1. / 3)), dk = (-5. / 3) * (e + e * r[b]);
      }
      values[at + b] = k;
      if constexpr (kSlope) slope[at + b] = dk;
    }
  }
}

}  // namespace jaxdgp::ISA
