"""The candidates that the default blends: kernel estimates, exponential families and mixtures."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._binning.grid import CELLS
from jaxkde._binning.histogram import COARSENING, coarsened
from jaxkde._core.numerics import (
    decay,
    even_steps,
    irfft,
    matmul,
    outer,
    rfft,
    small_solve,
    stacked,
)
from jaxkde._density.smoothing import NOISE_FLOOR, STEP_WIDTH

# Kernel estimates at a ladder of widths, in two bias-corrected families. Lengths are in cells.
# Convolutions run by FFT on a circle twice as long as the grid, whose second half is empty. What a
# kernel carries into that half is what the draws' mirror images would carry back, so one transform
# gives both the truncated and the mirrored estimate. An angle fills the circle twice instead.

WIDTHS = np.geomspace(1, 200, 11)  # from the finest that the grid shows, to two sds of a normal
# The length that each node stands for. Times a density, it gives a mass.
NODE_LENGTHS = np.r_[0.5, np.ones(CELLS - 1), 0.5]
# A local normal fit's variance is kept in this range, in squared widths, so that it is neither a
# point nor level.
_VARIANCE_RANGE = 0.12, 20
_ROUNDING = 0.1  # how much to round the corner at which a local line is cut off at 0


# The four narrowest widths need every node. The rest are smooth enough on every fourth.
_NARROW, _COARSER = 4, 4


@cache
def _responses(stride: int) -> np.ndarray:
    """The frequency responses of a Gaussian kernel times 1, t and t^2, at t widths from its centre.

    The shape is `(3, width, frequency)`. A `stride` of 1 gives the narrow widths, and any other the
    wide ones.
    """
    widths = WIDTHS[:_NARROW] if stride == 1 else WIDTHS[_NARROW:]
    w = np.linspace(0, np.pi, CELLS // stride + 1) / stride
    hw = np.outer(widths, w)
    # Binning on every few nodes has already smoothed by this variance.
    exponent = hw**2 / 2 - (stride**2 - 1) / 6 * w[None] ** 2 / 2
    # Zeros avoid subnormal numbers.
    gaussian = np.where(hw < 9, np.exp(-np.minimum(exponent, 50)), 0)
    return gaussian * np.stack([np.ones_like(hw), 1j * hw, 1 - hw**2])


@cache
def _local_linear_weights(stride: int) -> np.ndarray:
    """The constants of local linear smoothing, with shape `(3, width, node)`.

    They are the kernel's mass on the grid, and the weights on the zeroth and the first moment.
    """
    cells = CELLS // stride
    spectrum = np.fft.rfft(np.r_[0.5, np.ones(cells - 1), 0.5], 2 * cells)
    a0, a1, a2 = np.fft.irfft(spectrum * _responses(stride))[..., : cells + 1]
    weights = np.stack([a0, a2, a1]) / np.stack([np.ones_like(a0), *[a0 * a2 - a1**2] * 2])
    return np.where(abs(weights) < 1e-12, 0, weights)


def _on_circle(mass: Array, periodic: bool) -> Array:
    """Lay node masses on the FFT's circle: followed by zeros, or twice over for an angle."""
    if periodic:
        turn = mass[..., :-1].at[..., 0].add(mass[..., -1])
        return jnp.concatenate([turn, turn], axis=-1)
    return jnp.pad(mass, [(0, 0)] * (mass.ndim - 1) + [(0, mass.shape[-1] - 2)])


def _moments(mass: Array, count: int, periodic: bool) -> Array:
    """Compute local moments `(count, width, circle)` of masses `(1 or width, node)`."""
    spectrum, stride = rfft(_on_circle(mass, periodic)), CELLS // (mass.shape[-1] - 1)
    return irfft(spectrum[None] * _responses(stride)[:count].astype(spectrum.dtype))


def _mirrored(moments: Array) -> Array:
    """Add to three local moments those of the draws' mirror images in both ends of the grid."""
    cells = moments.shape[-1] // 2
    images = jnp.concatenate([moments[..., :1], moments[..., : cells - 1 : -1]], axis=-1)
    return moments[..., : cells + 1] + np.array([1, -1, 1], moments.dtype)[:, None, None] * images


