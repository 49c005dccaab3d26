"""Draws that repeat, wherever they lie in the run: resampled, shuffled, or from a shared seed.

A value that comes k times is one draw of weight k. So from each node to the next, where a density
is smooth, the histogram is as noisy as Kish's size of those weights makes it.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._base import Status, has, rfft, safe_log
from jaxkde._histogram import Histogram

_PEAKS = 12  # nodes at which the density itself may be sharp: a few spikes or edges
_ROOM = 1.5  # times the next sharpest; clipped there, distinct draws give 0.99


def fine_inflation(histogram: Histogram) -> Array:
    """The histogram's noise at the finest scales, over that of `size` distinct draws."""
    mass = lax.stop_gradient(histogram.mass)
    bends = mass[:-2] - 2 * mass[1:-1] + mass[2:]
    most = _ROOM * lax.top_k(abs(bends), _PEAKS)[0][-1]
    spectrum = rfft(jnp.pad(jnp.clip(bends, -most, most), (0, 1)))
    w = np.linspace(0, np.pi, len(spectrum))
    fine = slice(len(w) // 4, -1)
    expected = ((2 - 2 * np.cos(w)) ** 2 * (2 + np.cos(w)) / 3)[fine].astype(mass.dtype)
    power = (spectrum.real**2 + spectrum.imag**2)[fine] * lax.stop_gradient(histogram.size)
    # A mean of logarithms ignores a few strong frequencies. For noise, it is less than the
    # logarithm of the mean by Euler's constant.
    level = jnp.exp(safe_log(power / expected).mean() + np.euler_gamma)
    # Rounded and discrete draws repeat by chance, and lose nothing by it.
    by_chance = (histogram.step > 0) | has(histogram.status, Status.DISCRETE | Status.CONSTANT)
    return jnp.where(by_chance, 1, level)
