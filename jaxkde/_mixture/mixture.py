"""A mixture of normal densities, and the triangular maps that lead to it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import logsumexp, ndtr, ndtri

from jaxkde._base import bisect, matmul, with_implicit_derivative

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
_WIDEST_SCORE = 8


class Mixture(NamedTuple):
    """A mixture of multivariate normal densities."""

    log_weights: Array  # (component,)
    means: Array  # (component, scalar)
    factors: Array  # (component, scalar, scalar): the covariances' lower Cholesky factors

    def log_components(self, z: Array) -> Array:
        """Return the components' weighted log densities at points z `(point, scalar)`.

        The result is `(component, point)`.
        """
        return jax.vmap(log_component, (0, None))(self, z)

    def logpdf(self, z: Array) -> Array:
        return logsumexp(self.log_components(z), axis=0)

    def sample(self, key: Array, count: int) -> Array:
        pick, noise = jax.random.split(key)
        component = jax.random.categorical(pick, self.log_weights, shape=(count,))
        normal = jax.random.normal(noise, (count, self.means.shape[1]), self.means.dtype)

        def fill(z: Array, own: tuple[Array, Array, Array]) -> tuple[Array, None]:
            index, mean, factor = own
            return jnp.where(
                (component == index)[:, None], mean[None] + matmul(normal, factor.T), z
            ), None

        return lax.scan(fill, normal, (jnp.arange(len(self.means)), self.means, self.factors))[0]

    def walk(self, step: "Stride", given: Array) -> tuple[Array, Array]:
        """Go through the scalars of one point in turn, each with its density given those before.

        `step(conditional, given[j])` returns z[j], and anything else to keep.
        """

        def advance(
            state: tuple[Array, Array], own: tuple[Array, Array, Array]
        ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            (log_weights, means), (j, column, value) = state, own
            conditional = Conditional(log_weights, means[:, j], column[:, j])
            z, kept = step(conditional, value)
            scores = (z - conditional.means) / conditional.sds
            return (
                jax.nn.log_softmax(conditional.log_components(z)),
                means + scores[:, None] * column,
            ), (z, kept)

        columns = jnp.moveaxis(self.factors, 2, 0)
        return lax.scan(
            advance, (self.log_weights, self.means), (jnp.arange(len(given)), columns, given)
        )[1]


def whitened(mean: Array, factor: Array, z: Array) -> Array:
    """Standardise points `(point, scalar)` by a mean and a lower Cholesky factor."""
    inverse = solve_triangular(factor, jnp.eye(len(factor), dtype=factor.dtype), lower=True)
    return matmul(z - mean[None], inverse.T)


def log_component(component: Mixture, z: Array) -> Array:
    """Return one component's weighted log density at points z.

    `component` is a `Mixture` without the first axis of its fields.
    """
    log_weight, mean, factor = component
    squares = matmul(whitened(mean, factor, z) ** 2, jnp.ones_like(mean))
    return log_weight - squares / 2 - jnp.log(jnp.diag(factor)).sum() - len(mean) * _LOG_ROOT_TWO_PI


class Conditional(NamedTuple):
    """One scalar's density given those before it, which is a 1-D mixture of normals."""

    log_weights: Array
    means: Array
    sds: Array

    def log_components(self, z: Array) -> Array:
        return (
            self.log_weights
            - ((z - self.means) / self.sds) ** 2 / 2
            - jnp.log(self.sds)
            - _LOG_ROOT_TWO_PI
        )

    def moments(self) -> tuple[Array, Array]:
        """Return the mean and the sd."""
        weights = jnp.exp(self.log_weights)
        mean = matmul(weights, self.means)
        return mean, jnp.sqrt(matmul(weights, self.sds**2 + (self.means - mean) ** 2))

    def tail(self, z: Array, side: Array) -> Array:
        """The mass below z if `side` is 1, and above it if -1."""
        return matmul(jnp.exp(self.log_weights), ndtr(side * (z - self.means) / self.sds))

    def quantile(self, p: Array) -> Array:
        side = jnp.where(p < 0.5, 1, -1).astype(p.dtype)
        share = jnp.maximum(jnp.minimum(p, 1 - p), math.erfc(_WIDEST_SCORE / 2**0.5) / 2)
        # The answer lies among the components' own quantiles.
        own = self.means + self.sds * side * ndtri(share)

        def shortfall(z: Array) -> Array:
            return side * (share - self.tail(z, side))

        z = bisect(lambda z: shortfall(z) > 0, own.min(), own.max())
        return with_implicit_derivative(z, shortfall(z), jnp.exp(logsumexp(self.log_components(z))))


Stride = Callable[[Conditional, Array], tuple[Array, Array]]


def from_cube(mixture: Mixture, u: Array) -> Array:
    """Map a point of the unit cube to a draw, by each conditional quantile in turn (Rosenblatt)."""
    return mixture.walk(lambda conditional, p: (conditional.quantile(p), p), u)[0]


def normal_scores(mixture: Mixture, z: Array) -> Array:
    """Map a point to the normal scores of its conditional cdfs.

    They are independent standard normals if z follows the mixture.
    """

    def step(conditional: Conditional, z: Array) -> tuple[Array, Array]:
        return z, ndtri(jnp.clip(conditional.tail(z, jnp.ones_like(z)), 1e-5, 1 - 1e-5))

    return mixture.walk(step, z)[1]


def from_latent(mixture: Mixture, latent: Array) -> tuple[Array, Array]:
    """Map latent numbers, each in conditional sds from a conditional mean, to a point z.

    Those units take correlations, curves and funnels away, and need no equation solved.

    Returns:
        z, and the log density of `latent` when z follows the mixture.
    """

    def step(conditional: Conditional, score: Array) -> tuple[Array, Array]:
        mean, sd = conditional.moments()
        z = mean + sd * score
        return z, logsumexp(conditional.log_components(z)) + jnp.log(sd)

    z, log_densities = mixture.walk(step, latent)
    return z, log_densities.sum()


def to_latent(mixture: Mixture, z: Array) -> Array:
    """Map a point z to its latent numbers: the inverse of `from_latent`."""

    def step(conditional: Conditional, z: Array) -> tuple[Array, Array]:
        mean, sd = conditional.moments()
        return z, (z - mean) / sd

    return mixture.walk(step, z)[1]
