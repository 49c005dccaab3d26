"""Taking a random seed in SciPy's forms or in JAX's."""

from typing import cast

import jax
import numpy as np
from jax import Array

from jaxkde._base import Foreign


def is_key(given: object) -> bool:
    """Whether something is a JAX random key, of the new kind or the old."""
    dtype = getattr(given, "dtype", None)
    is_old = dtype == np.uint32 and np.shape(cast(Array, given)) == (2,)
    return dtype is not None and (jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) or is_old)


def key_from(seed: Foreign) -> Array:
    """A JAX key from any seed that SciPy takes. With None, NumPy's global generator gives it."""
    if is_key(seed):
        return cast(Array, seed)
    source = np.random if seed is None else seed
    source = source if hasattr(source, "bytes") else np.random.default_rng(seed)
    return jax.random.key(int.from_bytes(source.bytes(4)) >> 1)
