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

from jaxkde._bandwidth import Dependence
from jaxkde._base import column_sums, decay, irfft, matmul, outer, pile, ramp, rfft, root, stretch
from jaxkde._density.slope import adaptive_slope
from jaxkde._density.smoothing import NARROWEST, NOISE_FLOOR, Smoother, without_noise
from jaxkde._density.vanishing import pressed

_RUNGS = 6
_PATCHES = 64  # risks are compared on this many stretches of the grid
# Power counts as signal for the pilot only above this many times the noise. A single bandwidth
# suffers more from a missed feature than from a false one, so its bar is lower.
_CAUTION = {"adaptive": 2.6, "auto": 1.6}
_GREED = 10  # a candidate's share goes as its risk to minus this power
_WINDOW = 0.4  # risks are averaged over this much of the draws' spread
_PILOT_RUNGS, _WIDEST_PILOT = 32, 2.5  # the pilot's search, up to this many spreads
_NARROWEST_RUNG, _WIDEST_RUNG = 0.4, 16  # in pilot widths
_WIDEST_IN_SPREADS = 3
_BIAS_WEIGHT = 0.85  # the pilot's own noise passes for bias, which therefore counts a little less
# At any width a candidate still fits a mean and a spread, which its first-order response misses.
# This is their variance, in units of zeta / (n spread).
_PARAMETRIC_VARIANCE = 0.09
# With few effective draws the candidates' shares are noisy too. Fitted to the bands' coverage:
# the variance is this much larger with none, and half as much larger at that many.
_SHARE_NOISE, _SHARE_NOISE_ESS = 1.3, 300
# Chains that never meet make all power look like noise. A cap on the noise lets their modes show:
# a share of the total power, plus multiples of the two kinds of noise that are surely there.
_NOISE_CAP, _CAP_PER_BLOCK_NOISE, _CAP_PER_ROUGHNESS = 0.005, 50, 5


class _Pilot(NamedTuple):
    """A first choice of one width for the whole curve, from the draws' spectrum."""

    width: Array
    power: Array  # at each frequency
    noise: Array  # the part of `power` that is chance
    search: Array  # the widths that were tried
    floor: Array  # no kernel may be narrower
    unresolved: Array  # whether the grid, and not the draws, set that floor


class _Blend(NamedTuple):
    """The candidates averaged. Tables are `(candidate, node)`."""

    smoother: Smoother
    density: Array
    weights: Array
    squared_bias: Array
    variance: Array  # (candidate,): over the density
    widths: Array  # (candidate,)


class Local(NamedTuple):
    density: Array
    variance: Array | None  # for "adaptive" only
    width: Array  # a typical one, or for "auto" the best single Gaussian bandwidth
    unresolved: Array


def width_ladder(low: Array, high: Array, rungs: int) -> Array:
    return low * (jnp.maximum(high, low) / low) ** ramp(rungs, 1, low.dtype)


def soft_best(widths: Array, loss: Array) -> Array:
    """The width of least loss, between the rungs and smooth in the draws."""
    return jnp.exp(matmul(jax.nn.softmax(-loss), jnp.log(widths)))


def _candidates(smoother: Smoother, mass: Array, widths: Array) -> Array:
    """`(2, width, node)`: the two corrected estimators of a histogram, each of unit mass."""
    extended, nodes = smoother.extend(mass), len(mass)
    kernel, hw = smoother.kernel(widths), outer(widths, smoother.frequencies)
    smoothed = rfft(extended)[None] * kernel
    # The first three local moments, in one transform because each call has a fixed cost.
    moments = lax.complex(pile(1.0, 0.0, 1 - hw**2), pile(0.0, hw, 0.0))
    plain, first, second = irfft(smoothed[None] * moments)
    plain, first, second = jnp.maximum(plain, 0), first[:, :nodes], second[:, :nodes]
    floor = 2 * NOISE_FLOOR * lax.stop_gradient(plain.max(axis=1, keepdims=True))
    inverse = 1 / (plain + floor)
    # Jones, Linton and Nielsen: smooth what the plain estimate missed, as a ratio.
    missed = irfft(rfft(extended[None] * inverse) * kernel)[:, :nodes]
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
    return soft_best(widths, (total - total.min()) / (0.2 * variance[total.argmin()] + 1e-20))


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
    spectrum = rfft(smoother.extend(density * smoother.node_lengths))
    bias = irfft(spectrum[None] * kernels)[:, : len(density)] - density[None]
    error = (bias**2).sum(axis=1) + matmul(kernels**2, noise) / smoother.cells
    return soft_best(widths, 40 * jnp.log(error + 1e-20))


