"""Flags that can be read off a histogram."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkde._base import Status, column_sums, divide, has, matmul, running_sum
from jaxkde._histogram.blocks import BLOCKS
from jaxkde._histogram.histogram import Histogram

_KOLMOGOROV = 1.63  # the 1% point of sqrt(n) times the greatest gap between two cdfs
_HARMLESS_GAP = 0.01  # of the mass: smoothing may move this much, however many the draws


def chains_disagree(histogram: Histogram) -> Array:
    """A rank-based R-hat above about 1.05, for location or for scale."""
    if histogram.blocks is None:
        return jnp.array(False)
    pooled = column_sums(histogram.blocks)
    rank = running_sum(pooled) - pooled / 2 - 0.5
    scores = jnp.stack([rank, jnp.abs(rank) - (pooled * jnp.abs(rank)).sum(), jnp.ones_like(rank)])
    member = (histogram.block_chain[None] == np.arange(BLOCKS)[:, None]).astype(pooled.dtype)
    sums = matmul(member, matmul(histogram.blocks, scores.T))
    between = divide(sums[:, :2] ** 2, sums[:, 2:]).sum(axis=0)
    total = (pooled[None] * scores[:2] ** 2).sum(axis=1)
    # Many short chains differ by chance, and pooling them is the point.
    chains = (sums[:, 2] > 0).sum().astype(pooled.dtype)
    allowed = jnp.clip(chains / 80, 0.1, 0.5) + 4 * chains / histogram.size
    return (between > allowed * total + 1e-4).any()


def fits_poorly(histogram: Histogram, areas: Array, ess: Array) -> Array:
    """Whether a curve's cdf is further from the draws' than Monte Carlo error allows.

    `areas` is the curve's mass in each cell.
    """
    gap = running_sum(jnp.pad(areas, (1, 0)) - histogram.mass) + histogram.mass / 2
    excess = jnp.maximum(jnp.abs(gap).max() - _HARMLESS_GAP, 0)
    # No curve can follow a cdf with jumps, and those have flags of their own.
    jumps = has(histogram.status, Status.POINT_MASS | Status.DISCRETE)
    return (excess**2 * jnp.minimum(ess, histogram.size) > _KOLMOGOROV**2) & ~jumps
