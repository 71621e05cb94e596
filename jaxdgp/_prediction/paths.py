"""Joint covariances and sample paths, in the user's units.

In each draw the points take the latent positions and the mean that they have by themselves, and
the outer GP joins their deviations.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxdgp._common.checks import whole
from jaxdgp._data import limits
from jaxdgp._data.basis import Basis
from jaxdgp._prediction import joint
from jaxdgp._prediction.batches import checked
from jaxdgp._prediction.result import Prediction, ratio
from jaxdgp._prediction.surrogate import Surrogate
from jaxdgp._runtime.devices import in_float64
from jaxdgp._runtime.process import require_memory
from jaxdgp.vecchia._neighbors import tree

# Given all training rows, up to twice this many points are drawn together exactly. Of more, this
# many anchors are drawn first, and then each group of nearby points given the anchors.
_ANCHORS = 512


@in_float64
def together(
    surrogate: Surrogate, x: np.ndarray, noisy: bool, block: int | None = None
) -> Prediction:
    """The prediction, with the covariance of all the points or of each ``block`` of them."""
    outputs, size = surrogate.outputs, len(x) if block is None else whole(block, "block")
    if size < len(x):
        require_memory(len(x) * size * len(outputs), "These blocks", "Give a smaller block.")
    advice = "Give block=1000 for the covariance within blocks, or use sample() for joint paths."
    count = min(size, len(x))
    require_memory(count**2 * (3 * len(outputs) + 5), f"A covariance of {count:,} points", advice)
    prediction, covs = surrogate.predict(x, noisy), []
    for start in range(0, len(x), size):
        cov = _covariance(surrogate, x[start : start + size], noisy)
        var = prediction.var.reshape(len(x), -1)[start : start + size]
        shrinkage = np.sqrt(ratio(var, np.diagonal(cov).T))  # near a limit
        cov *= shrinkage[:, None] * shrinkage
        cov[np.diag_indices(len(cov))] = var
        covs.append(outputs.shaped(cov))
    return replace(prediction, cov=covs if block else covs[0])


def _covariance(surrogate: Surrogate, x: np.ndarray, noisy: bool) -> np.ndarray:
    """(r, r, q), by the law of total covariance."""
    slots, basis, order = surrogate.slots, surrogate.basis, joint.ordering(x)
    mean, var = np.concatenate(list(surrogate.normals(x, noisy)), axis=1)
    means = slots.scale.moments(mean, var)[0][..., basis.needed]
    weights, place = slots.weights[:, basis.needed], np.cumsum(basis.needed) - 1
    apart = (np.sqrt(weights) * (means - np.sum(weights * means, axis=1, keepdims=True))).T
    total = (apart.swapaxes(1, 2) @ apart).T
    for lender in joint.lenders(surrogate, x):
        root = lender.tied(order, noisy, np.eye(len(x)))[np.argsort(order)]
        root /= np.linalg.norm(root, axis=1, keepdims=True)
        correlation = root @ root.T
        for slot in np.flatnonzero(lender.slots.any(axis=1)):
            at = slot, np.flatnonzero(lender.slots[slot])
            own = slots.scale.at(at).covariance(mean[:, *at], var[:, *at], correlation)
            total[..., place[at[1]]] += slots.weights[at] * own
    basis, diagonal = basis.of_needed(), np.diag_indices(len(x))
    found = basis.covariance(checked(total + total.swapaxes(0, 1)) / 2)
    found[diagonal] = basis.variance(total[diagonal])
    return found


@in_float64
def sample(
    surrogate: Surrogate,
    x: np.ndarray,
    count: int,
    seed: int,
    noisy: bool,
    mixing: np.ndarray | None = None,
) -> np.ndarray:
    """(count, r, q). What a basis leaves out is drawn for each point and output by itself.

    Args:
        mixing: A root of the components' correlation. Without it they are independent.
    """
    surrogate.require(count * len(x), f"{count:,} paths at {len(x):,} points")
    rng, needed = np.random.default_rng(seed), np.flatnonzero(surrogate.basis.needed)
    at = _dealt(surrogate, needed, count, rng), needed
    # The arrays are (count, components, r), so that a path is one piece of memory.
    each = [(mean.T[at[::-1]], (var**0.5).T[at[::-1]]) for mean, var in surrogate.normals(x, noisy)]
    mean, std = (np.concatenate(own, axis=2) for own in zip(*each, strict=True))
    z, order = rng.normal(size=mean.shape), joint.ordering(x)
    z = z if mixing is None else mixing[np.ix_(needed, needed)] @ z
    for lender in joint.lenders(surrogate, x):
        if (own := lender.slots[at]).any():
            deviates = z[own].T
            found = np.empty_like(deviates)
            for rows in _groups(x, order) if lender.is_exact else [order]:
                found[rows] = lender.tied(rows, noisy, deviates[rows])
            z[own] = found.T
    basis = surrogate.basis.of_needed()
    scale = surrogate.slots.scale.at((*at, None))
    found = basis.mean(scale.decode(checked(mean + std * z)).swapaxes(1, 2))
    if isinstance(basis, Basis):
        center, _ = surrogate.moments(x, noisy)
        deviations = found - center + np.sqrt(basis.left_out) * rng.normal(size=found.shape)
        found = center + np.sqrt(basis.inflation) * deviations
    if noisy and (own := surrogate.outputs.is_chance).any():
        found[..., own] = rng.random(found[..., own].shape) < found[..., own]
    return limits.clip(found, surrogate.outputs.limits)


def _dealt(
    surrogate: Surrogate, components: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """The slot of each path, (count, components), by weight. A blend's outputs take the same."""
    slots = surrogate.slots
    first_draws = surrogate.predictor.owners[slots.columns[0, components]]
    blend = np.unique(first_draws, axis=0, return_inverse=True)[1].ravel()
    shares = np.stack([rng.permutation(count) + rng.random() for _ in range(blend.max() + 1)])
    ends = np.cumsum(slots.weights[:, components], axis=0)
    return np.sum(ends[:, None] / ends[-1] < shares[blend].T / count, axis=0)


def _groups(x: np.ndarray, order: np.ndarray) -> Iterator[np.ndarray]:
    """Ordered groups of points to draw together. Points that start every group come out alike."""
    if len(x) <= 2 * _ANCHORS:
        yield order
        return
    anchors, rest = order[:_ANCHORS], order[_ANCHORS:]
    rest = rest[tree(x[rest]).indices]
    for start in range(0, len(rest), _ANCHORS):
        yield np.append(anchors, rest[start : start + _ANCHORS])