def _find_pilot(
    smoother: Smoother,
    mass: Array,
    n: Array,
    scale: Array,
    least: Array,
    dependence: Dependence,
    caution: float,
) -> _Pilot:
    spectrum = rfft(smoother.extend(mass))
    power = (spectrum.real**2 + spectrum.imag**2) / 2
    noise = dependence.inflation(len(power)) * jnp.maximum(1 - power / 2, 0) / n
    # A sticky chain's few distinct values make a rough histogram, with power at high frequencies.
    roughness = power[len(power) // 4 : len(power) // 2].mean()
    cap = _NOISE_CAP + _CAP_PER_BLOCK_NOISE * dependence.block_to_block
    noise = jnp.minimum(noise, cap + _CAP_PER_ROUGHNESS * roughness)
    floor = jnp.maximum(least, NARROWEST)
    search = width_ladder(floor, _WIDEST_PILOT * scale, _PILOT_RUNGS)
    width = _pilot_width(smoother, power - caution * noise, noise, search)
    unresolved = (width < 1.5 * NARROWEST) & (least < NARROWEST)
    return _Pilot(width, power, noise, search, floor, unresolved)


def _blend(
    smoother: Smoother,
    mass: Array,
    n: Array,
    scale: Array,
    dependence: Dependence,
    pilot: _Pilot,
    credence: Array | float,
) -> _Blend:
    """Average the candidates by their risks, believing the pilot as far as `credence`."""
    smoother = smoother.tilted(mass, pilot.width, n / dependence.zeta(pilot.width), adaptive_slope)
    # A slope that the grid cannot resolve is a spike, and images tilted by it would outweigh it.
    untilted = jnp.where(pilot.unresolved, jnp.minimum(smoother.mirror, 1), smoother.mirror)
    smoother = smoother._replace(mirror=untilted)
    narrowest = jnp.maximum(_NARROWEST_RUNG * pilot.width, pilot.floor)
    widest = jnp.minimum(_WIDEST_IN_SPREADS * scale, _WIDEST_RUNG * pilot.width)
    widths = width_ladder(narrowest, widest, _RUNGS)
    estimates = _candidates(smoother, mass, jnp.append(widths, pilot.width))
    guide = (estimates[0, -1] + estimates[1, -1]) / 2
    estimates = estimates[:, :-1].reshape(2 * _RUNGS, -1)

    # A candidate's bias is what it does to the pilot density, taken as the truth.
    smoothed = _candidates(smoother, guide * smoother.node_lengths, widths)
    squared_bias = (smoothed.reshape(2 * _RUNGS, -1) - guide[None]) ** 2
    variance = matmul(_responses(smoother, widths) ** 2, pilot.noise).ravel() / smoother.cells
    variance += _PARAMETRIC_VARIANCE * dependence.zeta(scale) / (n * scale)
    risk = _BIAS_WEIGHT * credence * _by_patch(squared_bias) + outer(variance, _by_patch(guide))
    weights = stretch(_weights(smoother, risk, _WINDOW * scale), smoother.cells)
    density = without_noise(column_sums(weights * estimates))
    return _Blend(smoother, density, weights, squared_bias, variance, jnp.tile(widths, 2))


def _squared_error(blend: _Blend, pilot: _Pilot, n: Array, dependence: Dependence) -> Array:
    """The blend's variance plus its squared bias, at each node."""
    smoother, density = blend.smoother, blend.density
    spread = matmul(root(blend.variance), blend.weights)
    # These estimators resolve about as much as a plain kernel of half their width.
    local = dependence.profile(pilot.width / 2) * smoother.crowding(pilot.width / 2)
    ess = n / dependence.zeta(pilot.width)
    local *= 1 + _SHARE_NOISE / (1 + (ess / _SHARE_NOISE_ESS) ** 2)
    variance = smoother.with_slope_noise(spread**2 * density * local, density, 0.75 * pilot.width)
    return variance + column_sums(blend.weights * blend.squared_bias) * (density > 0)


def fit_adaptive(
    smoother: Smoother, mass: Array, n: Array, scale: Array, least: Array, dependence: Dependence
) -> Local:
    """The adaptive density. `scale` is the draws' spread, and no width is below `least`."""
    pilot = _find_pilot(smoother, mass, n, scale, least, dependence, _CAUTION["adaptive"])
    blend = _blend(smoother, mass, n, scale, dependence, pilot, credence=1.0)
    density, variance = blend.density, _squared_error(blend, pilot, n, dependence)
    if smoother.walls is not None:
        factors = pressed(density * smoother.node_lengths, mass, pilot.width, n, dependence)
        low, high = jnp.where(smoother.walls[:, None], factors, 1)
        density, variance = density * low * high, variance * low * high
    typical = jnp.exp(matmul(mass, matmul(jnp.log(blend.widths), blend.weights)))
    return Local(density, variance, typical, pilot.unresolved)


def fit_auto(
    smoother: Smoother, mass: Array, n: Array, scale: Array, least: Array, dependence: Dependence
) -> Local:
    """The plain bandwidth that would be best if the adaptive density were the truth."""
    pilot = _find_pilot(smoother, mass, n, scale, least, dependence, _CAUTION["auto"])
    credence = _credence(smoother, pilot.power - pilot.noise, scale, pilot.width)
    blend = _blend(smoother, mass, n, scale, dependence, pilot, credence)
    width = _plain_width(blend.smoother, blend.density, pilot.noise, pilot.search)
    return Local(blend.density, None, width, pilot.unresolved)
