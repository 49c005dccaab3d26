"""A run's coarse histogram, with the Monte Carlo error of any mean that is taken over it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._base import divide, matmul, root
from jaxkde._dependence import Dependence, long_run_variance, slow_waves
from jaxkde._histogram import Histogram

# The covariance gets a degree of freedom for this many effective draws. With fewer it is too small,
# since it then takes in frequencies at which the chain's spectrum has fallen. With more, the test
# loses power.
_DRAWS_PER_FREEDOM = 6
_LEAST_FREEDOM, _MOST_FREEDOM = 6, 96
# Time blocks are taken to be correlated if their autocorrelation time, in blocks, is above this.
# Independent ones give 1, with an sd of 0.15.
_ALIKE = 1.5


class Binned(NamedTuple):
    """One run's coarse histogram, with a factor of its Monte Carlo covariance."""

    mass: Array  # (node,)
    deviations: Array  # (row, node): their outer products sum to the covariance of `mass`
    freedom: Array  # the degrees of freedom of that covariance
    ess: Array  # for location or scale, whichever has less

    def empty_stretches(self) -> Array:
        """Mark the nodes of each unbroken stretch that has no draw, as `(node, stretch)`."""
        empty = self.mass <= 0
        same = jnp.cumsum(~empty)[:, None] == np.arange(len(empty))[None]
        return (empty[:, None] & same).astype(self.mass.dtype)

    def covariance(self, functions: Array) -> Array:
        """Return the Monte Carlo covariance of the means of `functions` `(node, function)`."""
        projected = matmul(self.deviations, functions)
        return matmul(projected.T, projected)

    def variance(self, function: Array) -> Array:
        """Return the Monte Carlo variance of the mean of one function, given at the nodes."""
        return (matmul(self.deviations, function) ** 2).sum()


def with_noise(histogram: Histogram, dependence: Dependence, scores: Array) -> Binned:
    """Estimate the Monte Carlo covariance of a run's coarse histogram.

    For independent draws it comes from their weights, and otherwise from the time blocks. The
    location and scale columns of `scores` set the effective sample size.
    """
    mass, size = dependence.pooled, jnp.maximum(histogram.size, 1)
    if histogram.blocks is None or dependence.residuals is None:
        assert dependence.squares is not None
        centred = jnp.eye(len(mass), dtype=mass.dtype) - mass[None]
        ess = size / dependence.hidden.repeated
        return Binned(
            mass, root(dependence.squares)[:, None] * centred, jnp.maximum(ess - 1, 1), ess
        )
    times = divide(*dependence.local_variances(scores[:, 1:3], size), 1.0)
    ess = lax.stop_gradient(size / jnp.maximum(times.max(), 1))
    share = histogram.blocks.sum(axis=1)
    # Many walkers in one chain are worth many draws, and yet that chain may hold few stretches that
    # are independent of each other. `memory` is the blocks' autocorrelation time, in blocks.
    sums = lax.stop_gradient(matmul(dependence.residuals, scores[:, 1:3]))
    memory = divide(long_run_variance(sums, dependence.window), long_run_variance(sums)).max()
    stretches = jnp.where(memory > _ALIKE, (share > 0).sum().astype(ess.dtype) / memory, np.inf)
    freedom = jnp.clip(
        jnp.minimum(ess, stretches) / _DRAWS_PER_FREEDOM, _LEAST_FREEDOM, _MOST_FREEDOM
    )
    return Binned(
        mass, *slow_waves(dependence.residuals, share, histogram.block_chain, freedom), ess
    )
