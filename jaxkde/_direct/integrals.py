"""Integrals of a sum of normal kernels: over a box, and against another normal density."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr, ndtri

from jaxkde._base import Numbers, is_traced, matmul
from jaxkde._direct.sums import log_density
from jaxkde._execution import stage


def square_root(covariance: Numbers) -> Numbers:
    """A matrix whose product with its own transpose is the covariance; NaN if there is none."""
    if is_traced(covariance):
        size = jnp.diag(covariance).max() * jnp.finfo(covariance.dtype).eps + 1e-30
        return jnp.linalg.cholesky(
            covariance + size * np.eye(len(covariance), dtype=covariance.dtype)
        )
    if not np.isfinite(covariance).all():
        return np.full_like(covariance, np.nan)
    unit = np.sqrt(abs(np.diag(covariance))) + 1e-300
    values, vectors = np.linalg.eigh(covariance / unit[:, None] / unit[None])
    return unit[:, None] * vectors * np.sqrt(np.where(values < -1e-6, np.nan, abs(values)))


@stage()
def convolved(data: Array, weights: Array, roots: tuple[Array, Numbers], points: Numbers) -> Array:
    """The estimate at some points, with the covariance A A' + B B' of the `roots` A and B."""
    both = jnp.concatenate(roots, axis=1)
    unit = lax.stop_gradient(abs(both).max(axis=1, keepdims=True))  # their squares may overflow
    root = unit * jnp.linalg.cholesky(matmul(both / unit, (both / unit).T))
    return jnp.exp(log_density(data, weights, root, points))


def _slab(low: Array, high: Array, centres: Array, sd: Array) -> tuple[Array, Array, Array]:
    """Each normal's mass between two ends, and what is needed to draw from that part of it.

    The other two results are the mass beyond the nearer end, and the side that it is on.
    """
    # An infinite end is kept out of the arithmetic, where it would leave NaN in the gradient.
    lower, upper = (
        jnp.where(jnp.isinf(end), end, (jnp.where(jnp.isinf(end), 0, end) - centres) / sd)
        for end in (low, high)
    )
    side = jnp.where(lower > 0, -1, 1)  # a mass keeps its digits only in the lower tail
    start, stop = (
        ndtr(jnp.where(lower > 0, -upper, lower)),
        ndtr(jnp.where(lower > 0, -lower, upper)),
    )
    return stop - start, start, side


@stage("count")
def box_mass(data: Array, weights: Array, root: Array, ends: Array, count: int) -> Array:
    """The estimate's mass in a box, whose `ends` are `(d, 2)`.

    It is Genz's (1992) method, "Numerical computation of multivariate normal probabilities", JCGS
    1. Each coordinate is integrated exactly, given quasi-random values of the earlier ones. Every
    kernel has `count` points of its own, so their errors average out. In one dimension it is exact.
    """
    d, n = data.shape
    # The powers of this root of x^d = x + 1 give an evenly spread sequence (Roberts's).
    ratio = max(np.roots([1, *[0] * (max(d, 2) - 2), -1, -1]).real)
    strides = ratio ** -np.arange(1, d, dtype=float)
    offsets = np.random.RandomState(0).random_sample((d - 1, n)).astype(data.dtype)

    @jax.checkpoint
    def mass_at(places: Array) -> Array:
        masses, centres = weights, data
        for k in range(d):
            share, start, side = _slab(ends[k, 0], ends[k, 1], centres[k], root[k, k])
            masses *= share
            if k < d - 1:
                along = abs(2 * ((offsets[k] + places[k]) % 1) - 1)
                drawn = side * ndtri(jnp.clip(start + along * share, 1e-30, 1 - 1e-7))
                centres += root[:, k, None] * drawn[None]
        return masses.sum()

    sequence = np.outer(np.arange(count if d > 1 else 1), strides) % 1
    return lax.map(mass_at, jnp.asarray(sequence, data.dtype), batch_size=8).mean()
