"""The columns of U on an NVIDIA GPU, by a kernel of our own if it was built, and else by `_xla`.

cuSOLVER's batches take each small matrix through the GPU's memory several times, and the kernel
never does. Blocks have more work for each number, so they stay with cuSOLVER.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdgp.kernels import _POLYNOMIALS, _SQUARED_EXPONENTIAL, Kernel
from jaxdgp.vecchia import _library, _xla

_WIDEST = 104  # A wider set does not fit into shared memory.


def columns(
    code: Array, kernel: Kernel, x: Array, nugget: Array, index: Array
) -> Float[Array, "r w"]:
    """`_xla.columns` for the built-in kernel with this ``code``. It has no derivative."""
    if index.shape[1] > _WIDEST or not _library.has_cuda():
        return _xla.columns(kernel, x, nugget, index)
    under_the_root = jnp.where(code == _SQUARED_EXPONENTIAL, 0, 2 * code + 1)
    formula = jnp.append(jnp.asarray(_POLYNOMIALS)[code], under_the_root).astype(x.dtype)
    result = jax.ShapeDtypeStruct(index.shape, x.dtype)
    call = jax.ffi.ffi_call("jaxdgp_columns", result, vmap_method="sequential")
    return call(x, nugget, jnp.minimum(index, len(x) - 1).astype(jnp.int32), formula)
