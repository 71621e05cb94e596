"""The moves from which a candidate with no latent values makes its search for modes.

A part is off while its weights stay at zero, and the kernel is a number in the draw, so one
compiled program serves the whole search.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxdgp._common.vocabulary import KERNELS, KernelName
from jaxdgp._fitting import budget
from jaxdgp._fitting.inference import driver
from jaxdgp._fitting.inference.objective import Mode, Objective
from jaxdgp._fitting.state import FitState
from jaxdgp._model.part import Part
from jaxdgp._model.parts import OutputWarp, PolynomialWarp, Ridges
from jaxdgp._model.state import Draw, kernel_code
from jaxdgp._runtime.devices import Devices
from jaxdgp._sampler import coordinates, dense
from jaxdgp._sampler.graphs import Conditioning
from jaxdgp._sampler.state import Chain, Point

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
POLISH = 25
# The next kernel on a route is tried unless this one is behind by this much log density.
_FAR_BEHIND = 10.0


class Found(NamedTuple):
    """A mode, and the fit that it is a mode of."""

    state: FitState
    mode: Mode


class ModeSearch:
    """Moves modes of one prepared fit, whose held-out rows it never reads."""

    def __init__(
        self,
        state: FitState,
        devices: Devices,
        sizes: Conditioning | None = None,
        brief: bool = False,
    ) -> None:
        """``sizes`` are those of the sets, and a ``brief`` search takes fewer steps."""
        self.prepared = state
        self.devices = devices
        self.rng = np.random.default_rng(state.options.seed)
        usual = budget.search_conditioning(state.options, state.model.sizes.inputs, state.rows)
        self.conditioning = sizes or usual.with_gradient_sizes_of(state.schedule.conditioning)
        self.brief = brief or state.options.brief or state.candidate.is_brief
        self.iterations = _BRIEF_ITERATIONS if self.brief else _ITERATIONS

    def has(self, part: type[Part]) -> bool:
        """A response whose logarithm is taken gets no other transform."""
        is_spare = part is OutputWarp and self.prepared.runs.outputs.logged.any()
        return part() in self.prepared.model.parts and not is_spare

    def refine(
        self, state: FitState, draw: Draw, iterations: int, conditioning: Conditioning | None = None
    ) -> Found:
        """Finds the neighbors in the draw's space, and moves the draw toward its mode."""
        objective = self._objective(state, draw, conditioning or self.conditioning)
        return Found(state, objective.maximize(draw, _typical_steps(state), iterations))

    def _objective(self, state: FitState, draw: Draw, conditioning: Conditioning) -> Objective:
        # The same seed each time keeps the orderings, and so the likelihoods, comparable.
        rng = np.random.default_rng(state.options.seed)
        return Objective.near(
            state.with_schedule(conditioning=conditioning), draw, rng, self.devices
        )

    def plain(self, state: FitState, draw: Draw | None = None) -> Found:
        """The mode with every optional part off, from this draw or from the usual first one."""
        names = sorted(part.name for part in state.model.parts if part.is_optional)
        state, draw = replace(state, parts_off=tuple(names)), draw or self.first_draw(state)
        wide = draw.spreads
        narrow = wide | {"stretch": wide["stretch"] * _NARROW} if "stretch" in wide else wide
        draw = self.refine(state, replace(draw, spreads=narrow), _FIRST_ITERATIONS).mode.draw
        return self.refine(state, replace(draw, spreads=wide), _FIRST_ITERATIONS)

    def straightened(self, state: FitState, draw: Draw) -> Found:
        """A first mode with no warp and no oblique directions, from this draw's other weights."""
        first, weights = self.first_draw(state), dict(draw.weights)
        for part in (PolynomialWarp(), Ridges()):
            weights |= {name: first.weights[name] for name in part.blocks(state.model.sizes)}
        state = replace(state, parts_off=(*state.parts_off, PolynomialWarp.name, Ridges.name))
        return self.refine(state, replace(first, weights=weights), _FIRST_ITERATIONS)

    def toward_kernel(self, found: Found, name: KernelName) -> Found:
        """The mode under this kernel, by the route that `best_kernel` would take."""
        route = next((each for each in _KERNEL_ROUTES if name in each), ())
        objective = self._objective(found.state, found.mode.draw, self.conditioning)
        for each in route[: route.index(name) + 1] if route else ():
            found = self._with_kernel(found, each, objective)
        return found

    def first_draw(self, state: FitState) -> Draw:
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

    def switched_on(self, found: Found, *parts: type[Part]) -> Found:
        """The mode with those of these parts on that the model has."""
        state, draw = found.state, found.mode.draw
        for part in filter(self.has, parts):
            state = replace(state, parts_off=tuple(n for n in state.parts_off if n != part.name))
            draw = replace(
                draw, weights=draw.weights | part().first_weights(draw.weights, self.rng)
            )
        return self.refine(state, draw, self.iterations)

    def _with_kernel(self, found: Found, name: KernelName, objective: Objective) -> Found:
        draw = replace(found.mode.draw, kernel=kernel_code(name))
        return Found(
            found.state, objective.maximize(draw, _typical_steps(found.state), self.iterations)
        )

    def best_kernel(self, found: Found) -> Found:
        """Goes to smoother kernels for as long as they are likelier, or else to rougher ones."""
        if found.state.options.kernel != "auto":
            return self.refine(found.state, found.mode.draw, self.iterations)
        # The kernels are compared on the same neighbors.
        objective = self._objective(found.state, found.mode.draw, self.conditioning)
        if self.conditioning.m is not None:  # Its own were found before it moved.
            found = Found(
                found.state,
                objective.maximize(found.mode.draw, _typical_steps(found.state), POLISH),
            )
        for route in _KERNEL_ROUTES:
            latest = found
            for name in route:
                if name == "matern12" and found.state.data.gradients is not None:
                    break  # It has no derivatives.
                latest = self._with_kernel(latest, name, objective)
                found = max(found, latest, key=lambda each: each.mode.log_posterior)
                if latest.mode.log_posterior < found.mode.log_posterior - _FAR_BEHIND:
                    break
            if KERNELS[found.mode.draw.kernel] != _FIRST_KERNEL:
                break
        return found

    def in_user_units(self, found: Found) -> float:
        """The log posterior with the Jacobian of the coding, by which two codings compare."""
        data, outputs = found.state.data, found.state.runs.outputs
        counts = self._objective(found.state, found.mode.draw, self.conditioning).scored_counts()
        log_slopes = np.log(outputs.slopes(outputs.decode(data.y[data.real])))
        is_sample = self.conditioning.most_rows or self.conditioning.gradient_sets
        again = self.refine(found.state, found.mode.draw, 1) if is_sample else found
        return again.mode.log_posterior + float(np.sum(counts[data.real] @ log_slopes))

    def chains_at(self, state: FitState, draw: Draw) -> FitState:
        """`launch`, once the mode is found again under the sets that the chains will have."""
        if not state.schedule.has_chains:
            return replace(state, draws=((draw,),))
        conditioning = state.schedule.conditioning
        # For a rough kernel the search's sets are as good, and a brief fit makes do with them.
        if draw.kernel <= KERNELS.index(_FIRST_KERNEL) or self.brief:
            conditioning = self.conditioning._replace(
                prediction_m=conditioning.prediction_m, shared=conditioning.shared
            )
            state = state.with_schedule(conditioning=conditioning)
        if state.schedule.conditioning.m != self.conditioning.m:
            draw = self.refine(state, draw, POLISH, conditioning).mode.draw
        return self.launch(state, draw)

    def launch(self, state: FitState, draw: Draw) -> FitState:
        """The fit with chains at this mode, ready for its first sweep."""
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
