"""A grid whose resolution follows the draws.

Cells have one width across each *core*, a stretch that holds a cluster of draws and the reach
of their kernels. Away from a core they widen in proportion to the distance, so that a heavy
tail or a gap costs cells only by its logarithm. Later layers work in cell numbers, where the
grid is even and the FFT applies.
"""

from typing import Literal, NamedTuple

import numpy as np
from jax import Array

from jaxkde._arrays import namespace
from jaxkde._numerics import IQR_PER_SD

CELLS = 1024
KNOTS = 129  # the quantiles that a grid is laid out from
MAX_CORES = 6
_CORE_RADIUS = 14  # in units of a cluster's sharpest scale
_MAX_RATIO = 1e30  # keeps distance / cell finite in float32
KNOT_INDEX = np.arange(KNOTS, dtype=np.int32)

# How far kernels reach, and so what must stay even: for "local" widths each cluster has its own
# cells, for one "shared" width all have the same, and "global" pilots also span the gaps.
Reach = Literal["local", "shared", "global"]


class Grid(NamedTuple):
    """A monotone map between the draws' units, less `origin`, and cell numbers."""

    origin: Array
    extent: Array  # (2,): the first and the last node
    walls: Array  # (2,): whether each end is a declared bound
    cuts: Array  # (core,): where each core's territory begins
    cut_cells: Array
    start: Array  # (core,)
    end: Array
    start_cell: Array
    cell: Array  # (core,): the width of a cell
    growth: Array  # the width that a cell gains per unit of distance from its core

    def to_cells(self, x: Array) -> Array:
        xp = namespace(x)
        fields = (self.start, self.end, self.start_cell, 1 / self.cell)
        start, end, start_cell, per_unit = xp.by_interval(x, self.cuts, fields)
        nearest = xp.where(x < start, start, xp.where(x > end, end, x))
        beyond = xp.minimum(abs(x - nearest) * per_unit, _MAX_RATIO)
        tail = xp.log(1 + self.growth * beyond) * (1 / self.growth)
        return start_cell + (nearest - start) * per_unit + xp.where(x < start, -tail, tail)

    def from_cells(self, u: Array) -> tuple[Array, Array]:
        """The position of cell number `u`, and the width of a cell there."""
        xp = namespace(u)
        fields = (self.start, self.end, self.start_cell, self.cell)
        start, end, start_cell, cell = xp.by_interval(u, self.cut_cells, fields)
        offset, length = u - start_cell, (end - start) / cell
        nearest = xp.where(offset < 0, 0, xp.where(offset > length, length, offset))
        beyond = offset - nearest
        gain = xp.expm1(self.growth * abs(beyond))
        return start + cell * (nearest + xp.sign(beyond) * gain / self.growth), cell * (1 + gain)

    def nodes(self, cells: int) -> tuple[Array, Array]:
        """All `cells + 1` nodes, ending exactly on the extent, and the cell widths."""
        xp, extent = namespace(self.cell), self.extent
        x, width = self.from_cells(xp.arange(cells + 1, dtype=self.cell.dtype))
        inner = xp.clip(x[1:-1], extent[0], extent[1])
        return xp.concatenate([extent[:1], inner, extent[1:]]), width


class Clusters(NamedTuple):
    """Groups of draws with wide gaps between them; unused entries repeat the last knot.

    JAX keeps room for `MAX_CORES`. NumPy keeps those in use, and no axis at all for a single one.
    """

    used: Array
    first: Array  # the range, less a little at the two outer ends
    last: Array
    peak: Array
    sharpness: Array  # the sd of a normal density with the same height as the peak
    spread: Array  # IQR / 1.349


def _cluster_ranks(knots: Array, sharpness: Array) -> tuple[Array, Array]:
    """Each cluster's first knot, and the one after its last.

    Clusters end at a gap: one of the widest intervals, if it dwarfs its neighbours.
    """
    xp = namespace(knots)
    widths, open_end = knots[1:] - knots[:-1], np.array([np.inf], knots.dtype)
    long = widths > 10 * sharpness
    if xp.surely(~long):
        return KNOT_INDEX[0], KNOT_INDEX[-1] + 1
    before, after = xp.concatenate([open_end, widths[:-1]]), xp.concatenate([widths[1:], open_end])
    wide = long & (widths > 3 * xp.minimum(before, after))
    gaps = xp.best(xp.where(wide & (widths > before) & (widths >= after), widths, 0), MAX_CORES - 1)
    if not len(gaps):
        return KNOT_INDEX[0], KNOT_INDEX[-1] + 1
    edges = xp.concatenate([KNOT_INDEX[:1], gaps + 1, KNOT_INDEX[-1:] + 1]).astype(np.int32)
    return edges[:-1], edges[1:]


