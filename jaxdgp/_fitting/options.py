"""The options of `jaxdgp.fit` that decide its result, checked once."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxdgp._common import vocabulary
from jaxdgp._common.checks import not_negative, one_of, whole
from jaxdgp._common.vocabulary import (
    Auto,
    Backend,
    Effort,
    KernelName,
    LatentMean,
    Method,
    NuggetWord,
    Outliers,
)
from jaxdgp._model.likelihood import LEAST_NUGGET
from jaxdgp._model.part import Part
from jaxdgp._model.priors import FAMILIES, Prior


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """What the user asked for. `jaxdgp.fit` explains each, and None or "auto" leaves it to us.

    Attributes:
        extra_parts: Parts to add to the model. `jaxdgp.fit` does not offer this one.
        brief: Whether this fit is quick, or one of many, and so tries one smooth setting, with one
            short chain. `jaxdgp.fit` does not offer this one either.
        share: The part of the table's budget that this fit has. Nor does it offer this.
    """

    layers: int | None = None
    nodes: int | None = None
    kernel: KernelName | Auto = "auto"
    m: int | Auto | None = "auto"
    nugget: float | NuggetWord = "estimate"
    method: Method = "auto"
    mean: LatentMean | None = None
    amplitude: float | None = None
    envelope: bool | None = None
    priors: Mapping[str, Prior] = dataclasses.field(default_factory=dict)
    sweeps: int | None = None
    burn: int | None = None
    thin: int | None = None
    chains: int | None = None
    recondition: bool = True
    prescale: bool = False
    calibrate: bool | None = None
    backend: Backend = "auto"
    seed: int = 0
    effort: Effort = "normal"
    candidates: tuple[str, ...] | None = None
    outliers: Outliers = "set_aside"
    extra_parts: tuple[Part, ...] = ()
    brief: bool = False
    share: float = 1.0

    def __post_init__(self) -> None:
        for name, value in self._checked_values().items():
            object.__setattr__(self, name, value)
        self._check_combinations()

    @property
    def fixed_nugget(self) -> float | None:
        """The nugget, if the user has fixed it."""
        return None if isinstance(self.nugget, str) else max(self.nugget, LEAST_NUGGET)

    @property
    def latent_mean(self) -> LatentMean:
        return self.mean or ("zero" if self.method == "ess" else "warp")

    @property
    def adapts(self) -> bool:
        """Whether the fit may depart from a published method, as by taking logarithms of inputs."""
        return self.method == "auto"

    @property
    def calibrates(self) -> bool:
        return self.adapts if self.calibrate is None else self.calibrate

    @property
    def leaves_the_length(self) -> bool:
        return not (self.sweeps or self.thin) and self.burn is None

    @property
    def asks_for_fields(self) -> bool:
        """Whether only the model with latent layers, or the paper's samplers, will do."""
        of_layers = self.nodes, self.mean, self.amplitude
        if self.method != "auto" or self.nugget == "varying" or self.envelope:
            return True
        if self.layers is not None:
            return self.layers > 1
        return any(value is not None for value in of_layers) or bool(
            set(self.priors) - {"nugget", "scale"}
        )

    @property
    def leaves_a_choice(self) -> bool:
        """Whether the fit chooses among smooth and deep models."""
        return self.layers is None and not self.asks_for_fields

    def _checked_values(self) -> dict[str, Any]:
        """Each option in a plain Python type."""
        values: dict[str, Any] = {
            "method": one_of(self.method, "method", vocabulary.METHODS),
            "kernel": one_of(self.kernel, "kernel", ("auto", *vocabulary.KERNELS)),
            "backend": one_of(self.backend, "backend", vocabulary.BACKENDS),
            "seed": whole(self.seed, "seed", least=0),
            "priors": _priors(self.priors),
            "recondition": bool(self.recondition),
            "prescale": bool(self.prescale),
            "effort": one_of(self.effort, "effort", vocabulary.EFFORTS),
            "outliers": one_of(self.outliers, "outliers", vocabulary.OUTLIERS),
            "brief": bool(self.brief) or self.effort == "quick",
        }
        values["share"] = not_negative(self.share, "share")
        if self.candidates is not None:
            values["candidates"] = _names(self.candidates)
        for name in ("layers", "nodes", "m", "sweeps", "burn", "thin", "chains"):
            if getattr(self, name) is not None and (name, str(self.m)) != ("m", "auto"):
                values[name] = whole(getattr(self, name), name, least=0 if name == "burn" else 1)
        for name in ("envelope", "calibrate"):
            if getattr(self, name) is not None:
                values[name] = bool(getattr(self, name))
        if self.mean is not None:
            values["mean"] = one_of(self.mean, "mean", vocabulary.LATENT_MEANS)
        if self.amplitude is not None:
            values["amplitude"] = not_negative(self.amplitude, "amplitude")
        if not (isinstance(self.nugget, str) and self.nugget in vocabulary.NUGGET_WORDS):
            values["nugget"] = not_negative(self.nugget, "nugget", vocabulary.NUGGET_WORDS)
        return values

    def _check_combinations(self) -> None:
        if self.amplitude == 0 and self.latent_mean != "warp":
            raise ValueError("amplitude=0 leaves only the prior mean, so it needs mean='warp'.")
        if self.envelope and (self.method != "auto" or self.layers == 1):
            raise ValueError(
                "envelope=True needs method='auto' and at least 2 layers. Leave it out."
            )
        if self.method != "map":
            return
        if (self.layers or 1) > 1 or self.nugget == "varying":
            raise ValueError(
                "method='map' has no latent layers, since their mode overfits. Give layers=1 and a "
                "constant nugget with it, or use method='auto'."
            )
        of_chains = ("sweeps", "burn", "thin", "chains")
        given = [name for name in of_chains if getattr(self, name) is not None]
        if given:
            raise ValueError(f"method='map' runs no chain. Leave out {', '.join(given)}.")


