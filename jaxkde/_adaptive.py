"""The "adaptive" density and the "auto" bandwidth. Lengths are in cells.

Two bias-corrected estimators are computed at a ladder of widths. Each one's risk at each point is
estimated, with its bias taken from a pilot density and its variance from the time blocks, and
the candidates are averaged with weights that favour the least risk.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._dependence import Dependence
from jaxkde._numerics import column_sums, decay, matmul, outer, pile, ramp, root, stretch
from jaxkde._smoothing import NARROWEST, NOISE_FLOOR, Smoother, without_noise
from jaxkde._vanishing import pressed

_RUNGS = 6
_PATCHES = 64  # risks are compared on this many stretches of the grid
# Power counts as signal for the pilot only above this many times the noise. A single bandwidth
# suffers more from a missed feature than from a false one, so its bar is lower.
_CAUTION = {"adaptive": 2.6, "auto": 1.6}
_GREED = 10  # a candidate's share goes as its risk to minus this power
_WINDOW = 0.4  # risks are averaged over this much of the draws' spread


class Local(NamedTuple):
    density: Array
    variance: Array | None  # for "adaptive" only
    width: Array  # a typical one, or for "auto" the best single Gaussian bandwidth
    unresolved: Array


def _ladder(low: Array, high: Array, rungs: int) -> Array:
    return low * (jnp.maximum(high, low) / low) ** ramp(rungs, 1, low.dtype)


def _soft_best(widths: Array, loss: Array) -> Array:
    """The width of least loss, between the rungs and smooth in the draws."""
    return jnp.exp(matmul(jax.nn.softmax(-loss), jnp.log(widths)))


def _candidates(smoother: Smoother, mass: Array, widths: Array) -> Array:
    """`(2, width, node)`: the two corrected estimators of a histogram, each of unit mass."""
    extended, nodes = smoother.extend(mass), len(mass)
    kernel, hw = smoother.kernel(widths), outer(widths, smoother.frequencies)
    smoothed = jnp.fft.rfft(extended)[None] * kernel
    # The first three local moments, in one transform because each call has a fixed cost.
    moments = lax.complex(pile(1.0, 0.0, 1 - hw**2), pile(0.0, hw, 0.0))
    plain, first, second = jnp.fft.irfft(smoothed[None] * moments)
    plain, first, second = jnp.maximum(plain, 0), first[:, :nodes], second[:, :nodes]
    floor = 2 * NOISE_FLOOR * lax.stop_gradient(plain.max(axis=1, keepdims=True))
    inverse = 1 / (plain + floor)
    # Jones, Linton and Nielsen: smooth what the plain estimate missed, as a ratio.
    missed = jnp.fft.irfft(jnp.fft.rfft(extended[None] * inverse) * kernel)[:, :nodes]
    plain, inverse = plain[:, :nodes], inverse[:, :nodes]
    # Local log-quadratic likelihood: the normal curve that has these local moments.
    offset = (first * inverse) ** 2
    variance = jnp.clip((second + floor) * inverse - offset, 0.12, 20)
    quadratic = decay(-0.5 * offset / variance) / jnp.sqrt(variance)
    both = plain[None] * pile(jnp.maximum(missed, 0), quadratic)
    return both * (1 / matmul(both, smoother.node_lengths))[..., None]


def _responses(smoother: Smoother, widths: Array) -> Array:
    """`(2, width, frequency)`: the two estimators' responses, to first order."""
    kernel = smoother.kernel(widths)
    curvature = outer(widths**2, smoother.frequencies**2 / 2)
    return kernel[None] * pile(2 - kernel, 1 + curvature)


def _pilot_width(smoother: Smoother, signal: Array, noise: Array, widths: Array) -> Array:
    """The width at which the multiplicative estimator has the least estimated error."""
    lost = (1 - smoother.kernel(widths)) ** 2
    variance = matmul(((1 - lost) ** 2)[:, 1:], noise[1:])
    total = matmul(lost**2, signal) + variance
    return _soft_best(widths, (total - total.min()) / (0.2 * variance[total.argmin()] + 1e-20))


def _by_patch(values: Array) -> Array:
    return values[..., :-1].reshape(*values.shape[:-1], _PATCHES, -1).sum(axis=-1)


def _weights(smoother: Smoother, risk: Array, window: Array) -> Array:
    """Each candidate's share at each patch, from its risk averaged over the window."""
    apart = np.abs(np.arange(_PATCHES)[:, None] - np.arange(_PATCHES)[None])
    apart = np.minimum(apart, _PATCHES - apart) if smoother.periodic else apart
    distance = jnp.asarray(apart * smoother.cells / _PATCHES, risk.dtype)
    risk = matmul(risk / risk.max(), jnp.exp(-jnp.minimum((distance / window) ** 2 / 2, 25)))
    return jax.nn.softmax(-_GREED * jnp.log(risk + 1e-15), axis=0)


