"""Uniform numbers that need no random key, and do not depend on the order of the chains."""

import jax.numpy as jnp
import numpy as np
from jax import Array


def golden_jitter(index: Array, dtype: np.dtype) -> Array:
    """Return the golden-ratio sequence, which fills (0, 1) evenly along any run of indices."""
    bits = (index.astype(jnp.uint32) * np.uint32(2654435769)) >> 9
    return (bits.astype(dtype) + 0.5) / 2**23


def own_jitter(draws: Array) -> Array:
    """Make a uniform number for each draw `(chain, draw)`, uncorrelated with other variables'.

    Each chain's seed is a hash of the times at which it rises. MurmurHash3's constants mix it.
    """
    time = jnp.arange(draws.shape[1], dtype=jnp.uint32)[None]
    rises = draws[:, 1:] > draws[:, :-1]
    seed = (rises * time[:, 1:] ** 2).sum(axis=1, keepdims=True, dtype=jnp.uint32)
    bits = (time + seed) * np.uint32(0x85EBCA6B)
    return golden_jitter((bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35) >> 7, draws.dtype)
