"""The derivatives of the runs, as observations of the outer GP of a model with no fields.

The GP is seen at a point that the parts have moved, with a value that they have transformed. Both
are functions of the run. So by the chain rule, a derivative of the response along an input is one
of the GP along a tangent.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxdgp._data.pooling import Data
from jaxdgp._model import layers, outer
from jaxdgp._model.state import Draw, Model
from jaxdgp.kernels import _Selected
from jaxdgp.vecchia import _derivatives
from jaxdgp.vecchia._derivatives import Observed
from jaxdgp.vecchia._gradient_sets import GradientGraph

# The noise of an input's derivatives is a share of their mean square, or of this if that is less.
_LEAST_SQUARE = 1e-6


def kernel_of(draw: Draw) -> _Selected:
    """For points that are in lengthscales."""
    return _Selected(1.0, draw.kernel)


def observed(model: Model, data: Data, draw: Draw) -> Observed:
    """All the training rows."""
    slopes = data.gradients
    assert slopes is not None

    def seen(x: Array, y: Array) -> tuple[Array, Array]:
        points = model.outer_kernel(draw).rescale(layers.through_parts(model, data, draw, x))
        offset, size = outer.link(model, data, draw, x)
        return points, ((outer.transformed(model, data, draw, y)[0] - offset) / size)[:, 0]

    def along(direction: Array, of_y: Array) -> tuple[Array, Array]:
        changes = jnp.broadcast_to(direction, data.x.shape), of_y[:, None]
        return jax.jvp(seen, (data.x, data.y), changes)[1]

    points, values = seen(data.x, data.y)
    tangents, of_values = jax.vmap(along, (0, 1), 1)(slopes.directions, slopes.values)

    squares = jnp.sum(slopes.values**2, axis=0) / jnp.maximum(slopes.known.sum(axis=0), 1)
    shares = sum(part.gradient_nuggets(draw.weights) for part in model.parts)
    each_input = (slopes.directions @ shares) * jnp.maximum(squares, _LEAST_SQUARE)
    return Observed(
        points=points,
        values=values,
        nuggets=outer.outer_gp(model, data, draw).nuggets,
        real=data.real,
        tangents=tangents,
        slopes=of_values,
        gradient_nuggets=each_input[None] / outer.link(model, data, draw, data.points).size ** 2,
        known=slopes.known,
    )


def sums(model: Model, data: Data, draw: Draw, graph: GradientGraph) -> tuple[Array, Array, Array]:
    """The number of derivatives in the likelihood, their ``Σ log U_ii`` and their ``‖Uᵀy‖²``."""
    rows, g = observed(model, data, draw), graph.sets.g
    _, log_slope = outer.transformed(model, data, draw, data.y)
    log_jacobian = (log_slope - jnp.log(outer.link(model, data, draw, data.points).size))[:, 0]

    def block(index: Array) -> Array:
        own = rows.of_set(index, g)
        k = _derivatives.covariance(kernel_of(draw), own, model.least_nugget)
        counts = own.known[-graph.own :].sum(axis=1)
        totals = jnp.asarray(_derivatives.sums(k, own.observations, own.known[-graph.own :].size))
        jacobian = counts @ log_jacobian[index[g - graph.own : g]]
        return jnp.stack([counts.sum(), totals[0] + jacobian, totals[1]])

    index = graph.sets.index
    totals = block(index[0]) if len(index) == 1 else lax.map(block, index).sum(axis=0)
    return lax.stop_gradient(totals[0]), totals[1], totals[2]