def _clusters(knots: Array, finest: Array, step: Array, fallback: Array) -> Clusters:
    xp = namespace(knots)

    def measure(begin: Array, stop: Array) -> tuple[Array, ...]:
        span = xp.maximum(stop - begin - 1, 0)
        picks = (begin, begin + span // 4, begin + span - span // 4, begin + span)
        first, lower, upper, last = xp.take(knots, xp.clip(xp.stack(picks), 1, KNOTS - 2))
        window = xp.maximum(span // 6, 1)
        inside = (begin <= KNOT_INDEX) & (begin + span - window >= KNOT_INDEX)
        widths = xp.where(inside, xp.ahead(knots, window) - knots, np.inf)
        densest = widths.argmin()
        shortest = xp.take(widths, densest)
        measured = (span > 0) & (shortest > 0)
        peak = xp.where(measured, xp.take(knots, densest) + shortest / 2, (first + last) / 2)
        sharpness = xp.where(measured, 0.4 * shortest * (span / window).astype(knots.dtype), 0)
        spread = xp.where(measured, (upper - lower) / IQR_PER_SD, (last - first) / 4)
        return stop > begin, first, last, peak, sharpness, spread

    *places, sharpness, spread = xp.each(measure, *_cluster_ranks(knots, finest))
    # Ties can shrink the quartiles, or a whole cluster, to a point.
    widest = _largest(spread)
    spread = xp.where(spread > 0, spread, xp.where(widest > 0, widest, fallback))
    spread = xp.maximum(spread, xp.maximum(step, finest / 2))
    sharpness = xp.maximum(xp.where(sharpness > 0, sharpness, spread), finest)
    return Clusters._make([*places, sharpness, spread])


def _first(values: Array) -> Array:
    return values[0] if values.ndim else values


def _following(values: Array, final: Array) -> Array:
    """Each core's next neighbour's value."""
    return namespace(values).concatenate([values[1:], final[None]]) if values.ndim else final


def _preceding(values: Array, initial: Array) -> Array:
    return namespace(values).concatenate([initial[None], values[:-1]]) if values.ndim else initial


def _total(values: Array) -> Array:
    return values.sum() if values.ndim else values


def _largest(values: Array) -> Array:
    return values.max() if values.ndim else values


def lay_out(
    knots: Array,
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
        knots: `KNOTS` evenly spaced quantiles of a sample of the draws.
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
    xp = namespace(knots)
    whole = extremes[1] - extremes[0]
    fallback = xp.where(whole > 0, whole / 4, xp.where(room > 0, room, 1))
    found = _clusters(knots, xp.maximum(finest, step), step, fallback)
    spread, sharpness = found.spread, found.sharpness
    if reach == "global":
        spread = xp.maximum(spread, (knots[3 * KNOTS // 4] - knots[KNOTS // 4]) / IQR_PER_SD)
    if reach != "local":
        sharpness = xp.maximum(sharpness, spread / 2)
    margin = 3 * spread * xp.minimum(1.5, (1000 / size) ** 0.2)
    margin = xp.maximum(margin, xp.maximum(room, 4 * step))

    continues = _following(found.used, xp.asarray(False)[()])
    outer = _largest(xp.where(found.used & ~continues, margin, 0))
    low = support[0] if fill else xp.maximum(extremes[0] - _first(margin), support[0])
    high = support[1] if fill else xp.minimum(extremes[1] + outer, support[1])

    def territories(borders: Array) -> tuple[Array, Array]:
        upper = xp.where(continues, borders, high)
        return _preceding(upper, low), upper

    lower, upper = territories((found.last + _following(found.first, high)) / 2)
    detail = cells // CELLS  # a finer grid spends its cells on longer cores
    slack = margin + detail * (found.last - found.first) / 4
    radius = margin + detail * _CORE_RADIUS * sharpness
    start = xp.clip(xp.maximum(found.first - slack, found.peak - radius), lower, upper)
    end = xp.clip(xp.minimum(found.last + slack, found.peak + radius), lower, upper)
    length = end - start
    unit = xp.where(length > 0, length, _total(length))
    if reach != "local":
        unit = 0 * length + _total(length)

    def e_folds(distance: Array, softness: Array | float) -> Array:
        return xp.log1p(xp.minimum(distance / unit / softness, _MAX_RATIO))

    # Tails and gaps get more of the cells when they hold more of the draws.
    covered = xp.each(lambda a, b: (knots >= a) & (knots <= b), start, end)
    covered = covered.any(axis=0) if start.ndim else covered
    stray = 1 - xp.sums(covered)[0].astype(knots.dtype) / KNOTS
    folds = _total(e_folds(start - lower, 0.05) + e_folds(upper - end, 0.05))
    softness = xp.minimum(0.5, xp.divide(_total(length / unit) * (0.4 + 6 * stray), folds, 0.5))

    # Neighbours meet where their cells are equally wide.
    next_start = _following(start, high)
    meeting = (end + next_start + softness * (_following(unit, high) - unit)) / 2
    lower, upper = territories(xp.clip(meeting, end, next_start))
    lead = softness * e_folds(start - lower, softness)
    shares = lead + length / unit + softness * e_folds(upper - end, softness)
    per_cell = _total(shares) / cells
    cut_cells = _preceding(shares.cumsum() if shares.ndim else shares, 0 * low)
    cores = (
        lower,
        cut_cells / per_cell,
        start,
        end,
        (cut_cells + lead) / per_cell,
        unit * per_cell,
    )
    table = xp.widened(xp.stack(cores), MAX_CORES)
    cuts = xp.where(KNOT_INDEX[None, :MAX_CORES] < _total(found.used), table[:2], np.inf)
    ends, walls = xp.stack([low, high]), xp.stack([low <= support[0], high >= support[1]])
    return Grid._make([0 * low, ends, walls, *cuts, *table[2:], per_cell / softness])
