"""MCMC steps ``(key, state, ...) -> (state, info)``, and a chain of them.

They know log densities only, and work under ``jit`` and ``vmap``. A log density returns a
number, or a pair of a number and anything else worth keeping, which becomes ``state.aux``.
"""

from jaxdgp.mcmc._chain import Info, State, chain, init
from jaxdgp.mcmc._elliptical_slice import elliptical_slice
from jaxdgp.mcmc._hamiltonian import hamiltonian
from jaxdgp.mcmc._metropolis import metropolis

__all__ = ["Info", "State", "chain", "elliptical_slice", "hamiltonian", "init", "metropolis"]
