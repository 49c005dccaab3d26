"""Kernel estimates at a ladder of widths, in two bias-corrected families. Lengths are in cells.

Convolutions run by FFT on a circle twice as long as the grid, whose second half is empty. What a
kernel carries into that half is what the draws' mirror images would carry back, so one transform
gives both the truncated and the mirrored estimate. An angle fills the circle twice instead.
"""

from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._base import decay, even_steps, irfft, outer, rfft
from jaxkde._density.smoothing import NOISE_FLOOR, STEP_WIDTH
from jaxkde._histogram import CELLS, coarsened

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
