"""Elliptical slice sampling as a NumPyro kernel, for the `VecchiaGP` sites of any model."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array
from numpyro import handlers
from numpyro.infer.gibbs import latent_sample_sites, prototype_trace
from numpyro.infer.mcmc import MCMCKernel
from numpyro.infer.util import compute_log_probs
from numpyro.util import is_prng_key

from jaxdgp import mcmc
from jaxdgp.distributions import VecchiaGP

__all__ = ["EllipticalSlice", "vecchia_sites"]


class _State(NamedTuple):
    z: dict[str, Array]
    evaluations: Array
    rng_key: Array


def vecchia_sites(trace: Any) -> Sequence[str]:
    """The names of a trace's latent `VecchiaGP` sites. It selects a block for ``Gibbs``."""
    return [name for name in latent_sample_sites(trace) if _unwrap(trace[name]["fn"])[0]]


def _unwrap(fn: Any) -> tuple[VecchiaGP | None, list]:
    """The GP under a site's plates, events and masks, and where each mask keeps its density."""
    masks = []
    while isinstance(fn, dist.ExpandedDistribution | dist.Independent | dist.MaskedDistribution):
        if isinstance(fn, dist.MaskedDistribution):
            masks.append(jnp.reshape(fn._mask, jnp.shape(fn._mask) + (1,) * fn.event_dim))
        fn = fn.base_dist
    return fn if isinstance(fn, VecchiaGP) else None, masks


def _ellipse(key: Array, fn: Any, value: Array) -> tuple[Array, Array]:
    """The prior's mean, and a fresh draw less that mean, for every copy that a site holds."""
    gp, masks = _unwrap(fn)
    assert gp is not None
    z, offset = jax.random.normal(key, (2, *value.shape), value.dtype)
    held = jnp.broadcast_to(gp._used, value.shape)
    for mask in masks:
        held &= jnp.broadcast_to(mask, value.shape)
    # An entry that is masked or left out has a flat prior. Given a center that is drawn from a
    # normal around the entry, its prior is the same normal around that center.
    spread = jnp.broadcast_to(jnp.sqrt(gp.scale)[..., None], value.shape)
    mean = jnp.where(held, jnp.broadcast_to(gp.mean, value.shape), value + spread * offset)
    return mean, jnp.where(held, gp._deviation(z), spread * z)


class EllipticalSlice(MCMCKernel):
    """Updates each latent `VecchiaGP` site in turn. It needs no gradient and no tuning.

    If the model has other latent sites, give those to another kernel::

        Gibbs([(EllipticalSlice(model), vecchia_sites), (NUTS(model), None)])

    ``Gibbs`` takes one chain at a time, so for it vectorized chains are ``chain_method=jax.vmap``.
    """

    def __init__(self, model: Callable) -> None:
        self._model = model

    @property
    def model(self) -> Callable:
        return self._model

    @property
    def sample_field(self) -> str:
        return "z"

    def init(
        self, rng_key: Array, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> _State:
        def one(key: Array, given: Any) -> _State:
            key, trace_key = jax.random.split(key)
            trace = prototype_trace(self._model, trace_key, model_args, model_kwargs)
            names = vecchia_sites(trace)
            others = sorted(set(latent_sample_sites(trace)) - set(names))
            if others or not names:
                raise ValueError(
                    f"EllipticalSlice samples VecchiaGP sites, and was given {others or 'none'}. "
                    "Use Gibbs([(EllipticalSlice(model), vecchia_sites), (NUTS(model), None)])."
                )
            z = {}
            for name in names:
                drawn = trace[name]["value"]
                start = jnp.asarray((given or {}).get(name, drawn), drawn.dtype)
                z[name] = jnp.broadcast_to(start, drawn.shape)
            return _State(z, jnp.asarray(0), key)

        return (one if is_prng_key(rng_key) else jax.vmap(one))(rng_key, init_params)

    def sample(self, state: _State, model_args: Any, model_kwargs: Any) -> _State:
        def one(state: _State) -> _State:
            key, *keys = jax.random.split(state.rng_key, 1 + len(state.z))
            z, evaluations = dict(state.z), jnp.asarray(0)
            for site_key, name in zip(keys, state.z, strict=True):
                z[name], info = self._step(site_key, name, z, model_args, model_kwargs or {})
                evaluations += info.evaluations
            return _State(z, evaluations, key)

        return (one if is_prng_key(state.rng_key) else jax.vmap(one))(state)

    def _step(self, key: Array, name: str, z: dict, args: Any, kwargs: Any) -> tuple:
        site = self._trace(z, args, kwargs)[name]

        def log_likelihood(value: Array) -> Array:
            terms = compute_log_probs(self._model, args, kwargs, z | {name: value})[0]
            if site["scale"] is None:
                del terms[name]
            else:  # A scaled prior is the prior times what is left of it.
                terms[name] -= site["fn"].log_prob(value).sum()
            return jnp.asarray(sum(terms.values()), value.dtype)

        draw_key, key = jax.random.split(key)
        mean, deviation = _ellipse(draw_key, site["fn"], z[name])
        state = mcmc.init(z[name], log_likelihood)
        state, info = mcmc.elliptical_slice(key, state, log_likelihood, deviation, mean)
        return state.position, info

    def _trace(self, z: dict, args: Any, kwargs: Any) -> Any:
        return handlers.trace(handlers.substitute(self._model, z)).get_trace(*args, **kwargs)

    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Callable:
        def with_deterministic(z: dict) -> dict:
            sites = self._trace(z, model_args, model_kwargs or {}).items()
            return z | {
                name: site["value"] for name, site in sites if site["type"] == "deterministic"
            }

        return with_deterministic

    def get_constrain_fn(self, model_args: Any, model_kwargs: Any) -> Callable:
        return lambda z: z

    def get_diagnostics_str(self, state: Any) -> Any:
        return f"{state.evaluations} evaluations"

    def refresh(self, state: Any, model_args: Any, model_kwargs: Any) -> Any:
        return state  # It holds nothing that depends on the other sites.

    def wrap_model(self, wrapper: Callable) -> "EllipticalSlice":
        wrapped = copy.copy(self)
        wrapped._model = wrapper(self._model)
        return wrapped
