"""Arithmetic on angles, in any unit. A period is the pair `(low, high)`."""

from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkde._base.types import Foreign, Numbers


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
