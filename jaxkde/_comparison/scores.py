"""Scores: polynomials in a draw's rank among both runs, whose means are what is compared."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxkde._base import matmul

DEGREE = 16
# Ranks crowd together the tails, where a change of scale shows, while normal scores give a few far
# draws too much influence. A normal score that is squashed beyond this many sds lies between the
# two.
_SQUASH = 1.5
# A score with less variance than this is spanned by those before it, as for discrete draws.
_LEAST_NORM = 1e-4


def mid_ranks(mass: Array) -> Array:
    """Return the cdf at the middle of each node's mass, kept just inside (0, 1)."""
    return jnp.clip(jnp.cumsum(mass) - mass / 2, 1e-6, 1 - 1e-6)


def polynomial_scores(mass: Array) -> Array:
    """Build polynomials in the squashed normal score that are orthonormal under `mass`.

    The result is `(node, DEGREE + 1)`. After the constant, its columns measure location, scale,
    skew and so on.
    """
    place = jnp.tanh(ndtri(mid_ranks(mass)) / _SQUASH)

    def add_degree(degree: Array, scores: Array) -> Array:
        score = place * scores[degree - 1]
        for _ in range(2):  # Gram-Schmidt needs a second pass in float32
            score -= matmul(matmul(scores, mass * score), scores)
        norm = matmul(mass, score**2)
        unit = jnp.where(norm > _LEAST_NORM, lax.rsqrt(jnp.maximum(norm, _LEAST_NORM)), 0)
        return scores.at[degree].set(score * unit)

    constant = jnp.zeros((DEGREE + 1, len(mass)), mass.dtype).at[0].set(1)
    return lax.fori_loop(1, DEGREE + 1, add_degree, constant).T
