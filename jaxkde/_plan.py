"""From a probe to a plan for binning: the grid, the time blocks, and flags on the sample."""

from functools import cache
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxkde._arrays import namespace
from jaxkde._grid import KNOT_INDEX, KNOTS, Grid, Reach, lay_out
from jaxkde._numerics import IQR_PER_SD
from jaxkde._probe import Probe, wrap
from jaxkde._status import Status, flag

BLOCKS = 128
FAR = 256  # draws this many of their own widths from 0 are centred before any arithmetic
_FIRST = np.ones(1, bool)
# Rounding ranks towards the middle makes the knots of -x mirror those of x.
_INWARD = np.int32(KNOTS // 2) - (KNOT_INDEX >= KNOTS // 2)


class Plan(NamedTuple):
    grid: Grid
    support: Array  # (2,), less the grid's origin
    extremes: Array  # (2,): the least and the greatest draw, less the origin
    step: Array  # the spacing of discrete draws, or 0
    rows: Array
    first_block: Array  # (chain,)
    block_chain: Array  # (block,): follows from the last; it stays so that saved streams load
    status: Array


def blocks_per_chain(chains: int) -> int:
    return max(BLOCKS // chains, 1)


@cache
def _dealt(chains: int) -> tuple[np.ndarray, np.ndarray]:
    """Each chain's first block, and each block's label. Spare chains are dealt at random."""
    each = blocks_per_chain(chains)
    order = np.arange(chains) if chains <= BLOCKS else np.random.default_rng(0).permutation(chains)
    return (order * each % BLOCKS).astype(np.int32), np.arange(BLOCKS, dtype=np.int32) // each


def _assign_blocks(sample: Array) -> tuple[Array, Array]:
    xp = namespace(sample)
    first, labels = map(xp.asarray, _dealt(len(sample)))
    if len(sample) <= BLOCKS:
        return first, labels
    # Chains are dealt by content, so that their order has no say.
    return first[abs(sample[:, -1] - sample[:, 0]).argsort(stable=True).argsort()], labels


def _facing_the_draws(sample: Array, period: Array) -> Array:
    """The turn of the circle whose seam is opposite the draws' circular mean."""
    xp = namespace(sample)
    radians = 2 * np.pi / (period[1] - period[0])
    angle = xp.where(xp.isnan(sample), 0, xp.exp(1j * radians * (sample - period[0]))).sum()
    centre = period[0] + xp.mod(xp.angle(angle), 2 * np.pi) / radians
    return xp.stack([centre - np.pi / radians, centre + np.pi / radians])


def _step(probe: Probe, ordered: Array, gaps: Array, independent: bool) -> tuple[Array, Array]:
    """The typical spacing of discrete draws (else 0), and whether they are integers.

    A Metropolis chain repeats a value but never comes back to it; a discrete one does.
    """
    xp = namespace(ordered)
    apart = gaps > 0
    changes, unit_gaps = xp.sums(apart, gaps == 1)
    integers = unit_gaps > 0
    if xp.surely((2 * (changes + 1) >= len(ordered)) & ~integers):
        return 0 * gaps[0], integers
    marks = probe.rows if independent else probe.sample
    moved = (marks[:, 1:] != marks[:, :-1]) & ~xp.isnan(probe.sample[:, 1:])
    returning = 2 * (changes + 1) < xp.count_nonzero(moved) + len(moved)
    fractional = (ordered[1:] != xp.round(ordered[1:])) | (abs(ordered[1:]) > 2**22)
    fractions, logs = xp.sums(fractional, xp.log(xp.where(apart, gaps, 1)))
    integers &= fractions == 0
    typical = xp.exp(xp.divide(logs, changes.astype(logs.dtype)))
    return xp.where((changes > 0) & (integers | returning), typical, 0), integers


def _finest(ordered: Array, gaps: Array) -> Array:
    """The sharpest scale among the distinct values, which a sticky chain's repeats cannot fake."""
    xp = namespace(ordered)
    distinct, count = xp.only(ordered, xp.concatenate([_FIRST, gaps > 0]))
    window = xp.minimum(count // 8 + 8, count - 1)
    shortest = xp.nanmin(xp.ahead(distinct, window) - distinct)
    return 0.4 * shortest * (count / xp.maximum(window, 1)).astype(shortest.dtype)


def _drifting(sample: Array) -> Array:
    """Whether chains start far from where they all spend their second half."""
    xp = namespace(sample)
    first, surely_late = sample[:, 0], sample[:, -(sample.shape[1] // 2) :]
    if xp.surely((xp.nanmin(surely_late) <= first) & (first <= xp.nanmax(surely_late))):
        return np.False_  # type: ignore[return-value]
    time = np.arange(sample.shape[1])[None]
    length = (~xp.isnan(sample)).sum(axis=1, keepdims=True)
    late = xp.where(2 * time >= length, sample, np.nan)
    low, high = xp.nanmin(late), xp.nanmax(late)
    # In units where the late draws fill [-1, 1].
    distance = abs(sample - (high + low) / 2) * (2 / (high - low))
    opening = (distance[:, 0] > 2) & (distance[:, 1] > 1.5)
    outside = ((10 * time < length) & (distance > 1)).sum(axis=1)
    lingering = (outside >= 3) & (20 * outside > length[:, 0]) & (distance[:, 0] > 1.3)
    return ((opening | lingering).sum() > len(sample) // 16) & (length.sum() >= 40) & (high > low)


def make_plan(
    probe: Probe,
    support: Array,
    room: Array,
    *,
    reach: Reach,
    cells: int,
    periodic: bool,
    independent: bool,
    fill: bool = False,
) -> Plan:
    """Plan the binning. The plan is a constant to `grad`: moving a grid changes no estimate.

    `room` is the least margin to leave around the draws, and `fill` covers the whole support.
    """
    xp = namespace(probe.sample)
    probe, support, room = xp.stop_gradient((probe, support, room))
    valid = support[0] < support[1]
    if periodic:
        valid &= xp.isfinite(support).all()
    support = xp.where(valid, support, np.array([0, 1], support.dtype))
    low, high = probe.low.min(), probe.high.max()
    empty, constant = low > high, low == high
    anywhere = xp.clip(0, support[0], support[1])
    low, high = xp.where(empty, anywhere, low), xp.where(empty, anywhere, high)
    sample, window = probe.sample, support
    if periodic:
        window = _facing_the_draws(sample, support)
        sample = wrap(sample, *window)
        centre = window.mean()
        low, high = xp.where(constant, centre, window[0]), xp.where(constant, centre, window[1])

    ordered, count = xp.in_order(sample.ravel())
    final = xp.maximum(count - 1, 0)
    ordered = xp.clip(ordered, low, xp.clip(xp.take(ordered, final), low, high))
    knots = xp.take(ordered, (KNOT_INDEX * final + _INWARD) // (KNOTS - 1))
    gaps = ordered[1:] - ordered[:-1]
    middle, iqr = knots[KNOTS // 2], knots[3 * KNOTS // 4] - knots[KNOTS // 4]
    far = abs(middle) > FAR * (knots[-2] - knots[1]) / 4
    origin = xp.where(far & (not periodic), middle, 0)

    step, integers = _step(probe, ordered, gaps, independent)
    extremes = xp.stack([low - origin, high - origin])
    rows = xp.maximum(probe.lengths.sum(dtype=knots.dtype), 1)
    grid = lay_out(
        knots - origin,
        extremes,
        window - origin,
        size=rows,
        finest=_finest(ordered, gaps),
        step=step,
        room=room,
        reach=reach,
        cells=cells,
        fill=fill or periodic,
    )

    fifth = KNOTS // 5
    tied = (xp.count_nonzero(knots[fifth:] == knots[:-fifth]) > 0) & (count >= 10)
    discrete = integers | (step > 0.08 * iqr / IQR_PER_SD)
    stuck = xp.sums((probe.low == probe.high) & (probe.lengths >= 100))[0] > 0
    shape = (
        flag(discrete, Status.DISCRETE)
        | flag((tied & ~discrete) | (iqr == 0), Status.POINT_MASS)
        | flag(stuck, Status.NOT_MIXED)
    )
    if not independent:
        shape |= flag(_drifting(sample), Status.DRIFTING)
    status = xp.where(constant | empty, flag(constant, Status.CONSTANT), shape)
    return Plan(
        grid._replace(origin=origin, walls=grid.walls & (not periodic)),
        support - origin,
        extremes,
        step,
        rows,
        *_assign_blocks(sample),
        status | flag(~valid, Status.BAD_OPTION),
    )
