"""A pair's copula, and its fit: choose a frame, bin, smooth, and check the regions."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.ndimage import map_coordinates

from jaxkde._binning.histogram import LEAST_ESS
from jaxkde._core.numerics import (
    bisect,
    divide,
    even_steps,
    matmul,
    outer,
    safe_log,
    sorted_where,
    take,
    with_implicit_derivative,
)
from jaxkde._core.stages import compile_ahead, stage
from jaxkde._core.status import Status, flag, has
from jaxkde._core.types import PyTree
from jaxkde._fitting.columns import Rows
from jaxkde._pairs.axis import Axis, Edge, broad_tents
from jaxkde._pairs.frame import NODES, Frame, fit_frame
from jaxkde._pairs.slope_fit import bin_slopes, fit_to_slopes
from jaxkde._pairs.surface import Smoothed2D, count_pair, node_areas, smooth_plane

# A pair's dependence, apart from its margins. The smoothed surface has margins of its own, near the
# 1-D curves but not equal to them. Dividing those out leaves a copula, and the pair's density is
# that copula times the two 1-D densities. So its margins are the 1-D curves, with their bounds,
# spikes and tails. Only a ridge so thin that matching the margins would push it off its draws keeps
# the surface's own.

# The surface is kept above this share of its peak, so that the copula has a logarithm everywhere.
_FLOOR = 1e-9
_GAP_FLOOR = 0.01  # the least height of a margin between modes, as a share of its peak
_SOFTNESS = 0.05  # the width, in log height, of the smooth steps that give a level its derivative
_MESH = 2 * NODES - 1  # points along each side of `Copula.mesh`


class Margin(NamedTuple):
    """One marginal density of the smoothed surface, with its cdf, tabulated at knots along z."""

    knots: Array
    heights: Array
    cdf: Array
    edge: Edge

    def z_at(self, cdf: Array) -> Array:
        """Find the z below which the surface has the mass that the variable has below `cdf`."""
        return jnp.interp(self.edge.probability(cdf), self.cdf, self.knots)

    def log_height(self, z: Array) -> Array:
        """Return the margin's log density at z, with a floor away from its tails.

        In a gap between modes the margin is nearly 0, and dividing by it would make a false speck.
        """
        floor = jnp.where(abs(self.cdf - 0.5) < 0.45, _GAP_FLOOR * self.heights.max(), 0)
        return safe_log(jnp.interp(z, self.knots, jnp.maximum(self.heights, floor)))

    def probability(self, z: Array) -> Array:
        return jnp.interp(z, self.knots, self.cdf)


class Copula(NamedTuple):
    """The fitted dependence of a pair: a smoothed surface, and the margins to divide it by.

    z1 and z2 are in the frame's order, with the leading variable first. `first` and `second` are in
    the variables' own order.
    """

    frame: Frame
    surface: Array  # (NODES, NODES): a density of the node numbers, bilinear between them
    margins: tuple[Margin, Margin]  # in the frame's order
    ess: Array
    status: Array
    calibration: Array | None = None  # see `check_coverage`; None in a file of format 1
    gain: Array | None = None  # see `Density2D.gain`; None if there were no gradients

    def mass_for(self, prob: Array) -> Array:
        """Return the fitted mass of the highest-density region that holds `prob` of the draws."""
        return prob if self.calibration is None else jnp.interp(prob, *self.calibration)

    def log_surface(self, z1: Array, z2: Array) -> Array:
        """Return the surface's log density in (z1, z2)."""
        i, j, log_jacobian = self.frame.to_nodes(z1, z2)
        inside = (abs(2 * i / (NODES - 1) - 1) < 1.001) & (abs(2 * j / (NODES - 1) - 1) < 1.001)
        height = jnp.where(inside, map_coordinates(self.surface, [i, j], 1, "nearest"), 0)
        return safe_log(jnp.maximum(height, _FLOOR * self.surface.max())) + log_jacobian

    def log_ratio(self, z1: Array, z2: Array) -> Array:
        """Return the log copula density at (z1, z2): the surface's, less those of its margins."""
        margins = self.margins[0].log_height(z1) + self.margins[1].log_height(z2)
        return self.log_surface(z1, z2) - margins

    def log_density(self, first: Array, second: Array) -> Array:
        """Return the log copula density, given each variable's cdf at the points."""
        leader, follower = self.frame.ordered(first, second)
        return self.log_ratio(self.margins[0].z_at(leader), self.margins[1].z_at(follower))

    def along_ridge(self, leader: Array) -> Array:
        """Find points that cross the ridge at given cdfs of the leading variable.

        Returns:
            `(point, NODES)`: the other variable's probability at each node across the grid.
        """
        z1 = self.margins[0].z_at(leader)[:, None]
        i, j = jnp.broadcast_arrays(
            self.frame.to_nodes(z1, z1)[0], even_steps(NODES, NODES - 1, z1.dtype)[None]
        )
        return self.margins[1].probability(self.frame.from_nodes(i, j)[1])

    def edges(self) -> tuple[Edge, Edge]:
        """Return each variable's `Edge`, in the variables' order."""
        return self.frame.ordered(self.margins[0].edge, self.margins[1].edge)

    def _probabilities(self, z1: Array, z2: Array) -> tuple[Array, Array]:
        return self.frame.ordered(self.margins[0].probability(z1), self.margins[1].probability(z2))

    def mesh(self) -> tuple[tuple[Array, Array], Array, Array]:
        """Tabulate the copula on the frame's grid, at twice its resolution.

        Returns:
            The two variables' probabilities, the log copula density, and each point's share of the
            mass. Every table is `(_MESH, _MESH)`.
        """
        i, j = jnp.meshgrid(*[even_steps(_MESH, NODES - 1, self.surface.dtype)] * 2, indexing="ij")
        z1, z2 = self.frame.from_nodes(i, j)
        mass = map_coordinates(self.surface, [i, j], 1, "nearest")
        return self._probabilities(z1, z2), self.log_ratio(z1, z2), mass / mass.sum()

    def sample(self, key: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """Draw from the copula, and return each variable's cdf at the draws."""
        pick, jitter = jax.random.split(key)
        dtype = self.surface.dtype
        mass = (self.surface * node_areas(dtype)).ravel()
        nodes = jnp.stack(jnp.divmod(jax.random.choice(pick, len(mass), shape, p=mass), NODES))
        tent = jax.random.uniform(jitter, (2, 2, *shape), dtype).sum(axis=0) - 1
        i, j = NODES - 1 - abs(NODES - 1 - abs(nodes.astype(dtype) + tent))  # mirrored at the edges
        first, second = self._probabilities(*self.frame.from_nodes(i, j))
        return self.edges()[0].cdf(first), self.edges()[1].cdf(second)


def level_of(log_heights: Array, mass: Array, prob: Array) -> Array:
    """Find the log height above which `prob` of the mass lies, by bisection."""
    fixed, counted = lax.stop_gradient(log_heights), mass > 0
    level = bisect(
        lambda level: jnp.where(fixed > level, mass, 0).sum() >= prob,
        jnp.where(counted, fixed, np.inf).min(),
        jnp.where(counted, fixed, -np.inf).max(),
    )
    # The mass above a level is a step function, whose slope is 0. The level's derivative therefore
    # comes from a version with smooth steps.
    above = jax.nn.sigmoid((log_heights - level) / _SOFTNESS)
    slope = (mass * above * (1 - above)).sum() / _SOFTNESS
    return with_implicit_derivative(level, (mass * above).sum() - prob, slope)


_SHARES = np.array(
    [0.05, 0.2, 0.35, 0.5, 0.6, 0.68, 0.75, 0.82, 0.87, 0.91, 0.95, 0.97, 0.985, 0.995]
)
# Discrepancies are measured in units of sqrt(p (1 - p)). The fit is a little higher at its own
# draws than it would be at fresh ones, so a discrepancy is left alone up to this size, plus this
# many sds of its noise.
_HARMLESS, _HARMLESS_SDS = 0.04, 1.5
_POOR, _POOR_SDS = 0.25, 3  # Beyond this size, the density itself is not to be trusted.


def check_coverage(
    at_draws: Array, weights: Array, at_nodes: Array, mass: Array, ess: Array, gain: Array | None
) -> tuple[Array, Array]:
    """Compare the share of the draws in each highest-density region with its fitted mass.

    Counting the draws is Hyndman's (1996) way to such a region. Here the correction that it gives
    is shrunk by its noise.

    Args:
        at_draws: the fitted log density at the sampled draws.
        weights: those draws' weights.
        at_nodes: the fitted log density at the grid's nodes.
        mass: the fitted mass at each node.
        ess: the pair's effective sample size.
        gain: that from gradients, if any. The counts are then the noisier, and correct less.

    Returns:
        The calibration `(2, level)`, and whether the fit is poor. The calibration's rows are the
        share that each region really holds, and its mass under the density.
    """
    ordered, count = sorted_where(-at_draws, weights > 0)
    levels = -take(
        ordered, (_SHARES.astype(mass.dtype) * count.astype(mass.dtype)).astype(jnp.int32)
    )
    held, claimed = (
        divide(matmul((heights[None] >= levels[:, None]).astype(w.dtype), w), w.sum())
        for heights, w in ((at_draws, weights), (at_nodes, mass))
    )
    unit, noise = jnp.sqrt(held * (1 - held) + 1e-3), lax.rsqrt(jnp.clip(ess, 1, len(weights)))
    miss = held - claimed
    believed = jnp.maximum(
        1 - divide((unit * (_HARMLESS + _HARMLESS_SDS * noise)) ** 2, miss**2, 1.0), 0
    )
    poor = (abs(miss) > unit * (_POOR + _POOR_SDS * noise)) & (_SHARES >= 0.5) & (_SHARES <= 0.95)
    believed = believed if gain is None else believed / gain
    table = jnp.stack([lax.cummax(claimed + believed * miss), claimed])
    return jnp.pad(
        jnp.pad(table, [(0, 0), (1, 0)]), [(0, 0), (0, 1)], constant_values=1
    ), poor.any()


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


class PairSlopes(NamedTuple):
    """What a model's gradients say of one pair: see `bin_slopes`."""

    readings: Array
    changes: tuple[PyTree, PyTree]
    blocks: Array
    usable: PyTree  # whether both variables have sound readings


def _fit_pair(
    first: tuple[Array, Axis],
    second: tuple[Array, Axis],
    rows: Rows,
    slopes: PairSlopes | None,
    periodic: bool,
) -> Copula:
    """The pipeline of a pair. Only the binning is compiled anew for each number of rows."""
    z, axes = (first[0], second[0]), (first[1], second[1], rows.sampled_weights)
    framed = fit_frame(*axes)
    plane = count_pair(*z, framed.frame, rows)
    smoothed = smooth_plane(plane, framed.frame, periodic=periodic)
    if slopes is not None:
        tables = bin_slopes(*z, slopes.readings, slopes.changes, slopes.blocks, framed.frame, rows)
        smoothed = fit_to_slopes(smoothed, plane, tables, framed.frame, slopes.usable)
    return fit_copula(smoothed, plane.size, framed.frame, *axes, framed.status)


def pair_copula(
    first: tuple[Array, Axis],
    second: tuple[Array, Axis],
    rows: Rows,
    periodic: bool,
    slopes: PairSlopes | None = None,
) -> Copula:
    """Fit the copula of two variables, each given as `make_axis` returns it."""
    compile_ahead(_fit_pair, first, second, rows, slopes, periodic=periodic)
    return _fit_pair(first, second, rows, slopes, periodic)
