"""Small mixtures of normal densities, fitted to the whole histogram by EM. Lengths are in cells."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._base import decay, even_steps, matmul, stacked
from jaxkde._histogram import CELLS, COARSENING, coarsened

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
