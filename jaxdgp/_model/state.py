"""What a model is, and what one value of its unknowns is."""

import dataclasses
import functools
from dataclasses import replace
from typing import Any, Literal, get_args

import numpy as np
from jaxtyping import Array, Float, Int

from jaxdgp._common.vocabulary import KERNELS, KernelName, LatentMean
from jaxdgp._model.part import Block, Part, Sizes, Weights
from jaxdgp._model.priors import Prior, Priors
from jaxdgp._runtime.pytrees import pytree
from jaxdgp.kernels import BUILT_IN, Kernel, _Selected
from jaxdgp.vecchia._engine import Engine

Amplitude = Literal["infer", "fixed", "zero"]
Noise = Literal["fixed", "estimate", "varying", "known"]
AMPLITUDES: tuple[Amplitude, ...] = get_args(Amplitude)
NOISES: tuple[Noise, ...] = get_args(Noise)


@dataclasses.dataclass(frozen=True)
class Model:
    """Everything that decides which program is compiled. It is hashable, and holds no arrays.

    A *field* is a set of latent GPs on the training rows. The first ``depth`` fields are the
    latent layers, from the input on. With a varying nugget, one more is the log of the noise.

    Attributes:
        kernel: That of the fields. The outer layer's is part of each draw.
        mean: The latent layers' prior mean. With "warp", the parts give the first layer's.
        amplitude: That of the latent GPs. At zero a layer is its prior mean alone.
        parts: The parametric pieces, in the order in which they act on the points.
        slices: Whether a sweep moves each node by elliptical slice sampling.
        hamiltonian: Whether a sweep has a Hamiltonian step, and the burn-in tunes its other moves.
        theta_per_node, random_ordering: The paper gives each latent node a ``theta`` of its own,
            and orders the rows at random. Otherwise a layer shares one, and the order is maximin.
        soft_floor: Whether the nugget meets its least value with no kink, as a mass needs that is
            the curvature at the mode.
        widens_outside: Whether predictions get a larger variance outside the box of the runs.
        most_widening: That adds less than this, in coded units.
        widens_gaps: Whether they also get one for all that a coarse design could hide.
        least_nugget: Below this, rounding would spoil the outer layer's factor.
        engine: What computes the Vecchia factors.
    """

    layers: int
    sizes: Sizes
    kernel: KernelName
    mean: LatentMean
    amplitude: Amplitude
    noise: Noise
    parts: tuple[Part, ...]
    least_nugget: float
    priors: Priors
    engine: Engine
    slices: bool = False
    hamiltonian: bool = False
    theta_per_node: bool = False
    random_ordering: bool = False
    soft_floor: bool = False
    widens_outside: bool = False
    most_widening: float = 1.0
    widens_gaps: bool = False

    def __post_init__(self) -> None:
        if names := [part.name for part in self.parts if vars(part)]:
            raise ValueError(f"The part {names[0]!r} holds values, and files keep only its name.")

    @property
    def depth(self) -> int:
        """The number of layers that have latent GPs."""
        return 0 if self.amplitude == "zero" else self.layers - 1

    @property
    def fields(self) -> int:
        return self.depth + (self.noise == "varying")

    @functools.cached_property
    def blocks(self) -> dict[str, Block]:
        """The blocks of weights of all the parts."""
        each_part = [part.blocks(self.sizes) for part in self.parts]
        found = {name: block for blocks in each_part for name, block in blocks.items()}
        if len(found) < sum(map(len, each_part)):
            raise ValueError("Two parts of a model have blocks of one name. Rename one of them.")
        return found

    @property
    def lengthscales(self) -> int:
        """How many the outer layer has. Latent layers scale the inputs, so after them one does."""
        return self.sizes.inputs if self.layers == 1 else 1

    @property
    def parts_set_lengthscales(self) -> bool:
        return any(part.sets_lengthscales for part in self.parts)

    def nodes(self, k: int) -> int:
        """The number of GPs in field ``k``."""
        return self.sizes.nodes if k < self.depth else 1

    def theta_groups(self, k: int) -> int:
        return self.nodes(k) if self.theta_per_node else 1

    def on_inputs(self, k: int) -> bool:
        """Whether field ``k`` is a function of the inputs, and not of the layer before it."""
        return k in (0, self.depth)

    def infers_amplitude(self, k: int) -> bool:
        return self.hamiltonian and (k == self.depth or self.amplitude == "infer")

    def field_priors(self, k: int) -> tuple[Prior, Prior]:
        """The priors of field ``k``'s ``theta`` and of its amplitude."""
        if k == self.depth:
            return self.priors.noise_theta, self.priors.noise_amplitude
        theta = self.priors.later_theta if k else self.priors.first_theta
        return theta, self.priors.amplitude

    def covariance(self, theta: Array | float) -> Kernel:
        """The kernel of a field."""
        return BUILT_IN[self.kernel](theta)

    def outer_kernel(self, draw: "Draw", theta: Array | float | None = None) -> Kernel:
        """The outer layer's kernel, by default with the draw's own ``theta``."""
        kernel = _Selected(draw.theta if theta is None else theta, draw.kernel)
        return functools.reduce(lambda usual, part: part.outer_kernel(usual), self.parts, kernel)

    def first_draw(self) -> "Draw":
        """A draw with no fields, no weights, and ones for all else."""
        blocks = self.blocks.items()
        return Draw(
            weights={name: np.zeros(block.shape) for name, block in blocks},
            spreads={
                name: np.full(block.spread_shape, block.first_spread) for name, block in blocks
            },
            fields=(),
            kernel=kernel_code(self.kernel),
            theta=np.ones(self.lengthscales),
            nugget=np.ones(()),
            scale=np.ones(self.sizes.outputs),
            log_likelihood=np.zeros(()),
        )


@pytree
class Field:
    """``values = prior mean + amplitude × f``, for GPs f with one ``theta``, or one each."""

    values: Float[Any, "n nodes"]
    theta: Float[Any, " groups"]
    amplitude: Float[Any, " nodes"]


@pytree
class Draw:
    """One value of every unknown. The arrays are NumPy's on the host, and JAX's in a program.

    Attributes:
        weights, spreads: Those of the parts, by the name of their block.
        kernel: The outer layer's, by its `kernel_code`. No move changes it.
        theta: The outer layer's squared lengthscales.
        nugget: The noise variance as a share of the scale.
        scale: The outer GP's variance. It is integrated out, and this is its estimate.
    """

    weights: Weights
    spreads: dict[str, Any]
    fields: tuple[Field, ...]
    kernel: Int[Any, ""]
    theta: Float[Any, " lengthscales"]
    nugget: Float[Any, ""]
    scale: Float[Any, " q"]
    log_likelihood: Float[Any, ""]

    @property
    def field_values(self) -> list[Array]:
        return [field.values for field in self.fields]

    def with_field(self, k: int, **changes: Any) -> "Draw":
        """The draw with some attributes of field ``k`` replaced."""
        fields = list(self.fields)
        fields[k] = replace(fields[k], **changes)
        return replace(self, fields=tuple(fields))


def kernel_code(name: KernelName) -> np.ndarray:
    """A kernel as a number, so that one compiled program serves them all."""
    return np.array(KERNELS.index(name), np.int32)
