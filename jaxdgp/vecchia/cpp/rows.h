// The numerical routines, as the handlers see them. One source, rows.cc, is
// compiled once per instruction set, each time into its own namespace.
#pragma once

#include <cstdint>

namespace jaxdgp {

// In the order of `BUILT_IN` in kernels.py.
enum class Kernel : int32_t {
  kMatern12,
  kMatern32,
  kMatern52,
  kMatern72,
  kMatern92,
  kSquaredExponential
};

// Row i is the set of points index[i, :], itself last. An entry outside
// [0, points) is padding, so no index can read or write out of bounds.
struct Rows {
  Kernel kernel;
  int64_t points, dims, width, outputs;
  const double* x;       // (points, dims), in lengthscales
  const double* nugget;  // (points,)
  const double* y;       // (points, outputs)
  const int32_t* index;  // (rows, width)
  const double* u_bar;   // (rows, width), or null: the cotangent of the columns
};

// What to compute. Null parts are skipped.
struct Results {
  double* u;         // (rows, width): the columns of U
  double* sums;      // (1 + outputs,), added to: sum log U_ii, then |U'y|^2
  double* gradient;  // (points, dims + 1 + outputs), added to: in x, nugget and y
};

// Row i of the index is a block: a conditioning set, and then `own` rows that share it.
// If the kernel is `additive`, the second half of each point's coordinates are its weights.
struct Blocks {
  Rows rows;
  int64_t own;
  bool additive;
};

// Threads that work on one block together. `run` calls call(body, task) for each task.
struct Team {
  int64_t threads = 1;
  void* pool = nullptr;
  void (*run)(const Team&, int64_t tasks, void (*call)(const void*, int64_t),
              const void* body) = nullptr;
};

// Each block has results of its own. A block with no own rows leaves them as they were.
struct BlockResults {
  double* sums;         // (blocks, 1 + outputs)
  double* gradient;     // (blocks, width, dims + 1 + outputs), or null
  const double* rules;  // (outputs, 2), or null: how each scale follows from the block's sums
};

// The system U'w = b, or Uw = b, solved in place.
struct System {
  int64_t rows, width, sides;
  const double* u;          // (rows, width)
  const int32_t* index;     // (rows, width)
  const int32_t* schedule;  // (rows,): every row comes after its neighbors
  double* w;                // (rows, sides)
};

// New points that condition on every point. The number of points is a multiple of four.
struct Queries {
  Kernel kernel;
  int64_t points, dims, outputs, count;
  const double* x;        // (points, dims), in lengthscales
  const double* weights;  // (points, outputs): inv(K) y
  const double* lower;    // (points, points), or null: L, where K = LL'
  const double* queries;  // (count, dims), or with no dims their correlations, (count, points)
  double* values;         // (count, outputs + 1): the means, then the explained variance or zero
  double* gradient;       // (count, outputs + 1, dims), or null
};

struct Routines {
  void (*factor)(const Rows&, int64_t begin, int64_t end, const Results&);
  void (*blocks)(const Blocks&, int64_t begin, int64_t end, const Team&, const BlockResults&);
  // Turns the standard normals y, which the blocks' rows point to, into a draw.
  void (*color)(const Blocks&, int64_t count, const Team&, double* y);
  // Writes the Cholesky factor of the first block: (width, width).
  void (*cholesky)(const Blocks&, const Team&, double* lower);
  void (*krige)(const Queries&);
  void (*forward)(const System&);
  void (*backward)(const System&);
};

namespace portable {
extern const Routines routines;
}
namespace avx2 {
extern const Routines routines;
}
namespace avx512 {
extern const Routines routines;
}

}  // namespace jaxdgp
