"""Angles, in any unit. A period is the pair `(low, high)`."""

import jax.numpy as jnp
import numpy as np
from jax import Array


def wrap(values: Array, low: Array, high: Array) -> Array:
    """Angles moved by whole turns into [low, high); those inside are untouched."""
    return values - (high - low) * jnp.floor((values - low) / (high - low))


def circular_mean(angles: Array, weights: Array, period: Array) -> Array:
    """The direction of the mean of unit vectors, inside the period; its low end if they cancel."""
    radians = 2 * np.pi / (period[1] - period[0])
    pull = (weights * jnp.exp(1j * radians * (angles - period[0]))).sum()
    return period[0] + jnp.mod(jnp.angle(jnp.where(pull == 0, 1, pull)), 2 * np.pi) / radians


def turn_around(centre: Array, period: Array) -> Array:
    """`(2,)`: one whole turn, cut open opposite `centre`. That cut is the angle's *seam*."""
    half = (period[1] - period[0]) / 2
    return jnp.stack([centre - half, centre + half])
