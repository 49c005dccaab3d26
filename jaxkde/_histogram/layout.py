"""Laying a `Grid` over clusters of draws: its ends, its cores, and each one's share of cells."""

from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkde._base import IQR_PER_SD, computed_once, divide, sums
from jaxkde._histogram.clusters import QUANTILES, Clusters, find_clusters
from jaxkde._histogram.grid import CELLS, MAX_RATIO, Grid

# The kind of kernel that a grid must serve, which decides where its cells must be even. Under
# "local", each cluster has cells of its own width. Under "shared", all clusters have one width of
# cell. Under "global", the even cells also allow for pilot kernels that span the gaps.
Reach = Literal["local", "shared", "global"]

# The grid passes the draws by this many of a cluster's spreads, at 1,000 draws. That margin shrinks
# with the kernel, as n^(-1/5).
_MARGIN = 3
_MOST_MARGIN = 4.5
_MARGIN_STEPS = 4  # the least margin around discrete draws, in steps
# How far a core may extend from its peak, beyond the margin, in units of `Clusters.sharpness`.
_CORE_RADIUS = 14
# Tails and gaps get about this many cells for each one in a core, and more as they hold more draws.
_TAIL_SHARE, _TAIL_SHARE_PER_MASS = 0.4, 6
# A tail's cells double in width over this share of a core's length: typically, and at most.
_TYPICAL_SOFTNESS, _MOST_SOFTNESS = 0.05, 0.5


class _Cores(NamedTuple):
    """The stretches on which cells are even, inside the grid's two ends."""

    used: Array
    start: Array
    end: Array
    low: Array
    high: Array

    def following(self, values: Array) -> Array:
        """Give each core the value of the next one, and the last core the grid's upper end."""
        return jnp.append(values[1:], self.high)

    def territories(self, borders: Array) -> tuple[Array, Array]:
        """Where each core's part of the grid begins and ends, given its upper border."""
        upper = jnp.where(jnp.append(self.used[1:], False), borders, self.high)
        return jnp.append(self.low, upper[:-1]), upper


