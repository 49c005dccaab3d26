"""Real Fourier transforms along the last axis, in the form that each device compiles best.

A TPU's compiler takes most of a minute over one batch of FFTs, and a second over the matrix
product that gives the same numbers.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._base.numerics import matmul

_LONGEST_PRODUCT = 4096


def _waves(length: int, dtype: np.dtype) -> tuple[Array, Array]:
    """`(point, frequency)`. Whole turns are taken off in integers, which keeps every digit."""
    point, frequency = (
        lax.broadcasted_iota(jnp.int32, (length, length // 2 + 1), axis) for axis in (0, 1)
    )
    angle = ((point * frequency + length // 2) % length - length // 2).astype(dtype) * (
        2 * np.pi / length
    )
    return jnp.cos(angle), jnp.sin(angle)


def rfft_by_product(x: Array) -> Array:
    cosines, sines = _waves(x.shape[-1], x.dtype)
    return lax.complex(matmul(x, cosines), -matmul(x, sines))


def irfft_by_product(spectrum: Array) -> Array:
    length = 2 * (spectrum.shape[-1] - 1)
    cosines, sines = _waves(length, spectrum.real.dtype)
    weights = (np.r_[1, np.full(length // 2 - 1, 2), 1] / length).astype(cosines.dtype)[None]
    return matmul(spectrum.real, (cosines * weights).T) - matmul(spectrum.imag, (sines * weights).T)


def rfft(x: Array) -> Array:
    if x.shape[-1] > _LONGEST_PRODUCT:
        return jnp.fft.rfft(x)
    return lax.platform_dependent(x, tpu=rfft_by_product, default=jnp.fft.rfft)


def irfft(spectrum: Array) -> Array:
    if spectrum.shape[-1] > _LONGEST_PRODUCT // 2 + 1:
        return jnp.fft.irfft(spectrum)
    return lax.platform_dependent(spectrum, tpu=irfft_by_product, default=jnp.fft.irfft)
