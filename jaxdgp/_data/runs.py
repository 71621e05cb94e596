"""The user's simulator runs, checked, in their own units."""

import dataclasses
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxdgp._arrays import TableLike, as_array, column_names, listed, numbers, one_of
from jaxdgp._choices import MISSING, Missing
from jaxdgp._data import categories, failures, frames
from jaxdgp._data import gradients as given_gradients
from jaxdgp._data.basis import Basis
from jaxdgp._data.categories import Levels
from jaxdgp._data.cheap import Cheap
from jaxdgp._data.columns import place
from jaxdgp._data.inputs import Inputs
from jaxdgp._data.outputs import Outputs, responses
from jaxdgp.vecchia._neighbors import query, tree

# Two responses conflict if they differ by this many standard deviations of the fixed noise,
_CONFLICT = 30
# and by more than a function this steep, in coded units, would between their inputs.
_STEEPEST = 1e5
# Runs may lie this share of the range outside it, and still be coded as before. A design of ten
# runs stops up to a tenth short of its bounds.
_REACH = 0.15


@dataclasses.dataclass(frozen=True, eq=False)
class Runs:
    """A table of runs.

    Attributes:
        x: (n, d), the inputs.
        y: (n, q), the responses. An output that a run lacks is NaN.
        noise: The variance of each response if that is known: (n,), or (n, q) for several outputs.
        failed: The places, in the user's table, of the runs that were left out for lack of any.
        gradients: (n, d, q), the derivatives if any were given, with NaN for unknown ones.
        cheap: The fit of a cheaper simulator, if one was given.
    """

    x: np.ndarray
    y: np.ndarray
    noise: np.ndarray | None
    inputs: Inputs
    outputs: Outputs
    failed: tuple[int, ...] = ()
    gradients: np.ndarray | None = None
    cheap: Cheap | None = None

    @classmethod
    def read(
        cls,
        x: TableLike,
        y: TableLike,
        noise: TableLike | None,
        *,
        categorical: Sequence[int | str] | None = None,
        missing: Missing = "raise",
        like: "Runs | None" = None,
        gradients: TableLike | None = None,
    ) -> "Runs":
        """Checks a user's tables. Their columns are matched to those of ``like``, if given."""
        frames.check_row_labels(x=x, y=y, noise=noise, gradients=gradients)
        gaps = one_of(missing, "missing", MISSING) == "drop"
        input_names, output_names = own_names = column_names(x), frames.output_names(y)
        if like is not None:
            y = like.outputs.select(y, "y")
            input_names = like.inputs.names or input_names
            output_names = like.outputs.names or output_names
        shape = as_array(x, "x").shape
        if shape[0] < 2 or 0 in shape:
            raise ValueError(f"x has shape {shape}. A fit needs an input, and at least 2 runs.")
        values = responses(y, shape[0], "y", gaps)
        matrix = values.reshape(shape[0], -1)
        if like is not None and matrix.shape[1] != len(like.outputs):
            raise ValueError(
                f"y has {matrix.shape[1]} outputs, and the earlier fit had {len(like.outputs)}."
            )
        variances = _variances(noise, matrix, output_names)
        failures.warn_of_codes(y, matrix)
        outputs = Outputs.of(matrix, output_names, flat=values.ndim == 1)
        x, kept = _without_failed(x, y, matrix)
        if like is None:
            points, levels = _first_inputs(x, categorical)
        else:
            points, levels = like.inputs.read(x, "x"), like.inputs.levels
        inputs = Inputs.of(points, input_names, levels)
        slopes = _gradients(gradients, matrix, inputs, outputs, *own_names)
        return cls(
            x=points,
            y=matrix[kept],
            noise=None if variances is None else variances[kept],
            gradients=None if slopes is None else slopes[kept],
            inputs=inputs,
            outputs=outputs,
            failed=tuple(np.flatnonzero(~kept).tolist()),
        )

    def extended(
        self,
        x: TableLike,
        y: Any,
        noise: TableLike | None,
        missing: Missing = "raise",
        gradients: TableLike | None = None,
    ) -> "Runs":
        """These runs followed by more, with the columns described anew, and no cheaper fit."""
        frames.check_row_labels(x_more=x, y_more=y, noise=noise, gradients=gradients)
        own_names = column_names(x), frames.output_names(y)
        gaps = one_of(missing, "missing", MISSING) == "drop"
        if (noise is None) != (self.noise is None):
            raise ValueError(
                "Give noise for the new rows if, and only if, the fit had known noise."
            )
        if not gaps:  # An error in the shape of x would otherwise be blamed on y.
            x = self.inputs.read(x, "x_more")
        lone = frames.output_names(y) is None and np.ndim(y) == 0
        more_y = self.outputs.read([y] if lone else y, len(as_array(x, "x_more")), "y_more", gaps)
        more_noise = _variances(noise, more_y, self.outputs.names)
        more_slopes = _gradients(gradients, more_y, self.inputs, self.outputs, *own_names)
        failures.warn_of_codes(y, more_y, earlier=self.y)
        x, kept = _without_failed(x, y, more_y)
        failed = np.flatnonzero(~kept) + len(self.x) + len(self.failed)

        all_x = np.vstack([self.x, self.inputs.read(x, "x_more")]) if kept.any() else self.x
        all_y = np.vstack([self.y, more_y[kept]])
        all_noise = None
        if self.noise is not None and more_noise is not None:
            all_noise = np.concatenate([self.noise, more_noise[kept]])
        all_slopes = None
        if self.gradients is not None or more_slopes is not None:
            all_slopes = np.full((*all_x.shape, len(self.outputs)), np.nan)
            all_slopes[: len(self.x)] = np.nan if self.gradients is None else self.gradients
            all_slopes[len(self.x) :] = np.nan if more_slopes is None else more_slopes[kept]
        return Runs(
            gradients=all_slopes,
            x=all_x,
            y=all_y,
            noise=all_noise,
            inputs=self.inputs.anew(all_x),
            outputs=Outputs.of(all_y, self.outputs.names, self.outputs.flat),
            failed=(*self.failed, *failed.tolist()),
        )

    @property
    def places(self) -> np.ndarray:
        """Each run's place in the user's table, where the failed runs count too."""
        return np.delete(np.arange(len(self.x) + len(self.failed)), self.failed)

    @property
    def needs_a_model_each(self) -> bool:
        """Whether the outputs have noises or derivatives of their own, and so cannot share one."""
        return self.noise is not None or self.gradients is not None

    @property
    def fit_one_model(self) -> bool:
        """Whether a single model can take all the outputs."""
        apart = self.needs_a_model_each and len(self.outputs) > 1
        return not (apart or self.outputs.constant.any() or np.isnan(self.y).any())

    @property
    def has_extras(self) -> bool:
        """Whether there are derivatives or a cheaper fit to learn from."""
        return self.gradients is not None or self.cheap is not None

    @property
    def has_slopes(self) -> bool:
        """Whether the first output has a derivative along any input that the model sees."""
        if self.gradients is None:
            return False
        return not np.isnan(self.coded_slopes(self.gradients[:, :, 0])).all()

    def of_outputs(self, columns: np.ndarray) -> "Runs":
        """The runs that have all of these outputs."""
        y = self.y[:, columns]
        noise = None if self.noise is None else self.noise.reshape(self.y.shape)[:, columns]
        runs = self._with_responses(
            y, noise, None if self.gradients is None else self.gradients[:, :, columns]
        )
        rows = np.flatnonzero(~np.isnan(y).any(axis=1))
        return replace(runs, cheap=self.cheap and self.cheap.only(rows, columns))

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

    def coded_like(self, earlier: "Runs") -> "Runs | None":
        """These runs with the columns coded as the earlier ones, so that old parameters still hold.

        It is None if they lie so far outside the earlier range that its coding no longer serves.
        """
        earlier.require_constants_kept(self)
        if np.abs(earlier.inputs.encode(self.x) - 0.5).max() > 0.5 + _REACH:
            return None
        if not earlier.outputs.holds(self.y):
            return None
        inputs = replace(earlier.inputs.spanning(self.x), names=self.inputs.names)
        return replace(self, inputs=inputs).with_poles(earlier.outputs.poles)

    def require_constants_kept(self, later: "Runs") -> None:
        moved = self.inputs.moved_constants(later.x)
        if len(moved):
            raise ValueError(
                f"Column {self.inputs.labels(moved)} was constant in the earlier fit, which "
                "knows nothing of it. Fit all the rows afresh."
            )

    def with_log_inputs(self) -> "Runs":
        """These runs, with inputs that were sampled evenly in their logarithm coded so."""
        return replace(self, inputs=self.inputs.with_logs(self.x))

    def with_poles(self, poles: np.ndarray) -> "Runs":
        """These runs, with the outputs coded as logarithms about these poles, or plainly at NaN."""
        cheap = self.cheap and self.cheap.with_logs(poles == 0)
        return replace(self, outputs=self.outputs.with_poles(self.y, poles), cheap=cheap)

    def coded_slopes(self, gradients: np.ndarray) -> np.ndarray:
        """From (n, d) derivatives of the first output at the runs to (n, width) coded ones.

        Those along a category are NaN.
        """
        inputs = self.inputs
        of_inputs = inputs.slopes(self.x)[:, np.searchsorted(inputs.varying, inputs.owners)]
        coded = gradients[:, inputs.owners] * self.outputs.slopes(self.y)[:, :1] / of_inputs
        return np.where([bool(inputs.levels[j]) for j in inputs.owners], np.nan, coded)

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


