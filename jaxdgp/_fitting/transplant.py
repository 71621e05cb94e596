"""Carries a fit's last draws over to other rows, to start a new fit from them."""

import numpy as np

from jaxdgp._devices import Devices
from jaxdgp._draws import paths, walk
from jaxdgp._draws.coding import Coding
from jaxdgp._draws.run import Run
from jaxdgp._draws.search import Joint
from jaxdgp._fitting import training
from jaxdgp._model import sweep
from jaxdgp._model.state import Chain, Draw, Model, replace
from jaxdgp.vecchia._neighbors import connect, tree

# A share of the range. A design of ten runs stops up to a tenth short of its bounds.
_REACH = 0.15


def coding(old: Run, x: np.ndarray, y: np.ndarray) -> Coding:
    """The old coding of the inputs, in which the old parameters hold, and a new one of ``y``."""
    if y.shape[1] != old.y.shape[1]:
        raise ValueError(f"y has {y.shape[1]} outputs, and the earlier fit had {old.y.shape[1]}.")
    if len(moved := old.coding.moved_constants(x)):
        raise ValueError(
            f"Column {old.coding.labels(moved)} was constant in the earlier fit, which knows "
            "nothing of it. Fit all the rows afresh."
        )
    center, unit = training.standards(y)
    return replace(old.coding, center=center, unit=unit)


def require_same_parts(old: Model, new: Model) -> None:
    names = ["method", "layers", "envelope"] + ["nodes", "mean", "depth"] * (old.layers > 1)
    differing = [name for name in names if getattr(old, name) != getattr(new, name)]
    wanted = [f"{name}={getattr(old, name)!r}" for name in differing if name != "depth"]
    wanted += ["the same amplitude"] * (differing == ["depth"])
    if (old.noise == "varying") != (new.noise == "varying"):
        wanted.append("nugget='varying'" if old.noise == "varying" else "a constant nugget")
    if wanted:
        raise ValueError(f"start is a fit of another model. Give {', '.join(wanted)}, as it had.")


def matches(old: Run, new: Run) -> np.ndarray:
    """For each real row of ``new``, the old row with the same input, or −1."""
    known = np.flatnonzero(old.used)
    gaps, rows = tree(old.data.x[known]).query(new.data.x[new.data.count > 0])
    return np.where(gaps == 0, known[rows], -1)


def _forgetting_held_rows(old: Run, new: Run) -> Run:
    """Rows that ``new`` holds out lose their latent values, which had seen their responses."""
    held = matches(old, new)[~new.used[new.data.count > 0]]
    used = old.used.copy()
    used[held[held >= 0]] = False
    return replace(old, used=used) if used.any() else old


def outgrows(old: Coding, x: np.ndarray) -> bool:
    """Whether these runs lie so far outside the old range that its scaling no longer serves."""
    return bool(np.abs(old.unit_cube(x) - 0.5).max() > 0.5 + _REACH)


def chains(old: Run, new: Run, devices: Devices) -> tuple[Chain, ...]:
    """Known rows keep their latent values, and the others get a joint draw given those.

    The fields on the inputs keep their ordering, with the new rows after it, so that the values
    are as likely under the new conditioning sets as they were under the old.
    """
    old = _forgetting_held_rows(old, new)
    match = matches(old, new)
    known, fresh = np.flatnonzero(match >= 0), np.flatnonzero(match < 0)
    order, points = paths.ordered(new.data.x[fresh])
    fresh, search, found = fresh[order], Joint(old, new.width, len(fresh)), []
    for c in range(new.schedule.chains):
        source = old.chains[c % len(old.chains)]
        draw, rng = source.draw, np.random.default_rng([new.schedule.seed, c, len(new.x)])
        drawn = [field.values[:0] for field in draw.fields]
        if len(fresh):
            z = [rng.normal(size=(len(points), len(f.amplitude))) for f in draw.fields]
            drawn = walk.through_fields(devices.call, old.model, old.data, draw, points, search, z)
        fields, graphs = [], []
        for k, field in enumerate(draw.fields):
            values = np.zeros((len(new.data.x), field.values.shape[1]))
            values[known], values[fresh] = field.values[match[known]], drawn[k][: len(fresh)]
            fields.append(replace(field, values=values))
            rank = np.argsort(source.graphs[k].order)[match[known]]
            rows = np.append(known[np.argsort(rank)], fresh)
            graphs.append(connect(new.data.x, rows, new.width) if new.model.on_inputs(k) else None)
        draw = restandardized(replace(draw, fields=tuple(fields)), old, new)
        steps = source.steps if new.schedule.warm else sweep.first_steps(new.model, draw)
        found.append(Chain(draw, tuple(graphs), steps, None))
    return tuple(found)


def restandardized(draw: Draw, old: Run, new: Run) -> Draw:
    """The same draw of the response, in the new run's units of ``y``."""
    ratio = old.coding.unit / new.coding.unit
    scale, nugget = draw.scale * ratio**2, draw.nugget
    if new.model.noise == "known":
        nugget = np.asarray(1 / scale[0])
    elif old.model.noise == "known":
        nugget = np.asarray(nugget * old.data.noise[old.used].mean())
    draw = replace(draw, scale=scale, nugget=nugget)
    if draw.envelope is None:
        return draw
    offset = (
        draw.envelope.offset * ratio + (old.coding.center - new.coding.center) / new.coding.unit
    )
    return replace(draw, envelope=replace(draw.envelope, offset=offset))
