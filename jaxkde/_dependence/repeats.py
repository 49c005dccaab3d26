"""Draws that repeat, wherever they lie in the run: resampled, shuffled, or from a shared seed.

A value that comes k times is one draw of weight k. So from each node to the next, where a density
is smooth, the histogram is as noisy as Kish's size of those weights makes it.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._base import rfft, safe_log, smoothstep

# The finest noise over what the blocks explain. Distinct draws give 1, with an sd of about 0.1.
_CHANCE, _SURELY_REPEATED = 1.3, 1.6
_PEAKS = 12  # nodes at which the density itself may be sharp: a few spikes or edges
_ROOM = 1.5  # times the next sharpest; clipped there, distinct draws give 0.99


def _fine_inflation(mass: Array, size: Array) -> Array:
    """A histogram's noise at the finest scales, over that of `size` distinct draws."""
    bends = mass[:-2] - 2 * mass[1:-1] + mass[2:]
    most = _ROOM * lax.top_k(abs(bends), _PEAKS)[0][-1]
    spectrum = rfft(jnp.pad(jnp.clip(bends, -most, most), (0, 1)))
    w = np.linspace(0, np.pi, len(spectrum))
    fine = slice(len(w) // 4, -1)
    expected = ((2 - 2 * np.cos(w)) ** 2 * (2 + np.cos(w)) / 3)[fine].astype(mass.dtype)
    power = (spectrum.real**2 + spectrum.imag**2)[fine] * size
    # A mean of logarithms ignores a few strong frequencies. For noise, it is less than the
    # logarithm of the mean by Euler's constant.
    return jnp.exp(safe_log(power / expected).mean() + np.euler_gamma)


def repeat_factor(mass: Array, size: Array, explained: Array | float, by_chance: Array) -> Array:
    """The factor on every variance from repeats that the order along the chains does not show.

    Args:
        mass: a linearly binned histogram, which sums to 1.
        size: the number of draws in it.
        explained: the inflation at the finest scale that the order does show.
        by_chance: whether the draws are rounded or discrete. They then repeat, and lose nothing.
    """
    mass, size, explained = lax.stop_gradient((mass, size, explained))
    ratio = jnp.where(by_chance, 1, _fine_inflation(mass, size)) / jnp.maximum(explained, 1)
    evidence = smoothstep((ratio - _CHANCE) / (_SURELY_REPEATED - _CHANCE))
    return 1 + evidence * (ratio - 1)
