"""The variance of a sum along chains, from its parts in blocks of time."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkde._base import column_sums, divide, matmul, outer, root

BATCHES = 32  # blocks, for a mean over all the rows of a run


def long_run_variance(parts: Array, window: Array | None = None) -> Array:
    """For each column of centred `parts`, which are `(block, column)`.

    `window` weighs each pair of blocks. Without it they are independent, as in batch means.
    """
    return column_sums(parts * (parts if window is None else matmul(window, parts)))


def neighbours_window(follows: Array, dtype: np.dtype) -> Array:
    """Bartlett's window of one lag, for blocks that each may follow the last in its chain."""
    halves = follows.astype(dtype) / 2
    return jnp.eye(len(follows) + 1, dtype=dtype) + jnp.diag(halves, 1) + jnp.diag(halves, -1)


def slow_waves(
    residuals: Array, share: Array, block_chain: Array, freedom: Array
) -> tuple[Array, Array]:
    """The blocks' residuals along each chain's slowest cosines, and their degrees of freedom.

    This is the orthonormal series estimator of a long-run variance. It is like batch means, with a
    smaller bias for as many degrees of freedom. Differences between the chains always count.
    """
    same_chain = (block_chain[:, None] == block_chain[None]) & (block_chain >= 0)[None]
    same_chain = same_chain.astype(share.dtype)
    each = same_chain[0].sum()
    time = jnp.arange(len(share), dtype=share.dtype) % each  # and also each row's frequency
    waves = same_chain * jnp.cos(outer(time, time + 0.5) * (np.pi / each))
    chains = 1 / matmul(share, matmul(same_chain, share))  # fewer, if their lengths are unequal
    kept = jnp.clip((freedom + 1) / chains, 1, each)
    weights = jnp.where(time == 0, 1, 2 * jnp.clip(kept - time, 0, 1))
    weights = divide(weights, kept - 1 / chains)  # one is lost to the pooled histogram
    return root(weights)[:, None] * matmul(waves, residuals), jnp.maximum(kept * chains - 1, 1)


def time_blocks(present: Array, independent: Array) -> list[Array]:
    """Each row's block, along the chains and across them. Independent rows are dealt out."""
    along = jnp.cumsum(present.ravel()) - 1
    across = jnp.cumsum(present.T.ravel()).reshape(present.shape[::-1]).T.ravel() - 1
    per_row = BATCHES / jnp.maximum(present.sum(), 1)
    stretches = (
        (rank * per_row).astype(jnp.int32).clip(0, BATCHES - 1) for rank in (along, across)
    )
    return [jnp.where(independent, along % BATCHES, stretch) for stretch in stretches]


def variance_of_sums(centred: Array, blocks: Array) -> Array:
    """The variance of each column's sum, for centred terms `(row, column)`.

    `blocks` holds `time_blocks` for these rows. The variance is by whichever kind gives the
    greater. Short blocks are correlated with their neighbours, which counts where it adds to the
    variance.
    """
    parts = jax.vmap(lambda block: jax.ops.segment_sum(centred, block, BATCHES), out_axes=1)(blocks)
    columns = parts.reshape(BATCHES, -1)
    window = neighbours_window(jnp.ones(BATCHES - 1), centred.dtype)
    variances = jnp.maximum(long_run_variance(columns), long_run_variance(columns, window))
    return variances.reshape(len(blocks), -1).max(axis=0) * BATCHES / (BATCHES - 1)


def mean_and_variance(values: Array, share: Array, blocks: Array) -> tuple[Array, Array]:
    """The weighted mean of each column of `(row, column)`, and the variance of that mean."""
    mean = matmul(share, values)
    return mean, variance_of_sums((values - mean[None]) * share[:, None], blocks)
