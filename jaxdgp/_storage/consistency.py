"""Checks that the arrays of a file fit its model and each other, before anything indexes them."""

from typing import Any

import numpy as np

from jaxdgp._common.vocabulary import KERNELS
from jaxdgp._data.basis import Basis
from jaxdgp._data.low_fidelity import LowFidelity
from jaxdgp._data.runs import Runs
from jaxdgp._fitting.blend import Blend
from jaxdgp._fitting.fit import Fit
from jaxdgp._fitting.state import FitState
from jaxdgp._model.network import Network
from jaxdgp._model.state import Draw, Model
from jaxdgp._sampler import coordinates, dense, sweep
from jaxdgp._sampler.state import Chain
from jaxdgp.vecchia import Neighbors
from jaxdgp.vecchia._blocks import Blocks
from jaxdgp.vecchia._gradient_sets import GradientGraph

Shapes = dict[str, tuple[int, ...]]


def check(fit: Fit) -> None:
    """Raises a ValueError that names the first entry which does not fit."""
    for member in fit.members:
        _member(member)
    for blend in fit.blends:
        weights, runs = np.array(blend.weights), blend.lead.runs
        if (
            len(weights) != len(blend.members)
            or weights.min() <= 0
            or not np.isclose(weights.sum(), 1)
        ):
            raise ValueError("its weights do not fit its members")
        if any(each.runs.y.shape != runs.y.shape for each in blend.members):
            raise ValueError("its members have different runs")
        _picks(blend)
    if fit.is_one_model:
        return
    runs, basis = fit.runs, fit.basis
    _runs(runs)
    each, components = (len(runs.outputs),), fit.spans[-1][-1] + 1
    if isinstance(basis, Basis):
        _attributes("basis", basis, center=each, scale=each, left_out=each, inflation=each)
        _attributes("basis", basis, functions=(components, *each))
    else:
        _attributes("basis", basis, source=each, center=each, columns=(components,))
        valid = np.isin(basis.source, range(-1, components)).all()
        if not (valid and np.isin(basis.columns, range(*each)).all()):
            raise ValueError("its components are out of range")
    for blend, rows in zip(fit.blends, fit.blends_rows(), strict=True):
        if not np.array_equal(blend.lead.runs.x, runs.x[rows]):
            raise ValueError("the runs of its members are not those of its table")


def _picks(blend: Blend) -> None:
    if (picks := blend.picks) is None:
        return
    each, outputs = (picks.weights.size,), (len(blend.lead.runs.outputs),)
    _attributes("picks", picks, members=each, draws=each, streams=each, weights=each, lenders=each)
    _attributes("picks", picks, teams=each, factors=each + outputs, noise_factors=outputs)
    _attributes("picks", picks, calibration=outputs)
    counts = dict(enumerate(len(member.pooled) for member in blend.members))
    pairs = zip(picks.members.tolist(), picks.draws.tolist(), strict=True)
    valid = all(0 <= draw < counts.get(member, 0) for member, draw in pairs)
    valid &= np.isin(picks.lenders, range(*each)).all() and np.isclose(picks.weights.sum(), 1)
    if not valid or any(np.min(own) < 0 for own in (picks.weights, *picks[-3:])):
        raise ValueError("the draws that it predicts with are out of range")


def _runs(runs: Runs) -> None:
    count, outputs = len(runs.x), len(runs.outputs)
    _attributes("runs", runs, x=(count, len(runs.inputs)), y=(count, outputs))
    if runs.noise is not None:
        _attributes("runs", runs, noise=(count,) if outputs == 1 else (count, outputs))
    if runs.gradients is not None:
        _attributes("runs", runs, gradients=(*runs.x.shape, outputs))
    inputs = (len(runs.inputs),)
    if runs.failed_x is not None:
        _attributes("runs", runs, failed_x=(len(runs.failed), *inputs))
    if (aside := runs.aside) is not None:
        for name in aside._fields[1:]:
            own = np.shape(getattr(runs, name))
            _attributes("runs.aside", aside, **{name: own and (aside.rows.size, *own[1:])})
        if (np.diff(aside.rows, prepend=-1, append=count + len(aside.x)) <= 0).any():
            raise ValueError("the runs that it has set aside are out of range")
    if len(runs.inputs.levels) != len(runs.inputs) or len(runs.places) != count:
        raise ValueError("its levels or its failed runs do not fit its table")
    runs.inputs.space.check()
    if not (runs.inputs.periods[runs.inputs.circles] > 0).all():
        raise ValueError("an input on a circle has no period")
    if runs.low_fidelity is not None:
        _low_fidelity(runs.low_fidelity, runs)
    for name, columns in (("runs.inputs", runs.inputs), ("runs.outputs", runs.outputs)):
        each = (len(columns),)
        _attributes(name, columns, low=each, high=each, pole=each, origin=each, unit=each)
    each = (outputs,)
    _attributes("runs.outputs", runs.outputs, limits=(2, *each), is_declared=each, is_log=each)


