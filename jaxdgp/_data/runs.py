"""The user's simulator runs, checked, in their own units."""

import dataclasses
import functools
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxdgp._common.checks import listed
from jaxdgp._data.basis import Basis
from jaxdgp._data.inputs import Inputs
from jaxdgp._data.low_fidelity import LowFidelity
from jaxdgp._data.outputs import Outputs
from jaxdgp.vecchia._neighbors import query, tree

# Two responses conflict if they differ by this many standard deviations of the fixed noise,
_CONFLICT = 30
# and by more than a function this steep, in coded units, would between their inputs.
_STEEPEST = 1e5
# Runs may lie this share of the range outside it, and still be coded as before. A design of ten
# runs stops up to a tenth short of its bounds.
_REACH = 0.15


class Aside(NamedTuple):
    """Runs that are not fitted. ``rows`` has their numbers among all that have a response."""

    rows: np.ndarray
    x: np.ndarray
    y: np.ndarray
    noise: np.ndarray | None
    gradients: np.ndarray | None


@dataclasses.dataclass(frozen=True, eq=False)
class Runs:
    """A table of runs.

    Attributes:
        x: (n, d), the inputs.
        y: (n, q), the responses. An output that a run lacks is NaN.
        noise: The variance of each response if that is known: (n,), or (n, q) for several outputs.
        failed: The places, in the user's table, of the runs that were left out for lack of any.
        failed_x: Their inputs, with NaN for a run whose inputs cannot be read. Old files have none.
        gradients: (n, d, q), the derivatives if any were given, with NaN for unknown ones.
        low_fidelity: The fit of a cheaper simulator, if one was given.
        aside: The runs that the others contradict, if any. An update judges them again.
    """

    x: np.ndarray
    y: np.ndarray
    noise: np.ndarray | None
    inputs: Inputs
    outputs: Outputs
    failed: tuple[int, ...] = ()
    failed_x: np.ndarray | None = None
    gradients: np.ndarray | None = None
    low_fidelity: LowFidelity | None = None
    aside: Aside | None = None

    @property
    def places(self) -> np.ndarray:
        """Each run's place in the user's table, where those that are not fitted count too."""
        return np.delete(np.arange(self.total), [*self.failed, *self.set_aside])

    @property
    def total(self) -> int:
        """The rows of the user's table."""
        return len(self.x) + len(self.failed) + (len(self.aside.x) if self.aside else 0)

    @functools.cached_property
    def distinct(self) -> int:
        """The number of different inputs among them."""
        return len(np.unique(self.x, axis=0))

    @property
    def set_aside(self) -> np.ndarray:
        places = np.delete(np.arange(self.total), self.failed)
        return places[self.aside.rows] if self.aside else places[:0]

    def without(self, wild: np.ndarray) -> "Runs":
        """With the runs of this mask set aside. The inputs keep the range of them all."""
        if not wild.any():
            return self
        aside = Aside(np.flatnonzero(wild), **self._at(wild))
        kept = self._at(~wild)
        return replace(self, **kept, outputs=self.outputs.anew(kept["y"]), aside=aside)

    def _at(self, rows: np.ndarray) -> dict[str, Any]:
        """By name, these rows of each array that has one for every run."""
        arrays = {name: getattr(self, name) for name in Aside._fields[1:]}
        return {name: None if own is None else own[rows] for name, own in arrays.items()}

    def whole(self) -> "Runs":
        """With the runs that are aside back in their places, and no cheaper fit."""
        if self.aside is None:
            return self
        before = self.aside.rows - np.arange(len(self.aside.rows))
        own: dict[str, Any] = {
            name: None if each is None else np.insert(getattr(self, name), before, each, axis=0)
            for name, each in zip(Aside._fields[1:], self.aside[1:], strict=True)
        }
        return replace(
            self, **own, outputs=self.outputs.anew(own["y"]), aside=None, low_fidelity=None
        )

    @property
    def failed_inputs(self) -> np.ndarray:
        """A row for each failed run, which is NaN if its inputs are unknown."""
        unknown = np.full((len(self.failed), len(self.inputs)), np.nan)
        return unknown if self.failed_x is None else self.failed_x

    @property
    def needs_a_model_each(self) -> bool:
        """Whether the outputs have noises or derivatives of their own, and so cannot share one."""
        return self.noise is not None or self.gradients is not None

    @property
    def fit_one_model(self) -> bool:
        """Whether a single model can take all the outputs."""
        apart = (self.needs_a_model_each or self.outputs.is_chance.any()) and len(self.outputs) > 1
        return not (apart or self.outputs.constant.any() or np.isnan(self.y).any())

    @property
    def has_extras(self) -> bool:
        """Whether there are derivatives or a cheaper fit to learn from."""
        return self.gradients is not None or self.low_fidelity is not None

    @property
    def has_gradients(self) -> bool:
        """Whether the first output has a derivative along any input that the model sees."""
        if self.gradients is None:
            return False
        return not np.isnan(self.coded_gradients(self.gradients[:, :, 0])).all()

    def of_outputs(self, columns: np.ndarray) -> "Runs":
        """The runs that have all of these outputs."""
        y = self.y[:, columns]
        noise = None if self.noise is None else self.noise.reshape(self.y.shape)[:, columns]
        runs = self._with_responses(
            y, noise, None if self.gradients is None else self.gradients[:, :, columns]
        )
        rows, own = np.flatnonzero(~np.isnan(y).any(axis=1)), self.outputs.only(columns)
        lower = self.low_fidelity and self.low_fidelity.only(rows, columns)
        outputs = runs.outputs.with_kinds(runs.y, own.kinds, own.is_log)
        return replace(runs, outputs=outputs, low_fidelity=lower)

    def whether(self, k: int, value: float) -> "Runs":
        """The runs that have output ``k``, with 1 where it has this value and 0 elsewhere."""
        y = self.y[:, [k]]
        runs = self._with_responses(np.where(np.isnan(y), y, y == value), None, None)
        return replace(runs, outputs=runs.outputs.with_kinds(runs.y, ["chance"], np.zeros(1, bool)))

    def of_components(self, basis: Basis, numbers: Iterable[int]) -> list["Runs"]:
        """For each of these components, the runs that have it, with it as their response."""
        y = basis.components(self.y)
        noise = None if self.noise is None else basis.component_noise(self.y, self.noise)
        slopes = None if self.gradients is None else basis.component_changes(self.gradients)
        return [
            self._with_responses(
                *(None if each is None else each[..., [k]] for each in (y, noise, slopes))
            )
            for k in numbers
        ]

    def _with_responses(
        self, y: Any, noise: np.ndarray | None, gradients: np.ndarray | None
    ) -> "Runs":
        """The runs that have all of these other responses, (n, k). Their noise is (n, 1)."""
        rows = ~np.isnan(y).any(axis=1)
        return Runs(
            x=self.x[rows],
            y=y[rows],
            noise=None if noise is None else noise[rows, 0],
            gradients=None if gradients is None else gradients[rows],
            inputs=self.inputs.anew(self.x[rows]),
            outputs=Outputs.of(y[rows], None, flat=False),
        )

    def with_last_moved(self, rows: np.ndarray) -> "Runs":
        """These runs, with the last few in the places of those in ``rows``, which are dropped."""
        order = np.arange(len(self.x) - len(rows))
        order[rows] = len(order) + np.arange(len(rows))
        own = self._at(order)
        own |= {"inputs": self.inputs.anew(own["x"]), "outputs": self.outputs.anew(own["y"])}
        return Runs(**own, failed=self.failed, failed_x=self.failed_x)

    def coded_like(self, earlier: "Runs") -> "Runs | None":
        """These runs with the columns coded as the earlier ones, so that old parameters still hold.

        It is None if they lie so far outside the earlier range that its coding no longer serves.
        """
        if not earlier.inputs.codes_like(self.inputs, self.x):
            return None
        if np.abs(earlier.inputs.encode(self.x) - 0.5).max() > 0.5 + _REACH:
            return None
        if not earlier.outputs.holds(self.y) or earlier.outputs.poles[self.outputs.is_log].any():
            return None
        own = {"names": self.inputs.names, "space": self.inputs.space}
        inputs = replace(earlier.inputs, low=self.inputs.low, high=self.inputs.high, **own)
        return replace(self, inputs=inputs).with_poles(earlier.outputs.poles)

    def with_log_inputs(self) -> "Runs":
        """These runs, with inputs that were sampled evenly in their logarithm coded so."""
        return replace(self, inputs=self.inputs.with_logs(self.x))

    def with_poles(self, poles: np.ndarray) -> "Runs":
        """These runs, with the outputs coded as logarithms about these poles, or plainly at NaN."""
        low_fidelity = self.low_fidelity and self.low_fidelity.with_logs(poles == 0)
        return replace(
            self, outputs=self.outputs.with_poles(self.y, poles), low_fidelity=low_fidelity
        )

    def coded_gradients(self, gradients: np.ndarray) -> np.ndarray:
        """From (n, d) derivatives of the first output at the runs to (n, width) coded ones.

        Those along a category are NaN.
        """
        inputs = self.inputs
        of_inputs = inputs.slopes(self.x)[:, np.searchsorted(inputs.varying, inputs.owners)]
        coded = gradients[:, inputs.owners] * self.outputs.slopes(self.y)[:, :1] / of_inputs
        return np.where(inputs.quantities, coded, np.nan)

    @property
    def coded_noise(self) -> np.ndarray | None:
        """The known variances in the model's units."""
        return None if self.noise is None else self.noise * self.outputs.slopes(self.y)[:, 0] ** 2

    def check_conflicts(self, nuggets: np.ndarray) -> None:
        """Refuses runs at one input, or nearly, whose responses these nuggets cannot reconcile."""
        points = self.inputs.encode(self.x)
        rows = np.arange(len(points))
        distinct, first, group = np.unique(points, axis=0, return_index=True, return_inverse=True)
        group = group.ravel()
        nearest = query(tree(distinct), distinct, 2)[:, 1]
        # A replicate is compared with the first run at its input, and that with the nearest other.
        other = np.where(first[group] == rows, first[nearest[group]], first[group])
        allowed = _CONFLICT * np.sqrt(nuggets + nuggets[other])
        allowed += _STEEPEST * np.linalg.norm(points - points[other], axis=1)
        y = self.outputs.encode(self.y)
        gaps = np.abs(y - y[other])
        bad = np.flatnonzero(gaps.max(axis=1) > allowed)
        if len(bad):
            pairs = sorted({(int(min(i, other[i])), int(max(i, other[i]))) for i in bad})
            raise ValueError(
                f"The rows {listed(pairs)} have the same inputs, or nearly, and responses that "
                "differ by far more than the fixed noise allows. Use nugget='estimate', or drop "
                "one of each."
            )
