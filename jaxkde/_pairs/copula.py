"""A pair's dependence, apart from its margins.

The smoothed surface has margins of its own, near the 1-D curves but not equal to them. Dividing
those out leaves a copula, and the pair's density is that copula times the two 1-D densities. So its
margins are the 1-D curves, with their bounds, spikes and tails.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.ndimage import map_coordinates

from jaxkde._base import (
    Status,
    bisect,
    divide,
    flag,
    matmul,
    ramp,
    safe_log,
    with_implicit_derivative,
)
from jaxkde._execution import stage
from jaxkde._histogram import LEAST_ESS, Rows
from jaxkde._pairs.axis import Axis, Edge, broad_tents
from jaxkde._pairs.frame import NODES, Frame, fit_frame
from jaxkde._pairs.plane import Plane, count_pair
from jaxkde._pairs.surface import node_areas, smooth_plane

_FLOOR = 1e-9  # of the peak, so that the copula has a logarithm everywhere
_GAP_FLOOR = 0.01  # of the peak
_SOFTNESS = 0.05  # e-folds
_MESH = 2 * NODES - 1  # along each side


class Margin(NamedTuple):
    """One margin of the surface, along its z."""

    knots: Array
    heights: Array
    cdf: Array
    edge: Edge

    def z_at(self, cdf: Array) -> Array:
        """The z that has the same share of the surface below it as `cdf` has of the variable."""
        return jnp.interp(self.edge.probability(cdf), self.cdf, self.knots)

    def log_height(self, z: Array) -> Array:
        """Held up in a gap between modes, where dividing by it would make a speck of nothing."""
        floor = jnp.where(abs(self.cdf - 0.5) < 0.45, _GAP_FLOOR * self.heights.max(), 0)
        return safe_log(jnp.interp(z, self.knots, jnp.maximum(self.heights, floor)))

    def probability(self, z: Array) -> Array:
        return jnp.interp(z, self.knots, self.cdf)


class Copula(NamedTuple):
    frame: Frame
    surface: Array  # (NODES, NODES): a density of the node numbers, bilinear between them
    margins: tuple[Margin, Margin]  # in the frame's order
    ess: Array
    status: Array

    def _log_ratio(self, z1: Array, z2: Array) -> Array:
        i, j, log_jacobian = self.frame.to_nodes(z1, z2)
        inside = (abs(2 * i / (NODES - 1) - 1) < 1.001) & (abs(2 * j / (NODES - 1) - 1) < 1.001)
        height = jnp.where(inside, map_coordinates(self.surface, [i, j], 1, "nearest"), 0)
        log_height = safe_log(jnp.maximum(height, _FLOOR * self.surface.max())) + log_jacobian
        return log_height - self.margins[0].log_height(z1) - self.margins[1].log_height(z2)

    def log_density(self, first: Array, second: Array) -> Array:
        """At the two variables' cdfs."""
        leader, follower = self.frame.ordered(first, second)
        return self._log_ratio(self.margins[0].z_at(leader), self.margins[1].z_at(follower))

    def edges(self) -> tuple[Edge, Edge]:
        return self.frame.ordered(self.margins[0].edge, self.margins[1].edge)

    def _probabilities(self, z1: Array, z2: Array) -> tuple[Array, Array]:
        return self.frame.ordered(self.margins[0].probability(z1), self.margins[1].probability(z2))

    def mesh(self) -> tuple[tuple[Array, Array], Array, Array]:
        """Tables that follow the mass: the two probabilities, the log copula, and the mass."""
        i, j = jnp.meshgrid(*[ramp(_MESH, NODES - 1, self.surface.dtype)] * 2, indexing="ij")
        z1, z2 = self.frame.from_nodes(i, j)
        mass = map_coordinates(self.surface, [i, j], 1, "nearest")
        return self._probabilities(z1, z2), self._log_ratio(z1, z2), mass / mass.sum()

    def sample(self, key: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """Draws of the two cdfs."""
        pick, jitter = jax.random.split(key)
        dtype = self.surface.dtype
        mass = (self.surface * node_areas(dtype)).ravel()
        nodes = jnp.stack(jnp.divmod(jax.random.choice(pick, len(mass), shape, p=mass), NODES))
        tent = jax.random.uniform(jitter, (2, 2, *shape), dtype).sum(axis=0) - 1
        i, j = NODES - 1 - abs(NODES - 1 - abs(nodes.astype(dtype) + tent))  # mirrored at the edges
        first, second = self._probabilities(*self.frame.from_nodes(i, j))
        return self.edges()[0].cdf(first), self.edges()[1].cdf(second)


def _margin(axis: Axis, places: Array, widths: Array, mass: Array) -> Margin:
    """The sum of a tent for each node, which reaches its neighbours."""
    distance = abs(axis.knots[:, None] - places.ravel()[None]) * (1 / widths.ravel())[None]
    heights = (jnp.maximum(1 - distance, 0) * (mass / widths).ravel()[None]).sum(axis=1)
    heights += 1e-7 * heights.max()
    through = jnp.pad(jnp.cumsum(jnp.diff(axis.knots) * (heights[:-1] + heights[1:]) / 2), (1, 0))
    return Margin(axis.knots, heights / through[-1], through / through[-1], axis.edge)


def _balanced(mass: Array, z: Array, axis: Axis) -> Array:
    """The masses, scaled so that broad stretches of z hold what the variable's own curve gives.

    Otherwise matching the margins would carry a sliver of one mode across a gap, to another.
    """
    tents = broad_tents(z.ravel())
    ratios = jnp.clip((axis.shares + 1e-3) / (matmul(tents, mass.ravel()) + 1e-3), 0.5, 2)
    return mass * matmul(ratios, tents).reshape(mass.shape)


@stage("periodic", hot_loop=True)
def fit_copula(
    plane: Plane, frame: Frame, first: Axis, second: Axis, status: Array, periodic: bool
) -> Copula:
    surface, ess = smooth_plane(plane, frame, periodic)
    i, j = jnp.meshgrid(*[ramp(NODES, NODES - 1, surface.dtype)] * 2, indexing="ij")
    one, zero = jnp.ones_like(i), jnp.zeros_like(i)
    (z1, z2), (z1_by_i, z2_by_i) = jax.jvp(frame.from_nodes, (i, j), (one, zero))
    z2_by_j = jax.jvp(frame.from_nodes, (i, j), (zero, one))[1][1]

    leader, follower = frame.ordered(first, second)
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
    status |= flag(~(plane.size > 0), Status.NO_DRAWS)
    status |= flag((ess < LEAST_ESS) & (plane.size > 0), Status.LOW_ESS)
    return Copula(frame, mass / areas, margins, ess, status)


def pair_copula(
    first: tuple[Array, Axis], second: tuple[Array, Axis], rows: Rows, periodic: bool
) -> Copula:
    """From each variable's z and axis. Only the count is compiled for the number of rows."""
    frame, status = fit_frame(first[1], second[1], rows.sampled_weights)
    plane = count_pair(first[0], second[0], frame, rows)
    return fit_copula(plane, frame, first[1], second[1], status, periodic)


def level_of(log_heights: Array, mass: Array, prob: Array) -> Array:
    """The log height above which `prob` of the mass lies."""
    fixed, counted = lax.stop_gradient(log_heights), mass > 0
    level = bisect(
        lambda level: jnp.where(fixed > level, mass, 0).sum() >= prob,
        jnp.where(counted, fixed, np.inf).min(),
        jnp.where(counted, fixed, -np.inf).max(),
    )
    # The mass above a level rises in steps, whose slope is 0. Its derivative comes from smooth
    # ones.
    above = jax.nn.sigmoid((log_heights - level) / _SOFTNESS)
    slope = (mass * above * (1 - above)).sum() / _SOFTNESS
    return with_implicit_derivative(level, (mass * above).sum() - prob, slope)
