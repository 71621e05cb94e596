"""How much a fit sees and how long it runs, where the user has not said."""

from dataclasses import replace

import numpy as np

from jaxdgp._data.pooling import Data
from jaxdgp._fitting import validation
from jaxdgp._fitting.options import Options
from jaxdgp._fitting.state import Schedule, ValidationKind
from jaxdgp._sampler.graphs import Conditioning
from jaxdgp.vecchia._sloped_sets import SetSizes

_PAPER_SWEEPS = 3000
_PAPER_M = 25
# Below this many rows a deep model's sweep is cheap and its posterior has many modes: chains are
# longer, and take slice steps too.
FEW_ROWS = 1000
_DRAWS_PER_BURN = 50  # The published sampler keeps this many in a stretch as long as the burn-in.

# The most rows for which each computation is exact. They follow how often it is made: some 30,000
# times in a deep model's chains, a thousand in the search for a mode, hundreds in the short chains
# from it, and once for each draw in a prediction.
_EXACT_DEEP = 128
_EXACT_SEARCH = 512
EXACT_CHAINS = 1152
_EXACT_PREDICTION = 2560
# A model with no latent values has few unknowns, which this many rows' densities pin down.
_MOST_SCORED_ROWS = 6000
# A deep model of at least so many rows starts from its fit to a subset, and keeps few draws.
LEAST_COARSE = 25_000
COARSE_ROWS = 10_000
_COARSE_DRAWS = 8
# With fewer rows, draws differ too much to share the work of a prediction.
_LEAST_SHARING_ROWS = 300
# With fewer observations for each input, a warp or an envelope can pass through all of them.
_SPARSE = 5
# Outputs that share a model are taken to be independent, and seldom are. Their likelihood then
# overrules the prior of a warp, which fits their common errors with fewer rows an input than this.
_SPARSE_FOR_A_GROUP = 10

# With derivatives, sizes count observations: the responses and the derivatives together. These are
# the most for which the search is thorough, the likelihood is exact, and predictions are exact.
_THOROUGH_SLOPES = 400
_EXACT_SLOPES = 704
_EXACT_SLOPED_PREDICTION = 3072
_SCORED_SLOPES = 768  # Past that, about so many derivatives enter the likelihood.


def deep_schedule(options: Options, inputs: int, rows: int) -> Schedule:
    """For a model that may have latent layers."""
    if options.m != "auto":
        conditioning = Conditioning.of_rows(options.m)
    elif options.method == "auto" and rows <= _EXACT_DEEP:
        conditioning = Conditioning.exact()._replace(latent_m=_PAPER_M)
    elif options.method == "auto":
        conditioning = Conditioning(m=48, block=16, latent_m=_PAPER_M, prediction_m=2 * _PAPER_M)
    else:
        conditioning = Conditioning.of_rows(_PAPER_M)
    if options.method == "map":
        return Schedule(
            conditioning=conditioning, sweeps=0, burn=0, thin=1, chains=1, effort=0, first_rows=rows
        )
    auto = options.method == "auto"
    sweeps = options.sweeps or max(_deep_sweeps(options, inputs, rows), 2 * (options.burn or 0))
    burn = sweeps // (2 if auto else 3) if options.burn is None else options.burn
    # A second chain improves the error bars most, and with many rows those held out see to them.
    chains = options.chains or (2 if auto and rows < validation.MANY_ROWS else 1)
    thin = round(burn * min(chains, 2) / _DRAWS_PER_BURN)
    if auto and not (options.sweeps or options.thin) and options.burn is None:
        draws = _deep_draws(rows) // min(chains, 2)
        thin = max(1, round(burn / draws))
        sweeps = burn + draws * thin
    if starts_coarse(options, rows):
        burn = round(np.interp(np.log(rows), np.log([LEAST_COARSE, 1e5, 1e6]), (32, 16, 10)))
        sweeps, thin = burn + _COARSE_DRAWS, 1
    return _checked(options, conditioning, rows, sweeps=sweeps, burn=burn, thin=thin, chains=chains)


