"""SOAP (Vyas and others, 2024), as an Optax transformation for a tree of matrices.

It is Adam in the eigenvectors of the covariances of the rows, and of the columns, of each matrix's
gradient. On smooth regression it reaches errors that plain Adam does not.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

_MOMENTUM = 0.95
_MEMORY = 0.99  # of the squared gradients, and of their covariances
_TINY = 1e-12


class _Moments(NamedTuple):
    """What is remembered of one matrix. ``first`` and ``second`` are in the two bases."""

    first: Float[Any, "rows columns"]
    second: Float[Any, "rows columns"]
    row_covariance: Float[Any, "rows rows"]
    column_covariance: Float[Any, "columns columns"]
    row_basis: Float[Any, "rows rows"]
    column_basis: Float[Any, "columns columns"]


class SoapState(NamedTuple):
    steps: Any
    moments: tuple[_Moments, ...]


def scale_by_soap() -> optax.GradientTransformation:
    """The bases stay as they are until the caller passes the state through `with_new_bases`."""

    def init(parameters: Any) -> SoapState:
        moments = tuple(_empty(matrix) for matrix in jax.tree.leaves(parameters))
        return SoapState(steps=np.zeros((), np.float32), moments=moments)

    def update(gradients: Any, state: Any, parameters: Any = None) -> tuple[Any, SoapState]:
        matrices, structure = jax.tree.flatten(gradients)
        count = state.steps + 1
        moments = tuple(map(_observe, state.moments, matrices))
        directions = [_direction(each, count) for each in moments]
        return structure.unflatten(directions), SoapState(steps=count, moments=moments)

    return optax.GradientTransformation(init, update)  # pyright: ignore[reportArgumentType]


def with_new_bases(state: SoapState) -> SoapState:
    return state._replace(moments=tuple(map(_turned, state.moments)))


def _empty(matrix: Array) -> _Moments:
    """It is made on the host, to compile nothing."""
    row_basis, column_basis = (np.eye(size, dtype=matrix.dtype) for size in matrix.shape)
    return _Moments(
        first=np.zeros_like(matrix),
        second=np.zeros_like(matrix),
        row_covariance=np.zeros_like(row_basis),
        column_covariance=np.zeros_like(column_basis),
        row_basis=row_basis,
        column_basis=column_basis,
    )


def _observe(moments: _Moments, gradient: Array) -> _Moments:
    rotated = moments.row_basis.T @ gradient @ moments.column_basis
    return moments._replace(
        first=_MOMENTUM * moments.first + (1 - _MOMENTUM) * rotated,
        second=_MEMORY * moments.second + (1 - _MEMORY) * rotated**2,
        row_covariance=_MEMORY * moments.row_covariance + gradient @ gradient.T,
        column_covariance=_MEMORY * moments.column_covariance + gradient.T @ gradient,
    )


def _direction(moments: _Moments, count: Array) -> Array:
    """Adam's direction, rotated back to the matrix's own coordinates."""
    spread = jnp.sqrt(moments.second / (1 - _MEMORY**count))
    return moments.row_basis @ (moments.first / (spread + _TINY)) @ moments.column_basis.T


def _turned(moments: _Moments) -> _Moments:
    """The second moment moves to the new bases as the variance of independent entries would."""
    _, row_basis = jnp.linalg.eigh(moments.row_covariance)
    _, column_basis = jnp.linalg.eigh(moments.column_covariance)
    row_turn = row_basis.T @ moments.row_basis
    column_turn = moments.column_basis.T @ column_basis
    return moments._replace(
        first=row_turn @ moments.first @ column_turn,
        second=row_turn**2 @ moments.second @ column_turn**2,
        row_basis=row_basis,
        column_basis=column_basis,
    )