def _names(given: object) -> tuple[str, ...]:
    names = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    if not (names and all(isinstance(name, str) for name in names)):
        raise ValueError(f"candidates is {given!r}. Give a list of names, like ['plain', 'deep'].")
    return tuple(dict.fromkeys(map(str, names)))


def _priors(given: object) -> dict[str, Prior]:
    if not isinstance(given, Mapping):
        raise ValueError(f"priors is {given!r}. Give a dictionary, like {{'theta': (1.5, 2)}}.")
    priors = {}
    for name, value in given.items():
        one_of(name, "A name in priors", vocabulary.PRIOR_NAMES)
        priors[name] = value if isinstance(value, Prior) else _prior(name, value)
    if "scale" in priors and priors["scale"].family != "InverseGamma":
        raise ValueError("The scale is integrated out, so its prior must be an InverseGamma.")
    return priors


def _prior(name: str, value: Any) -> Prior:
    """From a NumPyro distribution, or a pair of a shape and a rate."""
    family = type(value).__name__
    if family in FAMILIES:
        given = [getattr(value, parameter) for parameter in FAMILIES[family]]
    else:
        family = "InverseGamma" if name == "scale" else "Gamma"
        given = value
    try:
        parameters = np.asarray(given, float)
    except (TypeError, ValueError):
        parameters = np.zeros(0)
    valid = parameters.shape == (len(FAMILIES[family]),) and np.isfinite(parameters).all()
    if not (valid and (parameters[family == "LogNormal" :] > 0).all()):
        raise ValueError(
            f"The prior of {name} is {value!r}. Give a positive (shape, rate), or one of NumPyro's "
            f"{', '.join(FAMILIES)} with single numbers as parameters."
        )
    return Prior(family, tuple(parameters.tolist()))


def check(keywords: Mapping[str, Any]) -> set[str]:
    """Refuses keywords of `jaxdgp.fit` that are wrong whatever the runs.

    Returns:
        The names that are no `Options`.
    """
    known = {field.name for field in dataclasses.fields(Options)}
    Options(**{name: value for name, value in keywords.items() if name in known})
    return set(keywords) - known
