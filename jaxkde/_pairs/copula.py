"""A pair's dependence, apart from its margins.

The smoothed surface has margins of its own, near the 1-D curves but not equal to them. Dividing
those out leaves a copula, and the pair's density is that copula times the two 1-D densities. So its
margins are the 1-D curves, with their bounds, spikes and tails. Only a ridge so thin that matching
the margins would push it off its draws keeps the surface's own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.ndimage import map_coordinates

from jaxkde._base import (
    bisect,
    even_steps,
    safe_log,
    with_implicit_derivative,
)
from jaxkde._pairs.axis import Edge
from jaxkde._pairs.frame import NODES, Frame
from jaxkde._pairs.surface import node_areas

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
