"""Sums of Gaussian kernels, a few points at a time. Arrays of points are `(d, point)`."""

import math
from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxkde._base import Numbers, matmul
from jaxkde._execution import stage

_PAIRS_AT_ONCE = 2**19  # few enough for a CPU's cache
_PAIRS_AT_ONCE_ON_ACCELERATOR = 2**26  # enough to fill a GPU, in a few hundred megabytes
# In more dimensions than this, a matrix product is quicker than differences, and loses few digits.
_MOST_DIFFERENCED = 16


def squared_distances(a: Array, b: Array) -> Array:
    """The squared distance from each point of `a`, by row, to each point of `b`, by column."""
    if len(a) <= _MOST_DIFFERENCED:
        return sum(
            ((x[:, None] - y[None]) ** 2 for x, y in zip(a, b, strict=True)), jnp.zeros((), a.dtype)
        )
    return jnp.maximum(
        (a**2).sum(axis=0)[:, None] + (b**2).sum(axis=0)[None] - 2 * matmul(a.T, b), 0
    )


def whitened(root: Array, points: Numbers) -> Array:
    """Multiply points by the inverse of the lower triangular matrix `root`."""
    return matmul(solve_triangular(root, jnp.eye(len(root), dtype=root.dtype), lower=True), points)


def _log_sums(data: Array, weights: Array, points: Array) -> Array:
    """The log of the weighted sum of exp(-distance^2 / 2) over the data, at each point."""
    # Smaller kernels are set to 0, since subnormal numbers are slow.
    widest = -0.8 * math.log(np.finfo(data.dtype).tiny)

    # Reverse mode works each chunk out again, where it would otherwise keep every pair.
    @jax.checkpoint
    def of_chunk(some: Array) -> Array:
        squares = squared_distances(some, data)
        nearest = lax.stop_gradient(jnp.where(weights[None] > 0, squares, np.inf).min(axis=1))
        # Only a draw of no weight can be nearer than that.
        exponents = (nearest[:, None] - squares) / 2
        kernels = jnp.exp(jnp.where(abs(exponents) < widest, exponents, -np.inf))
        return jnp.log(matmul(kernels, weights)) - nearest / 2

    count = points.shape[1]

    def in_chunks(pairs_at_once: int, points: Array) -> Array:
        size = max(min(pairs_at_once // len(weights), count), 1)
        chunks = jnp.pad(points, [(0, 0), (0, -count % size)]).reshape(len(points), -1, size)
        return lax.map(of_chunk, chunks.swapaxes(0, 1)).ravel()[:count]

    small, large = (partial(in_chunks, n) for n in (_PAIRS_AT_ONCE, _PAIRS_AT_ONCE_ON_ACCELERATOR))
    if count * len(weights) <= _PAIRS_AT_ONCE:
        return small(points)
    return cast(Array, lax.platform_dependent(points, cpu=small, default=large))


@stage(hot_loop=True)
def log_density(data: Array, weights: Array, root: Array, points: Numbers) -> Array:
    """The log of the kernel estimate at each point.

    `weights` sum to 1, and `root` is the lower Cholesky factor of the kernel's covariance.
    """
    centre = lax.stop_gradient(matmul(data, weights))[:, None]
    infinite = jnp.isinf(points).any(axis=0)
    data, points = (
        whitened(root, a - centre) for a in (data, jnp.where(infinite[None], 0, points))
    )
    volume = jnp.log(jnp.diag(root)).sum() + len(root) / 2 * math.log(2 * math.pi)
    logs = _log_sums(data, weights, points) - volume
    return jnp.where(infinite, -np.inf, logs)


@stage("exponentiated", hot_loop=True)
def at_points(
    data: Array, weights: Array, root: Array, factor: Array, points: Numbers, exponentiated: bool
) -> Array:
    """The estimate or its log, in one program, since a call at a few points is all overhead."""
    logs = log_density(data, weights, root * factor, points)
    return jnp.exp(logs) if exponentiated else logs
