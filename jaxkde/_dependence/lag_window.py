"""Which pairs of time blocks count towards a long-run variance, and by how much."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._base import column_sums, divide, matmul, smoothstep, take
from jaxkde._histogram import BLOCKS

_MOST_LAG_NOISE = 0.05  # the sd of a lag's correlation, however few features there are


# Bands of the lowest frequencies, by their upper ends, in half turns over all the blocks.
_BANDS = np.geomspace(3, BLOCKS, 24)
# Twice the log likelihood ratio at which a band's low variance starts to count, and counts fully.
_LEAST_DEVIANCE, _SURE_DEVIANCE = 12, 20
_LEAST_DROP = 2  # and the band's variance must be this many times below Geyer's


def _lag_correlations(features: Array, same_chain: Array) -> tuple[Array, Array]:
    """The correlation of features `(block, feature)` at each lag; and how many of them differ."""
    products, index = jnp.where(same_chain, matmul(features, features.T), 0), np.arange(BLOCKS)
    # Reshaping with one column more turns the diagonals into columns.
    skewed = jnp.pad(products.ravel(), (0, BLOCKS)).reshape(BLOCKS, BLOCKS + 1)[:, :-1]
    covariance = column_sums(skewed * (index[:, None] + index[None] < BLOCKS))
    across = matmul(features.T, features).ravel()
    distinct = divide(covariance[0] ** 2, matmul(across, across), 1.0)
    return divide(covariance, covariance[0]), distinct


def _geyer_weights(rho: Array, distinct_features: Array) -> Array:
    """Each lag's weight by Geyer's rule, softened: a pair counts by how far it is above its noise.

    Blocks are mostly far longer than the chain's memory, and further lags would add only noise.
    """
    noise = jnp.minimum(lax.rsqrt(distinct_features * BLOCKS), _MOST_LAG_NOISE)
    # Lag 1 always counts a little, and fully at 3 sds. Later pairs count from 1.5 to 2.5 sds.
    first = jnp.clip(jnp.abs(rho[1:2]) / noise / 3, 0.3, 1)
    kept = jnp.concatenate([first, jnp.clip((rho[2::2] + rho[3::2]) / noise - 1.5, 0, 1)])
    return jnp.repeat(lax.cummin(kept), 2).at[0].set(1)


def _past_any_cycle(by_lag: Array, rho: Array, distinct_features: Array) -> tuple[Array, Array]:
    """The lags' weights, changed to look past a season if there is one; and how sure that is.

    Geyer's rule is for a Markov chain, whose spectrum falls from frequency 0. A season is a peak
    further up. It cancels over each cycle, but the rule stops at the first negative lag, and takes
    it for slow mixing. So if a band of the lowest frequencies clearly holds less variance than both
    a wider band and Geyer's sum, that band's mean is the long-run variance. Its lag weights are a
    sinc function (Daniell's window).
    """
    lags, bands = np.arange(BLOCKS), _BANDS.astype(rho.dtype)
    daniell = np.sinc(np.outer(_BANDS, lags) / BLOCKS).astype(rho.dtype)
    both_ways = rho * np.where(lags == 0, 1, 2).astype(rho.dtype)
    in_band = matmul(daniell / (1 - 1 / bands[:, None]), both_ways)  # centring takes one away
    in_wider = jnp.where(np.tri(len(bands), dtype=bool).T, in_band[None], 0).max(axis=1)
    expected = jnp.minimum(matmul(by_lag, both_ways), in_wider)

    ratio = jnp.clip(divide(in_band, expected, 1.0), 1e-3, 1)
    deviance = distinct_features * (bands - 1) * (ratio - 1 - jnp.log(ratio))
    deviance = jnp.where(ratio * _LEAST_DROP < 1, deviance, 0)
    sure = smoothstep((deviance.max() - _LEAST_DEVIANCE) / (_SURE_DEVIANCE - _LEAST_DEVIANCE))
    return by_lag + sure * (take(jnp.asarray(daniell), deviance.argmax()) - by_lag), sure


def lag_window(features: Array, block_chain: Array) -> tuple[Array, Array]:
    """Weigh each pair of blocks for a long-run variance. Blocks of different chains get 0.

    Also returns how sure it is, from 0 to 1, that the run has a cycle.
    """
    same_chain = block_chain[:, None] == block_chain[None]
    rho, distinct_features = _lag_correlations(features, same_chain)
    by_lag, cyclic = _past_any_cycle(_geyer_weights(rho, distinct_features), rho, distinct_features)
    return jnp.where(same_chain, _toeplitz(by_lag), 0), cyclic


def _toeplitz(by_lag: Array) -> Array:
    """The table of by_lag[|i - j|], made without a gather, which is slow.

    The lags are written out forwards and then backwards, over and over. Cut into rows that are one
    entry shorter than that cycle, each row is the one above it moved one place to the right.
    """
    count = len(by_lag)
    cycle = jnp.concatenate([by_lag, by_lag[:1], by_lag[:0:-1]])
    return jnp.tile(cycle, count)[: count * (2 * count - 1)].reshape(count, -1)[:, :count]
