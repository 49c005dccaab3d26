"""A run's rows as one flat series: their weights, their time blocks, and a sample of them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._base import Numbers, scattered, stage

TIME_BLOCKS = 32
SAMPLED_ROWS = 4096
FOLDS = 3


class Rows(NamedTuple):
    weights: Array  # (row,): 0 on padding
    block: Array  # (row,)
    fold: Array  # (row,): which of `FOLDS` stretches of its chain it lies in
    follows: Array  # (block - 1,): whether the next block continues the same chain
    sampled: Array  # (SAMPLED_ROWS,): rows that stand for equal shares of the weight
    repeats: Array  # as in `Chains`
    independent: Array


@stage()
def flat_rows(weights: Numbers, lengths: Numbers, repeats: Numbers, independent: Numbers) -> Rows:
    """From weights `(chain, draw)`, which may be anything past a chain's length."""
    chains, dtype = len(weights), weights.dtype
    each = max(TIME_BLOCKS // chains, 1)
    chain, time = (lax.broadcasted_iota(jnp.int32, weights.shape, axis) for axis in (0, 1))
    length = jnp.asarray(lengths)[:, None]
    flat = jnp.where(time < length, weights, 0).ravel()
    progress = time.astype(dtype) / length.astype(dtype)
    stretch = jnp.minimum((progress * each).astype(jnp.int32), each - 1)
    through = jnp.cumsum(flat)
    shares = ((np.arange(SAMPLED_ROWS) + 0.5) / SAMPLED_ROWS).astype(dtype)
    # Independent rows may be in order of likelihood, which must not decide their fold.
    shuffled = scattered(time + chain * weights.shape[1], dtype)
    fold = (jnp.where(independent, shuffled, progress) * FOLDS).astype(jnp.int32)
    return Rows(
        weights=flat,
        block=((chain * each + stretch) % TIME_BLOCKS).ravel(),
        fold=jnp.minimum(fold, FOLDS - 1).ravel(),
        follows=jnp.asarray(np.arange(1, TIME_BLOCKS) % each > 0),
        sampled=jnp.searchsorted(through, shares * through[-1]),
        repeats=jnp.asarray(repeats, dtype),
        independent=jnp.asarray(independent),
    )