def _local_normal(moments: Array, floor: Array) -> Array:
    """The local log-quadratic estimate: the height of the normal curve with these three moments."""
    height = jnp.maximum(moments[0], 0)
    offset = (moments[1] / (height + floor)) ** 2
    variance = jnp.clip((moments[2] + floor) / (height + floor) - offset, *_VARIANCE_RANGE)
    return height * decay(-0.5 * offset / variance) * lax.rsqrt(variance)


def _local_line(moments: Array, floor: Array, periodic: bool) -> Array:
    """The local linear estimate, which has the right height at an end. It is held just above 0."""
    cells = moments.shape[-1] // 2
    height, first = jnp.maximum(moments[0, :, : cells + 1], 0), moments[1, :, : cells + 1]
    if periodic:
        return height
    inside, on_height, on_first = _local_linear_weights(CELLS // cells).astype(height.dtype)
    ratio = inside * (on_height - on_first * first / (height + floor))
    return height / inside * (ratio + jnp.sqrt(ratio**2 + _ROUNDING**2)) / 2


def _both_families(mass: Array, periodic: bool) -> Array:
    """Compute the corrected and the log-quadratic estimates, as `(2, width, node)`.

    `mass` on every node gives the narrow widths, and on every fourth node the wide ones.
    """
    moments = _moments(mass[None], 3, periodic)
    floor = 2 * NOISE_FLOOR * moments[0].max(axis=1, keepdims=True)
    first_pass = _local_line(moments, floor, periodic)
    # The second pass smooths what the first one missed, as a ratio, which is near 1.
    missed = _moments(mass[None] / (first_pass + floor), 1 if periodic else 2, periodic)
    corrected = first_pass * _local_line(missed, jnp.asarray(1e-3, mass.dtype), periodic)
    on_grid = moments[..., : len(mass)] if periodic else _mirrored(moments)
    return jnp.stack([corrected, _local_normal(on_grid, floor)])


def _on_every_node(coarse: Array) -> Array:
    """Interpolate from every fourth node to every node.

    It uses the cubic through the four nearest values, and the parabola through three at an end.
    """
    before = 3 * (coarse[..., :1] - coarse[..., 1:2]) + coarse[..., 2:3]
    after = 3 * (coarse[..., -1:] - coarse[..., -2:-1]) + coarse[..., -3:-2]
    padded, count = jnp.concatenate([before, coarse, after, after], axis=-1), coarse.shape[-1]
    t = np.arange(_COARSER) / _COARSER
    lagrange = np.linalg.inv(np.vander([-1, 0, 1, 2])).T @ np.vander(t, 4).T
    fine = sum(
        outer(padded[..., k : k + count], lagrange[k].astype(coarse.dtype)) for k in range(4)
    )
    return jnp.maximum(jnp.reshape(fine, (*coarse.shape[:-1], -1))[..., : CELLS + 1], 0)


def local_fits(mass: Array, periodic: bool) -> Array:
    """Compute the multiplicatively corrected estimates, then the log-quadratic ones, a row each.

    The first are `f(x) * smooth(histogram / f)(x)`, with f a local linear smooth: Jones, Linton and
    Nielsen (1995), "A simple bias reduction method for density estimation", Biometrika 82. The
    second are from Loader (1996), "Local likelihood density estimation", Annals of Statistics 24.
    """
    wide = _on_every_node(_both_families(coarsened(mass, _COARSER), periodic))
    return jnp.concatenate([_both_families(mass, periodic), wide], axis=1).reshape(-1, CELLS + 1)


def smoothed(mass: Array, widths: Array, periodic: bool) -> Array:
    """`(width, node)`: plain Gaussian estimates, with the draws mirrored at the grid's ends."""
    kernels = decay(-0.5 * outer(widths, even_steps(CELLS + 1, np.pi, mass.dtype)) ** 2)
    smooth = irfft(rfft(_on_circle(mass, periodic))[None] * kernels)
    images = 0 if periodic else jnp.concatenate([smooth[:, :1], smooth[:, : CELLS - 1 : -1]], 1)
    return smooth[:, : CELLS + 1] + images


def across_steps(mass: Array, step: Array, periodic: bool) -> Array:
    """Smooth discrete draws' histogram until it shows no comb. A step of 0 leaves it alone."""
    smooth = smoothed(mass, STEP_WIDTH * step[None], periodic)[0]
    return jnp.where(step > 0, jnp.maximum(smooth, 0) * NODE_LENGTHS.astype(mass.dtype), mass)


# Exponential families, fitted to the whole histogram by maximum likelihood. Lengths are in cells.
# Most posteriors are near one of these, and a few parameters are far less noisy than any kernel.

# A row for each model: which of `_terms` it uses, and whether it stops where the draws do.
_MODELS = np.array(
    [
        [1, 1, 0, 0, 0, 0, 0, 0, False],  # normal
        [1, 1, 1, 0, 0, 0, 0, 0, False],  # skewed
        [1, 1, 1, 1, 0, 0, 0, 0, False],  # and with heavy or light tails
        [1, 1, 1, 1, 1, 1, 0, 0, False],  # and with a shoulder
        [0, 0, 0, 0, 0, 0, 0, 0, True],  # uniform
        [1, 0, 0, 0, 0, 0, 0, 0, True],  # exponential
        [1, 1, 1, 1, 0, 0, 0, 0, True],  # cut off, whether or not a bound was declared
        [1, 1, 0, 0, 0, 0, 1, 1, True],  # a power of the distance from each end, as a beta is
    ]
)
GLOBAL_FITS = ("normal", "skewed", "tailed", "shouldered", "uniform", "exponential", "cut", "beta")
_NEWTON_STEPS = 6
_RIDGE = 1e-5  # keeps nearly collinear terms solvable in float32
# Gauss-Legendre nodes and weights on (0, 1). They crowd at the ends, where a power needs them.
_PLACES, _WEIGHTS = (np.array(np.polynomial.legendre.leggauss(96)) + np.array([[1], [0]])) / 2


def _terms(u: Array, mean: Array, sd: Array, ends: Array, periodic: bool) -> Array:
    """Evaluate the terms of which a log density is a weighted sum, as `(term, *u.shape)`.

    `ends` are where the powers are measured from. An angle has Fourier terms instead.
    """
    if periodic:
        angle = np.pi * (2 * u / CELLS - 1)
        return stacked(
            *(wave(k * angle) for k in (1, 2, 3) for wave in (jnp.sin, jnp.cos)), 0.0, 0.0
        )
    t = (u - mean) / sd
    hyperbola = jnp.sqrt(2 + t**2)
    cosine = t / hyperbola
    # An end node stands for half a cell, whose mass lies a third of a cell from the end.
    powers = (jnp.log(jnp.maximum(distance, 1 / 3) / sd) for distance in (u - ends[0], ends[1] - u))
    chebyshev = 4 * cosine**3 - 3 * cosine, 8 * cosine**4 - 8 * cosine**2
    return stacked(t, t**2, t * hyperbola, hyperbola, *chebyshev, *powers)


def _coefficients(terms: Array, observed: Array, start: Array) -> Array:
    """Fit one model by damped Newton steps, from its terms at `_PLACES` and their observed means.

    No step may lift any place far above the density's present peak.
    """
    ridge = _RIDGE * np.eye(len(terms), dtype=terms.dtype)

    def improve(_: int, coefficients: Array) -> Array:
        logs = matmul(coefficients, terms)
        below_peak = logs.max() - logs
        fitted = _WEIGHTS.astype(terms.dtype) * decay(-below_peak)
        fitted /= fitted.sum()
        expected = matmul(terms, fitted)
        centred = terms - expected[:, None]
        information = matmul(centred * fitted[None], centred.T) + ridge
        step = small_solve(information, (observed - expected)[:, None], _RIDGE)[:, 0]
        return coefficients + step / jnp.maximum(
            (matmul(step, centred) / (below_peak + 2)).max(), 1
        )

    return lax.fori_loop(0, _NEWTON_STEPS, improve, start)


def global_fits(mass: Array, mean: Array, sd: Array, ends: Array, periodic: bool) -> Array:
    """Fit every model to a histogram, giving densities `(model, node)` with peaks of about 1.

    `mean` and `sd` are the histogram's. `ends` holds each bound, or else the extreme draw.
    """
    dtype, u = mass.dtype, even_steps(CELLS + 1, CELLS, mass.dtype)
    used, cut = _MODELS[:, :-1].astype(dtype), _MODELS[:, -1:] > 0
    low, high = jnp.where(cut, ends[0], 0), jnp.where(cut, ends[1], CELLS)
    places = low + (high - low) * _PLACES[None].astype(dtype)
    terms = _terms(jnp.append(u, places), mean, sd, ends, periodic)
    at_nodes, at_places = terms[:, : len(u)], terms[:, len(u) :].reshape(-1, *places.shape)
    start = used * np.eye(used.shape[1], dtype=dtype)[1:2] * (0 if periodic else -0.5)
    coefficients = jax.vmap(_coefficients, (1, 0, 0))(
        at_places * used.T[..., None], used * matmul(at_nodes, mass)[None], start
    )
    inside = jnp.clip(jnp.minimum(u[None] - low, high - u[None]) + 1, 0, 1)
    logs = jnp.where(inside > 0, matmul(coefficients, at_nodes), -1e30)
    return inside * decay(logs - logs.max(axis=1, keepdims=True))


# Where each fit starts: its components' weights, and their means and sds in the draws' own sds.
_STARTS = np.array(
    [
        [[0.5, 0.5, 0], [-0.8, 0.8, 0], [0.6, 0.6, 1]],  # two modes, or a skew
        [[0.5, 0.5, 0], [0, 0, 0], [0.4, 1.3, 1]],  # a peak on a base
        [[0.3, 0.4, 0.3], [-1.1, 0, 1.1], [0.5, 0.4, 0.5]],  # three modes
    ]
)
MIXTURE_FITS = ("two modes", "peak on a base", "three modes")
_EM_STEPS = 24
_BINNING_VARIANCE = COARSENING**2 / 6  # the variance that linear binning on the coarse grid adds


def _components(t: Array, weight: Array, mean: Array, variance: Array) -> Array:
    """Evaluate the weighted components `(fit, component, point)`, up to a constant factor."""
    scores = (t[None, None] - mean[..., None]) ** 2 / variance[..., None]
    return (weight * lax.rsqrt(variance))[..., None] * decay(-scores / 2)


def mixture_fits(mass: Array, mean: Array, sd: Array) -> Array:
    """Fit each mixture to a histogram, giving densities `(fit, node)` that are not normalised.

    `mean` and `sd` are the histogram's. EM runs on the coarse grid, for speed.
    """
    t = (even_steps(CELLS + 1, CELLS, mass.dtype) - mean) / sd
    coarse, least = t[::COARSENING], 2 * _BINNING_VARIANCE / sd**2
    powers = coarsened(mass)[None] * stacked(1.0, coarse, coarse**2)

    def improve(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        parts = _components(coarse, *state)
        membership = parts / (parts.sum(axis=1, keepdims=True) + 1e-12)
        weight, first, second = jnp.moveaxis(matmul(membership, powers.T), -1, 0)
        centre = first / (weight + 1e-9)
        return weight, centre, jnp.maximum(second / (weight + 1e-9) - centre**2, least)

    weight, centre, spread = jnp.asarray(_STARTS.swapaxes(0, 1), mass.dtype)
    weight, centre, variance = lax.fori_loop(0, _EM_STEPS, improve, (weight, centre, spread**2))
    return _components(t, weight, centre, variance - least / 2).sum(axis=1)
