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

from jaxkde._bandwidth import R_K
from jaxkde._base import decay, divide, matmul, outer, ramp, root

NARROWEST = 0.8  # below this a Gaussian is not resolved by the grid
NOISE_FLOOR = 1e-6  # of the peak: the round-off of a float32 FFT
_SLOPE_WINDOW = 4.5  # in bandwidths
_MOST_TILT = 5  # e-folds
_CORRELATION = 0.7  # of an estimate at a bound with its fitted slope


def _boundary_slope(mass: Array, window: Array, ess: Array) -> tuple[Array, Array]:
    """The log density's slope at node 0, by local log-quadratic likelihood, and its standard error.

    It is shrunk towards 0 by that error, so that a level density pays little for it.
    """
    t = ramp(len(mass), len(mass) - 1, mass.dtype) / window
    seen = (mass + 0.3 / (ess * window)) * decay(-(t**2) / 2)  # a flat prior of a third of a draw
    weight, first, second = jnp.stack([seen, seen * t, seen * t**2]).sum(axis=1)
    t = jnp.minimum(t[-1], 5) * (ramp(32, 31, mass.dtype) + 0.5) / 32
    powers, taper = jnp.stack([t, t**2, t**3, t**4]), jnp.exp(-(t**2) / 2)

    def newton(_step: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        slope, bend, _ = state
        p = jax.nn.softmax(slope * t + bend * powers[1])
        m1, m2, m3, m4 = matmul(powers, p)
        a, b, c = m2 - m1**2 + 1e-4, m3 - m1 * m2, m4 - m2**2 + 1e-3
        determinant = jnp.maximum(a * c - b**2, 1e-8)
        score = first / weight - m1, second / weight - m2
        step = (
            (c * score[0] - b * score[1]) / determinant,
            (a * score[1] - b * score[0]) / determinant,
        )
        damping = jnp.maximum(step[0] * score[0] + step[1] * score[1], 1) ** -0.5
        influence = (c * (t - m1) - b * (powers[1] - m2)) / determinant
        variance = matmul(p * taper, influence**2) / (ess * weight)
        return slope + damping * step[0], bend + damping * step[1], variance

    slope, _, variance = lax.fori_loop(0, 6, newton, (0 * weight, 0 * weight - 0.5, 0 * weight))
    shrink = divide(slope**2, slope**2 + 4 * variance)
    # Shrinking leaves about 0.4 of the noise in a slope that is truly 0.
    error = (0.4 + 0.6 * shrink) * root(variance)
    return jnp.clip(slope * shrink, -8, 20) / window, jnp.minimum(error, 8) / window


class Smoother(NamedTuple):
    """Convolution on a circle twice as long as the grid."""

    walls: Array | None  # None where no bound was declared at all
    cells: int
    periodic: bool
    mirror: Array  # (cells + 1,): the weight of each node's image in the nearer end
    slope_errors: Array | None = None  # (2,): 0 at an open end

    @classmethod
    def plain(cls, walls: Array | None, mass: Array, periodic: bool) -> "Smoother":
        return cls(walls, len(mass) - 1, periodic, jnp.ones(len(mass), mass.dtype))

    @property
    def frequencies(self) -> Array:
        return ramp(self.cells + 1, np.pi, self.mirror.dtype)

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
        slopes, errors = jnp.full(2, 32 / self.cells, mass.dtype), None
        if self.walls is not None:
            both = jnp.stack([mass, mass[::-1]])
            fitted = jax.vmap(_boundary_slope, (0, None, None))(both, _SLOPE_WINDOW * h, ess)
            slopes = jnp.where(self.walls, fitted[0], slopes)
            # An error counts by the weight of the images that it tilts.
            errors = jnp.where(self.walls, fitted[1], 0) * jnp.exp(jnp.minimum(-slopes * h, 0.5))
        slope, distance = self._by_end(slopes)
        mirror = jnp.exp(jnp.clip(-2 * slope * distance, -30, _MOST_TILT))
        return self._replace(mirror=mirror, slope_errors=errors)

    def crowding(self, h: Array) -> Array | float:
        """The factor on the variance near a bound, where a draw and its image both count."""
        if self.walls is None:
            return 1.0
        wall, distance = self._by_end(self.walls)
        return 1 + wall * decay(-((distance / h) ** 2))

    def with_slope_noise(self, variance: Array, density: Array, h: Array) -> Array:
        """An estimate's variance, allowing for the noise in the slopes that tilt its images."""
        if self.slope_errors is None:
            return variance
        error, distance = self._by_end(self.slope_errors)
        # The estimate's derivative in the slope: 2 f h (phi(t) - t Phi(-t)), nearly.
        t = distance / h
        added = error * 0.8 * density * h * decay(-t * (1.25 + 0.25 * t))
        # The draws that raise the estimate also steepen the slope.
        return jnp.maximum(variance, 0) + added * (added + 2 * _CORRELATION * root(variance))

    def extend(self, mass: Array) -> Array:
        """Node masses continued round the circle."""
        if self.periodic:
            return jnp.tile(mass[:-1].at[0].add(mass[-1]), 2)
        image = mass * self.mirror
        return jnp.concatenate([mass / self.node_lengths, image[-2:0:-1]])

    def kernel(self, h: Array) -> Array:
        """The frequency response of one width, or of each of several."""
        return decay(outer(h**2, -(self.frequencies**2) / 2))


def without_noise(density: Array) -> Array:
    return jnp.where(density > NOISE_FLOOR * density.max(), density, 0)


def gaussian_kde(
    smoother: Smoother, mass: Array, h: Array, ess: Array, scale: Array
) -> tuple[Array, Array]:
    """The KDE at each node, and its variance from `ess` independent draws."""
    # Linear binning has already smoothed by a variance of 1/6.
    h = jnp.sqrt(jnp.maximum(h, NARROWEST) ** 2 - 1 / 6)
    reach = jnp.maximum(h, scale * ess**-0.2)  # a narrow kernel sees too few draws for a slope
    smoother = smoother.tilted(mass, reach, ess)
    spectrum = jnp.fft.rfft(smoother.extend(mass))
    kernels = smoother.kernel(jnp.stack([h, h / 2**0.5]))
    density, narrower = jnp.fft.irfft(spectrum[None] * kernels)[:, : len(mass)]
    density = without_noise(density)
    variance = (R_K / h * smoother.crowding(h) * narrower - density**2) / ess
    return density, jnp.where(density > 0, smoother.with_slope_noise(variance, density, h), 0)
