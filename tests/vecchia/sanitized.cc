// Runs every routine with m from 1 to 200, on row counts that do not fill the lanes,
// with blocks of any size, and with indices that are out of range. It is built with the sanitizers.
#include <cmath>
#include <random>
#include <vector>

#include "rows.h"

using namespace jaxdgp;
using Numbers = std::vector<double>;

// A team that takes its tasks in the opposite order.
const Team kBackward{
    3, nullptr,
    [](const Team&, int64_t tasks, void (*call)(const void*, int64_t), const void* body) {
      while (tasks--) call(body, tasks);
    }};

int main() {
  std::mt19937 random(0);
  auto numbers = [&](int64_t count) {
    Numbers values(count);
    for (double& value : values) value = std::uniform_real_distribution<>(0.1, 1)(random);
    return values;
  };
  for (int64_t m = 1; m <= 200; m += m < 32 ? 1 : 21) {
    int64_t rows = 1 + random() % 11, points = m + 5, dims = 1 + m % 5, outputs = 1 + m % 3;
    int64_t width = m + 1, parts = dims + 1 + outputs, sides = 1 + m % 11;
    std::vector<int32_t> index(rows * width), schedule(rows);
    for (int32_t& entry : index) entry = static_cast<int32_t>(random() % (points + 4)) - 2;
    for (int32_t& entry : schedule) entry = static_cast<int32_t>(random() % (rows + 2)) - 1;
    Numbers x = numbers(points * dims), nugget = numbers(points), y = numbers(points * outputs);
    Numbers u(rows * width), u_bar = numbers(rows * width), w = numbers(rows * sides);
    Numbers sums(1 + outputs), gradient(points * parts);
    Rows in{Kernel(m % 6), points,        dims,     width,        outputs,
            x.data(),      nugget.data(), y.data(), index.data(), nullptr};
    ISA::routines.factor(in, 0, rows, {u.data(), sums.data(), nullptr});
    ISA::routines.factor(in, 0, rows, {nullptr, sums.data(), gradient.data()});
    in.u_bar = u_bar.data();
    ISA::routines.factor(in, 0, rows, {nullptr, nullptr, gradient.data()});
    Blocks blocks{in, 1 + static_cast<int64_t>(random() % width)};
    Numbers block_sums(rows * (1 + outputs)), entries(rows * width * parts);
    ISA::routines.blocks(blocks, 0, rows, {}, {block_sums.data(), nullptr});
    ISA::routines.blocks(blocks, 0, rows, m % 2 ? kBackward : Team{},
                         {block_sums.data(), entries.data()});
    ISA::routines.color(blocks, rows, {}, y.data());
    int64_t known = points / 4 * 4;
    Numbers factor(width * width), lower = numbers(known * known), at = numbers(rows * dims);
    Numbers values(rows * (outputs + 1)), slopes(values.size() * dims);
    ISA::routines.cholesky({in, width}, m % 2 ? kBackward : Team{}, factor.data());
    for (int64_t i = 0; i < known; ++i) lower[i * known + i] += known;
    ISA::routines.krige({in.kernel, known, dims, outputs, rows, x.data(), y.data(),
                         m % 3 ? lower.data() : nullptr, at.data(), values.data(),
                         m % 2 ? slopes.data() : nullptr});
    System system{rows, width, sides, u.data(), index.data(), schedule.data(), w.data()};
    ISA::routines.forward(system);
    ISA::routines.backward(system);
    for (const Numbers& result :
         {u, sums, gradient, w, block_sums, entries, y, factor, values, slopes}) {
      for (double value : result) {
        if (!std::isfinite(value)) return 1;
      }
    }
  }
}
