"""The equations of Kim, MacEachern and Jung (2016), for any kernel of variance 1.

Each criterion takes zeta as an argument: 1 gives the standard one, and zeta(h) the modified one.
Lengths are in grid cells, and every double sum over draws is a dot product with their spectrum.
A width may be one number or a vector. Sheather and Jones's pilots are Gaussian, whatever the
kernel.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkde._base import GAUSSIAN, KERNELS, decay, matmul, outer, rfft
from jaxkde._histogram import binning_power

# The magnitudes of the Gaussian kernel's fourth and sixth derivatives at 0.
_DERIVATIVE_AT_ZERO = {4: 3 / (2 * np.pi) ** 0.5, 6: 15 / (2 * np.pi) ** 0.5}


class Distances(NamedTuple):
    """The distances between all pairs of different draws, held as a power spectrum."""

    w: Array  # the frequencies, in radians per cell
    power: Array  # includes the weights of the inverse transform
    n: Array

    @classmethod
    def of(cls, mass: Array, n: Array, periodic: bool, padding: int) -> "Distances":
        """Compute the spectrum from a histogram of n draws.

        Each draw's pairing with itself is subtracted, and the smoothing of linear binning is
        undone. Unless it is periodic, the histogram is padded to `padding` times its length.
        """
        cells = len(mass) - 1
        length = cells if periodic else padding * cells
        if periodic:
            mass = mass[:-1].at[0].add(mass[-1])
        spectrum = rfft(jnp.pad(mass, (0, length - len(mass))))
        w = np.linspace(0, np.pi, len(spectrum))
        unbin = jnp.asarray(2 / length / np.sinc(w / (2 * np.pi)) ** 4, mass.dtype)
        power = (spectrum.real**2 + spectrum.imag**2 - binning_power(w, mass.dtype) / n) * unbin
        return cls(jnp.asarray(w, mass.dtype), power, n)

    def mean(self, order: int, g: Array) -> Array:
        """Average the Gaussian's derivative of this order, r, over pairs of draws, at width g.

        It is (-1)^(r/2) / (n^2 g) times the sum over i != j of phi^(r)((Y_i - Y_j) / g).
        """
        kernel = decay(outer(g**2, -(self.w**2) / 2))
        return g**order * matmul(kernel, self.w**order * self.power)


def _log_roughness(distances: Distances, order: int, g: Array) -> Array:
    """The log of the estimate of R(f'') for order 4, or R(f''') for 6. It includes i = j."""
    n = distances.n
    total = (distances.mean(order, g) + _DERIVATIVE_AT_ZERO[order] / (n * g)) * (n / (n - 1))
    return jnp.log(jnp.maximum(total, 1e-20)) - order * jnp.log(g)


def log_s(distances: Distances, g: Array) -> Array:
    """log S(g), the estimate of R(f''). Logarithms keep g^-7 inside float32."""
    return _log_roughness(distances, 4, g)


def log_t(distances: Distances, b: Array) -> Array:
    """log T(b), the estimate of R(f''')."""
    return _log_roughness(distances, 6, b)


def pilot_factor(distances: Distances, iqr: Array, kernel: str) -> Array:
    """The part of the pilot width g(h) that does not depend on h: 1.357 (S(a) / T(b))^(1/7).

    That constant is for a Gaussian kernel, and goes as R(K)^(-1/7).
    """
    constant = 1.357 * (KERNELS[GAUSSIAN].roughness / KERNELS[kernel].roughness) ** (1 / 7)
    a = 0.920 * iqr * distances.n ** (-1 / 7)
    b = 0.912 * iqr * distances.n ** (-1 / 9)
    both = jnp.stack([a, b])  # One table of kernels serves both widths.
    return constant * jnp.exp((log_s(distances, both)[0] - log_t(distances, both)[1]) / 7)


def g_hat(pilot: Array, h: Array) -> Array:
    """The pilot width g(h), given the result of `pilot_factor`."""
    return pilot * h ** (5 / 7)


def integrated_variance(n: Array, h: Array, zeta: Array, kernel: str) -> Array:
    """The variance term of the mean integrated squared error: R(K) zeta / (n h)."""
    return KERNELS[kernel].roughness * zeta / (n * h)


def bcv(distances: Distances, h: Array, zeta: Array, kernel: str) -> Array:
    """The objective of biased cross-validation: BCV(h), or mBCV(h).

    Leaving out i = j is the paper's subtraction of R(K'') / (n h^5).
    """
    t = outer(h, distances.w)
    curvature = matmul((t**2 * KERNELS[kernel].transform(t)) ** 2, distances.power)
    return integrated_variance(distances.n, h, zeta, kernel) + curvature / 4


def sj(
    distances: Distances, pilot: Array, h: Array, zeta: Array, kernel: str
) -> tuple[Array, Array]:
    """Evaluate Sheather and Jones's two criteria at h.

    Returns:
        The objective SJ(h) or mSJ(h), which `sjmin` minimises; and the equation's residual, log h
        less the log of (R(K) zeta / (n S(g(h))))^(1/5), whose root `sjse` finds.
    """
    log_h, log_roughness = jnp.log(h), log_s(distances, g_hat(pilot, h))
    variance = integrated_variance(distances.n, h, zeta, kernel)
    objective = variance + jnp.exp(4 * log_h + log_roughness) / 4
    return objective, log_h - (jnp.log(variance * h) - log_roughness) / 5
