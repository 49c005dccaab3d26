"""Groups of draws with wide gaps between them, found from a sample's quantiles."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._base import IQR_PER_SD, ahead, take

# The number of evenly spaced quantiles, here called knots, that a grid is laid out from.
KNOTS = 129
MAX_CORES = 6
KNOT_INDEX = np.arange(KNOTS, dtype=np.int32)
NORMAL_PEAK = 0.4  # the height of a standard normal density
_GAP_OVER_SHARPNESS = 10  # A gap between clusters is this many times the finest scale in the draws.
_GAP_OVER_NEIGHBOUR = 3  # It is also this many times the interval on one side of it.
# Beside a very narrow mode, an interval inside a broad mode could pass both tests by chance. So a
# gap must also be 12 times the shortest interval within 8 knots, which chance does not reach.
_GAP_OVER_NEARBY, _NEARBY = 12, 8
_PEAK_SHARE = 6  # a peak is the shortest stretch that holds one in this many of a cluster's draws


class Clusters(NamedTuple):
    """The place and the scales of each cluster of draws.

    Each field has `MAX_CORES` entries. The unused ones come last, and repeat the last knot.
    """

    used: Array
    first: Array  # `first` and `last` are the range, less a little at the two outer ends
    last: Array
    peak: Array
    sharpness: Array  # the sd of a normal density with the same height as the peak
    spread: Array  # IQR / 1.349


def _shortest_nearby(widths: Array) -> Array:
    """For each interval, the shortest one nearby that no wider one cuts it off from."""
    padded, shortest = jnp.pad(widths, _NEARBY, constant_values=np.inf), widths
    for side in (-1, 1):
        joined = jnp.ones(len(widths), bool)
        for start in _NEARBY + side * np.arange(1, _NEARBY + 1):
            other = padded[start : start + len(widths)]
            joined &= other <= widths
            shortest = jnp.where(joined, jnp.minimum(shortest, other), shortest)
    return shortest


def _edges(knots: Array, finest: Array) -> Array:
    """Split the knots at the widest gaps.

    Returns the index of each cluster's first knot, and then the number of knots.
    """
    widths = knots[1:] - knots[:-1]
    padded = jnp.pad(widths, 1, constant_values=np.inf)
    before, after = padded[:-2], padded[2:]
    is_gap = (
        (widths > _GAP_OVER_SHARPNESS * finest)
        & (widths > _GAP_OVER_NEIGHBOUR * jnp.minimum(before, after))
        & (widths > _GAP_OVER_NEARBY * _shortest_nearby(widths))
        & (widths > before)
        & (widths >= after)
    )
    widest, where = lax.top_k(jnp.where(is_gap, widths, 0), MAX_CORES - 1)
    inner = lax.sort(jnp.where(widest > 0, where + 1, KNOTS), is_stable=False)
    return jnp.concatenate([KNOT_INDEX[:1], inner, KNOT_INDEX[-1:] + 1]).astype(jnp.int32)


def _describe(knots: Array, begin: Array, stop: Array) -> Clusters:
    """Measure the cluster that runs from knot `begin` to just before knot `stop`."""
    span = jnp.maximum(stop - begin - 1, 0)
    picks = jnp.stack([begin, begin + span // 4, begin + span - span // 4, begin + span])
    first, lower, upper, last = take(knots, jnp.clip(picks, 1, KNOTS - 2))
    window = jnp.maximum(span // _PEAK_SHARE, 1)
    inside = (begin <= KNOT_INDEX) & (begin + span - window >= KNOT_INDEX)
    widths = jnp.where(inside, ahead(knots, window) - knots, np.inf)
    densest = widths.argmin()
    shortest = take(widths, densest)
    measured = (span > 0) & (shortest > 0)
    windows = (span / window).astype(knots.dtype)
    return Clusters(
        used=stop > begin,
        first=first,
        last=last,
        peak=jnp.where(measured, take(knots, densest) + shortest / 2, (first + last) / 2),
        sharpness=jnp.where(measured, NORMAL_PEAK * shortest * windows, 0),
        spread=jnp.where(measured, (upper - lower) / IQR_PER_SD, (last - first) / 4),
    )


def find_clusters(knots: Array, finest: Array, step: Array, fallback: Array) -> Clusters:
    """Split the draws into clusters at wide gaps, given their `KNOTS` quantiles.

    No cluster is taken to be sharper than `finest`, or than the `step` of discrete draws.
    `fallback` is the spread to use if every cluster is a single point.
    """
    finest = jnp.maximum(finest, step)
    edges = _edges(knots, finest)
    found = jax.vmap(_describe, (None, 0, 0))(knots, edges[:-1], edges[1:])
    # Ties can shrink the quartiles, or a whole cluster, to a point.
    widest = found.spread.max()
    spread = jnp.where(found.spread > 0, found.spread, jnp.where(widest > 0, widest, fallback))
    spread = jnp.maximum(spread, jnp.maximum(step, finest / 2))
    sharpness = jnp.maximum(jnp.where(found.sharpness > 0, found.sharpness, spread), finest)
    return found._replace(sharpness=sharpness, spread=spread)
