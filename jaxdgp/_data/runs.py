"""The user's simulator runs, checked, in their own units."""

import dataclasses
from dataclasses import replace
from typing import Any

import numpy as np

from jaxdgp._arrays import TableLike, column_names, listed, numbers
from jaxdgp._data import frames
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
        y: (n, q), the responses.
        noise: (n,), the variance of each response if that is known, or None.
    """

    x: np.ndarray
    y: np.ndarray
    noise: np.ndarray | None
    inputs: Inputs
    outputs: Outputs

    @classmethod
    def read(
        cls, x: TableLike, y: TableLike, noise: TableLike | None, like: "Runs | None" = None
    ) -> "Runs":
        """Checks a user's tables. Their columns are matched to those of ``like``, if given."""
        frames.check_row_labels(x=x, y=y, noise=noise)
        input_names, output_names = column_names(x), frames.output_names(y)
        if like is not None:
            x = like.inputs.read(x, "x")
            y = like.outputs.select(y, "y")
            input_names = like.inputs.names or input_names
            output_names = like.outputs.names or output_names
        points = numbers(x, "x")
        if len(points) < 2 or not points.size:
            raise ValueError(
                f"x has shape {points.shape}. A fit needs an input, and at least 2 runs."
            )
        points = points.reshape(len(points), -1)
        values = responses(y, len(points), "y")
        matrix = values.reshape(len(points), -1)
        if like is not None and matrix.shape[1] != len(like.outputs):
            raise ValueError(
                f"y has {matrix.shape[1]} outputs, and the earlier fit had {len(like.outputs)}."
            )
        return cls(
            x=points,
            y=matrix,
            noise=_variances(noise, matrix),
            inputs=Inputs.of(points, input_names),
            outputs=Outputs.of(matrix, output_names, flat=values.ndim == 1),
        )

    def extended(self, x: TableLike, y: Any, noise: TableLike | None) -> "Runs":
        """These runs followed by more, with the columns described anew."""
        frames.check_row_labels(x_more=x, y_more=y, noise=noise)
        more_x = self.inputs.read(x, "x_more")
        lone = frames.output_names(y) is None and np.ndim(y) == 0
        more_y = self.outputs.read([y] if lone else y, len(more_x), "y_more")
        more_noise = _variances(noise, more_y)
        if (more_noise is None) != (self.noise is None):
            raise ValueError(
                "Give noise for the new rows if, and only if, the fit had known noise."
            )
        all_noise = None
        if self.noise is not None and more_noise is not None:
            all_noise = np.append(self.noise, more_noise)
        all_x = np.vstack([self.x, more_x])
        all_y = np.vstack([self.y, more_y])
        return Runs(
            x=all_x,
            y=all_y,
            noise=all_noise,
            inputs=Inputs.of(all_x, self.inputs.names),
            outputs=Outputs.of(all_y, self.outputs.names, self.outputs.flat),
        )

    def coded_like(self, earlier: "Runs") -> "Runs | None":
        """These runs with the columns coded as the earlier ones, so that old parameters still hold.

        It is None if they lie so far outside the earlier range that its coding no longer serves.
        """
        moved = earlier.inputs.moved_constants(self.x)
        if len(moved):
            raise ValueError(
                f"Column {earlier.inputs.labels(moved)} was constant in the earlier fit, which "
                "knows nothing of it. Fit all the rows afresh."
            )
        if np.abs(earlier.inputs.encode(self.x) - 0.5).max() > 0.5 + _REACH:
            return None
        if not earlier.outputs.holds(self.y):
            return None
        inputs = replace(earlier.inputs.spanning(self.x), names=self.inputs.names)
        return replace(self, inputs=inputs).with_poles(earlier.outputs.poles)

    def with_log_inputs(self) -> "Runs":
        """These runs, with inputs that were sampled evenly in their logarithm coded so."""
        return replace(self, inputs=self.inputs.with_logs(self.x))

    def with_poles(self, poles: np.ndarray) -> "Runs":
        """These runs, with the outputs coded as logarithms about these poles, or plainly at NaN."""
        return replace(self, outputs=self.outputs.with_poles(self.y, poles))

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


def _variances(noise: Any, y: np.ndarray) -> np.ndarray | None:
    """One known variance for each row of ``y``, or None."""
    if noise is None:
        return None
    values = responses(np.full(len(y), noise) if np.ndim(noise) == 0 else noise, len(y), "noise")
    if y.size != len(y) or values.size != len(y):
        raise ValueError("Known noise is one variance per row, for one output. Fit each by itself.")
    if (values < 0).any():
        rows = listed(np.flatnonzero(values < 0))
        raise ValueError(f"noise is negative in row {rows}. Give variances.")
    return values.ravel()
