"""Small networks that have learned the response, as features of the inputs.

They are trained once, before any chain runs. Their features are then constants of the data, so no
sweep has to compute them again. The part `NetworkMean` says what the GP does with them.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdgp._data.pooling import capacity, padded


class Perceptron(eqx.Module):
    """SiLU units on the unit cube. The last row of each matrix is its bias."""

    matrices: tuple[Any, ...]

    def __call__(self, cube: Float[Array, "n d"]) -> Float[Array, "n q"]:
        """The coded responses, computed in the precision of ``cube``."""
        *hidden, last = (matrix.astype(cube.dtype) for matrix in self.matrices)
        x = (cube - 0.5) * 12**0.5  # of unit variance, for an even design
        for matrix in hidden:
            x = jax.nn.silu(x @ matrix[:-1] + matrix[-1:])
        return x @ last[:-1] + last[-1:]


class Network(eqx.Module):
    """Perceptrons that were trained alike from different starts.

    Its features are their mean for each output, and last the variance among them.
    """

    members: tuple[Perceptron, ...]

    def features(self, cube: Any) -> tuple[Any, Any]:
        """Those of a NumPy or JAX matrix of coded inputs."""
        if isinstance(cube, np.ndarray):
            rows = padded(cube, capacity(len(cube)))  # Similar numbers of rows share a program.
            found = np.asarray(_with_features(self, rows))[: len(cube)]
        else:
            found = _with_features(self, cube)
        return found[:, cube.shape[1] : -1], found[:, -1:]


@jax.jit
def _with_features(network: Network, cube: Array) -> Array:
    each = jnp.stack([member(cube) for member in network.members])
    return jnp.column_stack([cube, each.mean(axis=0), each.var(axis=0).mean(axis=1)])
