// The log density of a block's own rows given its conditioning set, and the gradient.
//
// The set comes first and the own rows last. With K = LL', U = inv(L') and v = inv(L) y,
// the density is the own rows' sum of log U_ii - v_i^2 / 2. Split Uv = alpha + beta into
// the parts that U's columns for the set and for the own rows give, and let V be the
// latter columns. Then, summed over the outputs,
//   y_bar = -beta,  2 K_bar = a beta' + beta a' - V V',  where a = alpha + beta / 2.
#pragma once

#include "panels.h"

namespace jaxdgp::ISA {

class Block {
 public:
  Block(const Blocks& blocks, const Team& team, bool derivative)
      : in(blocks.rows),
        own(blocks.own),
        terms(blocks.additive * in.dims / 2),
        team(team),
        derivative(derivative),
        most((in.width + kHeight - 1) / kHeight),
        slot(in.width),
        x(most * in.dims),
        lower(Start(most)),
        reciprocal(most * kHeight),
        v(most * kHeight * in.outputs),
        slope(derivative * Start(most)),
        upper(derivative * Start(most)),
        minus_a(derivative * most * in.outputs),
        minus_beta(derivative * most * in.outputs),
        x_bar(derivative * most * in.dims),
        nugget_bar(derivative * most * kHeight) {}

  // Factorizes a block's covariance. It returns false, at once, if there are no own rows.
  bool Factorize(int64_t block) {
    index = in.index + block * in.width;
    Locate();
    if (count == given) return false;
    Gather();
    Share(panels, [&](int64_t task) { Covariance(panels - 1 - task); });
    for (int64_t first = 0; first < panels; first += kBand) Band(first);
    return true;
  }

  // Writes sum log U_ii, and then each output's |v|^2, over the own rows.
  void Sums(double* sums) {
    sums[0] = 0;
    for (int64_t i = given; i < count; ++i) sums[0] += __builtin_log(reciprocal[i]);
    for (int64_t c = 0; c < in.outputs; ++c) {
      double* values = Response(c);
      Substitute(values, count);
      sums[1 + c] = 0;
      for (int64_t i = given; i < count; ++i) sums[1 + c] += values[i] * values[i];
    }
  }

  // After Sums(), divides each output by the root of its scale, offset + slope |v|^2.
  void Rescale(const double* sums, const double* rules) {
    for (int64_t c = 0; c < in.outputs; ++c) {
      const double unit = 1 / __builtin_sqrt(rules[2 * c] + rules[2 * c + 1] * sums[1 + c]);
      for (int64_t i = 0; i < count; ++i) v[c * size + i] *= unit;
    }
  }

  // After Sums(), writes the gradient of each entry that is not padding: (width, parts).
  void Gradient(double* gradient) {
    Share(panels, [&](int64_t panel) { Weights(panel); });
    Share((panels + kBand - 1) / kBand, [&](int64_t band) { Cotangent(band * kBand); });
    const int64_t dims = in.dims, shares = terms ? 0 : Least(team.threads, dims);
    Share(shares, [&](int64_t i) { PullBack(dims * i / shares, dims * (i + 1) / shares); });
    Share(terms, [&](int64_t dim) { PullTerm(dim); });
    for (int64_t i = 0; i < count; ++i) {
      double* to = gradient + slot[i] * (in.dims + 1 + in.outputs);
      const int64_t panel = i / kHeight, row = i % kHeight;
      for (int64_t dim = 0; dim < in.dims; ++dim) *to++ = x_bar[dim * panels + panel][row];
      *to++ = nugget_bar[i];
      for (int64_t c = 0; c < in.outputs; ++c) *to++ = minus_beta[panel * in.outputs + c][row];
    }
  }

  // The set's y are drawn already, and the own rows' are standard normal. This writes the
  // own rows' draws, which are those rows of Lv.
  void Color(double* y) {
    for (int64_t c = 0; c < in.outputs; ++c) {
      double* values = Response(c);
      Substitute(values, given);
      for (int64_t i = given; i < count; ++i) {
        double sum = 0;
        for (int64_t k = 0; k <= i; ++k) sum += Lower(i / kHeight)[k][i % kHeight] * values[k];
        y[Point(i) * in.outputs + c] = sum;
      }
    }
  }

