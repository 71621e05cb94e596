// Columns of U, the log density and their derivatives, a group of rows at a time.
//
// With K = LL' a row's covariance and e the last unit vector, its column is
// u = inv(L') e. Both derivatives have the form K_bar = (a u' + u a') / 2, with
// a = inv(L') t:
//   for a cotangent u_bar, t = -inv(L) u_bar, with its last entry halved;
//   for the log density, t = sum z v over the outputs, where v = inv(L) y and z is
//   v's last entry, and the last entry of t is sum (z^2 - 1) / 2.
#include "block.h"
#include "group.h"
#include "queries.h"
#include "solve.h"

namespace jaxdgp::ISA {
namespace {

class Worker {
 public:
  Worker(const Rows& rows, const Results& results)
      : in(rows),
        out(results),
        g(in.width, in.dims, out.gradient),
        last(in.width - 1),
        parts(in.dims + 1 + in.outputs),
        v(in.outputs * g.size),
        u(g.size),
        a(g.size),
        bar(parts * g.size),
        point(kLanes * in.width),
        padding(kLanes * in.width) {}

  void Run(int64_t first, int64_t count) {
    row = first, lanes = count;
    Locate();
    if (padded == kLanes * in.width) return Skip();
    Gather();
    g.Covariance(in.kernel, out.gradient);
    g.Cholesky();
    for (int64_t c = 0; c < in.outputs; ++c) g.SolveLower(v + c * g.size);
    if (out.sums) AddSums();
    if (out.u || out.gradient) Column();
    if (out.u) StoreColumn();
    if (out.gradient) AddGradient();
  }

 private:
  // The numbers of a slot lie side by side, so entry slot * kLanes + lane is a lane's slot.
  static INLINE double* Entries(Vec* vectors) { return reinterpret_cast<double*>(vectors); }

  // Lists each entry's point, and the entries that are padding. These read point 0.
  void Locate() {
    padded = 0;
    for (int lane = 0; lane < kLanes; ++lane) {
      const int32_t* index = in.index + (row + (lane < lanes ? lane : 0)) * in.width;
      const int64_t limit = lane < lanes ? in.points : 0;
      for (int64_t slot = 0, entry = lane; slot <= last; ++slot, entry += kLanes) {
        point[entry] = index[slot];
        if (__builtin_expect(!Inside(index[slot], limit), 0)) {
          point[entry] = 0, padding[padded++] = entry;
        }
      }
    }
  }

  // Reads (points, columns) into (columns, size).
  void Load(const double* from, int64_t columns, Vec* to) const {
    const int64_t size = g.size;
    for (int64_t slot = 0; slot <= last; ++slot) {
      const double* source[kLanes];
      LANES source[lane] = from + point[slot * kLanes + lane] * columns;
      for (int64_t c = 0; c < columns; ++c) {
        Vec values;
        LANES values[lane] = source[lane][c];
        to[c * size + slot] = values;
      }
    }
    for (Vec* column = to; column < to + columns * size; column += size) {
      for (int64_t k = 0; k < padded; ++k) Entries(column)[padding[k]] = 0;
      for (int64_t slot = last + 1; slot < size; ++slot) column[slot] = Vec{};
    }
  }

  // Adds (parts, size) into (points, parts).
  void Scatter(Vec* from, double* to) const {
    for (Vec* column = from; column < from + parts * g.size; column += g.size, ++to) {
      for (int64_t k = 0; k < padded; ++k) Entries(column)[padding[k]] = 0;
      const int32_t* at = point;
      for (double* entry = Entries(column); entry < Entries(column + in.width); entry += kLanes) {
        LANES to[*at++ * parts] += entry[lane];
      }
    }
  }

  // Padding lies far from everything, so that it acts as a row of the identity.
  void Gather() {
    constexpr double kFar = 1e100;
    Load(in.x, in.dims, g.x);
    Load(in.y, in.outputs, v);
    Load(in.nugget, 1, g.diagonal);
    for (int64_t slot = 0; slot < g.size; ++slot) g.diagonal[slot] += 1;
    for (int64_t k = 0; k < padded; ++k) Entries(g.x)[padding[k]] = kFar * (padding[k] + 1);
  }

