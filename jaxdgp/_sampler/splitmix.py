"""JAX keys whose bits come from SplitMix64 (Steele, Lea and Flood, 2014). It needs 64-bit types.

On a CPU, each use of JAX's own generator becomes a loop, and a sweep has dozens of uses. This one
is a few multiplications, which fuse with what follows and take no time to compile.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.random import define_prng_impl
from jaxtyping import Array, PRNGKeyArray

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_ROUNDS = (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)
_BITS, _SPLIT, _FOLD = map(np.uint64, range(3))  # Each use of a key has a sequence of its own.


def key(words: Any) -> PRNGKeyArray:
    """From two random 32-bit words."""
    return jax.random.wrap_key_data(words, impl=_IMPLEMENTATION)


def _mixed(z: Array) -> Array:
    for shift, factor in _ROUNDS:
        z = (z ^ (z >> np.uint64(shift))) * np.uint64(factor)
    return z


@jax.jit
def _sequence(words: Array, use: Any, places: Array) -> Array:
    seed = _mixed(lax.bitcast_convert_type(words, jnp.uint64) ^ use)
    return _mixed(seed + _GOLDEN * (places.astype(jnp.uint64) + np.uint64(1)))


def _places(shape: tuple[int, ...]) -> Array:
    return jnp.arange(math.prod(shape)).reshape(shape)


def _words(bits: Array) -> Array:
    return lax.bitcast_convert_type(bits, jnp.uint32)


def _random_bits(words: Array, width: int, shape: tuple[int, ...]) -> Array:
    return _sequence(words, _BITS, _places(shape)).astype(f"uint{width}")


_IMPLEMENTATION = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: _words(seed.astype(jnp.uint64)),
    split=lambda words, shape: _words(_sequence(words, _SPLIT, _places(shape))),
    random_bits=_random_bits,
    fold_in=lambda words, data: _words(_sequence(words, _FOLD, data)),
    name="splitmix64",
    tag="mix",
)
