"""A mixture of normal densities, and its fit by expectation-maximisation and splitting."""

import math
from collections.abc import Callable
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import logsumexp, ndtr, ndtri

from jaxkde._core.numerics import (
    bisect,
    column_sums,
    decay,
    divide,
    matmul,
    outer,
    root,
    with_implicit_derivative,
)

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


# Fitting a `Mixture` by expectation-maximisation, and growing it by splitting its components.
# Tables have room for `MOST_COMPONENTS`, and loops run over those that are in use.

MOST_COMPONENTS = 16
_ITERATIONS = 30  # after each split
# A component's covariance is shrunk towards the overall shape by a prior that is worth this many
# draws for each scalar.
_PRIOR_DRAWS = 0.5
# The share of the overall covariance that is added to a component's, in finding that prior's size.
_LEAST_SIZE = 1e-3
_JITTER = 2e-7  # keeps a covariance of standardised draws positive definite in float32
_FIRST_JITTER = 2e-5
# That prior is at most this many times a component's own variance, once the component has enough
# draws to know it.
_WIDEST_PRIOR = 3
UNUSED = -1e4  # the log weight of a component that is not in use


class Training(NamedTuple):
    """The whitened draws to which a mixture is fitted, with their weights."""

    z: Array  # (row, scalar): whitened, and 0 for a constant
    share: Array  # (row,): summing to 1
    ess: Array
    varies: Array  # (scalar,): false for a constant
    colour: Array  # (scalar, scalar): the lower triangular factor that undoes the whitening


def _moments(data: Training, weights: Array) -> tuple[Array, Array, Array]:
    """Return the total weight, and the weighted mean and covariance of the draws."""
    total = weights.sum()
    mean = matmul(weights, data.z) / jnp.maximum(total, 1e-20)
    centred = data.z - mean[None]
    return total, mean, matmul(centred.T * (weights / jnp.maximum(total, 1e-20))[None], centred)


def _factor(covariance: Array, varies: Array, jitter: float = _JITTER) -> Array:
    """Return a covariance's lower Cholesky factor, after adding a little to its diagonal.

    A constant scalar is treated as an independent standard normal, which the density later takes
    out again.
    """
    covariance = jnp.where(outer(varies, varies), covariance, 0)
    added = jitter * len(varies) ** 0.5 * (jnp.diag(covariance) + 1e-8)
    return jnp.linalg.cholesky(covariance + jnp.diag(jnp.where(varies, added, 1)))


def whiten(z: Array, share: Array, ess: Array, varies: Array) -> Training:
    """Remove the correlations from draws that are already about standard in each scalar.

    A covariance in float32 loses a direction that is a thousand times thinner than the others. So a
    first factor, of a covariance with a wide ridge added, only widens such directions, and a second
    finishes the work (shifted Cholesky QR). The mean is left in, since it is near 0 already.
    """
    data = Training(z, share, ess, varies, jnp.eye(len(varies), dtype=z.dtype))
    for jitter in (_FIRST_JITTER, _JITTER):
        factor = lax.stop_gradient(_factor(_moments(data, share)[2], varies, jitter))
        data = data._replace(
            z=whitened(jnp.zeros_like(z[0]), factor, data.z), colour=matmul(data.colour, factor)
        )
    return data


def coloured(mixture: Mixture, data: Training) -> Mixture:
    """Undo the whitening: convert a mixture for whitened draws to one for the draws themselves."""
    return mixture._replace(
        means=matmul(mixture.means, data.colour.T),
        factors=matmul(data.colour[None], mixture.factors),
    )


def one_normal(data: Training) -> tuple[Array, Array]:
    """Return the mean and the Cholesky factor of the one normal that fits all the draws."""
    _, mean, covariance = _moments(data, data.share)
    return mean, _factor(covariance, data.varies)


def fit_component(data: Training, whole: Array, membership: Array) -> tuple[Array, Array, Array]:
    """Fit one component's log weight, mean and Cholesky factor, given each row's share in it.

    Its covariance is shrunk towards that of all the draws, whose factor is `whole`, scaled to the
    component's own volume. At full size that would swamp a component in the neck of a funnel.
    """
    total, mean, covariance = _moments(data, data.share * membership)
    overall, count = matmul(whole, whole.T), jnp.maximum(data.varies.sum(), 1)
    own = _factor(covariance + _LEAST_SIZE * overall, data.varies)
    size = jnp.exp(2 * jnp.log(jnp.diag(own) / jnp.diag(whole)).sum() / count)
    prior = _PRIOR_DRAWS * count + 1
    shrink = prior / (prior + total * data.ess)
    # A mode may be thousands of times narrower than the whole, and even a little of that swamps it.
    widening = (
        size
        * (
            whitened(jnp.zeros_like(mean), _factor(covariance, data.varies), whole.T) ** 2
            * data.varies[None]
        ).sum()
        / count
    )
    allowed = _WIDEST_PRIOR * jnp.exp(jnp.minimum((12 * shrink) ** 2, 40))
    size *= lax.stop_gradient(jnp.nan_to_num(jnp.minimum(allowed / widening, 1), nan=1))
    shrunk = (1 - shrink) * covariance + shrink * size * overall
    return jnp.log(total + 1e-20), mean, _factor(shrunk, data.varies)


