"""From a probe to a plan for binning: the grid, the time blocks, and flags on the sample."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._grid import KNOTS, Grid, Reach, lay_out
from jaxkde._numerics import IQR_PER_SD, divide, sort, sums, take
from jaxkde._probe import Probe, wrap
from jaxkde._status import Status, flag

BLOCKS = 128
FAR = 256  # draws this many of their own widths from 0 are centred before any arithmetic


class Plan(NamedTuple):
    grid: Grid
    support: Array  # (2,), less the grid's origin
    extremes: Array  # (2,): the least and the greatest draw, less the origin
    step: Array  # the spacing of discrete draws, or 0
    rows: Array
    first_block: Array  # (chain,)
    block_chain: Array  # (block,): lags join only blocks with the same label
    status: Array


def blocks_per_chain(chains: int) -> int:
    return max(BLOCKS // chains, 1)


def _assign_blocks(sample: Array) -> tuple[Array, Array]:
    chains = sample.shape[0]
    each = blocks_per_chain(chains)
    labels = jnp.arange(BLOCKS, dtype=jnp.int32) // each
    if chains <= BLOCKS:
        return jnp.arange(chains, dtype=jnp.int32) * each, labels
    # Deal whole chains into blocks at random, but by content, so that their order has no say.
    order = jnp.argsort(jnp.abs(sample[:, -1] - sample[:, 0]))
    deal = np.random.default_rng(0).permutation(chains).astype(np.int32) % BLOCKS
    return jnp.zeros(chains, jnp.int32).at[order].set(deal), labels


def _facing_the_draws(sample: Array, period: Array) -> Array:
    """The turn of the circle whose seam is opposite the draws' circular mean."""
    radians = 2 * jnp.pi / (period[1] - period[0])
    angle = jnp.where(jnp.isnan(sample), 0, jnp.exp(1j * radians * (sample - period[0]))).sum()
    centre = period[0] + jnp.mod(jnp.angle(angle), 2 * jnp.pi) / radians
    return jnp.stack([centre - jnp.pi / radians, centre + jnp.pi / radians])


def _step(probe: Probe, ordered: Array, independent: bool) -> tuple[Array, Array]:
    """The typical spacing of discrete draws (else 0), and whether they are integers.

    A Metropolis chain repeats a value but never comes back to it; a discrete one does.
    """
    gaps = ordered[1:] - ordered[:-1]
    apart = gaps > 0
    marks = probe.rows if independent else probe.sample
    moved = (marks[:, 1:] != marks[:, :-1]) & ~jnp.isnan(probe.sample[:, 1:])
    moved = jnp.pad(moved, [(0, 0), (1, 0)], constant_values=True).ravel()[1:]
    fractional = (ordered != jnp.round(ordered)) | (jnp.abs(ordered) > 2**22)
    terms = [apart, moved, fractional[1:], gaps == 1, jnp.log(jnp.where(apart, gaps, 1))]
    changes, moves, fractions, unit_gaps, logs = sums(*(t.astype(gaps.dtype) for t in terms))
    integers = (fractions == 0) & (unit_gaps > 0)
    discrete = (changes > 0) & (integers | (changes + 1 < 0.5 * (moves + 1)))
    return jnp.where(discrete, jnp.exp(divide(logs, changes)), 0), integers


