"""From a probe to a plan for binning: the coordinate, the grid, and flags on the sample."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._base import FAR, Status, computed_once, divide, flag, golden_jitter, masked_mean
from jaxkde._execution import stage
from jaxkde._histogram.clusters import QUANTILES
from jaxkde._histogram.coordinate import Coordinate
from jaxkde._histogram.grid import Grid
from jaxkde._histogram.layout import Reach, lay_out
from jaxkde._histogram.poles import Transform, choose_coordinate
from jaxkde._histogram.probe import Probe, SortedProbe, is_valid_support, or_unit_interval
from jaxkde._histogram.sample import Sample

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
