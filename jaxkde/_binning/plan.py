"""From a probe to a plan for binning: the coordinate, the grid, and flags on the sample."""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._binning.coordinate import OUTWARD, Coordinate
from jaxkde._binning.grid import QUANTILES, Grid, Reach, lay_out
from jaxkde._binning.probe import Probe, Sample, SortedProbe, is_valid_support, or_unit_interval
from jaxkde._core.numerics import (
    FAR,
    ahead,
    computed_once,
    divide,
    golden_jitter,
    masked_mean,
    safe_log,
    stacked,
    sums,
    take,
)
from jaxkde._core.stages import stage
from jaxkde._core.status import Status, flag

# Choosing a variable's `Coordinate`, before it is binned. The estimators are exact where the log
# density is a parabola. So each candidate is scored by how far a rough log density of the sample
# lies from one, and the best must beat plain x by a margin.

Transform = Literal["auto", "linear", "log", "logit"]
TRANSFORMS = ("auto", "linear", "log", "logit")

# Shares of the sample at which bins meet. They crowd at the ends, where coordinates differ most.
_EDGES = (1 - np.cos(np.linspace(0, np.pi, 33))) / 2
_OUTER, _MEDIAN = 5, 16  # the indices of the edges at about 5% and 50%
_ON_BOUND, _AT_ZERO = 1, 2  # the indices of these two candidates in `_End.poles`
# A candidate pole beyond a bound lies as far outside it as one of these edges lies inside. The
# nearest leaves a seventh of the draws where y is nearly linear, which is enough to give the height
# at the bound.
_LADDER = np.array([8, 16, 26], np.int32)
_PENALTY = 7  # the cost of a pole, in units of the misfit's noise, like a chi-squared
# A density like d^(a - 1) at distance d has a Hill index of 1 / a. Above this, it is a spike.
_SPIKE_INDEX = 1.45
_NEAREST_SHARE = 8  # the Hill index is measured on one in this many of the distinct draws
# A spike is proven if twice the log likelihood ratio of a power law to a finite height exceeds
# this.
_SPIKE_DEVIANCE = 14
# The nearest quarter of those draws must also have this Hill index. A narrow peak has levelled off
# by there.
_INNER_INDEX = 1.15
_DECADES = 20  # with no bound, the middle nine tenths must span this ratio to earn a pole at 0
_LEAST_DISTINCT = 40  # With fewer distinct values in the sample, "auto" chooses no pole.
_HEAP = 0.02  # More than this share of the draws on a bound counts as a point mass.
_GREATEST_INDEX = 30  # a heap on a bound may be a true point mass, which no power law describes


class _End(NamedTuple):
    """The candidate poles at one end, which is negated if need be to make it a lower end.

    In order, they are: no pole, one on the bound, one at 0, and those of `_LADDER`.
    """

    poles: Array
    penalties: Array  # infinite for one that is not allowed
    resolution: Array  # as in `Coordinate`, for a pole on the bound
    hill_index: Array