def _low_fidelity(low_fidelity: LowFidelity, runs: Runs) -> None:
    lower, each = low_fidelity.fit.runs, runs.y.shape
    _attributes("runs.cheap", low_fidelity, mean=each, var=each, error=each, error_var=each)
    _attributes(
        "runs.cheap", low_fidelity, inputs=(len(lower.inputs),), outputs=each[1:], logged=each[1:]
    )
    valid = np.isin(low_fidelity.inputs, range(len(runs.inputs))).all()
    if not (valid and np.isin(low_fidelity.outputs, range(len(lower.outputs))).all()):
        raise ValueError("the columns of its cheaper fit are out of range")


def _member(state: FitState) -> None:
    model, runs = state.model, state.runs
    rows = len(state.data.x)
    inputs, outputs = runs.inputs.width, len(runs.outputs)
    if state.network is not None:
        _network(state.network, inputs, outputs)
    if model.sizes.low_fidelity not in (0, outputs if runs.low_fidelity else 0):
        raise ValueError("its cheaper fit does not fit its model")
    features = 2 * model.sizes.low_fidelity if state.network is None else outputs + 1
    _attributes("data", state.data, points=(rows, inputs + features))
    if (slopes := state.data.gradients) is not None:
        each = rows, len(slopes.directions)
        _attributes("data.slopes", slopes, values=each, known=each, directions=(each[1], inputs))
    if (sites := state.data.sites) is not None:
        _attributes("data.sites", sites, shift=(rows,), nugget=(rows,), unseen=(rows,))
    if state.rejected is not None:
        _attributes("the fit", state, rejected=runs.x.shape)
    if (inputs, outputs) != (model.sizes.inputs, model.sizes.outputs):
        raise ValueError("its columns do not fit its model")
    if (runs.noise is not None) != (model.noise == "known"):
        raise ValueError("its noise does not fit its model")
    _runs(runs)
    _attributes("data", state.data, x=(rows, inputs), y=(rows, outputs), scatter=(rows, outputs))
    _attributes("data", state.data, sides=(inputs,), count=(rows,), noise=(rows,))
    _attributes("the fit", state, used=(rows,), inflation=(outputs,), noise_inflation=(outputs,))
    if (found := state.validation) is not None:
        each_row = len(found.rows), outputs
        _attributes(
            "validation", found, axes=each_row[:1], mean=each_row, var=each_row, noise=each_row
        )
    for numbers in (state.trial_rows, found and found.rows):
        if numbers is not None and not ((numbers >= 0) & (numbers < rows)).all():
            raise ValueError("its held-out rows are out of range")
    if not all(0 <= draw.kernel < len(KERNELS) for draw in state.pooled):
        raise ValueError("its kernel is out of range")
    for draw in state.pooled[:1]:  # The others were stacked with it.
        _draw("draws", draw, model, rows)
    if len(state.chains) not in (state.schedule.chains, None if state.schedule.has_chains else 0):
        raise ValueError("it lacks chains")
    for chain in state.chains:
        _chain(chain, model, rows)


def _attributes(name: str, value: Any, **shapes: tuple[int, ...]) -> None:
    _entries(name, {key: getattr(value, key) for key in shapes}, shapes)


def _entries(name: str, arrays: dict[str, Any], shapes: Shapes) -> None:
    if set(arrays) != set(shapes):
        raise ValueError(f"{name} has {sorted(arrays)}, not {sorted(shapes)}")
    for key, shape in shapes.items():
        if np.shape(arrays[key]) != shape:
            raise ValueError(f"{name}.{key} is of shape {np.shape(arrays[key])}, not {shape}")


