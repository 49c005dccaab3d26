"""The variance of a sum along chains, from its parts in blocks of time."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkde._base import column_sums, divide, matmul, outer, root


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
