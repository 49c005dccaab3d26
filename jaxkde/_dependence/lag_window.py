"""Which pairs of time blocks count towards a long-run variance, and by how much."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._base import column_sums, divide, matmul
from jaxkde._histogram import BLOCKS

_MOST_LAG_NOISE = 0.05  # the sd of a lag's correlation, however few features there are


def _lag_correlations(features: Array, same_chain: Array) -> tuple[Array, Array]:
    """The correlation of features `(block, feature)` at each lag, and the sd of its noise."""
    products, index = jnp.where(same_chain, matmul(features, features.T), 0), np.arange(BLOCKS)
    # Reshaping with one column more turns the diagonals into columns.
    skewed = jnp.pad(products.ravel(), (0, BLOCKS)).reshape(BLOCKS, BLOCKS + 1)[:, :-1]
    covariance = column_sums(skewed * (index[:, None] + index[None] < BLOCKS))
    across = matmul(features.T, features).ravel()
    scatter = divide(matmul(across, across), covariance[0] ** 2, 1.0)
    noise = jnp.minimum(jnp.sqrt(scatter / BLOCKS), _MOST_LAG_NOISE)
    return divide(covariance, covariance[0]), noise


def lag_window(features: Array, block_chain: Array) -> Array:
    """The weight of each pair of blocks, which is 0 unless they are of one chain.

    This is Geyer's rule, softened: a pair of lags counts by how far it stands above its own
    noise. Blocks are mostly far longer than the chain's memory, and lags would add only noise.
    """
    same_chain = block_chain[:, None] == block_chain[None]
    rho, noise = _lag_correlations(features, same_chain)
    # Lag 1 always counts a little, and fully at 3 sds. Later pairs count from 1.5 to 2.5 sds.
    first = jnp.clip(jnp.abs(rho[1:2]) / noise / 3, 0.3, 1)
    kept = jnp.concatenate([first, jnp.clip((rho[2::2] + rho[3::2]) / noise - 1.5, 0, 1)])
    by_lag = jnp.repeat(lax.cummin(kept), 2).at[0].set(1)
    return jnp.where(same_chain, _toeplitz(by_lag), 0)


def _toeplitz(by_lag: Array) -> Array:
    """The table of by_lag[|i - j|], made without a gather, which is slow.

    The lags are written out forwards and then backwards, over and over. Cut into rows that are one
    entry shorter than that cycle, each row is the one above it moved one place to the right.
    """
    count = len(by_lag)
    cycle = jnp.concatenate([by_lag, by_lag[:1], by_lag[:0:-1]])
    return jnp.tile(cycle, count)[: count * (2 * count - 1)].reshape(count, -1)[:, :count]