def _credence(smoother: Smoother, signal: Array, scale: Array, pilot_width: Array) -> Array:
    """How far "auto" believes the pilot's features: less, if the density spans few of its widths.

    One chance bump then makes up most of the estimated bias, and would narrow the whole kernel.
    """
    height = matmul(jnp.maximum(signal, 0), smoother.kernel(0.42 * scale)) / smoother.cells
    return jnp.clip(1 / (20 * pilot_width * height + 1e-6), 0.3, 1)


def _plain_width(smoother: Smoother, density: Array, noise: Array, widths: Array) -> Array:
    """The Gaussian KDE's width of least error, if the adaptive density were the truth."""
    kernels = smoother.kernel(widths)
    spectrum = jnp.fft.rfft(smoother.extend(density * smoother.node_lengths))
    bias = jnp.fft.irfft(spectrum[None] * kernels)[:, : len(density)] - density[None]
    error = (bias**2).sum(axis=1) + matmul(kernels**2, noise) / smoother.cells
    return _soft_best(widths, 40 * jnp.log(error + 1e-20))


def fit(
    smoother: Smoother,
    mass: Array,
    n: Array,
    scale: Array,
    least: Array,
    dependence: Dependence,
    method: str,
) -> Local:
    """`scale` is the draws' spread, and no width is below `least`."""
    spectrum = jnp.fft.rfft(smoother.extend(mass))
    power = (spectrum.real**2 + spectrum.imag**2) / 2
    noise = dependence.inflation(len(power)) * jnp.maximum(1 - power / 2, 0) / n
    # Chains that never meet make everything look like noise; a cap still lets their modes show.
    # It stays above the noise of a sticky chain, whose few distinct values make a rough histogram.
    roughness = power[len(power) // 4 : len(power) // 2].mean()
    noise = jnp.minimum(noise, 0.005 + 50 * dependence.block_to_block() + 5 * roughness)
    floor = jnp.maximum(least, NARROWEST)
    search = _ladder(floor, 2.5 * scale, 32)
    pilot_width = _pilot_width(smoother, power - _CAUTION[method] * noise, noise, search)
    ess = n / dependence.zeta(pilot_width)
    unresolved = (pilot_width < 1.5 * NARROWEST) & (least < NARROWEST)

    smoother = smoother.tilted(mass, pilot_width, ess)
    narrowest = jnp.maximum(0.4 * pilot_width, floor)
    widths = _ladder(narrowest, jnp.minimum(3 * scale, 16 * pilot_width), _RUNGS)
    estimates = _candidates(smoother, mass, jnp.concatenate([widths, pilot_width[None]]))
    pilot = (estimates[0, -1] + estimates[1, -1]) / 2
    estimates = estimates[:, :-1].reshape(2 * _RUNGS, -1)
    smoothed = _candidates(smoother, pilot * smoother.node_lengths, widths)
    squared_bias = (smoothed.reshape(2 * _RUNGS, -1) - pilot[None]) ** 2

    # A candidate's variance is this times the density. At any width it still fits a mean and a
    # spread, which the first-order response misses; the second term stands for them.
    variance = matmul(_responses(smoother, widths) ** 2, noise).ravel() / smoother.cells
    variance += 0.09 * dependence.zeta(scale) / (n * scale)
    credence = _credence(smoother, power - noise, scale, pilot_width) if method == "auto" else 1
    risk = 0.85 * credence * _by_patch(squared_bias) + outer(variance, _by_patch(pilot))
    weights = stretch(_weights(smoother, risk, _WINDOW * scale), smoother.cells)
    density = without_noise(column_sums(weights * estimates))
    if method == "auto":
        return Local(density, None, _plain_width(smoother, density, noise, search), unresolved)

    per_candidate = jnp.stack([root(variance), jnp.concatenate([jnp.log(widths)] * 2)])
    spread, log_width = matmul(per_candidate, weights)
    # These estimators resolve about as much as a plain kernel of half their width.
    local = dependence.profile(pilot_width / 2) * smoother.crowding(pilot_width / 2)
    # With few effective draws the shares are noisy too. This allowance is fitted to coverage.
    local *= 1 + 1.3 / (1 + (ess / 300) ** 2)
    variance = smoother.with_slope_noise(spread**2 * density * local, density, 0.75 * pilot_width)
    variance += column_sums(weights * squared_bias) * (density > 0)
    if smoother.walls is not None:
        factors = pressed(density * smoother.node_lengths, mass, pilot_width, n, dependence)
        low, high = jnp.where(smoother.walls[:, None], factors, 1)
        density, variance = density * low * high, variance * low * high
    return Local(density, variance, jnp.exp(matmul(mass, log_width)), unresolved)
