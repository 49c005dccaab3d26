"""Checks of a fitted curve against the histogram of its draws, for the flag `POOR_FIT`."""

import jax.numpy as jnp
from jax import Array

from jaxkde._base import Status, has, root, running_sum
from jaxkde._histogram.histogram import Histogram

_KOLMOGOROV = 1.63  # the 1% point of sqrt(n) times the greatest gap between two cdfs
_HARMLESS_GAP = 0.01  # Smoothing may move this share of the mass, however many the draws.
_SPANS = 3, 8, 24  # the lengths, in cells, over which a curve's mass is compared with the draws'
# A span's mass must be wrong by this many standard errors, and by this factor. The test is strict
# because some 3,000 spans are tried, and a sticky chain's counts are far from normal.
_SURE, _WRONG_BY = 7, 3


def fits_poorly(histogram: Histogram, areas: Array, ess: Array) -> Array:
    """Whether a curve's cdf is further from the draws' than Monte Carlo error allows.

    `areas` is the curve's mass in each cell.
    """
    gap = running_sum(jnp.pad(areas, (1, 0)) - histogram.mass) + histogram.mass / 2
    harmless = _HARMLESS_GAP + jnp.where(histogram.step > 0, histogram.mass.max(), 0)
    excess = jnp.maximum(jnp.abs(gap).max() - harmless, 0)
    # No curve can follow a cdf with jumps, and those have flags of their own.
    jumps = has(histogram.status, Status.POINT_MASS | Status.DISCRETE)
    return (excess**2 * jnp.minimum(ess, histogram.size) > _KOLMOGOROV**2) & ~jumps


def misses_detail(histogram: Histogram, areas: Array, ess: Array) -> Array:
    """Whether a curve has filled a gap or erased a peak, which its cdf would hardly show."""
    through = running_sum(jnp.stack([areas, (histogram.mass[:-1] + histogram.mass[1:]) / 2]))
    fitted, drawn = jnp.concatenate([through[:, k:] - through[:, :-k] for k in _SPANS], axis=1)
    least, most = jnp.minimum(fitted, drawn), jnp.maximum(fitted, drawn)
    # The square root of a count has an sd of a half.
    sure = 4 * jnp.minimum(ess, histogram.size) * (root(most) - root(least)) ** 2 > _SURE**2
    jumps = has(histogram.status, Status.POINT_MASS | Status.DISCRETE) | (histogram.step > 0)
    return (sure & (most > _WRONG_BY * least) & (most > _HARMLESS_GAP / 2)).any() & ~jumps
