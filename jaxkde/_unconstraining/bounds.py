"""Bounded scalars as free numbers, by a log or a logit.

Functions that the host also uses, in float64, take the array library as `xp`. Bounds broadcast
against the points, and an open end is infinite.
"""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkde._base import Numbers, logit_inverse, logit_of


class Unbounded(NamedTuple):
    """Points as free numbers z, with what a change of variable needs of the map there."""

    z: Numbers
    stretch: Numbers  # dx/dz; 0 on a bound
    bend: Numbers  # the derivative of log(dx/dz) in z

    def in_z(self, gradient: Numbers) -> Numbers:
        """The gradient of the log density of z, from that of x."""
        return gradient * self.stretch + self.bend

    def in_x(self, gradient: Numbers) -> Numbers:
        """The gradient of the log density of x, from that of z."""
        return (gradient - self.bend) / self.stretch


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
    """Map free numbers back between their bounds. Also returns log(dx/dz)."""
    ends = jnp.stack([low, high])
    logged = jnp.isfinite(ends)
    poles, both = jnp.where(logged, ends, 0), logged[0] & logged[1]
    log_span = jnp.log(jnp.where(both, poles[1] - poles[0], 1))
    between = log_span + jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z)
    one_sided = jnp.where(logged[0], z, jnp.where(logged[1], -z, 0))
    return logit_inverse(z, poles, logged, 1, jnp), jnp.where(both, between, one_sided)
