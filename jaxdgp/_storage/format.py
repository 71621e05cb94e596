"""The file format, written out by name. docs/format.md explains the entries.

The keywords below are the names in the file. When an attribute of a class is renamed, the keyword
stays, and gains the attribute's new name. Any other change needs a new version and a migration.
"""

from typing import Any

import numpy as np

from jaxdgp._common import vocabulary
from jaxdgp._common.checks import finite
from jaxdgp._data import ladders
from jaxdgp._data.basis import Basis, Selection
from jaxdgp._data.columns import KINDS
from jaxdgp._data.inputs import Inputs
from jaxdgp._data.low_fidelity import LowFidelity
from jaxdgp._data.outputs import Outputs
from jaxdgp._data.pooling import Data, Features, Gradients, Sites
from jaxdgp._data.runs import Aside, Runs
from jaxdgp._data.space import Input, Space, read_ends
from jaxdgp._fitting import candidate, candidates  # noqa: F401  The built-in ones must be defined.
from jaxdgp._fitting.blend import Blend, Result
from jaxdgp._fitting.fit import Fit
from jaxdgp._fitting.options import Options
from jaxdgp._fitting.state import VALIDATION_KINDS, FitState, Schedule, TableNotes, Validation
from jaxdgp._model import part
from jaxdgp._model.network import Network, Perceptron
from jaxdgp._model.priors import FAMILIES, Prior, Priors
from jaxdgp._model.state import AMPLITUDES, NOISES, Draw, Field, Model
from jaxdgp._prediction.mixture import Picks
from jaxdgp._runtime.devices import tree_stack, tree_unstack
from jaxdgp._sampler.graphs import Conditioning
from jaxdgp._sampler.state import Chain, Mass, Point
from jaxdgp._storage.schema import (
    COUNT,
    FLAG,
    NUMBER,
    POSITIVE_COUNT,
    TEXT,
    AsIs,
    Converted,
    Either,
    Named,
    Optional,
    Record,
    Stored,
    listed,
    numbered,
    unless,
    word,
)
from jaxdgp.vecchia import Neighbors
from jaxdgp.vecchia._blocks import Blocks
from jaxdgp.vecchia._engine import for_a_fit
from jaxdgp.vecchia._gradient_sets import GradientGraph, GradientSets, SetSizes

VERSION = 4

_FLOATS = Stored()
_INDICES = Stored(np.int32)
_MASK = Stored(np.bool_)

# What was asked for, and what came of it.

_PRIOR = Record(Prior, family=word(FAMILIES), parameters=listed(NUMBER))
_PARTS = Converted(
    listed(TEXT),
    to_stored=lambda parts: [each.name for each in parts],
    from_stored=lambda names: tuple(part.named(name) for name in names),
)
OPTIONS = Record(
    Options,  # It checks its own values.
    layers=AsIs(),
    nodes=AsIs(),
    kernel=AsIs(),
    m=AsIs(),
    nugget=AsIs(),
    method=AsIs(),
    mean=AsIs(),
    amplitude=AsIs(),
    envelope=AsIs(),
    priors=Named(_PRIOR),
    sweeps=AsIs(),
    burn=AsIs(),
    thin=AsIs(),
    chains=AsIs(),
    recondition=AsIs(),
    prescale=AsIs(),
    calibrate=AsIs(),
    # Only a wish for xla is kept, so that a file opens wherever the native library is missing.
    backend=AsIs(lambda backend, _: "xla" if backend == "xla" else "auto"),
    seed=AsIs(),
    effort=unless("normal", TEXT),
    candidates=Optional(listed(TEXT)),
    outliers=unless("set_aside", TEXT),
    extra_parts=_PARTS,
    brief=FLAG,
    share=unless(1.0, NUMBER),
)
_MODEL = Record(
    dict,  # It lacks an engine, which belongs to the machine.
    layers=POSITIVE_COUNT,
    sizes=Record(
        part.Sizes,
        inputs=POSITIVE_COUNT,
        nodes=POSITIVE_COUNT,
        outputs=POSITIVE_COUNT,
        levels=listed(POSITIVE_COUNT),
        cheap=("low_fidelity", COUNT),
    ),
    kernel=word(vocabulary.KERNELS),
    mean=word(vocabulary.LATENT_MEANS),
    amplitude=word(AMPLITUDES),
    noise=word(NOISES),
    parts=_PARTS,
    slices=FLAG,
    hamiltonian=FLAG,
    theta_per_node=FLAG,
    random_ordering=FLAG,
    soft_floor=FLAG,
    widens_outside=FLAG,
    most_widening=unless(np.inf, NUMBER),
    widens_gaps=unless(False, FLAG),
    least_nugget=NUMBER,
    priors=Record(
        Priors,
        theta=_PRIOR,
        first_theta=_PRIOR,
        later_theta=_PRIOR,
        nugget=_PRIOR,
        amplitude=_PRIOR,
        scale=_PRIOR,
        noise_theta=_PRIOR,
        noise_amplitude=_PRIOR,
    ),
)
_SET_SIZES = Record(
    SetSizes, own=POSITIVE_COUNT, sloped=("with_gradients", POSITIVE_COUNT), others=POSITIVE_COUNT
)
_SCHEDULE = Record(
    Schedule,
    conditioning=Record(
        Conditioning,
        m=Optional(POSITIVE_COUNT),
        block=COUNT,
        latent_m=Optional(POSITIVE_COUNT),
        prediction_m=Optional(POSITIVE_COUNT),
        most_rows=Optional(POSITIVE_COUNT),
        shared=FLAG,
        slope_sets=("gradient_sets", Optional(_SET_SIZES)),
        slope_blocks=("gradient_blocks", POSITIVE_COUNT),
        cells=Optional(_SET_SIZES),
    ),
    sweeps=COUNT,
    burn=COUNT,
    thin=POSITIVE_COUNT,
    chains=POSITIVE_COUNT,
    validation=word(VALIDATION_KINDS),
    first_rows=POSITIVE_COUNT,
    effort=COUNT,
    warm=FLAG,
    generation=COUNT,
)