def starts_coarse(options: Options, rows: int) -> bool:
    """Whether a deep model starts from its fit to a subset, and so needs few sweeps."""
    is_default = options.method == "auto" and not (options.sweeps or options.thin)
    return is_default and options.burn is None and rows >= LEAST_COARSE


def smooth_schedule(options: Options, inputs: int, rows: int) -> Schedule:
    """For a model with no latent values. Its chains start at the mode, and need little burn-in."""
    if options.m != "auto":
        conditioning = Conditioning.of_rows(options.m)
    elif rows <= EXACT_CHAINS:
        conditioning = Conditioning.exact()
    else:
        conditioning = _blocks(32 if inputs <= 3 else 64)
        if rows <= _EXACT_PREDICTION:
            conditioning = conditioning._replace(prediction_m=None)
    usual = int(np.interp(rows, (150, 450, 1000), (100, 48, 8)))
    if options.brief:
        usual = int(np.interp(rows, (150, 450, 1000), (40, 16, 8)))
    sweeps = options.sweeps or max(usual, 2 * (options.burn or 0))
    burn = min(max(sweeps // 4, 8), sweeps // 2) if options.burn is None else options.burn
    draws = int(np.interp(rows, (150, 1000), (15, 4)))  # of each chain
    thin = round((sweeps - burn) / draws)
    chains = options.chains or (1 if options.brief else 2)
    return _checked(options, conditioning, rows, sweeps=sweeps, burn=burn, thin=thin, chains=chains)


def network_schedule(options: Options, inputs: int, rows: int) -> Schedule:
    """What the networks leave is rough, so a few neighbors say all that there is to say."""
    schedule = smooth_schedule(options, inputs, rows)
    return (
        schedule
        if options.m != "auto"
        else replace(schedule, conditioning=_blocks(16)._replace(shared=True))
    )


def sloped_schedule(options: Options, of_values: Schedule, data: Data) -> Schedule:
    """For a smooth model with derivatives. Each of its draws costs a large factor to predict."""
    if options.method == "map":
        return of_values
    # An observation costs about twice what a row does, since the C++ does not compute it.
    as_rows = smooth_schedule(options, len(data.sides), 2 * _observations(data))
    schedule = replace(of_values, sweeps=as_rows.sweeps, burn=as_rows.burn, thin=as_rows.thin)
    if _observations(data) > _EXACT_SLOPES:
        draws = 4 if _observations(data) <= _EXACT_SLOPED_PREDICTION else 2
        thin = options.thin or max(1, (schedule.sweeps - schedule.burn) // draws)
        schedule = replace(schedule, chains=options.chains or 1, thin=thin)
    return replace(schedule, effort=schedule.sweeps)


def sloped_conditioning(options: Options, of_values: Conditioning, data: Data) -> Conditioning:
    """The sets of the rows' derivatives. With more of those to a row, sets are larger."""
    assert data.slopes is not None
    directions, rows = len(data.slopes.directions), int(data.real.sum())
    sloped = max(1, int(data.slopes.rows.sum()))
    sizes = of_values._replace(shared=False, slope_sets=None, slope_blocks=1, cells=None)
    if options.m is not None and _observations(data) > _EXACT_SLOPES:
        own = min(-(-int(np.interp(directions, (2, 16), (96, 256))) // directions), sloped)
        others = int(np.interp(directions, (2, 16), (64, 160)))
        sets = SetSizes(own=own, sloped=min(2 * own, sloped), others=min(others, rows))
        sizes = sizes._replace(
            slope_sets=sets, slope_blocks=max(1, round(_SCORED_SLOPES / (own * directions)))
        )
    if options.m is not None and _observations(data) > _EXACT_SLOPED_PREDICTION:
        count = int(np.interp(directions, (2, 8, 16), (256, 1024, 1728))) // directions + 1
        others = int(np.interp(directions, (2, 8), (128, 928)))
        own = count // 2 + 1 if sloped > count else min(others, rows) // 4 + 1
        sizes = sizes._replace(cells=SetSizes(own, min(count, sloped), min(others, rows)))
    return sizes


def is_sparse(data: Data) -> bool:
    """Whether a flexible model could fool a validation that leaves out one row at a time."""
    inputs = len(data.sides)
    if data.slopes is not None:  # Derivatives pin down their own input, and no other.
        inputs -= np.sum(data.slopes.known.sum(axis=0) >= _SPARSE)
    return bool(data.real.sum() < _SPARSE * inputs)


def may_be_warped(data: Data, inputs: int) -> bool:
    """Whether a warp is worth trying. For a sparse group, leaving one out cannot judge it."""
    return data.y.shape[1] == 1 or bool(data.real.sum() >= _SPARSE_FOR_A_GROUP * inputs)


def has_many_slopes(data: Data) -> bool:
    return data.slopes is not None and _observations(data) > _THOROUGH_SLOPES


def largest_sloped_set(sizes: Conditioning, data: Data) -> int:
    """The most observations that are factorized together."""
    assert data.slopes is not None
    if sizes.cells is None:
        return _observations(data)
    return sizes.cells.others + sizes.cells.sloped * (1 + len(data.slopes.directions))


def _observations(data: Data) -> int:
    """A row with any derivative takes the room of all."""
    slopes = data.slopes
    assert slopes is not None
    return int(data.real.sum() + slopes.rows.sum() * len(slopes.directions))


def search_conditioning(options: Options, inputs: int, rows: int) -> Conditioning:
    """For the search among smooth models, which may be coarser than their chains."""
    if options.m != "auto":
        return Conditioning.of_rows(options.m)
    return Conditioning.exact() if rows <= _EXACT_SEARCH else _blocks(16 if inputs <= 3 else 32)


def _blocks(block: int) -> Conditioning:
    """Neighbors screen off the other rows less well with more inputs, which need larger blocks."""
    return Conditioning(
        m=3 * block,
        block=block,
        latent_m=None,
        prediction_m=3 * block,
        most_rows=_MOST_SCORED_ROWS,
    )


def _deep_sweeps(options: Options, inputs: int, rows: int) -> int:
    if options.method == "ess":
        return _PAPER_SWEEPS
    # A sweep costs about the same in any dimension, and more inputs leave more to learn.
    if rows < FEW_ROWS:
        return int(np.interp(rows, (150, FEW_ROWS), (200 if inputs == 1 else 600, 130)))
    return int(np.interp(inputs, (1, 2, 4, 7), (30, 50, 90, 120)))


def _deep_draws(rows: int) -> int:
    """Every draw costs each prediction time, and with many rows they differ little."""
    if rows < _LEAST_SHARING_ROWS:
        return 48
    return 32 if rows < FEW_ROWS // 2 else 16


def _checked(
    options: Options,
    conditioning: Conditioning,
    rows: int,
    *,
    sweeps: int,
    burn: int,
    thin: int,
    chains: int,
) -> Schedule:
    thin = options.thin or max(1, min(thin, sweeps - burn))
    if options.thin and not options.sweeps:  # The user's thinning must leave some draws.
        sweeps = max(sweeps, burn + 4 * thin)
    if burn + thin > sweeps:
        raise ValueError(
            f"sweeps={sweeps} with burn={burn} and thin={thin} keeps no draw. "
            f"sweeps counts the burn-in too: give at least {burn + thin}."
        )
    shared = options.method == "auto" and options.m == "auto" and rows >= _LEAST_SHARING_ROWS
    return Schedule(
        conditioning=conditioning._replace(shared=shared),
        sweeps=sweeps,
        burn=burn,
        thin=thin,
        chains=chains,
        validation=_validation(options, rows),
        effort=sweeps,
        first_rows=rows,
    )


def validation_kind(rows: int) -> ValidationKind:
    return "leave_one_out" if rows < validation.LEAST_ROWS else "held_out"


def _validation(options: Options, rows: int) -> ValidationKind:
    calibrates = options.method == "auto" if options.calibrate is None else options.calibrate
    return validation_kind(rows) if calibrates or options.leaves_a_choice else "none"
