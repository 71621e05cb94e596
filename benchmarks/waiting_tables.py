"""Ten real tables of unlike shapes, fitted one after another in this process.

    python benchmarks/waiting_tables.py [--set develop] [--options JSON | --exact]

It prints a line of JSON for each table. waiting.py runs it under each version of the library.
"""

import argparse
import json
import os
from functools import partial
from typing import Any

import numpy as np
import rivals
from common import clock, scores
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from untuned_sets import Subset, real

import jaxdgp

BULK = 4096
# From 100 to 1,000 runs, and from 3 to 37 inputs. Speed is tuned on the first set only.
TABLES = {
    "develop": (
        Subset("matter_power", 100, (130,)),
        Subset("kin40k", 150),
        Subset("cardiac_circadapt", 200, (0,)),
        Subset("bike_frames", 250, (4,)),
        Subset("airfoil", 300),
        Subset("composite", 350, (2,)),
        Subset("genie_climate", 450, (4,)),
        Subset("al5083_flyer", 550, (12,)),
        Subset("b777_sfc", 700),
        Subset("jag", 1000),
    ),
    "publish": (
        Subset("matter_power", 100, (420,)),
        Subset("al5083_flyer", 150, (19,)),
        Subset("genie_climate", 200, (3,)),
        Subset("composite", 250, (3,)),
        Subset("hst", 300),
        Subset("cardiac_circadapt", 400, (23,)),
        Subset("jason3", 500),
        Subset("bike_frames", 600, (8,)),
        Subset("energy", 690),
        Subset("grace_he", 1000),
    ),
}


def in_bulk(posterior: Any, x: np.ndarray) -> dict[str, float]:
    """Microseconds a point. A release with no `predict_mean` has only `predict` to give one."""
    points = np.random.default_rng(0).uniform(x.min(axis=0), x.max(axis=0), (BULK, x.shape[1]))
    kernel = kernels.Matern(np.ptp(x, axis=0) + 1e-9, nu=2.5)
    gp = GaussianProcessRegressor(kernel, alpha=1e-6, optimizer=None).fit(x, x[:, 0])
    methods = {"predict": posterior.predict, "scikit-learn": gp.predict}
    methods["predict_mean"] = getattr(posterior, "predict_mean", posterior.predict)
    found = {}
    for name, method in methods.items():
        method(points[:10])
        with clock() as timed:
            method(points)
        found[name] = 1e6 * timed.seconds / BULK
    return found


def main(arguments: argparse.Namespace) -> None:
    if os.environ.get("JAXDGP_CACHE", "off") != "off":
        jaxdgp.enable_cache()
    fit = partial(jaxdgp.fit, **arguments.options)
    if arguments.exact:
        fit = partial(rivals.exact_gp, seed=0)
    for subset in TABLES[arguments.set]:
        x, y, x_test, y_test = real(subset)
        with clock() as fitting:
            fitted = fit(x, y)
        prediction = fitted.predict(x_test)
        record = {"table": subset.table, "shape": x.shape, "seconds": fitting.seconds}
        record |= {"compiling": fitting.compiling, "processor": fitting.processor}
        if not arguments.exact:
            record |= in_bulk(fitted, x)
        print(json.dumps(record | scores(y_test, prediction.mean, prediction.std)), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--set", choices=TABLES, default="develop")
    parser.add_argument("--options", type=json.loads, default={}, help="keywords for jaxdgp.fit")
    parser.add_argument("--exact", action="store_true", help="fit an exact GP instead")
    main(parser.parse_args())
