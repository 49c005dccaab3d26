"""The coordinate in which a variable is binned and smoothed, and arithmetic on angles."""

import math
from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkde._core.types import Foreign, Numbers


def wrap(values: Numbers, low: Numbers, high: Numbers, xp: ModuleType = jnp) -> Foreign:
    """Move angles by whole turns into [low, high). Those inside are untouched."""
    return values - (high - low) * xp.floor((values - low) / (high - low))


def circular_mean(
    angles: Numbers, weights: Numbers, period: Numbers, xp: ModuleType = jnp
) -> Foreign:
    """Compute the mean direction of weighted angles, along the first axis.

    It lies inside the period, and on its low end if the vectors cancel. `xp` is JAX or NumPy.
    """
    low, high = period[0][None], period[1][None]
    radians = 2 * np.pi / (high - low)
    pull = (weights * xp.exp(1j * radians * (angles - low))).sum(axis=0, keepdims=True)
    return (low + xp.mod(xp.angle(xp.where(pull == 0, 1, pull)), 2 * np.pi) / radians)[0]


def turn_around(centre: Array, period: Array) -> Array:
    """Return the ends `(2,)` of the whole turn that is centred on `centre`.

    The two ends are one point of the circle, opposite `centre`. That point is the angle's *seam*.
    """
    half = (period[1] - period[0]) / 2
    return jnp.stack([centre - half, centre + half])


# The map y = log(x - lower pole) - log(upper pole - x), of which either term may be left out. The
# estimators use it in JAX. Plots use it in NumPy's float64, which can tell points apart much nearer
# to a pole. So each function takes the array library as `xp`. Arguments of shape `(2,)` have an
# entry for each end, and `logged` says which ends have a pole.

Ends: TypeAlias = Numbers | tuple[Numbers, Numbers]  # an entry for the lower end, and for the upper


def logit_of(distances: Sequence[Numbers], logged: Ends, unit: Foreign, xp: ModuleType) -> Foreign:
    """Compute y from the positive distances to the two poles, which are measured in `unit`s."""
    lower, upper = (xp.log(xp.where(logged[end], distances[end] / unit, 1)) for end in (0, 1))
    return lower - upper


def _from_the_poles(
    y: Numbers, poles: Ends, logged: Ends, unit: Foreign, xp: ModuleType
) -> tuple[Foreign, Foreign, Foreign]:
    """The distances from y to the nearer pole and the other, and whether the lower is nearer."""
    largest, has_low, has_high = float(np.finfo(y.dtype).max) / 256, logged[0], logged[1]
    both, y = has_low & has_high, xp.where(has_low | has_high, y, 0)
    span, lower_is_nearer = xp.where(both, poles[1] - poles[0], 0), has_low & (~has_high | (y < 0))
    odds = xp.exp(xp.minimum(xp.where(lower_is_nearer, y, -y), 0.8 * math.log(largest)))
    near = xp.where(both, span * (odds / (1 + odds)), xp.minimum(unit * odds, largest))
    return near, xp.where(both, span - near, near), lower_is_nearer


def pole_distances(
    y: Numbers, poles: Ends, logged: Ends, unit: Foreign, xp: ModuleType
) -> tuple[Foreign, Foreign]:
    """Compute the distances from the point y to the lower and the upper pole.

    They keep all their digits, even very near a pole. Only a logged end's distance has a meaning.
    """
    near, far, lower_is_nearer = _from_the_poles(y, poles, logged, unit, xp)
    return xp.where(lower_is_nearer, near, far), xp.where(lower_is_nearer, far, near)


def logit_inverse(y: Numbers, poles: Ends, logged: Ends, unit: Foreign, xp: ModuleType) -> Foreign:
    """Compute x from y, measuring from the nearer pole. With no pole, x is y."""
    near, _, lower_is_nearer = _from_the_poles(y, poles, logged, unit, xp)
    x = xp.where(lower_is_nearer, poles[0] + near, poles[1] - near)
    return xp.where(logged[0] | logged[1], x, y)


