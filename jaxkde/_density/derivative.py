"""The default curve's derivative in the draws. Lengths are in cells.

Going back through the Newton steps, EM and the network would take long to compile, and would mostly
measure how the blend's shares jitter. So the curve's logarithm is taken to move as that of a kernel
estimate does, which estimates how the true density would move. The grid follows the draws, and so a
shift or a stretch of them all moves no mass between cells: those derivatives are exact.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxkde._base import matmul
from jaxkde._density.local_fits import smoothed
from jaxkde._density.smoothing import NOISE_FLOOR

# The two kernels' widths, as multiples of the best plain bandwidth. A derivative is noisier than a
# height, and needs a wider kernel.
_WIDTHS = 1.5, 3.0
_EXTRAPOLATION = 4 / 3, -1 / 3  # Richardson's weights, which cancel the kernels' leading bias


@partial(jax.custom_jvp, nondiff_argnums=(3,))
def following_the_draws(density: Array, mass: Array, width: Array, periodic: bool) -> Array:
    """Return the density unchanged, but give it a derivative in the histogram `mass`.

    `width` is the best plain bandwidth.
    """
    return density


@following_the_draws.defjvp
def _following_jvp(
    periodic: bool, primals: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]
) -> tuple[Array, Array]:
    (density, mass, width), dtype = primals, primals[0].dtype
    widths = width * jnp.array(_WIDTHS, dtype)
    heights, changes = jax.jvp(lambda m: smoothed(m, widths, periodic), (mass,), (tangents[1],))
    relative = changes / (jnp.maximum(heights, 0) + 10 * NOISE_FLOOR * heights.max())
    return density, density * matmul(jnp.array(_EXTRAPOLATION, dtype), relative)
