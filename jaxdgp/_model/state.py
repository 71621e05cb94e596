"""What a model is, the data as it sees them, and the state of a chain."""

import dataclasses
from typing import Any

import equinox as eqx
from jaxtyping import Float

from jaxdgp._model.envelope import Envelope
from jaxdgp._model.priors import Prior, Priors
from jaxdgp._model.warp import Warp
from jaxdgp.kernels import BUILT_IN, Kernel
from jaxdgp.vecchia import Neighbors
from jaxdgp.vecchia._engine import Engine

CHOICES = {
    "method": ("auto", "ess", "map"),
    "kernel": tuple(BUILT_IN),
    "mean": ("zero", "identity", "warp"),
    "amplitude": ("infer", "fixed", "zero"),
    "noise": ("fixed", "estimate", "varying", "known"),
}


@dataclasses.dataclass(frozen=True)
class Model:
    """Everything that decides which program is compiled.

    A *field* is a set of latent GPs on the training rows. The first ``depth`` fields are the
    latent layers, from the input on. With a varying nugget, one more is the log of the noise.

    Attributes:
        mean: The latent layers' prior mean.
        amplitude: That of the latent GPs. At zero a layer is its prior mean alone.
        envelope: Whether the size of the variation may change over the inputs.
        slices: Whether a sweep moves each node by elliptical slice sampling.
    """

    method: str
    layers: int
    nodes: int
    kernel: str
    mean: str
    amplitude: str
    noise: str
    envelope: bool
    slices: bool
    priors: Priors
    engine: Engine

    @property
    def depth(self) -> int:
        return 0 if self.amplitude == "zero" else self.layers - 1

    @property
    def fields(self) -> int:
        return self.depth + (self.noise == "varying")

    @property
    def warped(self) -> bool:
        return self.layers > 1 and self.mean == "warp"

    def on_inputs(self, k: int) -> bool:
        """Whether field ``k`` is a function of the inputs, and not of the layer before it."""
        return k in (0, self.depth)

    def infers_amplitude(self, k: int) -> bool:
        return self.method == "auto" and (k == self.depth or self.amplitude == "infer")

    def field_priors(self, k: int) -> tuple[Prior, Prior]:
        """Those of field ``k``'s ``theta`` and amplitude."""
        if k == self.depth:
            return self.priors.noise_theta, self.priors.noise_amplitude
        return self.priors.later_theta if k else self.priors.first_theta, self.priors.amplitude

    def covariance(self, theta: Any) -> Kernel:
        return BUILT_IN[self.kernel](theta)


class Data(eqx.Module):
    """The distinct inputs, coded, and padded to a round number of rows that fits can share.

    Attributes:
        y: The mean response at each input, standardized.
        count: The runs pooled in each row; zero for padding.
        spread: Their sum of squares about the mean.
        noise: The known variance of ``y``, or zero.
    """

    x: Float[Any, "n d"]
    y: Float[Any, "n q"]
    count: Float[Any, " n"]
    spread: Float[Any, "n q"]
    noise: Float[Any, " n"]


class Field(eqx.Module):
    """``values = prior mean + amplitude × f``, for GPs f with one ``theta``, or one each."""

    values: Float[Any, "n nodes"]
    theta: Float[Any, " groups"]
    amplitude: Float[Any, " nodes"]


class Draw(eqx.Module):
    """One value of every unknown. The scale is integrated out: this is its estimate."""

    warp: Warp | None
    envelope: Envelope | None
    fields: tuple[Field, ...]
    theta: Float[Any, " lengthscales"]
    nugget: Float[Any, ""]
    scale: Float[Any, " q"]
    log_likelihood: Float[Any, ""]


class Chain(eqx.Module):
    """All that a chain needs to go on.

    Attributes:
        graphs: The conditioning sets of each field, and last those of the outer layer.
        steps: By the name of a move, the logarithms of its step sizes.
        metric: The Hamiltonian step's mass and coordinates.
    """

    draw: Draw
    graphs: tuple[Neighbors, ...]
    steps: dict[str, Any]
    metric: Any


def replace(module: Any, **changes: Any) -> Any:
    return dataclasses.replace(module, **changes)


def with_field(draw: Draw, k: int, **changes: Any) -> Draw:
    fields = (*draw.fields[:k], replace(draw.fields[k], **changes), *draw.fields[k + 1 :])
    return replace(draw, fields=fields)
