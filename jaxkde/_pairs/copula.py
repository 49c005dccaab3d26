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
    calibration: Array | None = None  # see `check_coverage`; None in a file of format 1

    def mass_for(self, prob: Array) -> Array:
        """The mass under the density of the region that holds `prob` of the draws."""
        return prob if self.calibration is None else jnp.interp(prob, *self.calibration)

    def log_surface(self, z1: Array, z2: Array) -> Array:
        i, j, log_jacobian = self.frame.to_nodes(z1, z2)
        inside = (abs(2 * i / (NODES - 1) - 1) < 1.001) & (abs(2 * j / (NODES - 1) - 1) < 1.001)
        height = jnp.where(inside, map_coordinates(self.surface, [i, j], 1, "nearest"), 0)
        return safe_log(jnp.maximum(height, _FLOOR * self.surface.max())) + log_jacobian

    def _log_ratio(self, z1: Array, z2: Array) -> Array:
        margins = self.margins[0].log_height(z1) + self.margins[1].log_height(z2)
        return self.log_surface(z1, z2) - margins

    def log_density(self, first: Array, second: Array) -> Array:
        """At the two variables' cdfs."""
        leader, follower = self.frame.ordered(first, second)
        return self._log_ratio(self.margins[0].z_at(leader), self.margins[1].z_at(follower))

    def along_ridge(self, leader: Array) -> Array:
        """`(point, NODES)`: at each of the leader's cdfs, the follower's across the grid."""
        z1 = self.margins[0].z_at(leader)[:, None]
        i, j = jnp.broadcast_arrays(
            self.frame.to_nodes(z1, z1)[0], even_steps(NODES, NODES - 1, z1.dtype)[None]
        )
        return self.margins[1].probability(self.frame.from_nodes(i, j)[1])

    def edges(self) -> tuple[Edge, Edge]:
        return self.frame.ordered(self.margins[0].edge, self.margins[1].edge)

    def _probabilities(self, z1: Array, z2: Array) -> tuple[Array, Array]:
        return self.frame.ordered(self.margins[0].probability(z1), self.margins[1].probability(z2))

    def mesh(self) -> tuple[tuple[Array, Array], Array, Array]:
        """Tables that follow the mass: the two probabilities, the log copula, and the mass."""
        i, j = jnp.meshgrid(*[even_steps(_MESH, NODES - 1, self.surface.dtype)] * 2, indexing="ij")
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
