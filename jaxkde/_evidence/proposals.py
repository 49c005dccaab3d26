"""Densities that are fitted to some of the draws, free of bounds, and can be sampled."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkde._base import Numbers, divide, matmul, outer, root
from jaxkde._columns import flat_rows
from jaxkde._execution import stage
from jaxkde._histogram import Coordinate
from jaxkde._mixture import Chart, Mixture, Outline, fit_joint

_RIDGE = 1e-5  # on standardised covariances, which are singular if the draws are few


class Proposal(NamedTuple):
    mixture: Mixture
    charts: Chart | None  # None for one normal, about whose mean the posterior is mirrored

    @stage(hot_loop=True)
    def logpdf(self, z: Numbers) -> Array:
        if self.charts is None:
            return self.mixture.logpdf(jnp.asarray(z))
        free, log_slopes = jax.vmap(Chart.to_free, (0, 1), 1)(self.charts, jnp.asarray(z))
        return self.mixture.logpdf(free) + log_slopes.sum(axis=1)

    @stage("count", hot_loop=True)
    def sample(self, key: Array, count: int) -> Array:
        z = self.mixture.sample(key, count)
        return z if self.charts is None else jax.vmap(Chart.from_free, (0, 1), 1)(self.charts, z)


def _normal(mean: Array, factor: Array) -> Proposal:
    return Proposal(Mixture(jnp.zeros(1, mean.dtype), mean[None], factor[None]), None)


def _moments(rows: Array, share: Array) -> tuple[Array, Array]:
    mean = matmul(share, rows)
    centred = rows - mean[None]
    return mean, matmul(centred.T * share[None], centred)


@stage(hot_loop=True)
def normal_proposals(z: Numbers, gradients: Numbers | None, weights: Numbers) -> list[Proposal]:
    """From rows: the moments' normal; and with gradients, the nearest in Fisher divergence.

    That one's covariance is the geometric mean of the draws' and the inverse of the gradients'. For
    a normal posterior it is exact, from few draws. Its diagonal form needs fewer still.
    """
    share, identity = divide(weights, weights.sum()), np.eye(z.shape[1], dtype=z.dtype)
    mean, covariance = _moments(jnp.asarray(z), share)
    sd = root(jnp.diag(covariance))
    colour = sd[:, None] * jnp.linalg.cholesky(covariance / outer(sd, sd) + _RIDGE * identity)
    if gradients is None:
        return [_normal(mean, colour)]
    # Where the draws' covariance is the identity, that mean is the gradients' to the power -1/2.
    pull, curvature = _moments(matmul(gradients, colour), share)
    sizes, axes = jnp.linalg.eigh(curvature + _RIDGE * matmul(colour.T / sd[None] ** 2, colour))
    white = matmul(axes * jax.lax.rsqrt(jnp.maximum(sizes, _RIDGE**2))[None], axes.T)
    full = _normal(
        mean + matmul(colour, matmul(white, pull)), matmul(colour, jnp.linalg.cholesky(white))
    )
    slope = matmul(share, gradients)
    variance = divide(sd, root(matmul(share, (gradients - slope[None]) ** 2)))
    return [_normal(mean, colour), full, _normal(mean + variance * slope, jnp.diag(root(variance)))]


@stage()
def _outlines(z: Numbers) -> Outline:
    def one(column: Array) -> Outline:
        line = jnp.array([-np.inf, np.inf], column.dtype)
        return Outline(
            Coordinate.linear(column.dtype), line, column.mean(), column.std(), jnp.array(False)
        )

    return jax.vmap(one, 1)(jnp.asarray(z))


def mixture_proposal(z: Array, weights: Array, independent: bool) -> Proposal:
    """What `joint` would fit to rows z, taken as one chain."""
    lengths, zero = np.full(1, len(z), np.int32), np.zeros((), z.dtype)
    rows = flat_rows(
        weights[None], lengths, zero, np.asarray(independent), zero + 1, np.asarray(False)
    )
    fit = fit_joint(z, _outlines(z), rows)
    return Proposal(fit.mixture, fit.charts)
