"""A variable's map to unconstrained parameters, its inverse, and its log Jacobian."""

from dataclasses import dataclass, field
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkde._binning.coordinate import circular_mean, logit_inverse, logit_of, wrap
from jaxkde._core.placement import is_traced, library_for
from jaxkde._core.types import Numbers
from jaxkde._inputs.constraints import constrained, free_elements, freed, log_jacobian_of
from jaxkde._inputs.origin import working_dtype

# Bounded scalars as unconstrained parameters, by a log or a logit. Functions that the host also
# uses, in float64, take the array library as `xp`. Bounds broadcast against the points, and an open
# end is infinite.


class Unbounded(NamedTuple):
    """Points as parameters z, with what a change of variable needs of the map there."""

    z: Numbers
    jacobian: Numbers  # dx/dz; 0 on a bound
    bend: Numbers  # the derivative of log(dx/dz) in z

    def in_z(self, gradient: Numbers) -> Numbers:
        """The gradient of the log density of z, from that of x."""
        return gradient * self.jacobian + self.bend

    def in_x(self, gradient: Numbers) -> Numbers:
        """The gradient of the log density of x, from that of z."""
        return (gradient - self.bend) / self.jacobian


def unbounded(x: Numbers, low: Numbers, high: Numbers, xp: ModuleType) -> Unbounded:
    """Map points between bounds onto the whole line."""
    has_low, has_high = xp.isfinite(low), xp.isfinite(high)
    above, below = xp.where(has_low, x - low, 1), xp.where(has_high, high - x, 1)
    both = has_low & has_high
    span = xp.where(both, high - low, 1)
    tiny = np.finfo(above.dtype).tiny
    distances = [xp.maximum(distance, tiny) for distance in (above, below)]
    z = logit_of(distances, xp.stack([has_low, has_high]), 1, xp)
    bend = xp.where(both, (below - above) / span, has_low.astype(above.dtype) - has_high)
    return Unbounded(xp.where(has_low | has_high, z, x), above * below / span, bend)


def bounded(z: Array, low: Numbers, high: Numbers) -> tuple[Array, Array]:
    """Map unconstrained parameters back between their bounds. Also returns log(dx/dz)."""
    ends = jnp.stack([low, high])
    logged = jnp.isfinite(ends)
    poles, both = jnp.where(logged, ends, 0), logged[0] & logged[1]
    log_span = jnp.log(jnp.where(both, poles[1] - poles[0], 1))
    between = log_span + jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z)
    one_sided = jnp.where(logged[0], z, jnp.where(logged[1], -z, 0))
    return logit_inverse(z, poles, logged, 1, jnp), jnp.where(both, between, one_sided)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Unconstraining:
    """A smooth, invertible map from one variable's allowed values x to unconstrained parameters z.

    An array under a constraint goes through NumPyro's bijection. Otherwise each element loses its
    bounds by a log or a logit. An angle is first cut open opposite its draws, and the two sides of
    that cut are its bounds.
    """

    shape: tuple[int, ...] = field(metadata={"static": True})
    constraint: str | None = field(metadata={"static": True})
    bounds: Numbers  # (element, 2)
    period: Numbers | None = None  # (element, 2), for angles

    @classmethod
    def around(cls, angles: Numbers, shape: tuple[int, ...], period: Numbers) -> "Unconstraining":
        """The map for angles `(draw, element)`, whose circle is cut open opposite them."""
        xp = library_for(angles, period)
        present = xp.isfinite(angles)
        centre = circular_mean(xp.where(present, angles, 0), present, period.T, xp)
        half = (period[:, 1] - period[:, 0]) / 2
        return cls(shape, None, xp.stack([centre - half, centre + half], axis=1), period)

    @property
    def size(self) -> int:
        """The number of unconstrained parameters."""
        return int(free_elements(self.constraint, self.shape).sum())

    @property
    def is_enclosed(self) -> Numbers:
        """For each parameter, whether it stands for an element between two finite bounds."""
        if self.constraint:
            return np.zeros(self.size, bool)
        return library_for(self).isfinite(self.bounds).all(axis=1)

    def place_of(self, x: Numbers) -> Unbounded | None:
        """The map of bounded elements at draws `(draw, element)`; None if it changes nothing."""
        xp = library_for(x, self)
        if not is_traced(self) and np.isinf(self.bounds).all():
            return None
        x, (low, high) = xp.asarray(x, float), self.bounds.T[:, None]
        return unbounded(x if self.period is None else wrap(x, low, high, xp), low, high, xp)

    def forward(self, x: Numbers) -> tuple[Numbers, Numbers]:
        """For draws `(draw, element)`: z `(draw, size)`, and each draw's log |dx/dz|.

        A draw that is not allowed, or that lies on a bound, has a z that is NaN. On the host the
        arithmetic is in float64.
        """
        xp = library_for(x, self)
        if self.constraint:
            z, log_slope, allowed = freed(x.reshape(-1, *self.shape), self.constraint)
            return xp.where(allowed[:, None], z, np.nan), -log_slope
        if (place := self.place_of(x)) is None:
            return x, xp.zeros(len(x), working_dtype(x))
        return xp.where(place.jacobian > 0, place.z, np.nan), xp.log(place.jacobian).sum(axis=1)

    def inverse(self, z: Array) -> Array:
        """Map one draw's unconstrained parameters back to the variable, in its own shape."""
        if self.constraint:
            return constrained(z, self.constraint, self.shape)
        is_free = not is_traced(self) and np.isinf(self.bounds).all()
        x = z if is_free else bounded(z, *self.bounds.T)[0]
        return (x if self.period is None else wrap(x, *self.period.T)).reshape(self.shape)

    def log_jacobian(self, z: Array, counted: Numbers | bool = True) -> Array:
        """log |dx/dz| at one draw's parameters. Bounded elements may be left out of it."""
        if self.constraint:
            return log_jacobian_of(z, self.constraint, self.shape).sum()
        return jnp.where(counted, bounded(z, *self.bounds.T)[1], 0).sum()
