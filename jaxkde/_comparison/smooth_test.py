"""Neyman's smooth test, with each score measured against its own Monte Carlo error."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaincc, ndtr

from jaxkde._base import divide, matmul, outer, root, t_as_normal
from jaxkde._comparison.noise import Binned
from jaxkde._comparison.scores import DEGREE

# With a power of 2 these would be Cramer and von Mises's. This one makes a shift of 0.2 sd and a
# scale of 1.2 about equally easy to find in a slow chain.
_WEIGHTS = 1 / np.arange(1, DEGREE + 1) ** 1.75
_LEAST_SPREAD = 0.25  # of a score within one run, where both together have 1
# The share of the level that is spent on the most deviant score alone, which finds narrow features.
_FOR_THE_LARGEST = 0.05
# Of the degrees of freedom. A sticky chain's sums are not quite normal, and with all of them a
# p-value of 0.0005 comes twice as often as it should.
_HEAVY_TAILS = 0.5
# For mass that only one run has: about how many stretches could show it, and how much of a chain's
# effective size is left where it seldom goes.
_STRETCHES, _IN_A_TAIL = 20, 0.5
_LEAST_VARIANCE = 1e-10  # above the square of float32's round-off in a mean


def _quadratic_form_tail(value: Array, covariance: Array) -> Array:
    """P(|z|^2 > value) for a normal z, from the chi-square law with the same three moments."""
    squared = matmul(covariance, covariance)
    mean, second, third = jnp.trace(covariance), jnp.trace(squared), (squared * covariance).sum()
    freedom = divide(second**3, third**2, 1.0)
    standardised = freedom + (value - mean) * divide(second, third)
    tail = gammaincc(freedom / 2, jnp.maximum(standardised, 1e-10) / 2)
    return jnp.where(value > 0, tail, 1)


def _cautious_covariance(run: Binned, scores: Array) -> Array:
    """A chain that has missed a tail also misses the noise of the high scores, which live there.

    So past location and scale, each score is given at least the spread that it has in both runs.
    """
    spread = matmul(run.mass, scores**2) - matmul(run.mass, scores) ** 2
    factor = jnp.where(np.arange(DEGREE) < 2, 1, 1 / jnp.clip(spread, _LEAST_SPREAD, 1))
    return run.covariance(scores) * outer(factor, factor)


def _missed_mass(seen: Binned, other: Binned) -> Array:
    """The chance that so many effective draws in a row, by value, all come from one run."""
    member = other.empty_stretches()
    share = matmul(seen.mass, member)
    variance = (matmul(seen.deviations, member) ** 2).sum(axis=0)
    draws = jnp.minimum(divide(share**2, variance, np.inf), share * seen.ess).max()
    return _STRETCHES * jnp.exp(-draws * jnp.log1p(_IN_A_TAIL * divide(other.ess, seen.ess)))


def smooth_test(runs: tuple[Binned, Binned], scores: Array) -> tuple[Array, Array]:
    """The p-value for "one distribution", and the standard error of a shift, in sds."""
    scores = scores[:, 1:]
    differences = matmul(runs[0].mass - runs[1].mass, scores)
    covariances = [_cautious_covariance(run, scores) for run in runs]
    covariance = covariances[0] + covariances[1]
    variances = jnp.diag(covariance) + _LEAST_VARIANCE
    # Welch and Satterthwaite's degrees of freedom.
    first, second = (
        (jnp.diag(own) / variances) ** 2 / run.freedom
        for own, run in zip(covariances, runs, strict=True)
    )
    squares = t_as_normal(differences**2 / variances, _HEAVY_TAILS / (first + second + 1e-6)) ** 2

    weights = _WEIGHTS.astype(squares.dtype)
    scale = jnp.sqrt(weights / variances)
    together = _quadratic_form_tail(matmul(weights, squares), covariance * outer(scale, scale))
    alone = 2 * DEGREE * ndtr(-root(squares.max()))
    missed = jnp.minimum(_missed_mass(*runs), _missed_mass(*runs[::-1]))
    pvalue = jnp.minimum(
        together / (1 - _FOR_THE_LARGEST), jnp.minimum(alone, missed) / _FOR_THE_LARGEST
    )
    return jnp.minimum(pvalue, 1), jnp.sqrt(variances[0])