# The runs.

_COLUMNS = {
    "names": Optional(listed(TEXT)),
    "kinds": listed(word(KINDS)),
    "low": _FLOATS,
    "high": _FLOATS,
    "pole": _FLOATS,
    "origin": _FLOATS,
    "unit": _FLOATS,
}
_LOW_FIDELITY = Record(
    LowFidelity,  # Its fit is stored once for the whole table, under "lower".
    inputs=_INDICES,
    outputs=_INDICES,
    logged=_MASK,
    **dict.fromkeys(("mean", "var", "error", "error_var"), _FLOATS),
)
_SAID = {  # of an input
    "allowed": listed(AsIs()),
    "bounds": AsIs(read_ends),
    "steps": AsIs(ladders.read),
    "only_if": TEXT,
    **dict.fromkeys(("integer", "log"), FLAG),
    **dict.fromkeys(("period", "start", "rest"), AsIs(finite)),
}


def _said(space: Space) -> dict[str, Any]:
    each = ({key: getattr(own, key) for key in _SAID if getattr(own, key)} for own in space.inputs)
    return {str(j): said for j, said in enumerate(each) if said}


def _inputs(levels: tuple, space: dict[str, Any], **columns: Any) -> Inputs:
    def one(j: int) -> Input:
        said = space.get(str(j), {}).items()
        return Input(levels[j], **{key: _SAID[key].check(value, key) for key, value in said})

    names = Inputs.titles_of(columns["names"], len(levels))
    return Inputs(**columns, space=Space(names, tuple(map(one, range(len(levels))))))


def _outputs(is_log: np.ndarray | None, **columns: Any) -> Outputs:
    return Outputs(
        **columns, is_log=np.zeros(len(columns["kinds"]), bool) if is_log is None else is_log
    )


_DECLARED = Converted(AsIs(), to_stored=_said, from_stored=lambda said: said or {})
_ROWS = {
    "x": _FLOATS,
    "y": Stored(gaps=True),
    "noise": Optional(_FLOATS),
    "gradients": Optional(Stored(gaps=True)),
}
_RUNS = Record(
    Runs,
    **_ROWS,
    aside=Optional(Record(Aside, rows=_INDICES, **_ROWS)),
    failed=listed(COUNT),
    failed_x=Optional(Stored(gaps=True)),
    cheap=("low_fidelity", Optional(_LOW_FIDELITY)),
    inputs=Record(_inputs, **_COLUMNS, levels=listed(listed(TEXT)), space=_DECLARED),
    outputs=Record(
        _outputs,
        **_COLUMNS,
        flat=FLAG,
        limits=Stored(gaps=True),
        is_declared=_MASK,
        is_log=Optional(_MASK),
    ),
)
_DATA = Record(
    Data,
    x=_FLOATS,
    sides=_FLOATS,
    y=_FLOATS,
    count=_FLOATS,
    scatter=_FLOATS,
    noise=_FLOATS,
    slopes=(
        "gradients",
        Optional(Record(Gradients, values=_FLOATS, known=_MASK, directions=_FLOATS)),
    ),
    features=Optional(Record(Features, mean=_FLOATS, var=_FLOATS)),
    sites=Optional(Record(Sites, shift=_FLOATS, nugget=_FLOATS, unseen=_FLOATS)),
)
_TABLE = Record(
    TableNotes,
    columns=listed(TEXT),
    named=FLAG,
    counts_rows=FLAG,
    units=listed(TEXT),
    aliases=listed(TEXT),
    counters=listed(TEXT),
    gradients=listed(TEXT),
)

