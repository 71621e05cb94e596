"""The values and the covariance of a set of rows. A negative index is padding."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxdgp.kernels import Kernel
from jaxdgp.vecchia import _block_algebra


def gather(values: Array, index: Int[Array, "..."]) -> Array:
    """The rows ``index`` of ``values``, and zeros for padding."""
    real = (index >= 0).reshape(index.shape + (1,) * (values.ndim - 1))
    return jnp.where(real, jnp.take(values, index, axis=0, mode="clip"), 0)


def weigh(u: Float[Array, "r w"], index: Int[Array, "r w"], y: Array) -> Float[Array, "r q"]:
    """``Σ_j u_ij y[index_ij]``."""
    return jnp.sum(u[:, :, None] * gather(y, index), axis=1)


def block_covariance(kernel: Kernel, x: Array, nugget: Array, index: Array) -> Array:
    """The covariance of the points ``index``, by a program that does not grow with the inputs."""
    return covariance(kernel, gather(x, index), gather(nugget, index), index >= 0)


def covariance(kernel: Kernel, points: Array, nugget: Array, real: Array) -> Array:
    """A point that is not ``real`` acts as a row of the identity."""
    if kernel._is_isotropic:
        between = kernel.correlation(_block_algebra.squared_distances(points))
    else:
        between = kernel._between(points, points)
    between = jnp.where(real[:, None] & real[None], between, 0)
    return jnp.where(jnp.eye(len(real), dtype=bool), 1 + nugget[None], between)
