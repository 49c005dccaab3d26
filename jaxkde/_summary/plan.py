"""From a probe to a plan for binning: the grid, and flags on the sample."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxkde._base import FAR, Status, flag, stage
from jaxkde._summary.clusters import KNOTS
from jaxkde._summary.grid import Grid
from jaxkde._summary.layout import Reach, lay_out
from jaxkde._summary.probe import Probe, is_valid_support, or_unit_interval
from jaxkde._summary.sample import Sample

_KERNEL_REACH = 4.5  # bandwidths


class Plan(NamedTuple):
    grid: Grid
    support: Array  # (2,), less the grid's origin
    extremes: Array  # (2,): the least and the greatest draw, less the origin
    step: Array  # the spacing of discrete draws, or 0
    rows: Array
    status: Array


def _range_to_cover(probe: Probe, periodic: bool) -> tuple[Array, Array]:
    low, high = probe.extremes
    if periodic:
        centre, constant = probe.window.mean(), low == high
        return jnp.where(constant, centre, probe.window[0]), jnp.where(
            constant, centre, probe.window[1]
        )
    empty, anywhere = low > high, jnp.clip(0, *probe.window)
    return jnp.where(empty, anywhere, low), jnp.where(empty, anywhere, high)


def _origin(knots: Array) -> Array:
    """The median of draws that are far from 0, and otherwise 0."""
    middle = knots[KNOTS // 2]
    return jnp.where(abs(middle) > FAR * (knots[-2] - knots[1]) / 4, middle, 0)


@stage("reach", "cells", "periodic")
def make_plan(
    probe: Probe, support: Array, h: Array, *, reach: Reach, cells: int, periodic: bool
) -> Plan:
    """Plan the binning. The plan is a constant to `grad`: moving a grid changes no estimate.

    `h` is the widest kernel that the grid must hold, or 0 if the draws decide.
    """
    probe, support, h = lax.stop_gradient((probe, support, h))
    low, high = _range_to_cover(probe, periodic)
    sample = Sample.of(probe.sample, low, high)
    knots = sample.knots()
    origin = jnp.zeros_like(low) if periodic else _origin(knots)
    step, integers = sample.step(probe.moves)
    extremes = jnp.stack([low, high]) - origin
    grid = lay_out(
        knots - origin,
        extremes,
        probe.window - origin,
        size=probe.rows,
        finest=sample.finest(),
        step=step,
        room=jnp.where((h > 0) & (h < jnp.inf), _KERNEL_REACH * h, 0),
        reach=reach,
        cells=cells,
        fill=periodic,
    )
    varies, constant = probe.extremes[0] < probe.extremes[1], probe.extremes[0] == probe.extremes[1]
    status = jnp.where(
        varies, probe.status | sample.flags(knots, step, integers), flag(constant, Status.CONSTANT)
    )
    return Plan(
        grid=grid._replace(origin=origin, walls=grid.walls & (not periodic)),
        support=or_unit_interval(support, periodic) - origin,
        extremes=extremes,
        step=step,
        rows=probe.rows,
        status=status | flag(~is_valid_support(support, periodic), Status.BAD_OPTION),
    )
