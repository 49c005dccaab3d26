"""The coordinate in which a variable is binned and smoothed.

It is y = log(x - lower pole) - log(upper pole - x), where either term may be left out, and y = x if
both are. A pole on a bound gives the usual log or logit. One beyond its bound gives
log(distance + c), which draws in a long tail and still keeps a finite height at the bound.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

OUTWARD = np.array([-1, 1], np.int8)  # the direction of each end
_MOST_E_FOLDS = 69  # 1e30: distances, over `unit`, are held well inside float32
_LEAST_LUCK = 1e-3


class Coordinate(NamedTuple):
    """Fields of shape `(2,)` have an entry for the lower and the upper end."""

    logged: Array  # (2,): whether that end has a pole
    poles: Array  # (2,)
    unit: Array  # a typical distance from a pole, which keeps y near 0
    # Draws near a pole may have been rounded onto it, or to a few steps from it.
    resolution: Array  # (2,): that step, or 0
    depth: Array  # (2,): the e-folds of distance over which the share of draws falls by e

    @classmethod
    def linear(cls, dtype: np.dtype) -> "Coordinate":
        zeros = jnp.zeros(2, dtype)
        return cls(jnp.zeros(2, bool), zeros, jnp.ones((), dtype), zeros, zeros)

    def _nearest(self, end: int) -> Array:
        """The least distance from a pole that can be told from 0."""
        smallest = jnp.maximum(self.unit * np.exp(-_MOST_E_FOLDS).item(), 1e-36)
        return jnp.maximum(self.resolution[end] / 2, smallest)

    def _log_distance(self, x: Array, end: int, luck: Array | None) -> Array:
        distance, nearest = (self.poles[end] - x) * int(OUTWARD[end]), self._nearest(end)
        distance = jnp.where(self.logged[end], distance, self.unit)
        on_pole = distance < nearest
        if luck is not None:
            distance += self.resolution[end] * (luck - 0.5)
        farthest = self.unit * np.exp(_MOST_E_FOLDS).item()
        distance = jnp.where(on_pole, nearest, jnp.clip(distance, nearest, farthest))
        logs = jnp.log(distance / self.unit)
        if luck is not None:
            logs += jnp.where(on_pole, self.depth[end], 0) * jnp.log(jnp.maximum(luck, _LEAST_LUCK))
        return jnp.where(self.logged[end], logs, 0)

    def forward(self, x: Array, luck: Array | None = None) -> Array:
        """y at x.

        Given `luck`, uniform numbers, draws that were rounded near a pole are spread back over
        what they stand for. A heap of them would otherwise pass for a sharp mode.
        """
        y = self._log_distance(x, 0, luck) - self._log_distance(x, 1, luck)
        return jnp.where(self.logged.any(), y, x)

    def distances(self, y: Array) -> tuple[Array, Array]:
        """How far y is from each pole, with all its digits. Only a logged end's has a meaning."""
        both, span = self.logged.all(), self.poles[1] - self.poles[0]
        y = jnp.where(self.logged.any(), y, 0)

        def from_pole(away: Array) -> Array:
            alone = self.unit * jnp.exp(jnp.minimum(away, _MOST_E_FOLDS))
            return jnp.where(both, span * jax.nn.sigmoid(away), jnp.minimum(alone, 1e36))

        return from_pole(y), from_pole(-y)

    def inverse(self, y: Array) -> Array:
        above, below = self.distances(y)
        from_lower = self.logged[0] & (~self.logged[1] | (y < 0))
        x = jnp.where(from_lower, self.poles[0] + above, self.poles[1] - below)
        return jnp.where(self.logged.any(), x, y)

    def log_slope(self, y: Array) -> Array:
        """log(dy/dx) at y."""
        lower, upper = (
            jnp.where(self.logged[end], 1 / jnp.maximum(distance, self._nearest(end)), 0)
            for end, distance in enumerate(self.distances(y))
        )
        return jnp.log(jnp.where(self.logged.any(), lower + upper, 1))

    def unresolved(self, y: Array) -> Array:
        """`(2,)`: whether one y is too near each pole to be told from it."""
        nearest = jnp.stack([self._nearest(0), self._nearest(1)])
        return self.logged & (jnp.stack(self.distances(y)) < 3 * nearest)

    def at_pole(self, support: Array) -> Array:
        """`(2,)`: whether the draws can come right up to each pole, where y is infinite."""
        return self.logged & (OUTWARD * self.poles <= OUTWARD * support)

    def domain(self, support: Array) -> Array:
        """`(2,)`: the part of the support that lies between the poles."""
        return jnp.where(self.at_pole(support), self.poles, support)

    def support_in_y(self, support: Array) -> Array:
        open_ended = self.at_pole(support) | jnp.isinf(support)
        ends = self.forward(jnp.where(open_ended, 0, support))
        return jnp.where(open_ended, np.array([-np.inf, np.inf], ends.dtype), ends)

    def range_in_y(self, extremes: Array) -> Array:
        """What `forward` can give for draws between these extremes, whatever their luck."""
        return self.forward(extremes, jnp.zeros_like(extremes))
