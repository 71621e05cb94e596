"""The size and the speed of exported C, beside one call of scikit-learn's GP.

python benchmarks/handover.py [small] [deep]
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from common import best_time, clock, describe_machine, header, row
from formulas import FORMULAS
from problems import designed
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import jaxdgp
from jaxdgp import functions

FLAGS = ["-O2"], ["-O3", "-march=native", "-fno-math-errno", "-fno-trapping-math"]
TIMER = """
#include <stdio.h>
#include <time.h>
#include "model.h"
int main(void) {
  double x[64][MODEL_INPUTS], mean, std;
  if (!fread(x, sizeof x, 1, stdin) || model_check()) return 1;
  for (int both = 0; both < 2; both++) {
    double best = 1e9;
    for (clock_t first = clock(); clock() - first < CLOCKS_PER_SEC;) {
      clock_t began = clock();
      for (int k = 0; k < 64; k++) model_predict(x[k], &mean, both ? &std : NULL);
      double taken = (double)(clock() - began) / CLOCKS_PER_SEC / 64;
      best = taken < best ? taken : best;
    }
    printf("%g ", best);
  }
}
"""
Case = tuple[str, np.ndarray, np.ndarray, jaxdgp.Posterior]


def small() -> Iterator[Case]:
    for seed in range(5):
        (fold,) = designed(FORMULAS["borehole"], 100, seed)
        yield f"borehole, design {seed}", fold.x, fold.y, jaxdgp.fit(fold.x, fold.y)


def deep() -> Iterator[Case]:
    x = functions.latin_hypercube(3000, 4)
    y = functions.g_function(x)
    yield "G-function, deep", x, y, jaxdgp.fit(x, y, layers=2)


def measure(name: str, x: np.ndarray, y: np.ndarray, posterior: jaxdgp.Posterior) -> None:
    kernel = kernels.ConstantKernel() * kernels.Matern(np.ptp(x, axis=0), nu=2.5)
    gp = GaussianProcessRegressor(kernel, alpha=1e-6, optimizer=None, normalize_y=True).fit(x, y)
    points = np.random.default_rng(0).uniform(x.min(axis=0), x.max(axis=0), (64, x.shape[1]))
    with tempfile.TemporaryDirectory() as folder:
        with clock() as exporting:
            export = posterior.export(Path(folder, "model.c"))
        Path(folder, "timer.c").write_text(TIMER)
        size = os.path.getsize(export.paths[0]) / 1e6
        for flags in FLAGS:
            subprocess.run(["gcc", *flags, "model.c", "timer.c", "-lm"], cwd=folder, check=True)
            printed = subprocess.check_output(["./a.out"], cwd=folder, input=points.tobytes())
            mean, both = (1e6 * float(each) for each in printed.split())
            theirs = 1e6 * best_time(lambda: gp.predict(points[:1]), 1.0)
            figures = size, exporting.seconds, export.mean_error, export.std_error
            row([name, *x.shape, *figures, flags[0], mean, both, theirs, theirs / mean])


if __name__ == "__main__":
    describe_machine()
    header(
        *("Fit", "Runs", "Inputs", "MB", "Export, s", "Mean's error", "Std's error", "GCC"),
        *("Mean, µs", "With std, µs", "scikit-learn's mean, µs", "Times as fast"),
    )
    for cases in (small, deep):
        if cases.__name__ in sys.argv or len(sys.argv) == 1:
            for case in cases():
                measure(*case)
