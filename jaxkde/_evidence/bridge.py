"""log Z from log(posterior / proposal), at held-out draws and at the proposal's own points.

Meng and Wong (1996), "Simulating ratios of normalizing constants via a simple identity", Statistica
Sinica 6. With no points of the proposal's, Gelfand and Dey (1994), "Bayesian model choice:
asymptotics and exact calculations", JRSS B 56.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._base import (
    WORST_K,
    Numbers,
    Status,
    bisect,
    divide,
    flag,
    matmul,
    pareto_k,
    with_implicit_derivative,
)
from jaxkde._dependence import mean_and_variance, time_blocks
from jaxkde._execution import stage
from jaxkde._histogram import LEAST_ESS

_KEPT = 0.9  # of the proposal's mass; cut there, its tails are lighter than any posterior's
_LEAST_SLOPE, _MOST_SLOPE = 0.5, 2.0  # of the values on a density that was fitted to their draws


class Part(NamedTuple):
    """The estimate from one half of the draws."""

    log_z: Array
    of_draws: Array  # the variance that comes from them
    of_points: Array  # and from the proposal's points
    distance: Array  # the held-out mean of the log ratio: log Z, and the proposal's KL divergence
    status: Array


def _relative_variance(terms: Array, weights: Array, independent: Array) -> Array:
    share, blocks = divide(weights, weights.sum()).ravel(), time_blocks(weights > 0, independent)
    mean, variance = mean_and_variance(terms[:, None], share, blocks)
    return divide(variance[0], mean[0] ** 2, np.inf)


def _overlap_flag(terms: Array) -> Array:
    """Terms that hardly vary can have any Pareto k, and do no harm."""
    worth = divide(terms.sum() ** 2, matmul(terms, terms))
    heavy = (pareto_k(terms) > WORST_K) & (4 * worth < (terms > 0).sum())
    return flag(heavy | ~(worth > LEAST_ESS / 2), Status.UNEVEN_WEIGHTS)


@stage()
def bridged(at_draws: Numbers, at_points: Numbers, weights: Numbers, independent: Numbers) -> Part:
    """`weights` is `(chain, draw)`, and the ratios are flat."""
    share = divide(weights, weights.sum()).ravel()
    at_draws = jnp.where(share > 0, at_draws, 0)
    at_points = jnp.where(at_points < np.inf, jnp.maximum(at_points, -1e30), -1e30)  # NaN too
    odds = jnp.log(len(at_points) * matmul(share, share))  # of a point to a draw

    def terms(log_z: Array) -> tuple[Array, Array]:
        return jax.nn.sigmoid(log_z + odds - at_draws), jax.nn.sigmoid(at_points - log_z - odds)

    def excess(log_z: Array) -> Array:
        of_draws, of_points = terms(log_z)
        return jnp.exp(odds) * of_points.mean() - matmul(share, of_draws)

    distance = matmul(share, at_draws)
    low, high = lax.stop_gradient((jnp.minimum(at_points.max(), distance) - 30, distance + 30))
    log_z = bisect(lambda at: excess(at) > 0, low, high)
    residual, slope = jax.jvp(excess, (log_z,), (jnp.ones_like(log_z),))
    log_z = with_implicit_derivative(log_z, residual, -slope)
    of_draws, of_points = terms(log_z)
    return Part(
        log_z,
        _relative_variance(of_draws, jnp.asarray(weights), jnp.asarray(independent)),
        divide(of_points.var(), len(of_points) * of_points.mean() ** 2, np.inf),
        distance,
        _overlap_flag(share * of_draws) | _overlap_flag(of_points),
    )


@stage()
def from_values(
    values: Numbers, at_draws: Array, at_points: Array, weights: Numbers, independent: Numbers
) -> Part:
    """From the posterior's values at the draws, and the proposal's there and at its own points."""
    share = divide(weights, weights.sum()).ravel()
    inside = (share > 0) & (at_draws > jnp.quantile(lax.stop_gradient(at_points), 1 - _KEPT))
    logs = jnp.where(inside, at_draws - values, -np.inf)
    top = lax.stop_gradient(logs.max())
    terms = jnp.exp(logs - top) / _KEPT

    within = divide(share * inside, matmul(share, inside))
    fitted = jnp.where(inside, at_draws, 0)
    fitted -= matmul(within, fitted)
    slope = divide(matmul(within, fitted * jnp.where(inside, values, 0)), matmul(within, fitted**2))
    foreign = ~((slope > _LEAST_SLOPE) & (slope < _MOST_SLOPE))
    return Part(
        -top - jnp.log(matmul(share, terms)),
        _relative_variance(terms, jnp.asarray(weights), jnp.asarray(independent)),
        jnp.asarray((1 - _KEPT) / _KEPT / len(at_points), terms.dtype),
        -matmul(share, jnp.where(share > 0, at_draws, 0)),
        _overlap_flag(share * terms) | flag(foreign, Status.POOR_FIT),
    )
