"""Neyman's smooth test, with each score measured against its own Monte Carlo error."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaincc, ndtr

from jaxkde._base import divide, matmul, outer, root, t_as_normal
from jaxkde._comparison.noise import Binned
from jaxkde._comparison.scores import DEGREE

# The scores' weights in the test statistic. A power of 2 would give Cramer and von Mises's. This
# one makes a shift of 0.2 sd and a scale of 1.2 about equally easy to find in a slow chain.
_WEIGHTS = 1 / np.arange(1, DEGREE + 1) ** 1.75
# The least variance that is assumed for a score within one run. In both together it is 1.
_LEAST_SPREAD = 0.25
# The share of the level that is spent on the most deviant score alone, which finds narrow features.
_FOR_THE_LARGEST = 0.05
# The share of the degrees of freedom that is used. A sticky chain's sums are not quite normal, and
# with all of them a p-value of 0.0005 comes twice as often as it should.
_HEAVY_TAILS = 0.5
# For the test of mass that only one run has: about how many stretches could show it, and the share
# of a chain's effective size that is left where it seldom goes.
_STRETCHES, _IN_A_TAIL = 20, 0.5
_LEAST_VARIANCE = 1e-10  # above the square of float32's round-off in a mean


def _quadratic_form_tail(value: Array, covariance: Array) -> Array:
    """Approximate P(|z|^2 > value) for a normal z, by a chi-square with the same three moments."""
    squared = matmul(covariance, covariance)
    mean, second, third = jnp.trace(covariance), jnp.trace(squared), (squared * covariance).sum()
    freedom = divide(second**3, third**2, 1.0)
    standardised = freedom + (value - mean) * divide(second, third)
    tail = gammaincc(freedom / 2, jnp.maximum(standardised, 1e-10) / 2)
    return jnp.where(value > 0, tail, 1)


def _cautious_covariance(run: Binned, scores: Array) -> Array:
    """Return the covariance of a run's mean scores, enlarged in case the run has missed a tail.

    Such a run also misses the noise of the higher scores, which are largest there. So past location
    and scale, a score's error is scaled up if it varies less in this run than in both together.
    """
    spread = matmul(run.mass, scores**2) - matmul(run.mass, scores) ** 2
    factor = jnp.where(np.arange(DEGREE) < 2, 1, 1 / jnp.clip(spread, _LEAST_SPREAD, 1))
    return run.covariance(scores) * outer(factor, factor)


def _missed_mass(seen: Binned, other: Binned) -> Array:
    """Return a p-value for the largest stretch of values in which only `seen` has draws.

    It is the chance that so many effective draws in a row, by value, all come from one run.
    """
    member = other.empty_stretches()
    share = matmul(seen.mass, member)
    variance = (matmul(seen.deviations, member) ** 2).sum(axis=0)
    draws = jnp.minimum(divide(share**2, variance, np.inf), share * seen.ess).max()
    return _STRETCHES * jnp.exp(-draws * jnp.log1p(_IN_A_TAIL * divide(other.ess, seen.ess)))


def smooth_test(runs: tuple[Binned, Binned], scores: Array) -> tuple[Array, Array]:
    """Test whether two binned runs have the same distribution.

    Most of the level goes to a weighted sum of the scores' squared differences. The rest goes to
    the most deviant score alone, and to mass that only one run has.

    Returns:
        The p-value, and the standard error of the difference in location, in sds.
    """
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
