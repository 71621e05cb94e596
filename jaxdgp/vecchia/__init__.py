"""The Vecchia approximation as JAX functions, for people who build their own models.

All but `find_neighbors` work under ``jit``, ``vmap`` and ``grad``, follow the dtype they are
given, and take and return rows in the caller's order.
"""

from jaxdgp.vecchia._api import conditional, factor, joint_conditional, log_prob
from jaxdgp.vecchia._factor import Factor
from jaxdgp.vecchia._neighbors import Neighbors, find_neighbors

__all__ = [
    "Factor",
    "Neighbors",
    "conditional",
    "factor",
    "find_neighbors",
    "joint_conditional",
    "log_prob",
]
