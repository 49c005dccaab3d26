"""Kernel estimates at a ladder of widths, in two bias-corrected families. Lengths are in cells.

Convolutions run by FFT on a circle twice as long as the grid, whose second half is empty. What a
kernel carries into that half is what the draws' mirror images would carry back, so one transform
gives both the truncated and the mirrored estimate. An angle fills the circle twice instead.
"""

from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._base import decay, even_steps, irfft, rfft
from jaxkde._density.smoothing import NOISE_FLOOR, STEP_WIDTH
from jaxkde._histogram import CELLS

WIDTHS = np.geomspace(1, 200, 11)  # from the finest that the grid shows, to two sds of a normal
NODE_LENGTHS = np.r_[0.5, np.ones(CELLS - 1), 0.5]  # times a density, they give masses
_VARIANCE_RANGE = 0.12, 20  # of a local normal fit, in squared widths: neither a point nor level
_ROUNDING = 0.1  # of the corner at which a local line is cut off at 0


@cache
def _responses() -> np.ndarray:
    """`(3, width, frequency)`: those of a Gaussian kernel times 1, t and t^2, at t widths away."""
    hw = np.outer(WIDTHS, np.linspace(0, np.pi, CELLS + 1))
    gaussian = np.where(hw < 9, np.exp(-np.minimum(hw**2 / 2, 50)), 0)  # no subnormal numbers
    return gaussian * np.stack([np.ones_like(hw), 1j * hw, 1 - hw**2])


@cache
def _local_linear_weights() -> np.ndarray:
    """`(3, width, node)`: the kernel's mass on the grid, and a local line's weights on moments."""
    spectrum = np.fft.rfft(NODE_LENGTHS, 2 * CELLS)
    a0, a1, a2 = np.fft.irfft(spectrum * _responses())[..., : CELLS + 1]
    weights = np.stack([a0, a2, a1]) / np.stack([np.ones_like(a0), *[a0 * a2 - a1**2] * 2])
    return np.where(abs(weights) < 1e-12, 0, weights)


def _on_circle(mass: Array, periodic: bool) -> Array:
    if periodic:
        turn = mass[..., :-1].at[..., 0].add(mass[..., -1])
        return jnp.concatenate([turn, turn], axis=-1)
    return jnp.pad(mass, [(0, 0)] * (mass.ndim - 1) + [(0, CELLS - 1)])


def _moments(mass: Array, count: int, periodic: bool) -> Array:
    """`(count, width, circle)`: local moments of masses `(1 or width, node)`."""
    spectrum = rfft(_on_circle(mass, periodic))
    return irfft(spectrum[None] * _responses()[:count].astype(spectrum.dtype))


def _mirrored(moments: Array) -> Array:
    """Three moments on the grid, with those of the draws' images in both ends."""
    images = jnp.concatenate([moments[..., :1], moments[..., : CELLS - 1 : -1]], axis=-1)
    return moments[..., : CELLS + 1] + np.array([1, -1, 1], moments.dtype)[:, None, None] * images


def _local_normal(moments: Array, floor: Array) -> Array:
    """Local log-quadratic likelihood: the normal curve that has these three moments."""
    height = jnp.maximum(moments[0], 0)
    offset = (moments[1] / (height + floor)) ** 2
    variance = jnp.clip((moments[2] + floor) / (height + floor) - offset, *_VARIANCE_RANGE)
    return height * decay(-0.5 * offset / variance) * lax.rsqrt(variance)


def _local_line(moments: Array, floor: Array, periodic: bool) -> Array:
    """Local linear smoothing, which has the right height at an end, held just above 0."""
    height, first = jnp.maximum(moments[0, :, : CELLS + 1], 0), moments[1, :, : CELLS + 1]
    if periodic:
        return height
    inside, on_height, on_first = _local_linear_weights().astype(height.dtype)
    ratio = inside * (on_height - on_first * first / (height + floor))
    return height / inside * (ratio + jnp.sqrt(ratio**2 + _ROUNDING**2)) / 2


def local_fits(mass: Array, periodic: bool) -> Array:
    """`(2 * width, node)`: the multiplicatively corrected estimates, then the log-quadratic ones.

    The first are `f(x) * smooth(histogram / f)(x)`, with f a local linear smooth: Jones, Linton and
    Nielsen (1995), "A simple bias reduction method for density estimation", Biometrika 82. The
    second are from Loader (1996), "Local likelihood density estimation", Annals of Statistics 24.
    """
    moments = _moments(mass[None], 3, periodic)
    floor = 2 * NOISE_FLOOR * lax.stop_gradient(moments[0].max(axis=1, keepdims=True))
    first_pass = _local_line(moments, floor, periodic)
    # The second pass smooths what the first one missed, as a ratio, which is near 1.
    missed = _moments(mass[None] / (first_pass + floor), 1 if periodic else 2, periodic)
    corrected = first_pass * _local_line(missed, jnp.asarray(1e-3, mass.dtype), periodic)
    on_grid = moments[..., : CELLS + 1] if periodic else _mirrored(moments)
    return jnp.concatenate([corrected, _local_normal(on_grid, floor)])


def across_steps(mass: Array, step: Array, periodic: bool) -> Array:
    """Discrete draws smoothed until they show no comb. With a step of 0 they are left alone."""
    circle = _on_circle(mass, periodic)
    kernel = decay(-0.5 * (STEP_WIDTH * step * even_steps(CELLS + 1, np.pi, mass.dtype)) ** 2)
    smooth = irfft(rfft(circle) * kernel)
    images = 0 if periodic else jnp.concatenate([smooth[:1], smooth[: CELLS - 1 : -1]])
    smooth = jnp.maximum(smooth[: CELLS + 1] + images, 0) * NODE_LENGTHS.astype(mass.dtype)
    return jnp.where(step > 0, smooth, mass)
