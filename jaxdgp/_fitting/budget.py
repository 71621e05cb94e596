"""What a fit can afford: which candidates, and how large their conditioning sets and schedules."""

from jaxdgp._fitting.options import Options
from jaxdgp._fitting.selection import splits
from jaxdgp._fitting.state import Schedule
from jaxdgp._sampler.graphs import Conditioning

# Costs are in fits of a plain GP. Every fit affords the first, and a promising one the second too.
CHEAP = 5
_NORMAL = 50
# A smooth model has about this many unknowns for each input. The runs beyond those are spare.
_UNKNOWNS = 3
# A fit is as promising as any once its room, times the spare runs for each input, is this large.
_PROMISING = 3.0

USUAL_M = 25  # the paper's
# The most rows for which each computation is exact. They follow how often it is made: a thousand
# times in the search for a mode, hundreds in the short chains from it, and once for each draw in a
# prediction.
EXACT_SEARCH = 512
EXACT_CHAINS = 1152
_EXACT_PREDICTION = 2560
# A model with no latent values has few unknowns, which this many rows' densities pin down.
_MOST_SCORED_ROWS = 6000
# With no more rows than this, a flexible model can pass through them all, and is cheap to refit.
FEW_ROWS = 128
# With fewer rows, draws differ too much to share their neighbors in a prediction.
LEAST_SHARING_ROWS = 300


def allowance(options: Options, room: float, runs_per_input: float) -> float:
    """The most that a candidate may cost, if it could take ``room`` off the best score.

    A large error is worth more time. So is one that remains in spite of many runs: those would
    have removed it if the model were right, and they let a more flexible model learn.
    """
    if options.effort == "thorough":
        return float("inf")
    promise = min(1, room * max(0, runs_per_input - _UNKNOWNS) / _PROMISING)
    return CHEAP + _NORMAL * options.share * promise * (options.effort != "quick")


def overfitting(rows: int) -> float:
    """How freely a flexible model can fit its own rows. Above 1, a chain cannot forget them."""
    return (FEW_ROWS / rows) ** 2


def starts_anew(fold: int, rows: int) -> bool:
    """Whether a flexible model is fitted from its start for this fold of a cross-validation.

    A warp can pass through a few rows, and no chain would leave that mode. A fit from the start is
    shorter than the real one and errs the other way, so at most every second fold has one.
    """
    return fold % 2 == 0 and fold + 1 < splits.FOLDS * overfitting(rows)


def is_underdetermined(fold: int, rows: int, inputs: int) -> bool:
    """Whether this fold must forget all that a smooth model has learned, lengthscales too.

    As its unknowns near the rows in number, it can pass through them all.
    """
    return fold + 1 < splits.FOLDS * (_UNKNOWNS * inputs / rows) ** 2


def row_conditioning(options: Options) -> Conditioning:
    """Every row has a set of its own."""
    return Conditioning.of_rows(USUAL_M if options.m == "auto" else options.m)


def search_conditioning(options: Options, inputs: int, rows: int) -> Conditioning:
    """For the search for a mode, which may be coarser than the chains from it."""
    if options.m != "auto":
        return Conditioning.of_rows(options.m)
    return Conditioning.exact() if rows <= EXACT_SEARCH else blocks(16 if inputs <= 3 else 32)


def chain_conditioning(options: Options, inputs: int, rows: int) -> Conditioning:
    """For the chains of a model with no latent values."""
    if options.m != "auto":
        return Conditioning.of_rows(options.m)
    if rows <= EXACT_CHAINS:
        return Conditioning.exact()
    sizes = blocks(32 if inputs <= 3 else 64)
    return sizes._replace(prediction_m=None) if rows <= _EXACT_PREDICTION else sizes


def for_few_rows(sizes: Conditioning, rows: int) -> Conditioning:
    """There a mean given all the rows is quicker than a search for neighbors, and as good."""
    return sizes._replace(prediction_m=None) if rows <= EXACT_SEARCH else sizes


def blocks(block: int) -> Conditioning:
    """Neighbors screen off the other rows less well with more inputs, which need larger blocks."""
    return Conditioning(3 * block, block, None, prediction_m=3 * block, most_rows=_MOST_SCORED_ROWS)


def of_a_mode(options: Options, rows: int) -> Schedule:
    """That of a fit with no chains."""
    sizes = row_conditioning(options)
    return Schedule(
        conditioning=sizes, sweeps=0, burn=0, thin=1, chains=1, effort=0, first_rows=rows
    )


def checked(
    options: Options, sizes: Conditioning, rows: int, sweeps: int, burn: int, thin: int, chains: int
) -> Schedule:
    """A candidate's schedule, with the user's thinning. It refuses one that keeps no draw."""
    thin = options.thin or max(1, min(thin, sweeps - burn))
    if options.thin and not options.sweeps:  # The user's thinning must leave some draws.
        sweeps = max(sweeps, burn + 4 * thin)
    if burn + thin > sweeps:
        raise ValueError(
            f"sweeps={sweeps} with burn={burn} and thin={thin} keeps no draw. "
            f"sweeps counts the burn-in too: give at least {burn + thin}."
        )
    shared = options.adapts and options.m == "auto" and rows >= LEAST_SHARING_ROWS
    return Schedule(
        conditioning=sizes._replace(shared=shared),
        sweeps=sweeps,
        burn=burn,
        thin=thin,
        chains=chains,
        effort=sweeps,
        first_rows=rows,
    )
