"""Groups of draws with wide gaps between them, found from a sample's quantiles."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._base import IQR_PER_SD, ahead, take

# The number of evenly spaced quantiles that a grid is laid out from.
QUANTILES = 129
MAX_CORES = 6
QUANTILE_INDEX = np.arange(QUANTILES, dtype=np.int32)
NORMAL_PEAK = 0.4  # the height of a standard normal density
_GAP_OVER_SHARPNESS = 10  # A gap between clusters is this many times the finest scale in the draws.
_GAP_OVER_NEIGHBOUR = 3  # It is also this many times the interval on one side of it.
# Beside a very narrow mode, an interval inside a broad mode could pass both tests by chance. So a
# gap must also be 12 times the shortest interval within 8 quantiles, which chance does not reach.
_GAP_OVER_NEARBY, _NEARBY = 12, 8
_PEAK_SHARE = 6  # a peak is the shortest stretch that holds one in this many of a cluster's draws


class Clusters(NamedTuple):
    """The place and the scales of each cluster of draws.

    Each field has `MAX_CORES` entries. The unused ones come last, and repeat the last quantile.
    """

    used: Array
    first: Array  # `first` and `last` are the range, less a little at the two outer ends
    last: Array
    peak: Array
    sharpness: Array  # the sd of a normal density with the same height as the peak
    spread: Array  # IQR / 1.349


def _shortest_nearby(widths: Array) -> Array:
    """For each interval, the shortest one nearby that no wider one cuts it off from."""
    away = np.outer([-1, 1], np.arange(_NEARBY + 1))
    places = np.add.outer(away, _NEARBY + np.arange(len(widths))).astype(np.int32)
    others = take(
        jnp.pad(widths, _NEARBY, constant_values=np.inf), places
    )  # (side, step, interval)
    joined = lax.cummax(others, axis=1) <= widths[None, None]
    return jnp.where(joined, others, np.inf).min(axis=(0, 1))


def _splits(quantiles: Array, finest: Array) -> Array:
    """Split the quantiles at the widest gaps.

    Returns the index of each cluster's first quantile, and then the number of quantiles.
    """
    widths = quantiles[1:] - quantiles[:-1]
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
    inner = lax.sort(jnp.where(widest > 0, where + 1, QUANTILES), is_stable=False)
    return jnp.concatenate([QUANTILE_INDEX[:1], inner, QUANTILE_INDEX[-1:] + 1]).astype(jnp.int32)


def _describe(quantiles: Array, begin: Array, stop: Array) -> Clusters:
    """Measure the cluster that runs from quantile `begin` to just before quantile `stop`."""
    span = jnp.maximum(stop - begin - 1, 0)
    picks = jnp.stack([begin, begin + span // 4, begin + span - span // 4, begin + span])
    first, lower, upper, last = take(quantiles, jnp.clip(picks, 1, QUANTILES - 2))
    window = jnp.maximum(span // _PEAK_SHARE, 1)
    inside = (begin <= QUANTILE_INDEX) & (begin + span - window >= QUANTILE_INDEX)
    widths = jnp.where(inside, ahead(quantiles, window) - quantiles, np.inf)
    densest = widths.argmin()
    shortest = take(widths, densest)
    measured = (span > 0) & (shortest > 0)
    windows = (span / window).astype(quantiles.dtype)
    return Clusters(
        used=stop > begin,
        first=first,
        last=last,
        peak=jnp.where(measured, take(quantiles, densest) + shortest / 2, (first + last) / 2),
        sharpness=jnp.where(measured, NORMAL_PEAK * shortest * windows, 0),
        spread=jnp.where(measured, (upper - lower) / IQR_PER_SD, (last - first) / 4),
    )


def find_clusters(quantiles: Array, finest: Array, step: Array, fallback: Array) -> Clusters:
    """Split the draws into clusters at wide gaps, given their evenly spaced quantiles.

    No cluster is taken to be sharper than `finest`, or than the `step` of discrete draws.
    `fallback` is the spread to use if every cluster is a single point.
    """
    finest = jnp.maximum(finest, step)
    splits = _splits(quantiles, finest)
    found = jax.vmap(_describe, (None, 0, 0))(quantiles, splits[:-1], splits[1:])
    # Ties can shrink the quartiles, or a whole cluster, to a point.
    widest = found.spread.max()
    spread = jnp.where(found.spread > 0, found.spread, jnp.where(widest > 0, widest, fallback))
    spread = jnp.maximum(spread, jnp.maximum(step, finest / 2))
    sharpness = jnp.maximum(jnp.where(found.sharpness > 0, found.sharpness, spread), finest)
    return found._replace(sharpness=sharpness, spread=spread)
