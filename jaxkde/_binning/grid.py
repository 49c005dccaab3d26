"""A grid whose cells are narrow where the draws are dense.

Cells have one width across each *core*, a stretch that holds a cluster of draws and the reach
of their kernels. Away from a core they widen in proportion to the distance, so that a heavy
tail or a gap costs cells only by its logarithm. Later layers work in cell numbers, where the
grid is even and the FFT applies.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._core.numerics import IQR_PER_SD, ahead, computed_once, divide, sums, take

CELLS = 1024
MAX_RATIO = 1e30  # keeps distance / cell finite in float32
# A cell must be this many times the least normal float, below which devices round to 0.
_LEAST_CELL = 1024


def _by_interval(
    at: Array, cuts: Array, fields: Sequence[Array], many: bool = False
) -> list[Array]:
    """Look up, for each point, every field's entry for the interval that holds the point.

    `cuts` are where the intervals begin. `many` is for the draws themselves.
    """
    if not many:
        interval = (at[..., None] > jnp.expand_dims(cuts[1:], range(at.ndim))).sum(
            axis=-1, dtype=jnp.int32
        )
        return [take(jnp.asarray(field), interval) for field in fields]
    # Selects take longer to compile, but fuse into one vectorised loop over the points.
    chosen = [lax.full_like(at, 0) + lax.index_in_dim(f, 0, keepdims=False) for f in fields]
    for index in range(1, len(cuts)):
        inside = at > lax.index_in_dim(cuts, index, keepdims=False)
        chosen = [
            lax.select(inside, lax.broadcast(lax.index_in_dim(f, index, 0, False), at.shape), c)
            for f, c in zip(fields, chosen, strict=True)
        ]
    return chosen


class Grid(NamedTuple):
    """A monotone map between the draws' units, less `origin`, and cell numbers."""

    origin: Array
    extent: Array  # (2,): the first and the last node
    walls: Array  # (2,): whether each end is a declared bound
    cuts: Array  # (core,): where each core's part of the grid begins
    cut_cells: Array  # (core,): the same, in cells
    start: Array  # (core,): where the core itself begins
    end: Array
    start_cell: Array  # (core,): `start`, in cells
    cell: Array  # (core,): the width of a cell
    growth: Array  # the width that a cell gains per unit of distance from its core

    def representable(self) -> Array:
        """Whether floats can hold a fraction of the finest cell, and the extent in such cells."""
        least = _LEAST_CELL * jnp.finfo(self.cell.dtype).tiny
        return self.cell.min() > jnp.maximum((self.extent[1] - self.extent[0]) / MAX_RATIO, least)

    def to_cells(self, x: Array, *, many: bool = False) -> Array:
        """Map positions to fractional cell numbers. `many` makes it quick for a run's draws."""
        fields = (self.start, self.end, self.start_cell, 1 / self.cell)
        start, end, start_cell, per_unit = _by_interval(x, self.cuts, fields, many)
        nearest = jnp.where(x < start, start, jnp.where(x > end, end, x))
        beyond = jnp.minimum(abs(x - nearest) * per_unit, MAX_RATIO)
        tail = jnp.log(1 + self.growth * beyond) * (1 / self.growth)
        return start_cell + (nearest - start) * per_unit + jnp.where(x < start, -tail, tail)

    def from_cells(self, u: Array) -> tuple[Array, Array]:
        """The position of cell number `u`, and the width of a cell there."""
        fields = (self.start, self.end, self.start_cell, self.cell)
        start, end, start_cell, cell = _by_interval(u, self.cut_cells, fields)
        offset, length = u - start_cell, (end - start) / cell
        nearest = jnp.where(offset < 0, 0, jnp.where(offset > length, length, offset))
        beyond = offset - nearest
        gain = jnp.expm1(self.growth * abs(beyond))
        return start + cell * (nearest + jnp.sign(beyond) * gain / self.growth), cell * (1 + gain)

    def nodes(self, cells: int) -> tuple[Array, Array]:
        """The positions of all `cells + 1` nodes, and the width of a cell at each.

        The first and the last node lie exactly on the extent.
        """
        extent = self.extent
        x, width = self.from_cells(jnp.arange(cells + 1, dtype=self.cell.dtype))
        inner = jnp.clip(x[1:-1], extent[0], extent[1])
        return jnp.concatenate([extent[:1], inner, extent[1:]]), width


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
