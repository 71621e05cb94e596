"""A run as named plain arrays and JSON, and back, with every array checked.

The names are the file format. A change to them needs a new version and a migration.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxdgp._arrays import one_of, whole
from jaxdgp._devices import Devices, engine_for, pick, stack
from jaxdgp._draws.coding import Coding
from jaxdgp._draws.run import Run, Schedule
from jaxdgp._model import envelope, sweep, warp
from jaxdgp._model.coordinates import Point, field_name
from jaxdgp._model.metric import Metric
from jaxdgp._model.priors import FAMILIES, Prior, Priors
from jaxdgp._model.state import CHOICES, Chain, Data, Draw, Field, Model
from jaxdgp.kernels import BUILT_IN
from jaxdgp.vecchia import Neighbors

_CODING = ("low", "span", "sides", "center", "unit")


def settings(run: Run) -> dict[str, Any]:
    model = {f.name: getattr(run.model, f.name) for f in dataclasses.fields(Model)}
    del model["engine"]
    return {
        "model": model | {"priors": run.model.priors._asdict()},
        "schedule": dataclasses.asdict(run.schedule),
        "vector": run.coding.vector,
        "names": run.coding.names,
        "table": run.coding.table,
        "outputs": run.coding.outputs,
    }


def _named(tree: Any) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}


def unpack(run: Run) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    tree = {name: getattr(run, name) for name in ("x", "y", "noise", "data", "used", "inflation")}
    tree["coding"] = {name: getattr(run.coding, name) for name in _CODING}
    tree["chains"] = stack(run.chains) if run.chains else None
    tree["draws"] = stack(run.pooled) if run.pooled else None
    return settings(run) | {"done": run.done, "kept": len(run.draws[0])}, _named(tree)


def _model(saved: Mapping[str, Any], backend: str) -> Model:
    for name, allowed in CHOICES.items():
        one_of(saved[name], name, allowed)
    for name in ("layers", "nodes"):
        whole(saved[name], name)
    priors = {
        name: Prior(one_of(family, "A prior", FAMILIES), tuple(map(float, parameters)))
        for name, (family, parameters) in saved["priors"].items()
    }
    # Only a wish for xla is kept, so that a file opens wherever the native library is missing.
    backend = "xla" if backend == "xla" else "auto"
    engine = engine_for(backend, BUILT_IN[saved["kernel"]](1.0), Devices())
    return Model(**{**saved, "priors": Priors(**priors), "engine": engine})


def _like(*shape: int, dtype: type = float) -> Any:
    """Stands for an array, and takes no memory."""
    return np.broadcast_to(np.zeros((), dtype), shape)


def _draw(model: Model, n: int, d: int, q: int) -> Draw:
    bent = sized = None
    if model.warped:
        bends = _like(d, len(warp.LEVEL)), _like(d, warp.LEVELS)
        bent = warp.Warp(*bends, _like(d, model.nodes), _like(), _like(d))
    if model.envelope:
        sized = envelope.Envelope(_like(d, envelope.DEGREE), _like(d, 1), _like(1, q), _like(d))
    widths = [model.nodes] * model.depth + [1] * (model.fields - model.depth)
    fields = [
        Field(_like(n, w), _like(w if model.method == "ess" else 1), _like(w)) for w in widths
    ]
    theta = _like(d if model.layers == 1 else 1)
    return Draw(bent, sized, tuple(fields), theta, _like(), _like(q), _like())


def _chain(model: Model, draw: Draw, n: int, m: int | None) -> Chain:
    rows, width = _like(n, dtype=np.int32), n if m is None else min(m + 1, n)
    graph = Neighbors(rows, _like(n, width, dtype=np.int32), rows, rows, m is None)
    parts = {field_name(k): (f.values, f.amplitude) for k, f in enumerate(draw.fields)}
    if (bent := draw.warp) is not None:
        parts |= {"bends": (bent.bends, bent.roughness), "mix": (bent.mix, bent.tilt)}
    if (sized := draw.envelope) is not None:
        parts |= {"envelope": (sized.weights, sized.spread), "offset": (sized.offset, _like())}
    blocks, spreads = ({name: pair[i] for name, pair in parts.items()} for i in (0, 1))
    metric = Metric(Point(blocks, spreads, draw.theta, draw.nugget), blocks, spreads)
    steps = sweep.first_steps(model, draw)
    return Chain(
        draw, (graph,) * (model.fields + 1), steps, metric if model.method == "auto" else None
    )


def _filled(template: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    leaves = []
    for name, like in _named(template).items():
        array = arrays[name]
        if (array.shape, array.dtype) != (like.shape, like.dtype):
            raise ValueError(f"{name} is {array.dtype}{array.shape}, not {like.dtype}{like.shape}")
        if not np.isfinite(array).all():
            raise ValueError(f"{name} has values that are not finite")
        leaves.append(array)
    return jax.tree.structure(template).unflatten(leaves)


def _check(graph: Neighbors) -> None:
    n, own, others = len(graph.index), graph.index[:, -1], graph.index[:, :-1]
    rows = np.arange(n)
    valid = all(np.array_equal(np.sort(each), rows) for each in (graph.order, graph.schedule))
    valid &= ((own == rows) | (own == -1)).all() and ((others >= -1) & (others < n)).all()
    if valid:
        depth = np.append(graph.level[np.argsort(graph.schedule)], 0)
        valid = (np.diff(graph.level) >= 0).all() and (depth[others] < depth[:-1, None]).all()
    if not valid:
        raise ValueError("its neighbor indices are out of range or out of order")


def pack(saved: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Run:
    schedule = Schedule(**saved["schedule"])
    for name in ("sweeps", "burn", "seed", "effort", "generation", "thin", "chains"):
        whole(getattr(schedule, name), name, name in ("thin", "chains"))
    model, kept = _model(saved["model"], schedule.backend), whole(saved["kept"], "kept", 0)
    (runs, columns), (n, q) = arrays["x"].shape, arrays["data.y"].shape
    d = int(np.count_nonzero(arrays["coding.span"]))

    def several(tree: Any, count: int) -> Any:
        return (
            jax.tree.map(lambda a: np.broadcast_to(a, (count, *a.shape)), tree) if count else None
        )

    draw, chains = _draw(model, n, d, q), schedule.chains * (model.method != "map")
    template = {
        "x": _like(runs, columns),
        "y": _like(runs, q),
        "noise": _like(runs) if model.noise == "known" else None,
        "data": Data(_like(n, d), _like(n, q), _like(n), _like(n, q), _like(n)),
        "used": _like(n, dtype=bool),
        "inflation": _like(q),
        "coding": dict(zip(_CODING, map(_like, (columns, columns, d, q, q)), strict=True)),
        "chains": several(_chain(model, draw, n, schedule.m), chains),
        "draws": several(draw, schedule.chains * kept),
    }
    tree, names = _filled(template, arrays), saved["names"]
    names = None if names is None else tuple(map(str, names))
    outputs = saved.get("outputs") or (saved["table"] or {}).get("targets")
    tree["coding"] = Coding(
        **tree["coding"],
        vector=bool(saved["vector"]),
        names=names,
        table=saved["table"],
        outputs=None if outputs is None else tuple(map(str, outputs)),
    )
    tree["chains"] = tuple(pick(tree["chains"], c) for c in range(chains))
    tree["draws"] = tuple(
        tuple(pick(tree["draws"], c * kept + k) for k in range(kept))
        for c in range(schedule.chains)
    )
    for chain in tree["chains"]:
        for graph in chain.graphs:
            _check(graph)
    return Run(model, schedule, done=whole(saved["done"], "done", 0), **tree)
