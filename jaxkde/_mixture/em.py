"""Fitting a `Mixture` by expectation-maximisation, and growing it by splitting its components.

Tables have room for `MOST_COMPONENTS`, and loops run over those that are in use.
"""

from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._base import column_sums, decay, divide, matmul, outer, root
from jaxkde._mixture.mixture import Mixture, log_component, whitened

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
