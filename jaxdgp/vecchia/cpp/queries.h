// Kriging from every point, for a panel of queries with one in each SIMD lane.
//
// With k a query's correlations, the mean is k'w, and the explained variance is |inv(L) k|^2.
// No lane reads another, so a query's result does not depend on those beside it.
#pragma once

#include "panels.h"

namespace jaxdgp::ISA {

class QueryPanel {
 public:
  explicit QueryPanel(const Queries& queries)
      : in(queries), at(in.dims), k(in.points), slope(in.gradient ? in.points : 0) {}

  void Run(int64_t first_query, int64_t count) {
    first = first_query, rows = count;
    in.dims ? Correlations() : Load(k, in.points);
    for (int64_t c = 0; c < in.outputs; ++c) Mean(c);
    if (in.lower) return Explained();
    StoreValue(in.outputs, Column{});
    if (in.gradient) StoreGradient(in.outputs, [](int64_t, int) { return Vec{}; });
  }

 private:
  void Load(Column* columns, int64_t width) const {
    for (int64_t j = 0; j < width; ++j) {
      for (int64_t row = 0; row < kHeight; ++row) {
        columns[j][row] = in.queries[(first + (row < rows ? row : 0)) * width + j];
      }
    }
  }

  void Correlations() {
    Load(at, in.dims);
    for (int64_t j = 0; j < in.points; j += kStrip) {
      PanelTile s;
      for (int64_t dim = 0; dim < in.dims; ++dim) {
        STRIP(c) HALVES {
          Vec gap = at[dim].half[h] - in.x[(j + c) * in.dims + dim];
          s.at[c][h] += gap * gap;
        }
      }
      s.Store(k + j);
    }
    Vec* slopes = in.gradient ? reinterpret_cast<Vec*>(slope.data) : nullptr;
    Correlate(in.kernel, reinterpret_cast<Vec*>(k.data), slopes, 2 * in.points);
  }

  // The sum of term(j, half) over the points, in partial sums that do not wait for each other.
  template <typename Term>
  INLINE Column Sum(const Term& term) const {
    PanelTile t;
    for (int64_t j = 0; j < in.points; j += kStrip) STRIP(c) HALVES t.at[c][h] += term(j + c, h);
    Column sum = {};
    STRIP(c) HALVES sum.half[h] += t.at[c][h];
    return sum;
  }

  void Mean(int64_t c) {
    auto weight = [&](int64_t j, int) { return in.weights[j * in.outputs + c]; };
    StoreValue(c, Sum([&](int64_t j, int h) { return k[j].half[h] * weight(j, h); }));
    if (in.gradient) StoreGradient(c, weight);
  }

  void Explained() {
    SolveLower();
    StoreValue(in.outputs, Sum([&](int64_t j, int h) { return k[j].half[h] * k[j].half[h]; }));
    if (!in.gradient) return;
    SolveUpper();
    StoreGradient(in.outputs, [&](int64_t j, int h) { return 2 * k[j].half[h]; });
  }

  INLINE double Lower(int64_t row, int64_t column) const {
    return in.lower[row * in.points + column];
  }

  // k = inv(L) k.
  void SolveLower() {
    for (int64_t j = 0; j < in.points; j += kStrip) {
      PanelTile t;
      t.Load(k + j);
      for (int64_t i = 0; i < j; ++i) STRIP(c) HALVES t.at[c][h] -= k[i].half[h] * Lower(j + c, i);
      STRIP(c) {
        STRIP(i) {
          if (i < c) HALVES t.at[c][h] -= t.at[i][h] * Lower(j + c, j + i);
        }
        HALVES t.at[c][h] *= 1 / Lower(j + c, j + c);
      }
      t.Store(k + j);
    }
  }

  // k = inv(L') k.
  void SolveUpper() {
    for (int64_t j = in.points - kStrip; j >= 0; j -= kStrip) {
      for (int64_t row = j + kStrip - 1; row >= j; --row) {
        HALVES k[row].half[h] *= 1 / Lower(row, row);
        for (int64_t i = j; i < row; ++i) HALVES k[i].half[h] -= k[row].half[h] * Lower(row, i);
      }
      PanelTile t;
      t.Load(k + j);
      for (int64_t i = 0; i < j; ++i) {
        Column rest = k[i];
        STRIP(c) HALVES rest.half[h] -= t.at[c][h] * Lower(j + c, i);
        HALVES k[i].half[h] = rest.half[h];
      }
    }
  }

  void StoreValue(int64_t c, const Column& values) const {
    for (int64_t row = 0; row < rows; ++row) in.values[Entry(row, c)] = values[row];
  }

  // The gradient in the query of sum_j weight(j) k_j, with the weights held still.
  template <typename Weight>
  void StoreGradient(int64_t c, const Weight& weight) const {
    for (int64_t dim = 0; dim < in.dims; ++dim) {
      const Column sum = Sum([&](int64_t j, int h) {
        return weight(j, h) * slope[j].half[h] * (at[dim].half[h] - in.x[j * in.dims + dim]);
      });
      for (int64_t row = 0; row < rows; ++row)
        in.gradient[Entry(row, c) * in.dims + dim] = sum[row];
    }
  }

  INLINE int64_t Entry(int64_t row, int64_t c) const {
    return (first + row) * (in.outputs + 1) + c;
  }

  const Queries in;
  Buffer<Column> at, k, slope;  // (dims,), and (points,) twice
  int64_t first = 0, rows = 0;
};

}  // namespace jaxdgp::ISA
