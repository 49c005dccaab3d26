"""The fit of one pair's copula: choose a frame, bin, smooth, find the margins, and check."""

from collections.abc import Sequence
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._base import Numbers, Status, divide, even_steps, flag, has, matmul, outer
from jaxkde._columns import Rows
from jaxkde._execution import Job, run_job, stage, step
from jaxkde._histogram import LEAST_ESS
from jaxkde._pairs.axis import Axis, broad_tents
from jaxkde._pairs.copula import Copula, Margin
from jaxkde._pairs.coverage import check_coverage
from jaxkde._pairs.frame import NODES, Frame, fit_frame
from jaxkde._pairs.plane import count_pair
from jaxkde._pairs.slope_fit import fit_to_slopes
from jaxkde._pairs.slope_tables import bin_slopes
from jaxkde._pairs.surface import Smoothed2D, node_areas, smooth_plane

_MOST_SHIFT = 0.3  # the most that matching the margins may move the draws, in the ridge's sds
_MOST_IN_CORNER, _MOST_NARROWING = 5e-4, 12  # of the mass, where two such strips meet; and a factor


def _margin(axis: Axis, places: Array, widths: Array, mass: Array) -> Margin:
    """Compute one margin of the surface at the axis's knots.

    Each node adds a triangle of area `mass`, centred at `places`, whose half-width `widths` takes
    it to the neighbouring nodes.
    """
    distance = abs(axis.knots[:, None] - places.ravel()[None]) * (1 / widths.ravel())[None]
    heights = (jnp.maximum(1 - distance, 0) * (mass / widths).ravel()[None]).sum(axis=1)
    heights += 1e-7 * heights.max()
    through = jnp.pad(jnp.cumsum(jnp.diff(axis.knots) * (heights[:-1] + heights[1:]) / 2), (1, 0))
    return Margin(axis.knots, heights / through[-1], through / through[-1], axis.edge)


def _balanced(mass: Array, z: Array, axis: Axis) -> Array:
    """Rescale the nodes' masses so that broad stretches of z hold what the 1-D curve gives them.

    Otherwise matching the margins would carry a sliver of one mode across a gap, to another.
    """
    tents = broad_tents(z.ravel())
    ratios = jnp.clip((axis.shares + 1e-3) / (matmul(tents, mass.ravel()) + 1e-3), 0.5, 2)
    return mass * matmul(ratios, tents).reshape(mass.shape)


def _own_margin(axis: Axis) -> Margin:
    """Express the variable's 1-D curve as a `Margin`. Dividing by it does not move the surface."""
    gains, gaps = (jnp.pad(jnp.diff(a), 1) for a in (axis.below, axis.knots))
    heights = divide(gains[:-1] + gains[1:], gaps[:-1] + gaps[1:])
    return Margin(axis.knots, heights + 1e-7 * heights.max(), axis.below, axis.edge)


def _settled(
    matched: tuple[Margin, Margin], axes: tuple[Axis, Axis], frame: Frame, weights: Array
) -> tuple[tuple[Margin, Margin], list[Array], Array]:
    """Choose which margins to divide out of the surface.

    They are `matched`, the surface's own, unless the ridge is so thin that matching them to the 1-D
    curves would move it off its draws. Then they are the 1-D curves, which leave it in place.

    Returns:
        The margins, the sampled draws' z on the surface, and those draws' weights, which are 0
        where either variable is unusable.
    """
    weights = jnp.where(jnp.isnan(axes[0].sample + axes[1].sample), 0, weights)
    own = [jnp.nan_to_num(axis.sample, nan=0.5) for axis in axes]
    moved = [
        jnp.interp(z, axis.knots, jnp.interp(axis.below, margin.cdf, margin.knots))
        for z, axis, margin in zip(own, axes, matched, strict=True)
    ]
    shift = jnp.minimum((frame.standardised(*moved)[1] - frame.standardised(*own)[1]) ** 2, 1)
    thin = matmul(weights, shift) > _MOST_SHIFT**2 * weights.sum()
    unmatched = (_own_margin(axes[0]), _own_margin(axes[1])), own
    margins, places = jax.tree.map(partial(jnp.where, thin), unmatched, (matched, moved))
    return margins, places, weights


def _log_heights(copula: Copula, axes: tuple[Axis, Axis], z: Sequence[Array]) -> Array:
    """Return the pair's log density in x at places z on its surface, to the knots' resolution."""
    logs = copula.log_surface(*z)
    for place, axis, margin in zip(z, axes, copula.margins, strict=True):
        at_knots = jnp.interp(margin.cdf, axis.below, axis.log_heights) - margin.log_height(
            margin.knots
        )
        logs += jnp.interp(place, margin.knots, at_knots)
    return lax.stop_gradient(logs)


def _clipped_less_at_corners(copula: Copula) -> Copula:
    """Narrow the strips in which the copula is held constant, where a ridge runs into their corner.

    Held at its height on the ridge, the corner would add mass in proportion to the strips' width.
    """
    fixed = lax.stop_gradient(copula)
    first, second = (margin.edge.clip for margin in fixed.margins)
    z1, z2 = (jnp.interp(m.edge.clip, m.cdf, m.knots) for m in fixed.margins)
    heights = jnp.exp(fixed.log_ratio(*jnp.broadcast_arrays(z1[:, None], z2[None])))
    ends = np.arange(2, dtype=heights.dtype)
    excess = heights * outer(abs(first - ends), abs(second - ends)) / _MOST_IN_CORNER
    narrowed = []
    for margin, worst in zip(copula.margins, (excess.max(axis=1), excess.max(axis=0)), strict=True):
        clip = ends + (margin.edge.clip - ends) / jnp.clip(
            jnp.nan_to_num(worst), 1, _MOST_NARROWING
        )
        narrowed.append(margin._replace(edge=margin.edge._replace(clip=clip)))
    return copula._replace(margins=(narrowed[0], narrowed[1]))


