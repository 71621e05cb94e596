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

// An array that starts with no values. No standard container is used here: the linker
// could share its code between instruction sets.
template <typename T>
struct Buffer {
  explicit Buffer(int64_t count) : data(new T[count]) {}
  Buffer(const Buffer&) = delete;
  ~Buffer() { delete[] data; }
  operator T*() const { return data; }
  T* const data;
};

INLINE bool Inside(int64_t i, int64_t count) { return i >= 0 && i < count; }

INLINE double Total(Vec v) {
  double sum = v[0];
  LANES {
    if (lane) sum += v[lane];
  }
  return sum;
}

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

// The correlation k and 2 dk/ds, from h and e = exp(-r). Each is e times a polynomial in r.
template <Kernel kKernel>
INLINE void Formula(Vec h, Vec e, Vec& k, Vec& dk) {
  constexpr double c = kLog2, c2 = c * c, c3 = c2 * c, c4 = c2 * c2;  // r = c h
  const Vec eh = e * h;
  if constexpr (kKernel == Kernel::kMatern12) {
    k = e;
    dk = h > 0 ? -e / (c * h) : Vec{};
  } else if constexpr (kKernel == Kernel::kMatern32) {
    k = e + eh * c;
    dk = -3 * e;
  } else if constexpr (kKernel == Kernel::kMatern52) {
    k = e + eh * (c + h * (c2 / 3));
    dk = (-5. / 3) * (e + eh * c);
  } else if constexpr (kKernel == Kernel::kMatern72) {
    k = e + eh * (c + h * (2 * c2 / 5 + h * (c3 / 15)));
    dk = (-7. / 5) * (e + eh * (c + h * (c2 / 3)));
  } else if constexpr (kKernel == Kernel::kMatern92) {
    h = e > 0 ? h : Vec{};  // The cube of a distance to padding would overflow.
    k = e + eh * (c + h * (3 * c2 / 7 + h * (2 * c3 / 21 + h * (c4 / 105))));
    dk = (-9. / 7) * (e + eh * (c + h * (2 * c2 / 5 + h * (c3 / 15))));
  } else {
    k = e;
    dk = -2 * e;
  }
}

// The roots run a batch ahead, so that the divider and the multipliers work at once.
template <Kernel kKernel, bool kSlope>
void CorrelateAs(Vec* values, Vec* slope, int64_t count) {
  // Beyond this k < 1e-37. An exact zero keeps padding inert and denormals away.
  constexpr double kFar = 144;
  Halvings<kKernel>(values);
  for (int64_t at = 0; at < count; at += kBatch) {
    if (at + kBatch < count) Halvings<kKernel>(values + at + kBatch);
    Vec h[kBatch], decay[kBatch];
    UNROLL for (int b = 0; b < kBatch; ++b) h[b] = values[at + b];
    HalfToThe(h, decay);
    UNROLL for (int b = 0; b < kBatch; ++b) {
      Vec k, dk;
      Formula<kKernel>(h[b], h[b] > kFar ? Vec{} : decay[b], k, dk);
      values[at + b] = k;
      if constexpr (kSlope) slope[at + b] = dk;
    }
  }
}

// Replaces each s by the correlation k, and writes 2 dk/ds to `slope` unless that is null.
// It works in whole batches, and in at least one. The template steps through the kernels.
template <int kCode = 0>
void Correlate(Kernel kernel, Vec* values, Vec* slope, int64_t count) {
  constexpr Kernel kKernel{kCode};
  if constexpr (kKernel != Kernel::kSquaredExponential) {
    if (kernel != kKernel) return Correlate<kCode + 1>(kernel, values, slope, count);
  }
  (slope ? CorrelateAs<kKernel, true> : CorrelateAs<kKernel, false>)(values, slope, count);
}

}  // namespace jaxdgp::ISA