  // Writes L as a (width, width) matrix, with rows of the identity for padding.
  void StoreLower(double* to) const {
    for (int64_t at = 0; at < in.width * in.width; ++at) to[at] = 0;
    for (int64_t i = 0; i < in.width; ++i) to[i * in.width + i] = 1;
    for (int64_t i = 0; i < count; ++i) {
      const Column* panel = Lower(i / kHeight);
      for (int64_t k = 0; k <= i; ++k) to[slot[i] * in.width + slot[k]] = panel[k][i % kHeight];
    }
  }

 private:
  // Panels that stay in the second cache while all the others pass by.
  static constexpr int64_t kBand = 32 / kHeight;

  static INLINE int64_t Least(int64_t a, int64_t b) { return a < b ? a : b; }
  static INLINE int64_t Most(int64_t a, int64_t b) { return a > b ? a : b; }
  // A panel of a lower triangle ends with its diagonal square, and one of an upper
  // triangle begins with it. Both are indexed by the columns of the whole matrix.
  static INLINE int64_t Start(int64_t panel) { return panel * (panel + 1) / 2 * kHeight; }
  INLINE Column* Lower(int64_t panel) const { return lower + Start(panel); }
  INLINE Column* Slope(int64_t panel) const { return slope + Start(panel); }
  INLINE Column* Upper(int64_t panel) const { return upper + (panel * size - Start(panel)); }
  INLINE int64_t Point(int64_t i) const { return index[slot[i]]; }

  // No task reads what another writes, so the number of threads changes no result.
  template <typename Body>
  void Share(int64_t tasks, const Body& body) const {
    auto call = [](const void* body, int64_t task) { (*static_cast<const Body*>(body))(task); };
    if (team.threads > 1) return team.run(team, tasks, call, &body);
    for (int64_t task = 0; task < tasks; ++task) body(task);
  }

  // Lists the entries that are not padding. Only they take part, so padding costs nothing.
  void Locate() {
    count = given = 0;
    for (int64_t entry = 0; entry < in.width; ++entry) {
      if (!Inside(index[entry], in.points)) continue;
      slot[count++] = entry;
      given += entry < in.width - own;
    }
    panels = (count + kHeight - 1) / kHeight;
    size = panels * kHeight;
  }

  // The rows that fill the last panel lie far from everything, as rows of the identity.
  void Gather() {
    for (int64_t i = 0; i < size; ++i) {
      Column* to = x + i / kHeight * in.dims;
      for (int64_t dim = 0; dim < in.dims; ++dim) {
        to[dim][i % kHeight] = i < count ? in.x[Point(i) * in.dims + dim] : 1e100 * (i - count + 1);
      }
    }
  }

  double* Response(int64_t c) {
    double* values = v + c * size;
    for (int64_t i = 0; i < size; ++i) values[i] = i < count ? in.y[Point(i) * in.outputs + c] : 0;
    return values;
  }

  // A panel of the correlations along `dims` inputs from `first` on, and perhaps their slopes.
  void Correlations(int64_t panel, int64_t first, int64_t dims, Column* k, Column* slopes) const {
    for (int64_t other = 0; other <= panel; ++other) {
      Distances(x + panel * in.dims + first, x + other * in.dims + first, dims,
                k + other * kHeight);
    }
    Correlate(in.kernel, reinterpret_cast<Vec*>(k), reinterpret_cast<Vec*>(slopes),
              2 * (panel + 1) * kHeight);
  }

  // The additive kernel is E / Peak(), where 1 + E is the product of 1 + w k over the inputs.
  INLINE double Weight(int64_t dim) const { return x[terms + dim][0]; }

  double Peak() const {
    double excess = 0;
    for (int64_t dim = 0; dim < terms; ++dim) excess += Weight(dim) * (1 + excess);
    return excess;
  }

  // A panel of that kernel. Its slopes are in the logarithm of the product.
  void AddTerms(int64_t panel) {
    const int64_t end = (panel + 1) * kHeight;
    const double unit = 1 / Peak();
    Buffer<Column> k(end);
    Column* excess = Lower(panel);
    for (int64_t j = 0; j < end; ++j) excess[j] = Column{};
    for (int64_t dim = 0; dim < terms; ++dim) {
      const double w = Weight(dim);
      if (w == 0) continue;
      Correlations(panel, dim, 1, k, nullptr);
      for (int64_t j = 0; j < end; ++j) {
        HALVES excess[j].half[h] += w * k[j].half[h] * (1 + excess[j].half[h]);
      }
    }
    for (int64_t j = 0; j < end; ++j) {
      HALVES excess[j].half[h] *= unit;
      if (derivative) HALVES Slope(panel)[j].half[h] = unit + excess[j].half[h];
    }
  }

