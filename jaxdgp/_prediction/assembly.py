"""Makes the `Prediction` that a user gets, from a predictor's moments or covariances."""

from dataclasses import replace

import numpy as np

from jaxdgp._common.checks import whole
from jaxdgp._data import limits
from jaxdgp._prediction.mixture import ratio
from jaxdgp._prediction.moments import mixture
from jaxdgp._prediction.predictor import Predictor
from jaxdgp._prediction.result import Prediction
from jaxdgp._runtime.devices import Devices
from jaxdgp._runtime.process import require_memory


def from_moments(predictor: Predictor, mean: np.ndarray, var: np.ndarray) -> Prediction:
    """From the model's moments, of the prediction or of each draw, to those within the limits."""
    outputs = predictor.outputs
    found = Prediction(
        outputs.shaped(mean), outputs.shaped(var), _poles=outputs.shaped(outputs.poles)
    )
    if np.isnan(outputs.limits).all():
        return found
    pooled = mixture(mean, var) if mean.ndim == 3 else (mean, var)
    center, left = limits.moments(*pooled, outputs.limits)
    # Near a limit each draw has the clipped moments, so that they still add up to the prediction.
    is_near = ~np.isclose(left, pooled[1], rtol=1e-9, atol=0)
    mean, var = (
        limits.clip(np.where(is_near, center, mean), outputs.limits),
        np.where(is_near, left, var),
    )
    return Prediction(
        outputs.shaped(mean), outputs.shaped(var), _clipped=(found, outputs.shaped(outputs.limits))
    )


def joint(
    predictor: Predictor, x: np.ndarray, block: int | None, noisy: bool, devices: Devices
) -> Prediction:
    outputs = predictor.outputs
    size = len(x) if block is None else whole(block, "block")
    if size < len(x):
        require_memory(len(x) * size * len(outputs), "These blocks", "Give a smaller block.")
    blocks = [x[start : start + size] for start in range(0, len(x), size)]
    found = [predictor.covariance(rows, noisy, devices) for rows in blocks]
    mean = np.concatenate([mean for mean, _ in found])
    var = np.concatenate([np.diagonal(cov).T for _, cov in found])
    prediction = from_moments(predictor, mean, var)
    shrinkage = np.split(
        np.sqrt(ratio(prediction.var.reshape(var.shape), var)), range(size, len(x), size)
    )
    covs = [
        outputs.shaped(cov * own[:, None] * own)
        for (_, cov), own in zip(found, shrinkage, strict=True)
    ]
    return replace(prediction, cov=covs if block else covs[0])