def _masses_and_margins(
    surface: Array, frame: Frame, leader: Axis, follower: Axis
) -> tuple[Array, tuple[Margin, Margin], tuple[Array, Array]]:
    """A surface's mass at each node, its two margins, and the nodes' places on the two axes."""
    i, j = jnp.meshgrid(*[even_steps(NODES, NODES - 1, surface.dtype)] * 2, indexing="ij")
    one, zero = jnp.ones_like(i), jnp.zeros_like(i)
    (z1, z2), (z1_by_i, z2_by_i) = jax.jvp(frame.from_nodes, (i, j), (one, zero))
    z2_by_j = jax.jvp(frame.from_nodes, (i, j), (zero, one))[1][1]

    areas = node_areas(surface.dtype)
    mass = jnp.where((abs(z1 - 0.5) < 0.501) & (abs(z2 - 0.5) < 0.501), surface * areas, 0)
    mass = _balanced(_balanced(divide(mass, mass.sum(), 1 / NODES**2), z1, leader), z2, follower)
    mass /= mass.sum()

    # Half of an end node's tent lies beyond the grid, so its whole tent has twice its mass.
    lengths = 2 * areas[0]
    margins = (
        _margin(leader, z1[:, 0], z1_by_i[:, 0], mass.sum(axis=1) / lengths),
        _margin(follower, z2, jnp.maximum(abs(z2_by_i), z2_by_j), mass / lengths[None]),
    )
    return mass, margins, (z1.ravel(), z2.ravel())


@stage(hot_loop=True)
def fit_copula(
    smoothed: Smoothed2D,
    size: Array,
    frame: Frame,
    first: Axis,
    second: Axis,
    weights: Array,
    status: Array,
) -> Copula:
    """Find the margins of a pair's smoothed density, and check its regions against the draws.

    Args:
        smoothed: the density on the frame's grid.
        size: the number of draws in the pair's histogram.
        frame: the frame on whose grid it was binned.
        first: the first variable's axis.
        second: the second variable's.
        weights: those of the sampled rows.
        status: the flags so far, to which this adds.
    """
    surface, ess, _, gain = smoothed
    axes = frame.ordered(first, second)
    mass, margins, at_nodes = _masses_and_margins(surface, frame, *axes)
    margins, at_draws, weights = _settled(margins, axes, frame, weights)
    copula = Copula(frame, mass / node_areas(mass.dtype), margins, ess, status, gain=gain)

    copula = _clipped_less_at_corners(copula)

    fixed, at_draws, mass = lax.stop_gradient((copula, at_draws, mass))
    of_draws, of_nodes = (_log_heights(fixed, axes, z) for z in (at_draws, at_nodes))
    calibration, poor = check_coverage(of_draws, weights, of_nodes, mass.ravel(), ess, gain)
    status |= flag(poor & ~has(status, Status.COLLINEAR), Status.POOR_FIT)
    status |= flag(~(size > 0), Status.NO_DRAWS)
    status |= flag((ess < LEAST_ESS) & (size > 0), Status.LOW_ESS)
    return copula._replace(status=status, calibration=lax.stop_gradient(calibration))


@cache
def pair_job(periodic: bool, with_gradients: bool) -> Job:
    """List the stages that fit a `Copula`, given "rows" and each variable's z and `Axis`.

    Only the binning is compiled anew for each number of rows.
    """
    axes, frame = ("first", "second", "rows.sampled_weights"), "framed.frame"
    read = "slopes.readings", "slopes.changes", "slopes.blocks"
    correcting = (
        step("tables", bin_slopes, "z1", "z2", *read, frame, "rows"),
        step("smoothed", fit_to_slopes, "smoothed", "plane", "tables", frame, "slopes.usable"),
    )
    return (
        step("framed", fit_frame, *axes),
        step("plane", count_pair, "z1", "z2", frame, "rows"),
        step("smoothed", smooth_plane, "plane", frame, periodic=periodic),
        *(correcting if with_gradients else ()),
        step("copula", fit_copula, "smoothed", "plane.size", frame, *axes, "framed.status"),
    )


class PairSlopes(NamedTuple):
    """What a model's gradients say of one pair: see `bin_slopes`."""

    readings: Array
    changes: tuple[Array, ...]  # one for each of the two
    blocks: Array
    usable: Numbers  # whether both variables have sound readings


def pair_copula(
    first: tuple[Array, Axis],
    second: tuple[Array, Axis],
    rows: Rows,
    periodic: bool,
    slopes: PairSlopes | None = None,
) -> Copula:
    """Fit the copula of two variables, each given as `make_axis` returns it."""
    inputs = dict(zip(("z1", "first", "z2", "second"), (*first, *second), strict=True))
    return run_job(
        pair_job(periodic, slopes is not None), inputs | {"rows": rows, "slopes": slopes}
    )