def _hill_index(distances: Array, count: Array) -> Array:
    """Hill's estimator on the nearest draws, from their distances in rising order."""
    nearest = jnp.maximum(count // _NEAREST_SHARE, 2)
    counted = (np.arange(len(distances)) < nearest) & (distances > 0)
    logs = safe_log(take(distances, nearest)) - safe_log(distances)
    total, number = sums(jnp.where(counted, logs, 0), counted)
    return divide(total, number.astype(total.dtype), 1.0)


def _proves_a_spike(hill_index: Array, inner_index: Array, count: Array) -> Array:
    """Test whether the density rises all the way to the bound, by more than chance would give."""
    rise = jnp.maximum(hill_index, 1)
    evidence = 2 * (count // _NEAREST_SHARE).astype(rise.dtype) * (rise - 1 - jnp.log(rise))
    return (evidence > _SPIKE_DEVIANCE) & (inner_index > _INNER_INDEX)


def _rounding(
    distances: Array, count: Array, on_bound: Array, hill_index: Array
) -> tuple[Array, Array]:
    """Measure how draws were rounded near a bound, if the share `on_bound` lies exactly on it.

    Returns the `resolution` and the `hill_index` of `Coordinate`.
    """
    step = jnp.minimum(distances[1], distances[2] - distances[1])
    step = jnp.where((distances[0] == 0) & (step < np.inf), step, 0)
    # A power law joins the share within half a step to the share within the nearest draws.
    e_folds = safe_log(take(distances, count // _NEAREST_SHARE + 1)) - safe_log(step / 2)
    growth = jnp.log1p(divide(1 - on_bound, _NEAREST_SHARE * on_bound))
    hill_index = jnp.where(step > 0, divide(e_folds, growth, 1.0), hill_index)
    return step, jnp.clip(hill_index, 0.1, _GREATEST_INDEX)


def _candidates(
    rising: Array,
    count: Array,
    edges: Array,
    bound: Array,
    least: Array,
    on_bound: Array,
    rounded: Array,
) -> _End:
    """List the candidate poles at a lower end, with the penalty of each.

    Args:
        rising: the sample's distinct values, in order.
        count: how many of those there are.
        edges: the edges of the rough histogram's bins.
        bound: the lower bound, or minus infinity.
        least: the least of all the draws.
        on_bound: the share of the sample that lies on the bound, or on 0 if there is none.
        rounded: whether the draws lie on even steps.
    """
    bounded = jnp.isfinite(bound)
    base = jnp.where(bounded, bound, 0)
    counts = jnp.stack([count, count // 4])
    hill_index, inner_index = jax.vmap(_hill_index, (None, 0))(rising - base, counts)
    proven = bounded & _proves_a_spike(hill_index, inner_index, count) & ~rounded
    spike = proven | (hill_index > _SPIKE_INDEX)
    decades = (
        (least >= 0) & (edges[-1 - _OUTER] > _DECADES * edges[_OUTER]) & (~bounded | (bound > 0))
    )

    allowed = stacked(False, bounded, decades, *[bounded & ~spike] * len(_LADDER))
    # Rounded draws lie on even steps. A logarithm pulls those apart near its pole, into separate
    # peaks, so they get a pole only where there is a spike. So does a point mass on the bound.
    penalties = jnp.where(allowed & (spike | ~(rounded | (on_bound > _HEAP))), _PENALTY, np.inf)
    # A spike hides inside the histogram's last bin, so one that is proven must take its pole.
    penalties = jnp.where(np.arange(len(allowed)) == 0, jnp.where(proven, np.inf, 0), penalties)
    poles = jnp.concatenate([jnp.stack([base, base, 0]), base - (take(edges, _LADDER) - base)])
    return _End(
        poles,
        penalties.astype(rising.dtype),
        *_rounding(rising - base, count, on_bound, hill_index),
    )


def _misfit(y: Array, counts: Array) -> Array:
    """The residual sum of squares of a parabola through a log histogram with edges `y`."""
    widths = y[..., 1:] - y[..., :-1]
    weights = jnp.maximum(counts - 0.5, 0)  # the precision of a spacing's logarithm
    weights = jnp.broadcast_to(weights, widths.shape)
    middles = y[..., :-1] - y[..., _MEDIAN, None] + widths / 2
    t = divide(middles, abs(middles).max(axis=-1, keepdims=True))
    rows = stacked(1.0, t, t**2, safe_log(weights) - safe_log(widths))

    def project_out(k: Array, rows: Array) -> Array:
        """A step of Gram-Schmidt. The normal equations would need more digits than float32 has."""
        products = (rows * (weights * take(rows, k))[None]).sum(axis=-1, keepdims=True)
        return rows - take(rows, k)[None] * divide(products, take(products, k)[None])

    residual = lax.fori_loop(0, 3, project_out, rows)[-1]
    return (weights * residual**2).sum(axis=-1)


def _best_pair(ends: _End, edges: Array, counts: Array, unit: Array) -> Array:
    """Choose the two poles with the least misfit plus penalty. Return each end's index."""
    outward = jnp.stack([edges, -edges])
    logs = safe_log(jnp.maximum((outward[:, None] - ends.poles[..., None]) / unit, 1e-30))
    has_pole = np.arange(ends.poles.shape[1])[:, None] > 0
    lower, upper = jnp.where(has_pole[None], logs, 0)
    y = jnp.where(
        has_pole[:, None] | has_pole[None], lower[:, None] - upper[None], edges[None, None]
    )
    penalties = computed_once(ends.penalties[0][:, None] + ends.penalties[1][None])
    misfit = _misfit(y, counts)
    misfit = jnp.where(jnp.isfinite(penalties + misfit), misfit, np.inf)
    # Where no candidate fits, as with several modes, it takes that much more to prefer one.
    noise = jnp.maximum(misfit.min() / (len(counts) - 3), 1)
    pairs = jnp.asarray(list(np.ndindex(misfit.shape)), jnp.int32)
    return take(pairs, jnp.argmin(misfit + noise * penalties))


@jax.custom_jvp
def _scaling_with(offset: Array, sample: Array, edges: Array) -> Array:
    """Return the offset unchanged, but make it scale with the sample under `grad`."""
    return offset


@_scaling_with.defjvp
def _scaling_with_jvp(
    primals: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]
) -> tuple[Array, Array]:
    offset, sample, edges = primals
    upper = (sample > edges[_MEDIAN]) & (sample <= edges[-1 - _OUTER])
    lower = (sample >= edges[_OUTER]) & (sample <= edges[_MEDIAN])
    scale, change = jax.jvp(
        lambda x: masked_mean(x, upper) - masked_mean(x, lower), (sample,), (tangents[1],)
    )
    return offset, offset * change * divide(1, scale)


def _from_each_end(sample: Sample) -> tuple[Array, Array]:
    """Sort the distinct values of x and of -x, as two rows. Also return how many there are."""
    rising, count = sample.distinct()
    return jnp.stack([rising, ahead(-rising[::-1], len(rising) - count)]), count


def _edge_ranks(rising: Array, count: Array, bounds: Array) -> Array:
    """The ranks of the bins' edges among the distinct values.

    A value on a pole is left out, since its bin would be infinitely wide in y.
    """
    on_pole = (rising[:, 0] == jnp.where(jnp.isfinite(bounds), bounds, 0)).astype(rising.dtype)
    first, last = on_pole[0], (count - 1).astype(rising.dtype) - on_pole[1]
    return jnp.round(first + _EDGES.astype(rising.dtype) * (last - first))


def choose_coordinate(probe: Probe, transform: Transform, in_order: SortedProbe) -> Coordinate:
    """Choose a variable's coordinate from its probe.

    "auto" takes the pair of poles that fits best, and may take none. "logit" puts a pole on each
    bound. "log" puts one on the lower bound, or on the upper if that is the only one.
    """
    if transform == "linear":
        return Coordinate.linear(probe.sample.dtype)
    fixed, _, sample, step, discrete = in_order
    rising, count = _from_each_end(sample)
    bounds = -fixed.window * OUTWARD
    ranks = _edge_ranks(rising, count, bounds)
    edges = take(rising[0], jnp.maximum(ranks, 0).astype(jnp.int32))
    bases = jnp.where(jnp.isfinite(fixed.window), fixed.window, 0)
    on_bound = (fixed.sample[None] == bases[:, None]).sum(axis=1) / jnp.maximum(sample.size, 1)
    ends = jax.vmap(_candidates, (0, None, 0, 0, 0, 0, None))(
        rising,
        count,
        jnp.stack([edges, -edges[::-1]]),
        bounds,
        -fixed.extremes * OUTWARD,
        on_bound.astype(bases.dtype),
        step > 0,
    )
    varies, bounded = edges[-1] > edges[0], jnp.isfinite(fixed.window)
    if transform == "auto":
        choice = _best_pair(ends, edges, jnp.diff(ranks), edges[-1 - _OUTER] - edges[_OUTER])
        choice = jnp.where(varies & ~discrete & (count >= _LEAST_DISTINCT), choice, 0)
    else:
        wanted = bounded if transform == "logit" else bounded & jnp.stack([True, ~bounded[0]])
        choice = (wanted & varies).astype(jnp.int32)

    return computed_once(_placed(probe, ends, choice, edges))


def _placed(probe: Probe, ends: _End, choice: Array, edges: Array) -> Coordinate:
    """Build the coordinate that has each end's chosen pole."""
    logged, at_zero = choice > 0, choice == _AT_ZERO
    inward = jnp.take_along_axis(ends.poles, choice[:, None], axis=1)[:, 0]
    poles = -OUTWARD * inward
    unit = jnp.maximum(*jnp.where(logged, abs(poles - edges[_MEDIAN]), 0))

    on_bound = (choice == _ON_BOUND) | (at_zero & jnp.isinf(probe.window))

    # Under `grad`, a pole moves with its bound, and its offset scales with the draws.
    base = jnp.where(logged & ~at_zero, probe.window, 0)
    offset = jnp.where(logged, poles - lax.stop_gradient(base), 0)
    return Coordinate(
        logged=logged,
        poles=base + _scaling_with(offset, probe.sample, edges),
        unit=jnp.where(unit > 0, unit, 1),
        # Even if the sample shows no rounding, floats have steps beside a pole that is not 0.
        resolution=jnp.where(
            on_bound, jnp.maximum(ends.resolution, jnp.finfo(unit.dtype).eps * abs(poles)), 0
        ),
        hill_index=jnp.where(on_bound, ends.hill_index, 0),
    )


_KERNEL_REACH = 4.5  # A kernel needs this many bandwidths of room beyond the draws.


class Plan(NamedTuple):
    """How one scalar will be binned: its coordinate and grid, with its probe's flags."""

    coordinate: Coordinate
    grid: Grid  # over the coordinate
    support: Array  # (2,), less the grid's origin
    extremes: Array  # (2,): the least and the greatest draw, less the origin
    step: Array  # the spacing of discrete draws, or 0
    rows: Array  # the number of rows in all the chains
    status: Array


def _origin(quantiles: Array) -> Array:
    """The median of draws that are far from 0, and otherwise 0."""
    middle = quantiles[QUANTILES // 2]
    return jnp.where(abs(middle) > FAR * (quantiles[-2] - quantiles[1]) / 4, middle, 0)


@jax.custom_jvp
def _following(grid: Grid, anchors: Array) -> Grid:
    """Return the grid unchanged, but make it shift and stretch with two anchors under `grad`.

    The draws then keep their cells as they all shift or scale, and those derivatives are exact.
    """
    return grid


@_following.defjvp
def _following_jvp(primals: tuple[Grid, Array], tangents: tuple[Grid, Array]) -> tuple[Grid, Grid]:
    (grid, anchors), (still, moves) = primals, tangents
    stretch = (moves[1] - moves[0]) * divide(1, anchors[1] - anchors[0])
    extent, start, end = (
        moves[0] + stretch * (place - anchors[0]) for place in (grid.extent, grid.start, grid.end)
    )
    return grid, still._replace(extent=extent, start=start, end=end, cell=stretch * grid.cell)


def _anchors(sample: Array, quantiles: Array, ends: Array, pinned: Array) -> Array:
    """The two points that the grid follows under `grad`.

    Each is the trimmed mean of half of the sample, or the bound if the grid is pinned to it.
    """
    low, middle, high = quantiles[4], quantiles[QUANTILES // 2], quantiles[-5]
    halves = (sample >= low) & (sample <= middle), (sample >= middle) & (sample <= high)
    return jnp.where(pinned, ends, jnp.stack([masked_mean(sample, half) for half in halves]))


def _sample_flags(probe: Probe, sample: Sample, discrete: Array) -> Array:
    """The flags of the probe and its sample; only `CONSTANT` if the draws never vary."""
    low, high = probe.extremes
    shape = probe.status | sample.flags(sample.quantiles(), discrete)
    return jnp.where(low < high, shape, flag(low == high, Status.CONSTANT))


def plan_in(
    coordinate: Coordinate | None,
    probe: Probe,
    sorted_probe: SortedProbe,
    support: Array,
    h: Array,
    *,
    reach: Reach,
    cells: int,
    periodic: bool,
) -> Plan:
    """Lay out a grid in a given coordinate.

    Args:
        coordinate: None stands for y = x, and leaves the logarithms out of the compiled program.
        probe: a sample of the draws, with their extremes.
        sorted_probe: that sample in order.
        support: `(2,)`, the bounds or the period.
        h: the widest kernel that the grid must hold, or 0 if the draws decide.
        reach: see `Reach`.
        cells: how many cells.
        periodic: whether the variable is an angle.
    """
    (fixed, extremes, sample, step, discrete), h = sorted_probe, lax.stop_gradient(h)
    status = _sample_flags(fixed, sample, discrete)

    values, covered, window = probe.sample, extremes, probe.window
    if coordinate is None:
        coordinate = Coordinate.linear(values.dtype)
    else:
        jitter, absent = golden_jitter(jnp.arange(len(values)), values.dtype), jnp.isnan(values)
        values = coordinate.forward(jnp.where(absent, 0, values), jitter)
        values = computed_once(jnp.where(absent, np.nan, values))
        covered = lax.stop_gradient(coordinate.range_in_y(extremes))
        window = coordinate.support_in_y(window)
        sample = Sample.of(lax.stop_gradient(values), *covered)
    quantiles, linear = sample.quantiles(), coordinate.is_linear
    origin = jnp.where(linear & (not periodic), _origin(quantiles), 0)
    step = jnp.where(linear, step, 0)
    grid = lay_out(
        quantiles - origin,
        covered - origin,
        lax.stop_gradient(window) - origin,
        size=probe.rows,
        finest=sample.finest(),
        step=step,
        room=jnp.where((h > 0) & (h < jnp.inf), _KERNEL_REACH * h, 0),
        reach=reach,
        cells=cells,
        fill=periodic,
    )
    grid = _following(
        grid, _anchors(values - origin, quantiles - origin, window - origin, grid.walls)
    )
    representable = grid.representable() & coordinate.can_hold(extremes, grid.cell.min())
    status |= flag(~representable, Status.COARSE_GRID)
    return Plan(
        coordinate=coordinate,
        grid=grid._replace(origin=origin, walls=grid.walls & (not periodic)),
        support=or_unit_interval(support, periodic) - origin,
        extremes=extremes - origin,
        step=step,
        rows=probe.rows,
        status=status | flag(~is_valid_support(support, periodic), Status.BAD_OPTION),
    )


@stage("transform", "reach", "cells", "periodic", lengthy=True)
def make_plan(
    probe: Probe,
    support: Array,
    h: Array,
    *,
    transform: Transform,
    reach: Reach,
    cells: int,
    periodic: bool,
) -> Plan:
    """Choose the coordinate that `transform` asks for, and lay out a grid in it.

    The other arguments are as in `plan_in`. A log or a logit with too few bounds is flagged.
    """
    in_order = SortedProbe.of(probe, periodic)
    coordinate = None if transform == "linear" else choose_coordinate(probe, transform, in_order)
    plan = plan_in(
        coordinate, probe, in_order, support, h, reach=reach, cells=cells, periodic=periodic
    )
    needed = {"log": 1, "logit": 2}.get(transform, 0)
    too_few_bounds = jnp.isfinite(support).sum() < needed
    return plan._replace(status=plan.status | flag(too_few_bounds, Status.BAD_OPTION))
