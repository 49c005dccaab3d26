"""Flags that can be read off a histogram."""

import jax.numpy as jnp
from jax import Array

from jaxkde._base import Status, has, running_sum
from jaxkde._histogram.histogram import Histogram

_KOLMOGOROV = 1.63  # the 1% point of sqrt(n) times the greatest gap between two cdfs
_HARMLESS_GAP = 0.01  # of the mass: smoothing may move this much, however many the draws


def fits_poorly(histogram: Histogram, areas: Array, ess: Array) -> Array:
    """Whether a curve's cdf is further from the draws' than Monte Carlo error allows.

    `areas` is the curve's mass in each cell.
    """
    gap = running_sum(jnp.pad(areas, (1, 0)) - histogram.mass) + histogram.mass / 2
    excess = jnp.maximum(jnp.abs(gap).max() - _HARMLESS_GAP, 0)
    # No curve can follow a cdf with jumps, and those have flags of their own.
    jumps = has(histogram.status, Status.POINT_MASS | Status.DISCRETE)
    return (excess**2 * jnp.minimum(ess, histogram.size) > _KOLMOGOROV**2) & ~jumps
