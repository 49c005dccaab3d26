"""The coordinate in which a variable is binned and smoothed.

It is y = log(x - lower pole) - log(upper pole - x), where either term may be left out, and y = x if
both are. A pole on a bound gives the usual log or logit. One beyond its bound gives
log(distance + c), which draws in a long tail and still keeps a finite height at the bound.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkde._base import logit_inverse, logit_of, logit_slope, pole_distances

OUTWARD = np.array([-1, 1], np.int8)  # the direction of each end
# Distances from a pole stay within a factor of 1e30 of `unit`, which is well inside float32.
_MOST_E_FOLDS = 69
_WIDEST = 1e28  # the widest range of draws, over `unit`, that still leaves room for a margin
_LEAST_JITTER = 1e-3


class Coordinate(NamedTuple):
    """The map from a variable x to the coordinate y in which it is binned.

    Fields of shape `(2,)` have an entry for the lower and the upper end.
    """

    logged: Array  # (2,): whether that end has a pole
    poles: Array  # (2,)
    unit: Array  # a typical distance from a pole, which keeps y near 0
    # Draws near a pole may have been rounded onto it, or to a few steps from it.
    resolution: Array  # (2,): that step, or 0
    hill_index: Array  # (2,): the e-folds of distance over which the share of draws falls by e

    @classmethod
    def linear(cls, dtype: np.dtype) -> "Coordinate":
        """The coordinate y = x, which has no poles."""
        zeros = jnp.zeros(2, dtype)
        return cls(jnp.zeros(2, bool), zeros, jnp.ones((), dtype), zeros, zeros)

    @property
    def is_linear(self) -> Array:
        return ~(self.logged[0] | self.logged[1])

    def can_hold(self, extremes: Array, cell: Array) -> Array:
        """Test whether y can span the extremes, and has enough digits for a cell this narrow."""
        reaches = (extremes[1] - extremes[0]) / _WIDEST < self.unit
        return self.is_linear | (reaches & (cell > jnp.finfo(cell.dtype).eps / 2))

    def _nearest(self, end: int) -> Array:
        """The least distance from a pole that can be told from 0."""
        smallest = jnp.maximum(self.unit * np.exp(-_MOST_E_FOLDS).item(), 1e-36)
        return jnp.maximum(self.resolution[end] / 2, smallest)

    def _distance(self, x: Array, end: int, jitter: Array | None) -> Array:
        """The distance from x to one end's pole, clipped to what y can hold; else `unit`."""
        distance, nearest = (self.poles[end] - x) * int(OUTWARD[end]), self._nearest(end)
        distance = jnp.where(self.logged[end], distance, self.unit)
        farthest = self.unit * np.exp(_MOST_E_FOLDS).item()
        spread = 0 if jitter is None else self.resolution[end] * (jitter - 0.5)
        return jnp.where(
            distance < nearest, nearest, jnp.clip(distance + spread, nearest, farthest)
        )

    def _on_pole(self, x: Array, end: int) -> Array:
        return self.logged[end] & ((self.poles[end] - x) * int(OUTWARD[end]) < self._nearest(end))

    def forward(self, x: Array, jitter: Array | None = None) -> Array:
        """Map x to y.

        `jitter` holds a uniform number for each draw. If it is given, draws that were rounded near
        a pole are spread back over the values that they stand for. A heap of them would otherwise
        pass for a sharp mode.
        """
        y = logit_of(
            [self._distance(x, end, jitter) for end in (0, 1)], self.logged, self.unit, jnp
        )
        if jitter is not None:
            lower, upper = (
                jnp.where(self._on_pole(x, end), self.hill_index[end], 0) for end in (0, 1)
            )
            y += (lower - upper) * jnp.log(jnp.maximum(jitter, _LEAST_JITTER))
        return jnp.where(self.is_linear, x, y)

    def distances(self, y: Array) -> tuple[Array, Array]:
        """The distances in x from the lower and from the upper pole, at y."""
        return pole_distances(y, self.poles, self.logged, self.unit, jnp)

    def inverse(self, y: Array) -> Array:
        """Map y back to x."""
        return logit_inverse(y, self.poles, self.logged, self.unit, jnp)

    def log_slope(self, y: Array) -> Array:
        """log(dy/dx) at y."""
        distances = [jnp.maximum(d, self._nearest(end)) for end, d in enumerate(self.distances(y))]
        return jnp.log(logit_slope(distances, self.logged, jnp))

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
        """Map the bounds to y. An end that is open, or that reaches a pole, is infinite."""
        open_ended = self.at_pole(support) | jnp.isinf(support)
        ends = self.forward(jnp.where(open_ended, 0, support))
        return jnp.where(open_ended, np.array([-np.inf, np.inf], ends.dtype), ends)

    def range_in_y(self, extremes: Array) -> Array:
        """The range of y that draws between these extremes can have, whatever their jitter."""
        return self.forward(extremes, jnp.zeros_like(extremes))
