"""A grid whose resolution follows the draws.

Cells have one width across each *core*, a stretch that holds a cluster of draws and the reach
of their kernels. Away from a core they widen in proportion to the distance, so that a heavy
tail or a gap costs cells only by its logarithm. Later layers work in cell numbers, where the
grid is even and the FFT applies.
"""

from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._numerics import IQR_PER_SD, divide, sums, take

CELLS = 1024
KNOTS = 129  # the quantiles that a grid is laid out from
MAX_CORES = 6
_CORE_RADIUS = 14  # in units of a cluster's sharpest scale
_MAX_RATIO = 1e30  # keeps distance / cell finite in float32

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

    def _core(self, at: Array, cuts: Array, *fields: Array) -> list[Array]:
        # Selects fuse into one vectorised loop over the draws; a gather would not.
        chosen = [lax.full_like(at, 0) + lax.index_in_dim(f, 0, keepdims=False) for f in fields]
        for core in range(1, len(cuts)):
            inside = at > lax.index_in_dim(cuts, core, keepdims=False)
            chosen = [
                lax.select(inside, lax.broadcast(lax.index_in_dim(f, core, 0, False), at.shape), c)
                for f, c in zip(fields, chosen, strict=True)
            ]
        return chosen

    def to_cells(self, x: Array) -> Array:
        fields = (self.start, self.end, self.start_cell, 1 / self.cell)
        start, end, start_cell, per_unit = self._core(x, self.cuts, *fields)
        nearest = jnp.where(x < start, start, jnp.where(x > end, end, x))
        beyond = jnp.minimum(jnp.abs(x - nearest) * per_unit, _MAX_RATIO)
        tail = jnp.log(1 + self.growth * beyond) * (1 / self.growth)
        return start_cell + (nearest - start) * per_unit + jnp.where(x < start, -tail, tail)

    def from_cells(self, u: Array) -> tuple[Array, Array]:
        """The position of cell number `u`, and the width of a cell there."""
        fields = (self.start, self.end, self.start_cell, self.cell)
        start, end, start_cell, cell = self._core(u, self.cut_cells, *fields)
        offset, length = u - start_cell, (end - start) / cell
        nearest = jnp.where(offset < 0, 0, jnp.where(offset > length, length, offset))
        gain = jnp.expm1(self.growth * jnp.abs(offset - nearest))
        tail = jnp.sign(offset - nearest) * gain / self.growth
        return start + cell * (nearest + tail), cell * (1 + gain)

    def nodes(self, cells: int) -> tuple[Array, Array]:
        """All `cells + 1` nodes, ending exactly on the extent, and the cell widths."""
        u = jnp.arange(cells + 1, dtype=self.cell.dtype)
        x, width = self.from_cells(u)
        low, high = self.extent
        return jnp.where(u == 0, low, jnp.where(u == cells, high, jnp.clip(x, low, high))), width


class Clusters(NamedTuple):
    """Groups of draws with wide gaps between them; unused entries repeat the last knot."""

    used: Array
    first: Array  # the range, less a little at the two outer ends
    last: Array
    peak: Array
    sharpness: Array  # the sd of a normal density with the same height as the peak
    spread: Array  # IQR / 1.349


def _cluster_starts(knots: Array, sharpness: Array) -> Array:
    """The knots that follow a gap: one of the widest intervals, if it dwarfs its neighbours."""
    widths = knots[1:] - knots[:-1]
    padded = jnp.pad(widths, 1, constant_values=jnp.inf)
    before, after = padded[:-2], padded[2:]
    wide = (widths > 10 * sharpness) & (widths > 3 * jnp.minimum(before, after))
    score = jnp.where(wide & (widths > before) & (widths >= after), widths, 0)
    score, index = lax.top_k(score, MAX_CORES - 1)
    return lax.sort(jnp.where(score > 0, index + 1, KNOTS), is_stable=False)


