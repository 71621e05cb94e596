"""Finds the modes of a model around a cheaper fit: with a straight link, and with a curved one."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxdgp._fitting.smooth_start import Found, Search, with_poles
from jaxdgp._fitting.state import FitState
from jaxdgp._model.parts import Bend, CheapLink, Ridges
from jaxdgp._model.state import Draw

# A response of one sign that spans this ratio may be off by a factor, and is tried as a logarithm.
_LEAST_RATIO = 2
_FIRST_LINK = 0.3  # Zero is a saddle.
_RIDGE = 1e-2


class CheapSearch(Search):
    def modes(self) -> Iterator[Found]:
        found = self._plain(self.prepared)
        if (logged := self._as_logarithms()) is not None:
            found = max(found, self._plain(logged), key=self._in_user_units)
        straight = self._best_kernel(found)
        yield straight
        likeliest = straight
        if CheapLink.name in self.parts:
            curved = self._curved(found)
            yield curved
            likeliest = max(straight, curved, key=lambda each: each.mode.log_posterior)
        if Bend.name in self.parts and self.may_be_warped and not self.prepared.options.brief:
            warped = self._best_kernel(self._switched_on(likeliest, Bend.name))
            has_ridges = self.prepared.model.sizes.inputs > 1
            yield self._switched_on(warped, Ridges.name) if has_ridges else warped

    def _first_draw(self, state: FitState) -> Draw:
        """The factor and the level are those of least squares, beside a plane in the inputs."""
        draw, inputs = super()._first_draw(state), state.model.sizes.inputs
        x, y = state.data.x[state.used], state.data.y[state.used]
        means = x[:, inputs : inputs + y.shape[1]]
        factors = []
        for mean, own in zip(means.T, y.T, strict=True):
            terms = np.column_stack([mean, x[:, :inputs]])
            terms -= terms.mean(axis=0)
            gram = terms.T @ terms + _RIDGE * np.eye(1 + inputs)
            factors.append(np.linalg.solve(gram, terms.T @ own)[0])
        factor = np.array([factors])
        level = np.mean(y - factor * means, axis=0, keepdims=True)
        return replace(draw, weights=draw.weights | {"factor": factor, "level": level})

    def _curved(self, found: Found) -> Found:
        """It starts afresh, since a straight link that fails leaves poor lengthscales."""
        first = self._first_draw(found.state)
        first = replace(first, weights=first.weights | {"link": np.full((1, 1), _FIRST_LINK)})
        start = found._replace(mode=found.mode._replace(draw=first))
        return self._best_kernel(self._switched_on(start, CheapLink.name))

    def _as_logarithms(self) -> FitState | None:
        """The fit with logarithms of both simulators' outputs, if any of them allows that."""
        state, outputs = self.prepared, self.prepared.runs.outputs
        assert state.runs.cheap is not None
        wide = state.runs.cheap.with_logs(outputs.span_ratios > _LEAST_RATIO).logged
        if state.model.noise == "known" or not (state.options.leaves_a_choice and wide.any()):
            return None
        return with_poles(state, np.where(wide, 0.0, np.nan))