def _for_reach(found: Clusters, quantiles: Array, reach: Reach) -> Clusters:
    """Widen the clusters' scales to those that this kind of kernel can resolve."""
    if reach == "global":
        overall = (quantiles[3 * QUANTILES // 4] - quantiles[QUANTILES // 4]) / IQR_PER_SD
        found = found._replace(spread=jnp.maximum(found.spread, overall))
    if reach != "local":
        found = found._replace(sharpness=jnp.maximum(found.sharpness, found.spread / 2))
    return found


def _ends(found: Clusters, margin: Array, extremes: Array, support: Array) -> tuple[Array, Array]:
    """The grid's two ends: a margin beyond the extreme draws, but never past a bound."""
    is_last = found.used & ~jnp.append(found.used[1:], False)
    above = jnp.where(is_last, margin, 0).max()
    return jnp.maximum(extremes[0] - margin[0], support[0]), jnp.minimum(
        extremes[1] + above, support[1]
    )


def _place_cores(
    found: Clusters, margin: Array, low: Array, high: Array, cells: int
) -> tuple[_Cores, Array]:
    """Place a core round each cluster's peak.

    Also returns the lengths `(2, core)` of the tails below and above each core.
    """
    cores = _Cores(found.used, found.first, found.last, low, high)
    lower, upper = cores.territories((found.last + cores.following(found.first)) / 2)
    detail = cells // CELLS  # A finer grid spends its extra cells on longer cores.
    slack = margin + detail * (found.last - found.first) / 4
    radius = margin + detail * _CORE_RADIUS * found.sharpness
    start = jnp.clip(jnp.maximum(found.first - slack, found.peak - radius), lower, upper)
    end = jnp.clip(jnp.minimum(found.last + slack, found.peak + radius), lower, upper)
    start, end = computed_once((start, end))
    return cores._replace(start=start, end=end), jnp.stack([start - lower, upper - end])


def _e_folds(distance: Array, softness: Array | float) -> Array:
    """How many times cells widen by e over a distance, given in lengths of their core."""
    return jnp.log1p(jnp.minimum(distance / softness, MAX_RATIO))


def _softness(cores: _Cores, tails: Array, unit: Array, quantiles: Array) -> Array:
    """Choose how slowly cells widen away from a core, so that the tails get their share of cells.

    The result is the distance over which they double, in units of `unit`.
    """
    covered = (quantiles[None] >= cores.start[:, None]) & (quantiles[None] <= cores.end[:, None])
    stray = 1 - sums(covered.any(axis=0))[0].astype(quantiles.dtype) / QUANTILES
    share = ((cores.end - cores.start) / unit).sum() * (_TAIL_SHARE + _TAIL_SHARE_PER_MASS * stray)
    folds = _e_folds(tails / unit[None], _TYPICAL_SOFTNESS).sum()
    return jnp.minimum(_MOST_SOFTNESS, divide(share, folds, _MOST_SOFTNESS))


def _deal_cells(cores: _Cores, unit: Array, softness: Array, support: Array, cells: int) -> Grid:
    """Share the cells among the cores and their tails, and build the grid.

    The width of each core's cells is in proportion to its `unit`.
    """
    # Neighbours meet where their cells are equally wide.
    next_start = cores.following(cores.start)
    meeting = (cores.end + next_start + softness * (cores.following(unit) - unit)) / 2
    lower, upper = cores.territories(jnp.clip(meeting, cores.end, next_start))
    lead = softness * _e_folds((cores.start - lower) / unit, softness)
    trail = softness * _e_folds((upper - cores.end) / unit, softness)
    shares = lead + (cores.end - cores.start) / unit + trail
    per_cell = shares.sum() / cells
    before = jnp.pad(shares.cumsum()[:-1], (1, 0))
    return Grid(
        origin=jnp.zeros_like(cores.low),
        extent=jnp.stack([cores.low, cores.high]),
        walls=jnp.stack([cores.low <= support[0], cores.high >= support[1]]),
        cuts=jnp.where(cores.used, lower, np.inf),
        cut_cells=jnp.where(cores.used, before / per_cell, np.inf),
        start=cores.start,
        end=cores.end,
        start_cell=(before + lead) / per_cell,
        cell=unit * per_cell,
        growth=per_cell / softness,
    )


def lay_out(
    quantiles: Array,
    extremes: Array,
    support: Array,
    *,
    size: Array,
    finest: Array,
    step: Array,
    room: Array,
    reach: Reach,
    cells: int,
    fill: bool,
) -> Grid:
    """Place a grid over draws with the given quantiles.

    Args:
        quantiles: `QUANTILES` evenly spaced quantiles of a sample of the draws.
        extremes: the least and the greatest value to cover.
        support: the grid never passes these.
        size: the number of draws; more draws mean narrower kernels and margins.
        finest: no cluster is taken to be sharper than this.
        step: the spacing of discrete draws, or 0.
        room: the least margin around the draws.
        reach: see `Reach`.
        cells: how many cells.
        fill: cover the whole support, as for a period.
    """
    whole = extremes[1] - extremes[0]
    fallback = jnp.where(whole > 0, whole / 4, jnp.where(room > 0, room, 1))
    found = _for_reach(find_clusters(quantiles, finest, step, fallback), quantiles, reach)
    margin = found.spread * jnp.minimum(_MOST_MARGIN, _MARGIN * (1000 / size) ** 0.2)
    margin = computed_once(jnp.maximum(margin, jnp.maximum(room, _MARGIN_STEPS * step)))
    low, high = support if fill else computed_once(_ends(found, margin, extremes, support))
    cores, tails = _place_cores(found, margin, low, high, cells)

    # Each core gets as many cells as any other, unless all must have the same width.
    length = cores.end - cores.start
    unit = jnp.where((length > 0) & (reach == "local"), length, length.sum())
    return _deal_cells(cores, unit, _softness(cores, tails, unit, quantiles), support, cells)