def logit_slope(distances: Sequence[Numbers], logged: Ends, xp: ModuleType) -> Foreign:
    """Compute dy/dx from the positive distances to the two poles."""
    lower, upper = (xp.where(logged[end], 1 / distances[end], 0) for end in (0, 1))
    return xp.where(logged[0] | logged[1], lower + upper, 1)


# The coordinate in which a variable is binned and smoothed. It is y = log(x - lower pole) -
# log(upper pole - x), where either term may be left out, and y = x if both are. A pole on a bound
# gives the usual log or logit. One beyond its bound gives log(distance + c), which draws in a long
# tail and still keeps a finite height at the bound.

OUTWARD = np.array([-1, 1], np.int8)  # the direction of each end
# Distances from a pole stay within a factor of 1e30 of `unit`, which is well inside float32.
_MOST_E_FOLDS = 69
_WIDEST = 1e28  # the widest range of draws, over `unit`, that still leaves room for a margin
_LEAST_JITTER = 1e-3


def _apart(pair: Array) -> tuple[Array, Array]:
    """A pair's two entries, taken once, since each indexing is two more primitives to compile."""
    lower, upper = jnp.unstack(pair)
    return lower, upper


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
        return ~self.logged.any()

    def can_hold(self, extremes: Array, cell: Array) -> Array:
        """Test whether y can span the extremes, and has enough digits for a cell this narrow."""
        reaches = (extremes[1] - extremes[0]) / _WIDEST < self.unit
        return self.is_linear | (reaches & (cell > jnp.finfo(cell.dtype).eps / 2))

    def _nearest(self) -> Array:
        """`(2,)`: the least distance from each pole that can be told from 0."""
        smallest = jnp.maximum(self.unit * np.exp(-_MOST_E_FOLDS).item(), 1e-36)
        return jnp.maximum(self.resolution / 2, smallest)

    def forward(self, x: Array, jitter: Array | None = None) -> Array:
        """Map x to y.

        `jitter` holds a uniform number for each draw. If it is given, draws that were rounded near
        a pole are spread back over the values that they stand for. A heap of them would otherwise
        pass for a sharp mode.
        """
        logged, poles, nearest = map(_apart, (self.logged, self.poles, self._nearest()))
        farthest = self.unit * np.exp(_MOST_E_FOLDS).item()
        distances, depths = [], []
        for end, outward in enumerate((x - poles[0], poles[1] - x)):
            distance = jnp.where(logged[end], outward, self.unit)
            on_pole = distance < nearest[end]
            if jitter is not None:
                distance += self.resolution[end] * (jitter - 0.5)
                depths.append(jnp.where(logged[end] & on_pole, self.hill_index[end], 0))
            distances.append(
                jnp.where(on_pole, nearest[end], jnp.clip(distance, nearest[end], farthest))
            )
        y = logit_of(distances, logged, self.unit, jnp)
        if jitter is not None:
            y += (depths[0] - depths[1]) * jnp.log(jnp.maximum(jitter, _LEAST_JITTER))
        return jnp.where(logged[0] | logged[1], y, x)

    def distances(self, y: Array) -> tuple[Array, Array]:
        """The distances in x from the lower and from the upper pole, at y."""
        return pole_distances(y, _apart(self.poles), _apart(self.logged), self.unit, jnp)

    def inverse(self, y: Array) -> Array:
        """Map y back to x."""
        return logit_inverse(y, _apart(self.poles), _apart(self.logged), self.unit, jnp)

    def log_slope(self, y: Array) -> Array:
        """log(dy/dx) at y."""
        return self.log_slope_at(self.distances(y))

    def log_slope_at(self, distances: tuple[Array, Array]) -> Array:
        """The same as `log_slope`, for a caller who has the `distances` already."""
        resolved = list(map(jnp.maximum, distances, _apart(self._nearest())))
        return jnp.log(logit_slope(resolved, _apart(self.logged), jnp))

    def unresolved(self, distances: Array) -> Array:
        """`(2,)`: whether a point at these distances is too near each pole to be told from it."""
        return self.logged & (distances < 3 * self._nearest())

    def at_pole(self, support: Array) -> Array:
        """`(2,)`: whether the draws can come right up to each pole, where y is infinite."""
        outward = OUTWARD.astype(support.dtype)
        return self.logged & (outward * self.poles <= outward * support)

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
