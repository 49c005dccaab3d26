"""Bounded scalars on the whole line, by a log or a logit, as NumPyro and Stan map them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import log_sigmoid, sigmoid

from jaxkde._base import Foreign, Numbers


class Unbounded(NamedTuple):
    z: Numbers
    stretch: Numbers  # dx/dz; 0 on a bound
    bend: Numbers  # the derivative of its logarithm in z

    def in_z(self, gradient: Numbers) -> Numbers:
        """The gradient of the log density of z, from that of x."""
        return gradient * self.stretch + self.bend

    def in_x(self, gradient: Numbers) -> Numbers:
        return (gradient - self.bend) / self.stretch


def unbounded(x: Numbers, low: Numbers, high: Numbers, xp: Foreign) -> Unbounded:
    """The bounds have x's number of axes, and an open one is infinite. `xp` is NumPy or JAX."""
    has_low, has_high = xp.isfinite(low), xp.isfinite(high)
    above, below = xp.where(has_low, x - low, 1), xp.where(has_high, high - x, 1)
    both, span = has_low & has_high, xp.where(has_low & has_high, high - low, 1)
    tiny = np.finfo(above.dtype).tiny
    logit = xp.log(xp.maximum(above, tiny)) - xp.log(xp.maximum(below, tiny))
    bend = xp.where(both, (below - above) / span, has_low.astype(above.dtype) - has_high)
    return Unbounded(xp.where(has_low | has_high, logit, x), above * below / span, bend)


def bounded(z: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The way back: x, and log(dx/dz)."""
    has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
    low, high = jnp.where(has_low, low, 0), jnp.where(has_high, high, 0)
    both, one = has_low & has_high, has_low ^ has_high
    inward = jnp.where(one, jnp.where(has_low, z, -z), 0)
    x = jnp.where(has_low, low + jnp.exp(inward), jnp.where(has_high, high - jnp.exp(inward), z))
    between = jnp.log(jnp.where(both, high - low, 1)) + log_sigmoid(z) + log_sigmoid(-z)
    return jnp.where(both, low + (high - low) * sigmoid(z), x), jnp.where(both, between, inward)
