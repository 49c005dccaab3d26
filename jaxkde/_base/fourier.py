"""Real Fourier transforms along the last axis, in the form that each device compiles best.

A TPU's compiler takes most of a minute over the FFTs of a hundred variables at once, and longer
over the matrix product that gives the same numbers. One variable's take it a second. So under
`vmap` a TPU loops over the transforms, and batches everything else.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

Fourier = Callable[[Array], Array]


def one_at_a_time(transform: Fourier) -> Fourier:
    """Wrap a linear transform so that `vmap` loops over it, and it can still be differentiated."""
    looped: Fourier = jax.custom_batching.sequential_vmap(transform)
    differentiable = jax.custom_jvp(lambda x: looped(x))
    # A transform is linear, and so is its own derivative.
    differentiable.defjvp(lambda x, change: (differentiable(*x), transform(*change)))
    return differentiable


def _by_device(transform: Fourier) -> Fourier:
    """Make a transform loop under `vmap` on a TPU, and be batched as usual elsewhere."""
    return jax.jit(partial(lax.platform_dependent, tpu=one_at_a_time(transform), default=transform))


rfft = _by_device(lambda x: jnp.fft.rfft(x))
irfft = _by_device(lambda spectrum: jnp.fft.irfft(spectrum))