  void AddSums() {
    double product = 1;
    for (int lane = 0; lane < lanes; ++lane) {
      product *= g.diagonal[last][lane];
      for (int64_t c = 0; c < in.outputs; ++c) {
        double z = v[c * g.size + last][lane];
        out.sums[1 + c] += z * z;
      }
    }
    out.sums[0] += __builtin_log(product);
  }

  void LastUnitVector() {
    for (int64_t slot = 0; slot < g.size; ++slot) u[slot] = Vec{} + (slot == last ? 1. : 0.);
  }

  void Column() {
    LastUnitVector();
    g.SolveUpper(u);
  }

  // Rows that are all padding add nothing, and their columns are the identity's.
  void Skip() {
    LastUnitVector();
    if (out.u) StoreColumn();
  }

  void StoreColumn() {
    for (int lane = 0; lane < lanes; ++lane) {
      for (int64_t slot = 0; slot <= last; ++slot) {
        out.u[(row + lane) * in.width + slot] = u[slot][lane];
      }
    }
  }

  // Leaves t in `a`, for a cotangent of the columns.
  void SeedColumns() {
    for (int lane = 0; lane < lanes; ++lane) {
      for (int64_t slot = 0; slot <= last; ++slot) {
        a[slot][lane] = -in.u_bar[(row + lane) * in.width + slot];
      }
    }
    g.SolveLower(a);
    a[last] *= 0.5;
  }

  // Leaves t in `a`, and the gradient in y, -z u, in `bar`, for the log density.
  void SeedDensity() {
    for (int64_t c = 0; c < in.outputs; ++c) {
      Vec *whitened = v + c * g.size, *y_bar = bar + (in.dims + 1 + c) * g.size;
      Vec z = whitened[last];
      for (int64_t slot = 0; slot < last; ++slot) a[slot] += z * whitened[slot];
      for (int64_t slot = 0; slot <= last; ++slot) y_bar[slot] = -z * u[slot];
      a[last] += 0.5 * (z * z - 1);
    }
  }

  void AddGradient() {
    for (int64_t slot = 0; slot < g.size; ++slot) a[slot] = Vec{};
    in.u_bar ? SeedColumns() : SeedDensity();
    g.SolveUpper(a);
    g.PullBack(a, u, bar);
    for (int64_t slot = 0; slot <= last; ++slot) bar[in.dims * g.size + slot] = a[slot] * u[slot];
    Scatter(bar, out.gradient);
  }

  const Rows in;
  const Results out;
  Group g;
  const int64_t last, parts;
  Vectors v, u, a, bar;
  Buffer<int32_t> point, padding;
  int64_t row = 0, lanes = 0, padded = 0;
};

void Factor(const Rows& rows, int64_t begin, int64_t end, const Results& results) {
  Worker worker(rows, results);
  for (int64_t row = begin; row < end; row += kLanes) {
    worker.Run(row, end - row < kLanes ? end - row : kLanes);
  }
}

void Densities(const Blocks& blocks, int64_t begin, int64_t end, const Team& team,
               const BlockResults& results) {
  const Rows& in = blocks.rows;
  Block block(blocks, team, results.gradient);
  for (int64_t at = begin; at < end; ++at) {
    if (!block.Factorize(at)) continue;
    block.Sums(results.sums + at * (1 + in.outputs));
    if (!results.gradient) continue;
    if (results.rules) block.Rescale(results.sums + at * (1 + in.outputs), results.rules);
    block.Gradient(results.gradient + at * in.width * (in.dims + 1 + in.outputs));
  }
}

void Color(const Blocks& blocks, int64_t count, const Team& team, double* y) {
  Block block(blocks, team, false);
  for (int64_t at = 0; at < count; ++at) {
    if (block.Factorize(at)) block.Color(y);
  }
}

void Cholesky(const Blocks& blocks, const Team& team, double* lower) {
  Block block(blocks, team, false);
  block.Factorize(0);
  block.StoreLower(lower);
}

void Krige(const Queries& queries) {
  QueryPanel panel(queries);
  for (int64_t first = 0; first < queries.count; first += kHeight) {
    panel.Run(first, queries.count - first < kHeight ? queries.count - first : kHeight);
  }
}

void Forward(const System& system) { Solve<true>(system, 0); }
void Backward(const System& system) { Solve<false>(system, 0); }

}  // namespace

const Routines routines = {Factor, Densities, Color, Cholesky, Krige, Forward, Backward};

}  // namespace jaxdgp::ISA
