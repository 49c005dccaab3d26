"""Fitting a generalised Pareto distribution to a sample's largest values.

Zhang and Stephens (2009), "A new and efficient estimation method for the generalized Pareto
distribution", Technometrics 51. Vehtari and others (2024), "Pareto smoothed importance sampling",
JMLR 25, judge weights by its shape k.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._base.numerics import divide, matmul, outer, take

WORST_K = 0.7  # Beyond this shape k, a weighted mean converges too slowly to be of use.
_POINTS = 32
# The cuts divide a tail into parts. They are closer far out, where the draws tell the shape.
_CUTS = np.linspace(1, 0, _POINTS + 1) ** 1.6
# A tail is given as its quantiles. These are the shares of it that lie beyond each one.
TAIL_LEVELS = (_CUTS[:-1] + _CUTS[1:]) / 2
_SHARES = -np.diff(_CUTS)  # The share of the tail that each quantile stands for.


def pareto_fit(
    excess: Array, draws: Array, least: float, exponential: Array | bool = False
) -> tuple[Array, Array]:
    """Fit a generalised Pareto distribution to a tail, and return its scale and shape.

    The ratio shape / scale is estimated by its likelihood-weighted mean over a grid.

    Args:
        excess: the tail's quantiles at `TAIL_LEVELS`, less its threshold.
        draws: the number of draws in the tail.
        least: roughly the least shape to return.
        exponential: whether to take that least shape, whatever the quantiles say.
    """
    steps = (np.sqrt(24 / (np.arange(24) + 0.5)) - 1).astype(excess.dtype)
    unit = jnp.maximum(excess[np.argmax(TAIL_LEVELS < 0.75)], 1e-6 * excess[-1])
    e = jnp.maximum(divide(excess, unit, 1.0), 1e-6)
    ratios = steps / 3 - 1 / e[-1]
    ratios = jnp.where(abs(ratios) < 1e-5, 1e-5, ratios)
    shares = _SHARES.astype(e.dtype)
    shapes = matmul(jnp.log1p(outer(ratios, e)), shares)
    # Past a few hundred draws the likelihood would be sharper than the grid.
    weights = jax.nn.softmax(jnp.minimum(draws, 300) * (jnp.log(ratios / shapes) - shapes))
    ratio = jnp.maximum(
        jnp.where(exponential, 0, matmul(weights, ratios)), least / matmul(e, shares)
    )
    shape = matmul(jnp.log1p(ratio * e), shares)
    return jnp.where(unit > 0, unit, 1) * shape / ratio, shape


def pareto_k(weights: Array) -> Array:
    """Estimate the Pareto shape k of the weights' upper tail, which is about 0 if it is light.

    The tail is the largest 3 sqrt(n) of the n positive weights, or a fifth of them if that is
    fewer.
    """
    weights = lax.stop_gradient(weights.ravel())
    count = (weights > 0).sum(dtype=weights.dtype)
    draws = jnp.minimum(3 * jnp.sqrt(count), count / 5)
    largest = lax.top_k(weights, min(3 * math.isqrt(len(weights)) + 4, len(weights)))[0]
    quantiles = take(
        largest, (np.append(1, TAIL_LEVELS).astype(draws.dtype) * draws).astype(jnp.int32)
    )
    excess = quantiles[1:] - quantiles[0]
    # Weights that tie at the threshold take a few values only, and have no tail.
    has_tail = (excess[np.argmax(TAIL_LEVELS < 0.75)] > 0) & (draws >= 10)
    return jnp.where(has_tail, pareto_fit(excess, draws, 1e-3)[1], 0)
