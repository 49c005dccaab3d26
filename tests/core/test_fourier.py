"""The form of the FFT that a TPU gets."""

import jax
import numpy as np
from helpers import approx

from jaxkde._core import numerics as fourier


def test_the_tpus_transforms_are_the_fft(rng):
    x, looped = (
        rng.random((3, 64), np.float32),
        jax.vmap(fourier.one_at_a_time(lambda x: jax.numpy.fft.rfft(x))),
    )
    assert abs(looped(x) - np.fft.rfft(x)).max() < 1e-4
    slopes = jax.grad(lambda x: looped(x)[:, 1].real.sum())(x)
    assert slopes[2] == approx(np.cos(2 * np.pi * np.arange(64) / 64), abs=1e-5)
