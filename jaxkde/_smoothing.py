"""Gaussian smoothing on the grid by FFT, and the plain KDE. Lengths are in cells.

Beyond a bound the draws are mirrored, and tilted by exp(-2 s d) at distance d, where s is the
slope of the log density at the bound. That continues any truncated normal or exponential density
exactly, so the estimate has the right height and slope there and is never negative.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._criteria import R_K
from jaxkde._numerics import divide

NARROWEST = 0.8  # below this a Gaussian is not resolved by the grid
NOISE_FLOOR = 1e-6  # of the peak: the round-off of a float32 FFT
_SLOPE_WINDOW = 4.5  # in bandwidths
_MOST_TILT = 5  # e-folds


def _boundary_slope(mass: Array, window: Array, ess: Array) -> Array:
    """The slope of the log density at node 0, by local log-quadratic likelihood.

    It is shrunk towards 0 by its standard error, so that a level density pays little for it.
    """
    t = jnp.arange(len(mass), dtype=mass.dtype) / window
    seen = (mass + 0.3 / (ess * window)) * jnp.exp(-(t**2) / 2)  # a flat prior of a third of a draw
    weight, first, second = jnp.stack([seen, seen * t, seen * t**2]).sum(axis=1)
    t = jnp.minimum(t[-1], 5) * (jnp.arange(32, dtype=mass.dtype) + 0.5) / 32
    powers = jnp.stack([t, t**2, t**3, t**4])

    def newton(theta: Array, _: None) -> tuple[Array, Array]:
        p = jax.nn.softmax(theta[0] * t + theta[1] * t**2)
        m1, m2, m3, m4 = (powers * p[None]).sum(axis=1)
        a, b, c = m2 - m1**2 + 1e-4, m3 - m1 * m2, m4 - m2**2 + 1e-3
        inverse = jnp.array([[c, -b], [-b, a]]) / jnp.maximum(a * c - b**2, 1e-8)
        score = jnp.stack([first / weight - m1, second / weight - m2])
        step = (inverse * score[None]).sum(axis=1)
        influence = inverse[0, 0] * (t - m1) + inverse[0, 1] * (t**2 - m2)
        variance = (p * jnp.exp(-(t**2) / 2) * influence**2).sum() / (ess * weight)
        return theta + step * lax.rsqrt(jnp.maximum((step * score).sum(), 1)), variance

    (slope, _), variances = lax.scan(newton, jnp.array([0, -0.5], mass.dtype), length=6)
    return jnp.clip(slope * divide(slope**2, slope**2 + 4 * variances[-1]), -8, 20) / window


class Smoother(NamedTuple):
    """Convolution on a circle twice as long as the grid."""

    walls: Array | None  # None where no bound was declared at all
    cells: int
    periodic: bool
    mirror: Array  # (cells + 1,): the weight of each node's image in the nearer end

    @classmethod
    def plain(cls, walls: Array | None, mass: Array, periodic: bool) -> "Smoother":
        return cls(walls, len(mass) - 1, periodic, jnp.ones_like(mass))

    @property
    def frequencies(self) -> Array:
        return jnp.asarray(np.linspace(0, np.pi, self.cells + 1), self.mirror.dtype)

    @property
    def node_lengths(self) -> Array:
        """The length that each node stands for; times a density, it gives a mass."""
        return jnp.asarray(np.r_[0.5, np.ones(self.cells - 1), 0.5], self.mirror.dtype)

    def _by_end(self, values: Array) -> tuple[Array, Array]:
        """The nearer end's value at each node, and the distance to that end."""
        u = jnp.arange(self.cells + 1, dtype=self.mirror.dtype)
        return jnp.where(2 * u < self.cells, values[0], values[1]), jnp.minimum(u, self.cells - u)

    def tilted(self, mass: Array, h: Array, ess: Array) -> "Smoother":
        """A smoother for these draws. An open end mirrors only an outlier that sits right at it."""
        slopes = jnp.full(2, 32 / self.cells, mass.dtype)
        if self.walls is not None:
            both = jnp.stack([mass, mass[::-1]])
            fitted = jax.vmap(_boundary_slope, (0, None, None))(both, _SLOPE_WINDOW * h, ess)
            slopes = jnp.where(self.walls, fitted, slopes)
        slope, distance = self._by_end(slopes)
        return self._replace(mirror=jnp.exp(jnp.clip(-2 * slope * distance, -30, _MOST_TILT)))

    def crowding(self, h: Array) -> Array:
        """The factor on the variance near a bound, where a draw and its image both count."""
        if self.walls is None:
            return jnp.ones_like(self.mirror)
        wall, distance = self._by_end(self.walls)
        return 1 + jnp.where(wall, jnp.exp(-((distance / h) ** 2)), 0)

    def extend(self, mass: Array) -> Array:
        """Node masses continued round the circle."""
        if self.periodic:
            return jnp.tile(mass[:-1].at[0].add(mass[-1]), 2)
        image = mass * self.mirror
        return jnp.concatenate([mass / self.node_lengths, image[-2:0:-1]])

    def kernel(self, h: Array) -> Array:
        # The cap keeps products clear of subnormal numbers, which are slow.
        return jnp.exp(-jnp.minimum((h * self.frequencies) ** 2 / 2, 40))


def without_noise(density: Array) -> Array:
    return jnp.where(density > NOISE_FLOOR * density.max(), density, 0)


def gaussian_kde(
    smoother: Smoother, mass: Array, h: Array, ess: Array, scale: Array
) -> tuple[Array, Array]:
    """The KDE at each node, and its variance from `ess` independent draws."""
    # Linear binning has already smoothed by a variance of 1/6.
    h = jnp.sqrt(jnp.maximum(h, NARROWEST) ** 2 - 1 / 6)
    reach = jnp.maximum(h, scale * ess**-0.2)  # a narrow kernel sees too few draws for a slope
    spectrum = jnp.fft.rfft(smoother.tilted(mass, reach, ess).extend(mass))
    kernels = jnp.stack([smoother.kernel(h), smoother.kernel(h / 2**0.5)])
    density, narrower = jnp.fft.irfft(spectrum[None] * kernels)[:, : len(mass)]
    density = without_noise(density)
    variance = (R_K / h * narrower * smoother.crowding(h) - density**2) / ess
    return density, jnp.where(density > 0, variance, 0)