def _without_failed(x: TableLike, y: Any, matrix: np.ndarray) -> tuple[TableLike, np.ndarray]:
    """The inputs of the runs that have any response in ``matrix``, and which those are."""
    failures.warn_of_gaps(y, matrix)
    kept = np.asarray(~np.isnan(matrix).all(axis=1))
    return x if kept.all() else frames.take_rows(x, np.flatnonzero(kept)), kept


def _first_inputs(x: TableLike, categorical: Any) -> tuple[np.ndarray, tuple[Levels, ...]]:
    """The training inputs as a checked matrix, and the levels of its columns."""
    count = int(np.prod(as_array(x, "x").shape[1:]))
    titles = column_names(x) or tuple(f"input {j}" for j in range(count))
    marked = [] if categorical is None else np.ravel(np.array(categorical, object)).tolist()
    if marked and all(isinstance(each, bool) for each in marked):
        raise ValueError("categorical is a mask. Give the columns' names or numbers.")
    levels = categories.levels_of(x, [place(each, titles, "categorical") for each in marked])
    advice = "Drop those rows, or fill them with numbers. Name a category in categorical."
    points = numbers(categories.with_codes(x, levels, titles, "x"), "x", advice=advice)
    return points.reshape(len(points), -1), levels


def _gradients(
    table: Any,
    y: np.ndarray,
    inputs: Inputs,
    outputs: Outputs,
    x_names: tuple[str, ...] | None,
    y_names: tuple[str, ...] | None,
) -> np.ndarray | None:
    """The derivatives of each entry of ``y``, or None.

    Those with no names are in the order of the frames that came with them, whose names are given.
    """
    if table is None:
        return None

    def as_given(titles: tuple[str, ...], names: tuple[str, ...] | None) -> list[str]:
        return sorted(titles, key=names.index) if names and set(titles) <= set(names) else [*titles]

    of_inputs, of_outputs = as_given(inputs.titles, x_names), as_given(outputs.titles, y_names)
    values = given_gradients.read(table, len(y), of_inputs, of_outputs)
    values = values[:, [of_inputs.index(title) for title in inputs.titles]]
    values = values[:, :, [of_outputs.index(title) for title in outputs.titles]]
    return np.where(np.isnan(y)[:, None], np.nan, values)


def _variances(noise: Any, y: np.ndarray, names: tuple[str, ...] | None) -> np.ndarray | None:
    """A known variance for each entry of ``y``, or None. Where ``y`` has a gap, it is zero."""
    if noise is None:
        return None
    if y.shape[1] > 1:
        noise = frames.select_outputs(noise, names, "noise") if column_names(noise) else noise
    values = numbers(np.full(len(y), noise) if np.ndim(noise) == 0 else noise, "noise", gaps=True)
    if values.shape not in (y.shape, y.shape[:1], (len(y), 1), (1, y.shape[1])):
        raise ValueError(
            f"noise has shape {values.shape}, and there are {len(y)} runs of {y.shape[1]} outputs. "
            "Give one variance, one for each run, or one for each run and output."
        )
    values = np.where(np.isnan(y), 0, values.reshape(len(values), -1))
    for fault, wrong in (("missing", np.isnan(values)), ("negative", values < 0)):
        if wrong.any():
            rows = listed(np.flatnonzero(wrong.any(axis=1)))
            raise ValueError(f"noise is {fault} in row {rows}. Give variances.")
    return values if y.shape[1] > 1 else values.ravel()
