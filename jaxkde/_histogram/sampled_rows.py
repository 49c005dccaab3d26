"""Which rows of a run to read, for a sample that stands for all of them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._base import divide

_GOLDEN = (5**0.5 - 1) / 2


def sample_rows(
    lengths: Array, weights: Array | None, size: int, dtype: np.dtype, least: int = 4
) -> Array:
    """Choose about `size` rows in all, each standing for an equal share of its chain's weight.

    The result has shape `(chain, row)`, with at least `least` rows for each chain.

    Every chain is read at the same relative times, so the chains' order has no say. The times are
    jittered, since an even stride would see only one phase of a periodic chain. A chain that is too
    short gives each of its rows once, and then rows past its end.
    """
    steps = np.arange(max(size // len(lengths), least), dtype=np.int32)
    times = ((steps + steps * _GOLDEN % 1) / steps.size).astype(dtype)
    if weights is not None:
        mass = jnp.cumsum(lax.stop_gradient(weights), axis=1)
        shares = divide(mass, mass[:, -1:])
        return jax.vmap(lambda row: row.searchsorted(times, side="right"))(shares).astype(jnp.int32)
    lengths = lengths[:, None]
    spread = jnp.minimum((times[None] * lengths.astype(dtype)).astype(jnp.int32), lengths - 1)
    return jnp.where(lengths > len(times), spread, steps[None])


def evenly_spread_rows(count: int, most: int) -> np.ndarray:
    """Choose at most `most` of `count` rows, spread evenly.

    They are jittered, since an even stride would see only one phase of a periodic chain.
    """
    if count <= most:
        return np.arange(count, dtype=np.int32)
    return ((np.arange(most) + np.arange(most) * 0.618034 % 1) * count / most).astype(np.int32)
