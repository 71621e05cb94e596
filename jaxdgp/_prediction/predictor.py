"""A fit as one pytree, with one function from points to moments."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdgp._data import limits, low_fidelity
from jaxdgp._data.basis import Basis, Selection
from jaxdgp._data.inputs import Inputs
from jaxdgp._prediction import forward_pass
from jaxdgp._prediction.forward_pass import Sets
from jaxdgp._prediction.member import Encoder
from jaxdgp._prediction.mixture import Mixture
from jaxdgp._prediction.stack import Stack
from jaxdgp._runtime.process import require_working_jax
from jaxdgp._runtime.pytrees import pytree, static

jax.tree_util.register_dataclass(Basis)
jax.tree_util.register_dataclass(Selection)


class AllSets(NamedTuple):
    """The neighbors of some points: for each stack, and for the cheaper fit."""

    stacks: Sequence[Sets]
    lower: "AllSets | None"


@pytree
class Predictor:
    """A few weighted draws, already solved. Call it with points for their mean and variance.

    It is a pytree, so it can be an argument of ``jit``, and its arrays are then no constants of
    the program. Its attributes are private to jaxdgp.

    Attributes:
        encoders: One for each stack.
        basis: How the mixture's components make the outputs.
        cheaper, lower_columns: The fit that some stacks learn from, and its inputs' places.
        noisy: Whether the variance is a new run's, or only that of the function beneath.
        limits: The bytes of the outputs' limits.
        flat: Whether results have no axis for the outputs.
    """

    inputs: Inputs
    encoders: tuple[Encoder, ...]
    stacks: tuple[Stack, ...]
    mixture: Mixture
    basis: Any
    cheaper: "Predictor | None"  # jit copies our attributes, and has a ``lower`` of its own.
    lower_columns: tuple[int, ...] = static()
    noisy: Any
    limits: bytes = static()
    flat: bool = static()

    def __call__(self, x: jax.typing.ArrayLike) -> tuple[Array, Array]:
        """The mean and the variance at one point, (d,), or at rows of them."""
        return _at_any_points(self, self.checked(x))

    def checked(self, x: Any) -> Array:
        """A user's points, with the inputs on their last axis."""
        require_working_jax()
        if not jax.config.read("jax_enable_x64"):
            raise ValueError(
                "float32 cannot carry this model's nugget. Call "
                "jax.config.update('jax_enable_x64', True) before you use the function."
            )
        x, columns = jnp.asarray(x, float), len(self.inputs)
        if columns == 1 and x.ndim <= 1:
            x = x[..., None]
        if x.shape[-1:] != (columns,):
            raise ValueError(f"x has shape {x.shape}, and its last axis must be {columns} long.")
        return x

    def __repr__(self) -> str:
        return f"Predictor(inputs={len(self.inputs)}, outputs={len(self.limits) // 16})"

    def moments(self, x: Array, sets: AllSets | None = None) -> tuple[Array, Array]:
        """The outputs' means and variances before any limits, (r, q), at a matrix of inputs."""
        mean, var = self.mixture.moments(*self.normals(x, sets))
        return self.basis.mean(mean), self.basis.variance(var)

    def normals(self, x: Array, sets: AllSets | None) -> tuple[Array, Array]:
        """`Mixture.normals`, at a matrix of inputs."""
        sets = sets or AllSets([None] * len(self.stacks), None)
        lower = self.lower_moments(x, sets.lower)
        found = [
            in_columns(forward_pass.moments(stack, encoder.points(x, lower), own))
            for encoder, stack, own in zip(self.encoders, self.stacks, sets.stacks, strict=True)
        ]
        return self.mixture.normals(jnp.concatenate(found, axis=2), self.noisy)

    def lower_moments(self, x: Array, sets: AllSets | None) -> tuple[Array, Array] | None:
        return self.cheaper and self.cheaper.moments(self.lower_points(x), sets)

    def lower_points(self, x: Any) -> Any:
        assert self.cheaper is not None
        return low_fidelity.points(x, self.inputs, self.cheaper.inputs, self.lower_columns)

    @property
    def owners(self) -> np.ndarray:
        """(columns, 2): the stack and the draw that give each column of the draws' results."""
        each = [(k, number) for k, stack in enumerate(self.stacks) for number in range(len(stack))]
        return np.repeat(each, [self.stacks[k].model.sizes.outputs for k, _ in each], axis=0)

    def lending(self, wanted: Any) -> "Predictor":
        """If variances are not ``wanted`` it skips their work, and they mean nothing."""
        stacks = tuple(replace(stack, lends=stack.lends & wanted) for stack in self.stacks)
        return replace(self, stacks=stacks)


def in_columns(found: Float[Any, "r draws 6 q"]) -> Float[Any, "r 6 columns"]:
    """The fields of `DrawMoments`, with a column for each output of each draw."""
    return found.swapaxes(1, 2).reshape(len(found), found.shape[2], -1)


@jax.jit
def _at_any_points(predictor: Predictor, x: Array) -> tuple[Array, Array]:
    ends = np.frombuffer(predictor.limits).reshape(2, -1)
    mean, var = limits.moments(*predictor.moments(x.reshape(-1, x.shape[-1])), ends)
    shape = x.shape[:-1] if predictor.flat else (*x.shape[:-1], ends.shape[1])
    return mean.reshape(shape), var.reshape(shape)