def _network(network: Network, inputs: int, outputs: int) -> None:
    for member in network.members:
        rows, columns = zip(*(matrix.shape for matrix in member.matrices), strict=True)
        if (*(count - 1 for count in rows), outputs) != (inputs, *columns):
            raise ValueError("its network's matrices do not fit together")


def _block_shapes(model: Model) -> tuple[Shapes, Shapes]:
    """Those of the parts' weights, and those of their spreads."""
    blocks = model.blocks.items()
    return (
        {name: block.shape for name, block in blocks},
        {name: block.spread_shape for name, block in blocks},
    )


def _draw(name: str, draw: Draw, model: Model, rows: int) -> None:
    weights, spreads = _block_shapes(model)
    _entries(f"{name}.weights", draw.weights, weights)
    _entries(f"{name}.spreads", draw.spreads, spreads)
    _attributes(name, draw, theta=(model.lengthscales,), scale=(model.sizes.outputs,))
    _attributes(name, draw, kernel=(), nugget=(), log_likelihood=())
    if len(draw.fields) != model.fields:
        raise ValueError(f"{name} has {len(draw.fields)} fields, not {model.fields}")
    for k, field in enumerate(draw.fields):
        nodes, groups = model.nodes(k), model.theta_groups(k)
        label = f"{name}.fields.{k}"
        _attributes(label, field, values=(rows, nodes), theta=(groups,), amplitude=(nodes,))


def _chain(chain: Chain, model: Model, rows: int) -> None:
    _draw("chains.draw", chain.draw, model, rows)
    is_dense = chain.root is not None
    first_steps = dense.first_steps(1) if is_dense else sweep.first_steps(model)
    steps = {name: step.shape for name, step in first_steps.items()}
    _entries("chains.steps", chain.steps, steps)
    if len(chain.graphs) != model.fields + 1 or (chain.mass is not None) != model.hamiltonian:
        raise ValueError("its chains do not fit its model")
    *of_fields, outer = chain.graphs
    for graph in of_fields:
        _graph(graph, rows)
    if isinstance(outer, GradientGraph):
        _blocks(Blocks(outer.sets.index, max(outer.sets.g, outer.own)), rows)
        outer = outer.of_values
    if isinstance(outer, Blocks):
        _blocks(outer, rows)
    else:
        _graph(outer, rows)
    if is_dense:
        count = len(coordinates.flatten(coordinates.prior_stds(model)))
        is_square = np.shape(chain.root) == (count, count)  # pyright: ignore[reportArgumentType]
        _attributes("chains", chain, root=(count, count) if is_square else dense.root_shape(count))
    if chain.mass is None:
        return
    blocks, spreads = _block_shapes(model)
    for k in range(model.fields):
        blocks[coordinates.field_name(k)] = (rows, model.nodes(k))
        spreads[coordinates.field_name(k)] = (model.nodes(k),)
    scales = chain.mass.scales
    _attributes("chains.mass.scales", scales, theta=(model.lengthscales,), nugget=())
    _entries("chains.mass.scales.blocks", scales.blocks, blocks)
    _entries("chains.mass.scales.spreads", scales.spreads, spreads)
    _entries("chains.mass.centering", chain.mass.centering, blocks)
    _entries("chains.mass.origins", chain.mass.origins, spreads)


def _graph(graph: Neighbors, rows: int) -> None:
    width = graph.index.shape[-1]
    each = (rows,)
    _attributes("chains.graphs", graph, index=(rows, width), order=each, schedule=each, level=each)
    every = np.arange(rows)
    own, others = graph.index[:, -1], graph.index[:, :-1]
    valid = all(np.array_equal(np.sort(order), every) for order in (graph.order, graph.schedule))
    valid &= ((own == every) | (own == -1)).all()
    valid &= ((others >= -1) & (others < rows)).all()
    if valid:  # Each row must lie deeper than its neighbors. Padding reads the last entry.
        depth = np.append(graph.level[np.argsort(graph.schedule)], 0)
        valid = (np.diff(graph.level) >= 0).all() and (depth[others] < depth[:-1, None]).all()
    if not valid:
        raise ValueError("its neighbor indices are out of range or out of order")


def _blocks(graph: Blocks, rows: int) -> None:
    index = graph.index
    if index.ndim != 2 or index.shape[1] < graph.b or not ((index >= -1) & (index < rows)).all():
        raise ValueError("its blocks of rows are out of range")