def single(data: Training) -> Mixture:
    """Make the mixture that has one component in use."""
    mean, factor = one_normal(data)
    log_weights = jnp.full(MOST_COMPONENTS, UNUSED, mean.dtype).at[0].set(0)
    return Mixture(
        log_weights, jnp.tile(mean, (MOST_COMPONENTS, 1)), jnp.tile(factor, (MOST_COMPONENTS, 1, 1))
    )


def used_components(mixture: Mixture, z: Array, components: Array) -> Array:
    """Compute `Mixture.log_components` for the first `components` only. The rest are -inf."""

    def fill(component: Array, table: Array) -> Array:
        return table.at[component].set(
            log_component(jax.tree.map(itemgetter(component), mixture), z)
        )

    return lax.fori_loop(0, components, fill, jnp.full((MOST_COMPONENTS, len(z)), -np.inf, z.dtype))


def _dividing_line(data: Training, mean: Array, factor: Array, weights: Array) -> Array:
    """Give each row a score whose sign splits a component where it is least normal."""
    weights = divide(weights, weights.sum())
    white = whitened(mean, factor, data.z)
    radius = (white**2).sum(axis=1)
    candidates = jnp.concatenate([matmul(data.z, data.colour.T), white, radius[:, None]], axis=1)
    candidates -= matmul(weights, candidates)[None]
    candidates = jnp.clip(candidates * divide(1, root(matmul(weights, candidates**2)))[None], -6, 6)
    # Three statistics look for a funnel, a skew and two modes. Each is about a chi-squared divided
    # by the number of draws.
    widening = matmul(weights * candidates[:, -1], candidates) ** 2
    skew = matmul(weights, candidates**3) ** 2 / 6
    flatness = jnp.minimum(matmul(weights, candidates**4) - 3, 0) ** 2 / 24
    scores = (widening + skew + 4 * flatness)[:-1] * jnp.tile(data.varies, 2)
    # If none shows, heavy tails may: the squared radius then varies more than a chi-squared does.
    count = jnp.maximum(data.varies.sum(), 1)
    heaviness = jnp.clip(matmul(weights, (radius - count) ** 2) / (2 * count) - 1, 0, 1) ** 2 / 100
    return candidates[:, jnp.append(scores, heaviness).argmax()]


def _iterated(data: Training, mixture: Mixture, membership: Array, components: Array) -> Mixture:
    """Run expectation-maximisation, starting from each row's share in each component."""
    whole = one_normal(data)[1]

    def iterate(_: int, state: tuple[Mixture, Array]) -> tuple[Mixture, Array]:
        def refit(component: Array, mixture: Mixture) -> Mixture:
            fitted = Mixture(*fit_component(data, whole, state[1][component]))
            return jax.tree.map(lambda table, new: table.at[component].set(new), mixture, fitted)

        mixture = lax.fori_loop(0, components, refit, state[0])
        return mixture, _membership(mixture, data.z, components)

    return lax.fori_loop(
        0, jnp.where(components > 1, _ITERATIONS, 0), iterate, (mixture, membership)
    )[0]


def doubled(data: Training, mixture: Mixture, components: Array) -> Mixture:
    """Split each of the mixture's `components` in two, and fit the result."""

    def split(component: Array, membership: Array) -> Array:
        own = membership[component]
        upper = jax.nn.sigmoid(
            4
            * _dividing_line(
                data, mixture.means[component], mixture.factors[component], data.share * own
            )
        )
        return (
            membership.at[component]
            .set(own * upper)
            .at[component + components]
            .set(own * (1 - upper))
        )

    membership = lax.fori_loop(0, components, split, _membership(mixture, data.z, components))
    return _iterated(data, mixture, membership, 2 * components)


def refitted(data: Training, mixture: Mixture, components: Array) -> Mixture:
    """Fit a mixture to other rows, starting from its present parameters."""
    return _iterated(data, mixture, _membership(mixture, data.z, components), components)


def _membership(mixture: Mixture, z: Array, components: Array) -> Array:
    """Compute each row's posterior probability of each component, as `(component, row)`."""
    logs = used_components(mixture, z, components)
    odds = decay(logs - logs.max(axis=0, keepdims=True))
    return odds / column_sums(odds)[None]