def _clusters(knots: Array, finest: Array, step: Array, fallback: Array) -> Clusters:
    index = np.arange(KNOTS, dtype=np.int32)
    edges = jnp.concatenate([index[:1], _cluster_starts(knots, finest), index[-1:] + 1])
    begin, span = edges[:-1], jnp.maximum(jnp.diff(edges) - 1, 0)
    picks = jnp.stack([begin, begin + span // 4, begin + span - span // 4, begin + span])
    first, lower, upper, last = take(knots, jnp.clip(picks, 1, KNOTS - 2))

    window = jnp.maximum(span // 6, 1)
    ahead = index[None, :] + window[:, None]
    inside = (index[None, :] >= begin[:, None]) & (ahead <= (begin + span)[:, None])
    widths = jnp.where(inside, take(knots, ahead) - knots[None, :], jnp.inf)
    shortest, peak = widths.min(axis=1), take(knots, widths.argmin(axis=1))
    measured = (span > 0) & (shortest > 0)

    # Ties can shrink the quartiles, or a whole cluster, to a point.
    spread = jnp.where(measured, (upper - lower) / IQR_PER_SD, (last - first) / 4)
    spread = jnp.where(spread > 0, spread, jnp.where(spread.max() > 0, spread.max(), fallback))
    spread = jnp.maximum(spread, jnp.maximum(step, finest / 2))
    sharpness = jnp.where(measured, 0.4 * shortest * span / window, spread)
    return Clusters(
        used=edges[1:] > begin,
        first=first,
        last=last,
        peak=jnp.where(measured, peak + shortest / 2, (first + last) / 2),
        sharpness=jnp.maximum(sharpness, finest),
        spread=spread,
    )


def _following(values: Array, final: Array) -> Array:
    return jnp.concatenate([values[1:], final[None]])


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
    whole = extremes[1] - extremes[0]
    fallback = jnp.where(whole > 0, whole / 4, jnp.where(room > 0, room, 1))
    found = _clusters(knots, jnp.maximum(finest, step), step, fallback)
    spread, sharpness = found.spread, found.sharpness
    if reach == "global":
        spread = jnp.maximum(spread, (knots[3 * KNOTS // 4] - knots[KNOTS // 4]) / IQR_PER_SD)
    if reach != "local":
        sharpness = jnp.maximum(sharpness, spread / 2)
    margin = 3 * spread * jnp.minimum(1.5, (1000 / size) ** 0.2)
    margin = jnp.maximum(margin, jnp.maximum(room, 4 * step))

    continues = _following(found.used, jnp.array(False))
    outer = jnp.where(found.used & ~continues, margin, 0).max()
    low = support[0] if fill else jnp.maximum(extremes[0] - margin[0], support[0])
    high = support[1] if fill else jnp.minimum(extremes[1] + outer, support[1])

    def territories(borders: Array) -> tuple[Array, Array]:
        upper = jnp.where(continues, borders, high)
        return jnp.concatenate([low[None], upper[:-1]]), upper

    lower, upper = territories((found.last + _following(found.first, high)) / 2)
    detail = cells // CELLS  # a finer grid spends its cells on longer cores
    slack = margin + detail * (found.last - found.first) / 4
    radius = margin + detail * _CORE_RADIUS * sharpness
    start = jnp.clip(jnp.maximum(found.first - slack, found.peak - radius), lower, upper)
    end = jnp.clip(jnp.minimum(found.last + slack, found.peak + radius), lower, upper)
    length = end - start
    unit = jnp.where(length > 0, length, length.sum())
    if reach != "local":
        unit = jnp.full_like(length, length.sum())

    def e_folds(distance: Array, softness: Array | float) -> Array:
        return jnp.log1p(jnp.minimum(distance / unit / softness, _MAX_RATIO))

    # Tails and gaps get more of the cells when they hold more of the draws.
    covered = (knots[None, :] >= start[:, None]) & (knots[None, :] <= end[:, None])
    stray = 1 - sums(covered.any(axis=0).astype(knots.dtype))[0] / KNOTS
    folds = (e_folds(start - lower, 0.05) + e_folds(upper - end, 0.05)).sum()
    softness = jnp.minimum(0.5, divide((length / unit).sum() * (0.4 + 6 * stray), folds, 0.5))

    # Neighbours meet where their cells are equally wide.
    next_start = _following(start, high)
    meeting = (end + next_start + softness * (_following(unit, unit[-1]) - unit)) / 2
    lower, upper = territories(jnp.clip(meeting, end, next_start))
    lead = softness * e_folds(start - lower, softness)
    shares = lead + length / unit + softness * e_folds(upper - end, softness)
    per_cell = shares.sum() / cells
    cut_cells = jnp.where(np.tri(MAX_CORES, k=-1, dtype=bool), shares[None, :], 0).sum(axis=1)
    return Grid(
        origin=jnp.zeros_like(low),
        extent=jnp.stack([low, high]),
        walls=jnp.stack([low <= support[0], high >= support[1]]),
        cuts=jnp.where(found.used, lower, jnp.inf),
        cut_cells=jnp.where(found.used, cut_cells / per_cell, jnp.inf),
        start=start,
        end=end,
        start_cell=(cut_cells + lead) / per_cell,
        cell=unit * per_cell,
        growth=per_cell / softness,
    )
