// Sparse triangular solves with U. They are sequential, and bound by memory.
#pragma once

#include "simd.h"

namespace jaxdgp::ISA {

// The schedule jumps about in memory, so a row is fetched some steps before its turn.
INLINE void Prefetch(const System& s, int64_t step) {
  if (!Inside(step, s.rows) || !Inside(s.schedule[step], s.rows)) return;
  int64_t start = s.schedule[step] * s.width;
  for (int64_t j = 0; j < s.width; j += 8) {
    __builtin_prefetch(s.u + start + j), __builtin_prefetch(s.index + start + j);
  }
}

// Solves for kSides adjacent right-hand sides, which stay in registers.
template <bool kForward, int kSides>
void Substitute(const System& s, double* w) {
  constexpr int kAhead = kForward ? 8 : -8;
  const int64_t last = s.width - 1;
  for (int64_t count = 0; count < s.rows; ++count) {
    int64_t step = kForward ? count : s.rows - 1 - count, i = s.schedule[step];
    Prefetch(s, step + kAhead);
    if (!Inside(i, s.rows)) continue;
    const double* u = s.u + i * s.width;
    const int32_t* index = s.index + i * s.width;
    double own[kSides], inverse = 1 / u[last];
    for (int c = 0; c < kSides; ++c) own[c] = w[i * s.sides + c] * (kForward ? 1 : inverse);
    for (int64_t j = 0; j < last; ++j) {
      if (!Inside(index[j], s.rows)) continue;
      double *other = w + index[j] * s.sides, weight = u[j];
      for (int c = 0; c < kSides; ++c) {
        if constexpr (kForward) own[c] -= weight * other[c];
        if constexpr (!kForward) other[c] -= weight * own[c];
      }
    }
    for (int c = 0; c < kSides; ++c) w[i * s.sides + c] = own[c] * (kForward ? inverse : 1);
  }
}

template <bool kForward, int kSides = 8>
void Solve(const System& s, int64_t done) {
  for (; done + kSides <= s.sides; done += kSides) Substitute<kForward, kSides>(s, s.w + done);
  if constexpr (kSides > 1) Solve<kForward, kSides - 1>(s, done);
}

}  // namespace jaxdgp::ISA
