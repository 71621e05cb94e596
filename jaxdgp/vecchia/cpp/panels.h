// Dense algebra on one large matrix, with the SIMD lanes running down its columns.
//
// A matrix is cut into panels of kHeight rows, and a panel is stored column after column.
// Then every product of two matrices reads both panels in the order of memory.
#pragma once

#include "simd.h"

namespace jaxdgp::ISA {

constexpr int kHeight = 2 * kLanes;
// A tile is kStrip columns of a panel. Its eight sums keep two multipliers busy.
constexpr int kStrip = 4;

#define HALVES UNROLL for (int h = 0; h < 2; ++h)
#define STRIP(c) UNROLL for (int c = 0; c < kStrip; ++c)

// The part of a column that lies in one panel.
struct Column {
  INLINE double& operator[](int64_t row) { return reinterpret_cast<double*>(half)[row]; }
  INLINE double operator[](int64_t row) const { return reinterpret_cast<const double*>(half)[row]; }
  Vec half[2];
};

// Columns are copied half by half, so that the compiler keeps a tile in registers.
struct PanelTile {
  INLINE void Load(const Column* from) { STRIP(c) HALVES at[c][h] = from[c].half[h]; }

  INLINE void Store(Column* to) const { STRIP(c) HALVES to[c].half[h] = at[c][h]; }

  // tile -= left right', over the columns [begin, end) and kStrip rows of `right` from `row`.
  INLINE void Subtract(const Column* left, const Column* right, int64_t row, int64_t begin,
                       int64_t end) {
    for (int64_t k = begin; k < end; ++k) {
      STRIP(c) HALVES at[c][h] -= left[k].half[h] * right[k][row + c];
    }
  }

  Vec at[kStrip][2] = {};
};

// A panel times a vector, over the columns [begin, end).
INLINE Column Multiply(const Column* panel, const double* vector, int64_t begin, int64_t end) {
  Column sum = {};
  for (int64_t k = begin; k < end; ++k) HALVES sum.half[h] += panel[k].half[h] * vector[k];
  return sum;
}

// The squared distances between the points of two panels, each of `dims` columns.
INLINE void Distances(const Column* left, const Column* right, int64_t dims, Column* result) {
  for (int64_t row = 0; row < kHeight; row += kStrip) {
    PanelTile s;
    for (int64_t dim = 0; dim < dims; ++dim) {
      STRIP(c) HALVES {
        Vec gap = left[dim].half[h] - right[dim][row + c];
        s.at[c][h] += gap * gap;
      }
    }
    s.Store(result + row);
  }
}

// Solves for the columns j ... j + kStrip - 1 of X in X L' = B, in place. `panel` is a
// panel of X that is zero before column `begin`, and `pivots` is L's panel that has row j.
// With kFactorize the two are the same, and this step of Cholesky's method finds
// `reciprocal`, which is 1 over L's diagonal. A pivot that is not positive gives NaN.
template <bool kFactorize>
INLINE void Eliminate(Column* panel, const Column* pivots, int64_t begin, int64_t j,
                      double* reciprocal) {
  const int64_t row = j % kHeight;
  PanelTile t;
  t.Load(panel + j);
  t.Subtract(panel, pivots, row, begin, j);
  STRIP(c) {
    STRIP(k) {
      if (k < c) HALVES t.at[c][h] -= t.at[k][h] * pivots[j + k][row + c];
    }
    if constexpr (kFactorize) {
      HALVES panel[j + c].half[h] = t.at[c][h];
      double pivot = panel[j + c][row + c];
      reciprocal[j + c] = pivot > 0 ? 1 / __builtin_sqrt(pivot) : __builtin_nan("");
    }
    const double scale = reciprocal[j + c];
    HALVES panel[j + c].half[h] = t.at[c][h] *= scale;
  }
}

}  // namespace jaxdgp::ISA
