"""log Z from the log ratio of the posterior to a proposal, and tests that the two belong together.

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
    root,
    with_implicit_derivative,
)
from jaxkde._dependence import mean_and_variance
from jaxkde._execution import stage
from jaxkde._histogram import LEAST_ESS
from jaxkde._mixture import Mixture, whitened

_KEPT = 0.9  # of the proposal's mass; cut there, its tails are lighter than any posterior's
_LEAST_SLOPE, _MOST_SLOPE = 0.5, 2.0  # of the values on a density that was fitted to their draws
_MOST_PRODUCTS = 400  # of two coordinates; if there are more, those of near neighbours are kept
_LEANING = 3.0  # e-folds by which a second bridge favours the proposal's points over the draws


class HeldOut(NamedTuple):
    """One half of the draws, to which the proposal was not fitted."""

    z: Array  # (row, free)
    values: Array  # (row,): the log density
    gradients: Array | None
    weights: Array  # (row,), and 0 on rows that do not count
    blocks: Array  # (2, row): see `Halves`


class Part(NamedTuple):
    """The estimate from one half of the draws."""

    log_z: Array
    of_draws: Array  # the variance that comes from them
    of_points: Array  # the variance that comes from the proposal's points
    distance: Array  # the held-out mean of the log ratio: log Z, and the proposal's KL divergence
    status: Array
    # Figures whose means are 0 if the draws are the density's own, and their variances. The first
    # is in units of log Z, and is the error that such a mismatch would cause. Any others are in
    # sds.
    gaps: Array
    gap_variances: Array


def _overlap_flag(terms: Array) -> Array:
    """Flag a mean that a few terms rule. Terms that hardly vary may have any Pareto k."""
    worth = divide(terms.sum() ** 2, matmul(terms, terms))
    heavy = (pareto_k(terms) > WORST_K) & (4 * worth < (terms > 0).sum())
    return flag(heavy | ~(worth > LEAST_ESS / 2), Status.UNEVEN_WEIGHTS)


def _solved(
    at_draws: Array, at_points: Array, share: Array, odds: Array
) -> tuple[Array, Array, Array]:
    """Solve the bridge's equation for log Z. Also returns its terms, each over their mean.

    `odds` is the log of the weight of all the points over that of all the draws.
    """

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
    return log_z, divide(of_draws, matmul(share, of_draws)), divide(of_points, of_points.mean())


@stage()
def bridged(at_draws: Numbers, at_points: Numbers, weights: Array, blocks: Array) -> Part:
    """Estimate log Z by Meng and Wong's optimal bridge, from log ratios at draws and at points.

    A second bridge leans on the points, which cannot be wrong. It gives the same answer only if the
    draws are the density's own, so the gap between the two shows, for one, wrong shares of modes.
    """
    share = divide(weights, weights.sum())
    at_draws = jnp.where(share > 0, at_draws, 0)
    at_points = jnp.where(at_points < np.inf, jnp.maximum(at_points, -1e30), -1e30)  # NaN too
    odds = jnp.log(len(at_points) * matmul(share, share)) + jnp.array([0, _LEANING], share.dtype)
    log_zs, *terms = jax.vmap(_solved, (None, None, None, 0))(at_draws, at_points, share, odds)

    of_draws, of_points = (jnp.stack([own[0], own[0] - own[1]], axis=1) for own in terms)
    from_draws = mean_and_variance(of_draws, share, blocks)[1]
    from_points = of_points.var(axis=0) / len(of_points)
    return Part(
        log_z=log_zs[0],
        of_draws=from_draws[0],
        of_points=from_points[0],
        distance=matmul(share, at_draws),
        status=_overlap_flag(share * of_draws[:, 0]) | _overlap_flag(of_points[:, 0]),
        gaps=(log_zs[0] - log_zs[1])[None],
        gap_variances=(from_draws + from_points)[1:],
    )


def _features(z: Array, heights: Array, normal: Mixture) -> Array:
    """What two samples are compared on: a log density, whitened coordinates, and their products."""
    u = jnp.clip(whitened(normal.means[0], normal.factors[0], z), -4, 4)
    count = u.shape[1]
    lags = range(min(max(_MOST_PRODUCTS // count, 1), count))
    products = [u[:, lag:] * u[:, : count - lag] for lag in lags]
    return jnp.concatenate([heights[:, None], u, *products], axis=1)


def _rise_with_the_draws(values: Array, at_draws: Array, within: Array) -> Array:
    """Whether the values climb about as fast as the log density that was fitted to their draws."""
    fitted = at_draws - matmul(within, at_draws)
    slope = divide(matmul(within, fitted * values), matmul(within, fitted**2))
    return (slope > _LEAST_SLOPE) & (slope < _MOST_SLOPE)


@stage()
def from_values(
    held_out: HeldOut, at_draws: Array, points: Array, at_points: Array, normal: Mixture
) -> Part:
    """Estimate log Z by Gelfand and Dey's identity, from the posterior's values at the draws alone.

    `at_draws` and `at_points` are the proposal's log density at the draws and at its own `points`.
    If the values are right, the draws, weighted by proposal over posterior, are a sample of the
    proposal. A Jacobian in the values shifts that sample, and a column that they ignore narrows it.
    """
    share = divide(held_out.weights, held_out.weights.sum())
    lowest = jnp.quantile(lax.stop_gradient(at_points[:2048]), 1 - _KEPT)
    inside, kept = (share > 0) & (at_draws > lowest), at_points > lowest
    mass = kept.mean(dtype=share.dtype)
    logs = jnp.where(inside, at_draws - held_out.values, -np.inf)
    top = lax.stop_gradient(logs.max())
    terms = jnp.exp(logs - top) / mass
    mean = matmul(share, terms)

    heights = jnp.where(inside, at_draws, 0)
    of_points = _features(points, at_points, normal)
    expected = matmul(kept / (mass * len(kept)), of_points)
    spread = matmul(kept / (mass * len(kept)), (of_points - expected[None]) ** 2)
    departures = divide(terms, mean)[:, None] * (
        _features(held_out.z, heights, normal) - expected[None]
    )
    columns = jnp.concatenate([divide(terms, mean)[:, None], departures], axis=1)
    means, variances = mean_and_variance(columns, share, held_out.blocks)

    within = divide(share * inside, matmul(share, inside))
    belongs = _rise_with_the_draws(jnp.where(inside, held_out.values, 0), heights, within)
    # Draws at a wrong temperature shift the mean of the proposal's log density. They shift log Z in
    # proportion, since the proposal is cut.
    per_height = divide(expected[0] - at_points.mean(), spread[0])
    units = divide(1, root(spread)).at[0].set(per_height)
    return Part(
        log_z=-top - jnp.log(mean),
        of_draws=variances[0],
        of_points=(1 - mass) / mass / len(kept),
        distance=-matmul(share, jnp.where(share > 0, at_draws, 0)),
        status=_overlap_flag(share * terms) | flag(~belongs, Status.POOR_FIT),
        gaps=means[1:] * units,
        gap_variances=(variances[1:] + spread / len(kept)) * units**2,
    )