  // A panel of K, and of the identity that will become U.
  void Covariance(int64_t panel) {
    const int64_t first = panel * kHeight;
    Column* k = Lower(panel);
    if (terms) AddTerms(panel);
    if (!terms) Correlations(panel, 0, in.dims, k, derivative ? Slope(panel) : nullptr);
    for (int64_t i = first; i < Least(count, first + kHeight); ++i) {
      k[i][i - first] += in.nugget[Point(i)];
    }
    if (!derivative) return;
    for (int64_t j = first; j < size; ++j) Upper(panel)[j] = Column{};
    for (int64_t row = 0; row < kHeight; ++row) Upper(panel)[first + row][row] = 1;
  }

  // A band of columns of L, and of U. They solve L L' = K and U L' = I by the same steps.
  void Band(int64_t first) {
    const int64_t last = Least(panels, first + kBand), begin = first * kHeight;
    for (int64_t panel = first; panel < last; ++panel) {
      Column* rows = Lower(panel);
      Solve(rows, 0, begin, panel * kHeight);
      for (int64_t j = panel * kHeight; j < (panel + 1) * kHeight; j += kStrip) {
        Eliminate<true>(rows, rows, 0, j, reciprocal);
      }
    }
    const int64_t skipped = derivative ? 0 : last;
    Share(panels - skipped, [&](int64_t task) {
      const int64_t panel = skipped + task, diagonal = panel * kHeight;
      if (panel >= last) return Solve(Lower(panel), 0, begin, last * kHeight);
      Solve(Upper(panel), diagonal, Most(begin, diagonal), last * kHeight);
    });
  }

  void Solve(Column* panel, int64_t zeros, int64_t begin, int64_t end) const {
    for (int64_t j = begin; j < end; j += kStrip) {
      Eliminate<false>(panel, Lower(j / kHeight), zeros, j, reciprocal);
    }
  }

  // values = inv(L) values, in the first `rows` rows.
  void Substitute(double* values, int64_t rows) const {
    for (int64_t first = 0; first < rows; first += kHeight) {
      const Column* panel = Lower(first / kHeight);
      const Column known = Multiply(panel, values, 0, first);
      for (int64_t i = first; i < Least(rows, first + kHeight); ++i) {
        double rest = values[i] - known[i - first];
        for (int64_t k = first; k < i; ++k) rest -= panel[k][i - first] * values[k];
        values[i] = rest * reciprocal[i];
      }
    }
  }

  // A panel of -a and of -beta.
  void Weights(int64_t panel) {
    const int64_t first = panel * kHeight;
    for (int64_t c = 0; c < in.outputs; ++c) {
      const Column alpha = Multiply(Upper(panel), v + c * size, first, given);
      const Column beta = Multiply(Upper(panel), v + c * size, Most(first, given), count);
      HALVES {
        minus_a[panel * in.outputs + c].half[h] = -alpha.half[h] - 0.5 * beta.half[h];
        minus_beta[panel * in.outputs + c].half[h] = -beta.half[h];
      }
    }
  }

  // Multiplies a band of columns of the slopes by 2 K_bar, whose diagonal is the nuggets'.
  void Cotangent(int64_t first) {
    for (int64_t panel = first; panel < panels; ++panel) {
      const int64_t end = Least(panel + 1, first + kBand) * kHeight;
      for (int64_t j = first * kHeight; j < end; j += kStrip) CotangentTile(panel, j);
    }
  }

  INLINE void CotangentTile(int64_t panel, int64_t j) {
    const int64_t other = j / kHeight, row = j % kHeight, q = in.outputs;
    PanelTile t;
    t.Subtract(Upper(panel), Upper(other), row, Most(given, panel * kHeight), count);
    STRIP(c) HALVES t.at[c][h] *= -static_cast<double>(q);
    t.Subtract(minus_a + panel * q, minus_beta + other * q, row, 0, q);
    t.Subtract(minus_beta + panel * q, minus_a + other * q, row, 0, q);
    // The tile is now -2 K_bar. The diagonal square holds each pair twice.
    const double weight = other == panel ? -0.5 : -1;
    if (other == panel) {
      Column square[kStrip];
      t.Store(square);
      STRIP(c) nugget_bar[j + c] = -0.5 * square[c][row + c];
    }
    STRIP(c) HALVES Slope(panel)[j + c].half[h] *= weight * t.at[c][h];
  }

