"""Every value that the R package deepgp gives for a small case."""

import numpy as np
import pytest

from jaxdgp import kernels, vecchia


@pytest.mark.parametrize("number", range(8))
def test_values_match_deepgp(reference, number, backend):
    case = reference["cases"][number]
    x, y, x_new, order = (np.array(reference[key]) for key in ("x", "y", "x_new", "order"))
    n, m = len(x), reference["m"]
    kernel = kernels.BUILT_IN[case["kernel"]](np.array(case["theta"]))
    neighbors = vecchia.find_neighbors(x, m, order)
    options = {"nugget": case["nugget"], "scale": case["scale"], "backend": backend}

    factor = vecchia.factor(kernel, x, neighbors, **options)
    unit = vecchia.factor(kernel, x, neighbors, case["nugget"], backend=backend)
    q = np.sum(unit.whiten(y) ** 2)
    mean, var = vecchia.conditional(kernel, x, y, x_new, m, **options)
    joint_mean, joint = vecchia.joint_conditional(kernel, x, y, x_new, m, **options)
    found = {
        "log_prob": vecchia.log_prob(kernel, x, y, neighbors, **options),
        "marginal": np.log(unit.diagonal).sum() - n / 2 * np.log(q),
        "scale_hat": q / n,
        "u_diagonal": factor.diagonal[order],
        "whitened": factor.whiten(y)[order],
        "mean": mean,
        "var": var,
        "joint_mean": joint_mean,
        "joint_cov": joint.covariance(),
    }
    assert set(found) == set(case) - {"kernel", "theta", "nugget", "scale"}
    for name, value in found.items():
        np.testing.assert_allclose(value, case[name], rtol=1e-8, atol=1e-10, err_msg=name)