def _finest(ordered: Array) -> Array:
    """The sharpest scale among the distinct values, which a sticky chain's repeats cannot fake."""
    last = jnp.pad(ordered[1:], (0, 1), constant_values=jnp.inf) > ordered
    distinct = sort(jnp.where(last, ordered, jnp.inf))
    count = jnp.argmax(jnp.where(distinct < jnp.inf, distinct, -jnp.inf)).astype(jnp.int32) + 1
    window = jnp.minimum(count // 8 + 8, count - 1)
    ahead = lax.dynamic_slice_in_dim(
        jnp.pad(distinct, (0, len(distinct)), constant_values=jnp.inf), window, len(distinct)
    )
    shortest = jnp.where(jnp.isfinite(ahead), ahead - distinct, jnp.inf).min()
    return 0.4 * shortest * count / jnp.maximum(window, 1)


def _drifting(sample: Array) -> Array:
    """Whether chains start far from where they all spend their second half."""
    chains, k = sample.shape
    present = ~jnp.isnan(sample)
    time = np.arange(k)[None]
    length = present.sum(axis=1, keepdims=True)
    late = present & (2 * time >= length)
    high, low = jnp.where(late[None], jnp.stack([sample, -sample]), -jnp.inf).max(axis=(1, 2))
    # In units where the late draws fill [-1, 1].
    place = (2 * sample - (high - low)) / (high + low)
    opening = (jnp.abs(place[:, 0]) > 2) & (jnp.abs(place[:, 1]) > 1.5)
    early = present & (10 * time < length)
    outside = (early & (jnp.abs(place) > 1)).sum(axis=1)
    lingering = (outside >= 3) & (20 * outside > length[:, 0]) & (jnp.abs(place[:, 0]) > 1.3)
    return ((opening | lingering).sum() > chains // 16) & (length.sum() >= 40) & (high + low > 0)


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
    probe, support, room = lax.stop_gradient((probe, support, room))
    ordered_support = (support[0] < support[1]) & (jnp.isfinite(support).all() | (not periodic))
    support = jnp.where(ordered_support, support, jnp.array([0, 1], support.dtype))
    low, high = probe.low.min(), probe.high.max()
    empty, constant = low > high, low == high
    anywhere = jnp.clip(0, support[0], support[1])
    low, high = jnp.where(empty, anywhere, low), jnp.where(empty, anywhere, high)
    sample, window = probe.sample, support
    if periodic:
        window = _facing_the_draws(sample, support)
        sample = wrap(sample, *window)
        centre = window.mean()
        low, high = jnp.where(constant, centre, window[0]), jnp.where(constant, centre, window[1])

    count = (~jnp.isnan(sample)).sum(dtype=jnp.int32)
    ordered = jnp.clip(sort(jnp.where(jnp.isnan(sample), jnp.inf, sample).ravel()), low, high)
    final = jnp.maximum(count - 1, 0)
    ordered = jnp.minimum(ordered, take(ordered, final))
    # Rounding ranks towards the middle makes the knots of -x mirror those of x.
    rank = np.arange(KNOTS, dtype=np.int32)
    inward = (np.minimum(rank, KNOTS - 1 - rank) * final + KNOTS // 2) // (KNOTS - 1)
    knots = take(ordered, jnp.where(rank < KNOTS // 2, inward, final - inward))
    middle, iqr = knots[KNOTS // 2], knots[3 * KNOTS // 4] - knots[KNOTS // 4]
    far = jnp.abs(middle) > FAR * (knots[-2] - knots[1]) / 4
    origin = jnp.where(far & (not periodic), middle, 0)

    step, integers = _step(probe, ordered, independent)
    extremes = jnp.stack([low, high]) - origin
    rows = jnp.maximum(probe.lengths.astype(knots.dtype).sum(), 1)
    grid = lay_out(
        knots - origin,
        extremes,
        window - origin,
        size=rows,
        finest=_finest(ordered),
        step=step,
        room=room,
        reach=reach,
        cells=cells,
        fill=fill or periodic,
    )

    fifth = KNOTS // 5
    tied = (knots[fifth:] == knots[:-fifth]).any() & (count >= 10)
    discrete = integers | (step > 0.08 * iqr / IQR_PER_SD)
    stuck = ((probe.low == probe.high) & (probe.lengths >= 100)).any()
    shape = (
        flag(discrete, Status.DISCRETE)
        | flag((tied & ~discrete) | (iqr == 0), Status.POINT_MASS)
        | flag(stuck, Status.NOT_MIXED)
    )
    if not independent:
        shape |= flag(_drifting(sample), Status.DRIFTING)
    status = jnp.where(constant | empty, flag(constant, Status.CONSTANT), shape)
    return Plan(
        grid._replace(origin=origin, walls=grid.walls & (not periodic)),
        support - origin,
        extremes,
        step,
        rows,
        *_assign_blocks(sample),
        status | flag(~ordered_support, Status.BAD_OPTION),
    )