  // x_bar_i = sum_j G_ij (x_i - x_j) along some inputs, where G is what Cotangent() left.
  void PullBack(int64_t begin, int64_t end) {
    for (int64_t at = begin * panels; at < end * panels; ++at) x_bar[at] = Column{};
    for (int64_t j = 0; j < size; j += kStrip) {
      for (int64_t dim = begin; dim < end; ++dim) Pull(j, dim);
    }
  }

  // The pairs in one strip of columns, along one input.
  INLINE void Pull(int64_t j, int64_t dim) {
    const int64_t other = j / kHeight, row = j % kHeight, dims = in.dims, end = panels;
    Column* bar = x_bar + dim * panels;
    Vec theirs[kStrip], sums[kStrip] = {};
    STRIP(c) theirs[c] = x[other * dims + dim][row + c] - Vec{};
    const Column *at = x + other * dims + dim, *g = Slope(other) + j;
    for (int64_t panel = other; panel < end; ++panel, at += dims, g += panel * kHeight) {
      HALVES {
        Vec sum = bar[panel].half[h];
        STRIP(c) {
          Vec gap = at->half[h] - theirs[c];
          sum += g[c].half[h] * gap;
          sums[c] += g[c].half[h] * gap;
        }
        bar[panel].half[h] = sum;
      }
    }
    STRIP(c) bar[other][row + c] -= Total(sums[c]);
  }

  // The gradient along one input of an additive kernel. The first row gets that of its weight.
  void PullTerm(int64_t dim) {
    Column *bar = x_bar + dim * panels, *weight_bar = x_bar + (terms + dim) * panels;
    for (int64_t panel = 0; panel < panels; ++panel) bar[panel] = weight_bar[panel] = Column{};
    const double w = Weight(dim);
    if (w == 0) return;
    Buffer<Column> k(size), slopes(size);
    Vec of_weight = {};
    for (int64_t panel = 0; panel < panels; ++panel) {
      Correlations(panel, dim, 1, k, slopes);
      Column ours = {};
      for (int64_t j = 0; j < (panel + 1) * kHeight; ++j) {
        const double theirs = x[j / kHeight * in.dims + dim][j % kHeight];
        Vec sum = {};
        HALVES {
          const Vec g = Slope(panel)[j].half[h] / (1 + w * k[j].half[h]);
          const Vec pull = g * w * slopes[j].half[h] * (x[panel * in.dims + dim].half[h] - theirs);
          of_weight += g * k[j].half[h];
          ours.half[h] += pull;
          sum += pull;
        }
        bar[j / kHeight][j % kHeight] -= Total(sum);
      }
      HALVES bar[panel].half[h] += ours.half[h];
    }
    // The peak divides K less its nuggets. The density's slope in a factor on all of K is known.
    double in_factor = 0;
    for (int64_t i = 0; i < count; ++i) {
      in_factor -= nugget_bar[i] * in.nugget[Point(i)];
      for (int64_t c = 0; i >= given && c < in.outputs; ++c) {
        in_factor += (v[c * size + i] * v[c * size + i] - 1) / 2;
      }
    }
    weight_bar[0][0] = Total(of_weight) - in_factor * (1 + 1 / Peak()) / (1 + w);
  }

  const Rows in;
  const int64_t own;
  const int64_t terms;  // of an additive kernel, or else none
  const Team team;
  const bool derivative;
  const int64_t most;                  // panels
  Buffer<int32_t> slot;                // each row's place in the block's index
  Buffer<Column> x, lower;             // (panels, dims), and K or else L
  Buffer<double> reciprocal, v;        // 1 / L_ii, and (outputs, size)
  Buffer<Column> slope, upper;         // 2 dk/ds, and U
  Buffer<Column> minus_a, minus_beta;  // (panels, outputs)
  Buffer<Column> x_bar;                // (dims, panels)
  Buffer<double> nugget_bar;
  const int32_t* index = nullptr;
  // The rows that are not padding, those of them in the set, and the panels that hold them.
  int64_t count = 0, given = 0, panels = 0, size = 0;
};

}  // namespace jaxdgp::ISA
