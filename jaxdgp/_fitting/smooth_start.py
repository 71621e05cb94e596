"""Finds the modes of the model with no latent layers, with each kernel and each set of parts on.

A part is off while its weights stay at zero, and the kernel is a number in the draw, so one
compiled program serves the whole search.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxdgp._choices import KERNELS, KernelName
from jaxdgp._devices import Devices
from jaxdgp._fitting import budget, driver, held_out
from jaxdgp._fitting.optimize import Mode, Objective
from jaxdgp._fitting.state import FitState
from jaxdgp._model.parts import Bend, CheapLink, Ridges, Skew, Swell, skew
from jaxdgp._model.state import Draw, kernel_code
from jaxdgp._sampler import coordinates, dense, graphs
from jaxdgp._sampler.graphs import Conditioning
from jaxdgp._sampler.state import Chain, Point

_OPTIONAL = frozenset(part.name for part in (Bend, CheapLink, Ridges, Skew, Swell))
# A smooth kernel from a cold start falls into poor modes, so the search starts from this one.
_FIRST_KERNEL: KernelName = "matern52"
_KERNEL_ROUTES: tuple[tuple[KernelName, ...], ...] = (
    ("matern92", "squared_exponential"),
    ("matern32", "matern12"),
    ("matern72",),
)
_FIRST_NUGGET = 1e-3  # A larger one lets noise explain what the inputs should.
# The first steps are under a narrow prior on the lengthscales, so that no input falls silent early.
_NARROW = 0.35
_FIRST_ITERATIONS = 20
_ITERATIONS = 100
_BRIEF_ITERATIONS = 50
_POLISH = 25
_FIRST_SKEW = 0.01  # At exactly zero the part is off.
_FIRST_DIRECTIONS = 0.5  # the sd of their random start. Zero is a saddle.
# A response of one sign that spans this ratio is tried as a plain logarithm too.
_DECADES = 100
_MOST_SWELL_INPUTS = 10  # With more, the gentle envelope overfits.
# The next kernel on a route is tried unless this one is behind by this much log density.
_FAR_BEHIND = 10.0


class Found(NamedTuple):
    """A mode, and the fit that it is a mode of."""

    state: FitState
    mode: Mode


class Search:
    """Moves modes of one prepared fit, whose held-out rows it never reads."""

    def __init__(self, state: FitState, devices: Devices) -> None:
        self.prepared = state
        self.devices = devices
        self.rng = np.random.default_rng(state.options.seed)
        rows = int(state.data.real.sum())
        self.conditioning = budget.search_conditioning(
            state.options, state.model.sizes.inputs, rows
        ).with_slopes_of(state.schedule.conditioning)
        if state.network is not None:
            self.conditioning = state.schedule.conditioning
        self.brief = state.options.brief or budget.has_many_slopes(state.data)
        self.iterations = _BRIEF_ITERATIONS if self.brief else _ITERATIONS
        self.parts = {part.name for part in state.model.parts}
        self.may_be_warped = budget.may_be_warped(state.data, state.model.sizes.inputs)

    def modes(self) -> Iterator[Found]:
        """The candidates that are worth judging on unseen rows, likeliest winner first."""
        plain = self._plain(self.prepared)
        if not self.parts & _OPTIONAL:
            yield self._best_kernel(plain)
        elif not self.may_be_warped:
            yield self._best_kernel(plain)
            return
        codings = [plain]
        if Bend.name in self.parts:
            warped, likelier = self._warped(plain)
            codings += [likelier] * (likelier is not plain)
            yield warped
        if self.brief:
            return
        if budget.is_sparse(self.prepared.data):
            if Bend.name in self.parts:
                yield self._unwarped(plain)
        elif Swell.name in self.parts and self.prepared.model.sizes.inputs <= _MOST_SWELL_INPUTS:
            yield from (self._best_kernel(self._switched_on(each, Swell.name)) for each in codings)
        # The likelihood sees near neighbors alone, and says little about the gaps in a design.
        state = self.prepared
        may_be_rough = state.options.kernel == "auto" and state.data.slopes is None
        if may_be_rough and held_out.has_gaps(state.data, state.runs.inputs.width):
            yield from (self._with_kernel(plain, name) for name in ("matern12", "matern32"))

    def refine(
        self, state: FitState, draw: Draw, iterations: int, conditioning: Conditioning | None = None
    ) -> Found:
        """Finds the neighbors in the draw's space, and moves the draw toward its mode."""
        objective = self._objective(state, draw, conditioning or self.conditioning)
        return Found(state, objective.maximize(draw, _typical_steps(state), iterations))

    def _objective(self, state: FitState, draw: Draw, conditioning: Conditioning) -> Objective:
        # The same seed each time keeps the orderings, and so the likelihoods, comparable.
        rng = np.random.default_rng(state.options.seed)
        (graph,) = graphs.find(
            state.model,
            state.data,
            draw,
            used=state.used,
            conditioning=conditioning,
            rng=rng,
            devices=self.devices,
        )
        return Objective(state.model, state.data, graph, self.devices)

    def _plain(self, state: FitState) -> Found:
        """A GP with one lengthscale for each input, and nothing else."""
        state = replace(state, parts_off=tuple(sorted(self.parts & _OPTIONAL)))
        draw = self._first_draw(state)
        wide = draw.spreads
        narrow = wide | {"stretch": wide["stretch"] * _NARROW} if "stretch" in wide else wide
        draw = self.refine(state, replace(draw, spreads=narrow), _FIRST_ITERATIONS).mode.draw
        return self.refine(state, replace(draw, spreads=wide), _FIRST_ITERATIONS)

    def _first_draw(self, state: FitState) -> Draw:
        model, options = state.model, state.options
        nugget = options.fixed_nugget or (1.0 if model.noise == "known" else _FIRST_NUGGET)
        draw = replace(
            model.first_draw(),
            kernel=kernel_code(_FIRST_KERNEL if options.kernel == "auto" else options.kernel),
            nugget=np.array(nugget),
        )
        if model.parts_set_lengthscales:
            return draw
        return replace(draw, theta=draw.theta * model.sizes.inputs / 4)

    def _warped(self, plain: Found) -> tuple[Found, Found]:
        """The likeliest model with a warp of each input, and the plain one that it came from.

        That is another than ``plain`` if the response is better taken as its logarithm.
        """
        names = [Bend.name] + [Skew.name] * (Skew.name in self.parts)
        found = self._switched_on(plain, *names)
        logged = self._as_logarithm(plain.state) if Skew.name in self.parts else None
        if logged is not None:
            plain_log = self._plain(logged)
            other = self._switched_on(plain_log, Bend.name)
            if self._in_user_units(other) > self._in_user_units(found):
                found, plain = other, plain_log
        found = self._best_kernel(found)
        if found.state.model.sizes.inputs > 1:
            found = self._switched_on(found, Ridges.name)
        return self._with_skew_in_the_coding(found), plain

    def _unwarped(self, plain: Found) -> Found:
        """The plain model with a transform of the response, which has few unknowns."""
        found = self._switched_on(plain, Skew.name) if Skew.name in self.parts else plain
        return self._with_skew_in_the_coding(self._best_kernel(found))

    def _switched_on(self, found: Found, *names: str) -> Found:
        state, draw = found.state, found.mode.draw
        state = replace(state, parts_off=tuple(n for n in state.parts_off if n not in names))
        weights = dict(draw.weights)
        if Skew.name in names:
            weights["skew"] = weights["skew"] + _FIRST_SKEW
        if Ridges.name in names:
            weights["directions"] = _FIRST_DIRECTIONS * self.rng.normal(
                size=weights["directions"].shape
            )
        return self.refine(state, replace(draw, weights=weights), self.iterations)

    def _with_kernel(self, found: Found, name: KernelName) -> Found:
        draw = replace(found.mode.draw, kernel=kernel_code(name))
        return self.refine(found.state, draw, self.iterations)

    def _best_kernel(self, found: Found) -> Found:
        """Goes to smoother kernels for as long as they are likelier, or else to rougher ones."""
        if found.state.options.kernel != "auto":
            return self.refine(found.state, found.mode.draw, self.iterations)
        if self.conditioning.m is not None:  # Its neighbors were found before it moved.
            found = self.refine(found.state, found.mode.draw, _POLISH)
        for route in _KERNEL_ROUTES:
            latest = found
            for name in route:
                if name == "matern12" and found.state.data.slopes is not None:
                    break  # It has no derivatives.
                latest = self._with_kernel(latest, name)
                found = max(found, latest, key=lambda each: each.mode.log_posterior)
                if latest.mode.log_posterior < found.mode.log_posterior - _FAR_BEHIND:
                    break
            if KERNELS[found.mode.draw.kernel] != _FIRST_KERNEL:
                break
        return found

    def _in_user_units(self, found: Found) -> float:
        """The log posterior with the Jacobian of the coding, by which two codings compare."""
        data, outputs = found.state.data, found.state.runs.outputs
        counts = self._objective(found.state, found.mode.draw, self.conditioning).scored_counts()
        log_slopes = np.log(outputs.slopes(outputs.decode(data.y[data.real])))
        is_sample = self.conditioning.most_rows or self.conditioning.slope_sets
        again = self.refine(found.state, found.mode.draw, 1) if is_sample else found
        return again.mode.log_posterior + float(np.sum(counts[data.real] @ log_slopes))

    def _as_logarithm(self, state: FitState) -> FitState | None:
        """The fit with its outputs that span decades coded as logarithms, if there are any."""
        wide = state.runs.outputs.span_ratios > _DECADES
        return with_poles(state, np.where(wide, 0.0, np.nan)) if wide.any() else None

    def _with_skew_in_the_coding(self, found: Found) -> Found:
        state, draw = found.state, found.mode.draw
        if Skew.name not in self.parts or Skew.name in state.parts_off:
            return found
        outputs = state.runs.outputs
        poles = outputs.origin + outputs.unit * skew.poles(draw.weights, state.data.limits)
        poles = np.where((poles < outputs.low) | (poles > outputs.high), poles, np.nan)
        state = replace(with_poles(state, poles), parts_off=(*state.parts_off, Skew.name))
        weights = draw.weights | {name: 0 * draw.weights[name] for name in ("skew", "level")}
        return self.refine(state, replace(draw, weights=weights), _POLISH)

    def chains_at(self, found: Found) -> FitState:
        """`launch`, once the mode is found again under the sets that the chains will have."""
        state, draw = found.state, found.mode.draw
        conditioning = state.schedule.conditioning
        # For a rough kernel the search's sets are as good, and a brief fit makes do with them.
        if draw.kernel <= KERNELS.index(_FIRST_KERNEL) or self.brief:
            conditioning = self.conditioning._replace(
                prediction_m=conditioning.prediction_m, shared=conditioning.shared
            )
            state = state.with_schedule(conditioning=conditioning)
        if state.schedule.conditioning.m != self.conditioning.m:
            return self.launch(self.refine(state, draw, _POLISH, conditioning))
        return self.launch(found._replace(state=state))

    def launch(self, found: Found) -> FitState:
        """The fit with chains at the mode, ready for its first sweep."""
        state, draw = found.state, found.mode.draw
        steps = _typical_steps(state)
        objective = self._objective(state, draw, state.schedule.conditioning)
        free = int(np.count_nonzero(coordinates.flatten(steps)))
        chain = Chain(
            draw=draw,
            graphs=(),
            steps=dense.first_steps(free),
            mass=None,
            root=objective.inverse_root(draw, steps),
        )
        return driver.launch(state, [chain] * state.schedule.chains, self.devices)


def _typical_steps(state: FitState) -> Point:
    return coordinates.typical_steps(state.model, state.parts_off)


def with_poles(state: FitState, poles: np.ndarray) -> FitState:
    """The fit with its outputs coded anew. The rows stay in their order."""
    return state.with_data_of(state.runs.with_poles(poles))