# The draws and the chains. Several are stored as one, with a first axis on every array.

_DRAW = Record(
    Draw,
    weights=Named(_FLOATS),
    spreads=Named(_FLOATS),
    fields=numbered(Record(Field, values=_FLOATS, theta=_FLOATS, amplitude=_FLOATS)),
    kernel=_INDICES,
    theta=_FLOATS,
    nugget=_FLOATS,
    scale=_FLOATS,
    log_likelihood=_FLOATS,
)
_GRAPHS_OF_VALUES = {
    "neighbors": Record(
        Neighbors, order=_INDICES, index=_INDICES, schedule=_INDICES, level=_INDICES, dense=FLAG
    ),
    "blocks": Record(Blocks, index=_INDICES, size=("b", POSITIVE_COUNT)),
}
_GRAPH = Either(
    **_GRAPHS_OF_VALUES,
    sloped=Record(
        GradientGraph,
        of_values=Either(**_GRAPHS_OF_VALUES),
        sets=Record(GradientSets, index=_INDICES, sloped=("g", POSITIVE_COUNT)),
        own=POSITIVE_COUNT,
    ),
)
_MASS = Record(
    Mass,
    scales=Record(
        Point, blocks=Named(_FLOATS), spreads=Named(_FLOATS), theta=_FLOATS, nugget=_FLOATS
    ),
    centering=Named(_FLOATS),
    origins=Named(_FLOATS),
)
_CHAIN = Record(
    Chain,
    draw=_DRAW,
    graphs=numbered(_GRAPH),
    steps=Named(_FLOATS),
    mass=Optional(_MASS),
    root=Optional(_FLOATS),
)


def _several(record: Record) -> Converted:
    return Converted(
        Optional(record),
        to_stored=lambda values: tree_stack(values) if values else None,
        from_stored=lambda stacked: () if stacked is None else tuple(tree_unstack(stacked)),
    )


def _fit_state(model: dict[str, Any], pooled: tuple[Draw, ...], **attributes: Any) -> FitState:
    chains = attributes["schedule"].chains
    if chains > max(1, len(attributes["chains"]), len(pooled)):
        raise ValueError("it lacks chains")
    kept, spare = divmod(len(pooled), chains)
    if spare:
        raise ValueError(f"its {len(pooled)} draws cannot come from {chains} chains")
    engine = for_a_fit(attributes["options"].backend)
    draws = tuple(pooled[chain * kept : (chain + 1) * kept] for chain in range(chains))
    return FitState(model=Model(**model, engine=engine), draws=draws, **attributes)


MEMBER = Record(
    _fit_state,
    candidate=Converted(TEXT, to_stored=lambda each: each.name, from_stored=candidate.named),
    options=OPTIONS,
    model=_MODEL,
    schedule=_SCHEDULE,
    runs=_RUNS,
    data=_DATA,
    used=_MASK,
    doubted=("rejected", Optional(_MASK)),
    disputed=listed(COUNT),
    inflation=_FLOATS,
    noise_inflation=_FLOATS,
    chains=_several(_CHAIN),
    draws=("pooled", _several(_DRAW)),
    done=COUNT,
    table=Optional(_TABLE),
    parts_off=listed(TEXT),
    network=Optional(
        Record(Network, members=numbered(Record(Perceptron, matrices=numbered(_FLOATS))))
    ),
    trial_rows=Optional(_INDICES),
    validation=Optional(
        Record(Validation, rows=_INDICES, axes=_INDICES, mean=_FLOATS, var=_FLOATS, noise=_FLOATS)
    ),
    score_to_beat=Optional(NUMBER),
    reviewed=Optional(NUMBER),
)

_RESULT = AsIs(lambda saved, _: Result(str(saved[0]), *map(float, saved[1:])))
_PICKS = Record(
    Picks,
    **dict.fromkeys(("members", "draws", "streams", "teams", "lenders"), _INDICES),
    **dict.fromkeys(("weights", "factors", "noise_factors", "calibration"), _FLOATS),
)
BLEND = Record(
    Blend,
    members=numbered(MEMBER),
    weights=listed(NUMBER),
    results=listed(_RESULT),
    picks=Optional(_PICKS),
)

# A table that has several models, or one model of only some of its outputs.

WHOLE = Record(
    Fit,
    runs=_RUNS,
    options=OPTIONS,
    blends=numbered(BLEND),
    basis=Either(
        selection=Record(Selection, source=_INDICES, center=_FLOATS, columns=_INDICES),
        functions=Record(
            Basis,
            center=_FLOATS,
            scale=_FLOATS,
            functions=_FLOATS,
            left_out=_FLOATS,
            inflation=_FLOATS,
        ),
    ),
)
