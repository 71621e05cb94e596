// The small dense algebra of kLanes rows at once, one row in each SIMD lane.
#pragma once

#include "simd.h"

namespace jaxdgp::ISA {

// Matrices are worked in square tiles: nine sums and six operands fit 16 registers.
constexpr int kTile = 3;
using Tile = Vec[kTile][kTile];

#define EACH(i) UNROLL for (int i = 0; i < kTile; ++i)

// Vectors that start as zeros.
struct Vectors : Buffer<Vec> {
  explicit Vectors(int64_t count) : Buffer(count) {
    for (int64_t at = 0; at < count; ++at) data[at] = Vec{};
  }
};

// Where row i starts in a packed, strictly lower triangle.
INLINE int64_t Start(int64_t i) { return i * (i - 1) / 2; }

struct Group {
  Group(int64_t width, int64_t dims, bool derivative)
      : width(width),
        size((width + kTile - 1) / kTile * kTile),
        dims(dims),
        x(dims * size),
        diagonal(size),
        lower(Start(size) + 2 * kBatch),
        slope(derivative ? Start(size) + 2 * kBatch : 0) {}

  // Slots from `width` to `size` fill the last tile, and act as rows of the identity.
  const int64_t width, size, dims;
  Vectors x;         // (dims, size)
  Vectors diagonal;  // of K, and after Cholesky() the reciprocal of L's
  Vectors lower;     // of K, and after Cholesky() of L
  Vectors slope;     // 2 dk/ds, packed like `lower`

  void Covariance(Kernel kernel, bool derivative) {
    for (int64_t i = 0; i < size; i += kTile) {
      for (int64_t j = 0; j < i; j += kTile) Distances<false>(i, j);
      Distances<true>(i, i);
    }
    Correlate(kernel, lower, derivative ? slope.data : nullptr, Start(width));
    for (int64_t at = Start(width); at < Start(size) + 2 * kBatch; ++at) {
      lower[at] = Vec{};
      if (derivative) slope[at] = Vec{};
    }
  }

  // K = LL', a column of tiles at a time. A pivot that is not positive gives NaN.
  void Cholesky() {
    for (int64_t j = 0; j < size; j += kTile) {
      Eliminate<true>(j, j);
      for (int64_t i = j + kTile; i < size; i += kTile) Eliminate<false>(i, j);
    }
  }

  // v = inv(L) v
  void SolveLower(Vec* v) const {
    for (int64_t i = 0; i < size; i += kTile) {
      Vec rest[kTile];
      EACH(a) rest[a] = v[i + a];
      for (int64_t k = 0; k < i; ++k)
        EACH(a) rest[a] -= lower[Start(i + a) + k] * v[k];
      EACH(a) {
        EACH(b)
          if (b < a) rest[a] -= lower[Start(i + a) + i + b] * rest[b];
        v[i + a] = rest[a] *= diagonal[i + a];
      }
    }
  }

  // v = inv(L') v
  void SolveUpper(Vec* v) const {
    for (int64_t i = size - kTile; i >= 0; i -= kTile) {
      Vec rest[kTile];
      EACH(a) rest[a] = v[i + a];
      for (int64_t k = size - 1; k >= i + kTile; --k) {
        EACH(a) rest[a] -= lower[Start(k) + i + a] * v[k];
      }
      UNROLL for (int a = kTile - 1; a >= 0; --a) {
        EACH(b)
          if (b > a) rest[a] -= lower[Start(i + b) + i + a] * rest[b];
        v[i + a] = rest[a] *= diagonal[i + a];
      }
    }
  }

  // The cotangent of x, (dims, size), for the cotangent (a u' + u a') / 2 of K:
  // x_bar_i = sum_j (a_i u_j + a_j u_i) 2 k'(s_ij) (x_i - x_j).
  void PullBack(const Vec* a, const Vec* u, Vec* x_bar) {
    for (int64_t i = 1; i < width; ++i) {
      Vec *row = slope + Start(i), a_i = a[i], u_i = u[i];
      for (int64_t j = 0; j < i; ++j) row[j] *= a_i * u[j] + a[j] * u_i;
    }
    for (int64_t i = 0; i < size; i += kTile) {
      for (int64_t dim = 0; dim < dims; ++dim) Pull(i, x + dim * size, x_bar + dim * size);
    }
  }

 private:
  // One tile of the squared distances s.
  template <bool kOnDiagonal>
  INLINE void Distances(int64_t i, int64_t j) {
    Tile s = {};
    for (const Vec* at = x; at < x + dims * size; at += size) {
      EACH(a)
        EACH(b) s[a][b] += (at[i + a] - at[j + b]) * (at[i + a] - at[j + b]);
    }
    EACH(a)
      EACH(b)
        if (!kOnDiagonal || b < a) lower[Start(i + a) + j + b] = s[a][b];
  }

  // One tile of L, from the columns to its left.
  template <bool kOnDiagonal>
  INLINE void Eliminate(int64_t i, int64_t j) {
    Vec *row[kTile], *column[kTile];
    EACH(a) row[a] = lower + Start(i + a), column[a] = lower + Start(j + a);
    Tile t = {};
    EACH(a)
      EACH(b) t[a][b] = kOnDiagonal && b >= a ? diagonal[i + a] : row[a][j + b];
    for (int64_t k = 0; k < j; ++k)
      EACH(a)
        EACH(b) t[a][b] -= row[a][k] * column[b][k];
    EACH(b) {
      EACH(a)
        EACH(k)
          if (k < b) t[a][b] -= t[a][k] * column[b][j + k];
      if (kOnDiagonal) diagonal[j + b] = 1 / Sqrt(t[b][b]);
      EACH(a)
        if (!kOnDiagonal || a > b) row[a][j + b] = t[a][b] *= diagonal[j + b];
    }
  }

  // The pairs of one row of tiles, along one input.
  INLINE void Pull(int64_t i, const Vec* at, Vec* bar) const {
    Vec own[kTile], sum[kTile] = {};
    const Vec* row[kTile];
    EACH(a) own[a] = at[i + a], row[a] = slope + Start(i + a);
    for (int64_t j = 0; j < i; ++j) {
      Vec other = bar[j];
      EACH(a) {
        Vec gap = own[a] - at[j];
        sum[a] += row[a][j] * gap, other -= row[a][j] * gap;
      }
      bar[j] = other;
    }
    EACH(a)
      EACH(b)
        if (b < a) {
          Vec pull = row[a][i + b] * (own[a] - own[b]);
          sum[a] += pull, sum[b] -= pull;
        }
    EACH(a) bar[i + a] = sum[a];
  }
};

}  // namespace jaxdgp::ISA
