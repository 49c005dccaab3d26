"""Exact sums of Gaussian kernels in d dimensions, their integrals, and the data that they hold."""

import math
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import ndtr, ndtri
from jax.typing import ArrayLike

from jaxkde._core.numerics import matmul
from jaxkde._core.placement import is_traced, is_tracer
from jaxkde._core.stages import stage
from jaxkde._core.status import Status, flag
from jaxkde._core.types import Numbers
from jaxkde._inputs.arrays import real_array
from jaxkde._inputs.origin import (
    as_pair,
    host_origin,
    less_origin,
    origin_total,
    plus_origin,
    split_digits,
)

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
    unit = jax.lax.stop_gradient(jnp.diag(root))[:, None]  # The rows' scales may be far apart.
    inverse = solve_triangular(root / unit, jnp.eye(len(root), dtype=root.dtype), lower=True)
    return matmul(inverse, points / (unit if np.ndim(points) > 1 else unit[:, 0]))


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


# Checking a dataset, and holding it so that float32 keeps its digits. Far data are centred on the
# host. A thin ridge is also sheared there, until it lies along an axis.

# Data are sheared if the rows before some row leave less than this share of its sd unexplained.
# Below the second share, the ridge may be only the data's own rounding.
_THIN, _ROUNDED = 0.03, 1e-9


def _shear_for(data: np.ndarray, weights: np.ndarray, dtype: np.dtype) -> np.ndarray | None:
    """A unit lower triangular matrix that takes from each row what the earlier ones explain.

    It is None if the data are no thin ridge, or are singular, or have no digits to spare.
    """
    if data.dtype.itemsize <= dtype.itemsize or len(data) == 1 or not (weights >= 0).all():
        return None
    centred = (data - np.average(data, axis=1, weights=weights)[:, None]) * np.sqrt(weights)
    if not np.isfinite(centred).all():
        return None
    root = np.transpose(np.linalg.qr(centred.T, mode="r"))
    if root.shape[0] != root.shape[1]:
        return None
    left = abs(np.diag(root)) / np.linalg.norm(root, axis=1)
    if not _ROUNDED < left.min() < _THIN:
        return None
    return np.tril(np.linalg.inv(root / np.diag(root))).astype(dtype)


@np.errstate(all="ignore")
def held_on_host(
    data: np.ndarray, weights: Numbers, dtype: np.dtype
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """The data `(d, n)` as they are held, the origin that was taken off, and any shear."""
    known = (
        weights if isinstance(weights, np.ndarray) and weights.max() > 0 else np.ones(data.shape[1])
    )
    origin = host_origin(data.T[None, known > 0], dtype, None)
    local = data - origin_total(origin)[:, None]
    shear = (
        _shear_for(local, known, dtype) if data.dtype == np.float64 and known.sum() > 0 else None
    )
    if shear is None:
        return local, origin, None
    origin = split_digits(np.average(data, axis=1, weights=known), dtype)
    return shear.astype(float) @ (data - origin_total(origin)[:, None]), origin, shear


@stage()
def described(data: Numbers, weights: Numbers) -> tuple[Array, Array, Array, Array]:
    """Check weighted data, and find their covariance as NumPy's `cov` does.

    Returns:
        The data, weights that sum to 1, the covariance's Cholesky factor, and the flags.
    """
    data, weights = jnp.asarray(data), jnp.asarray(weights)
    shares = weights / weights.sum()
    counts = (weights > 0)[None]
    centred = jnp.where(counts, data - matmul(data, shares)[:, None], 0)
    unit = jax.lax.stop_gradient(jnp.abs(centred).max(axis=1))  # squares of the data may overflow
    scaled = centred / unit[:, None]
    covariance = matmul(scaled * shares[None], scaled.T) / (1 - matmul(shares, shares))
    root = jnp.linalg.cholesky(covariance)
    # This is the share of each row's variance that the rows before it leave unexplained.
    left = jnp.diag(root) ** 2 / jnp.diag(covariance)
    varies = data.max(axis=1, where=counts, initial=-np.inf) > data.min(
        axis=1, where=counts, initial=np.inf
    )
    singular = ~((left > 16 * jnp.finfo(left.dtype).eps) & varies).all()
    bad_weights = ~(((weights >= 0) & (weights < np.inf)).all() & ((weights > 0).sum() > 1))
    status = flag(~jnp.isfinite(data).all(), Status.NONFINITE) | flag(
        bad_weights, Status.BAD_WEIGHTS
    )
    status |= flag(singular & (status == 0), Status.COLLINEAR)
    return data, shares, unit[:, None] * root, status


@stage()
def _less_origin(points: Numbers, origin: Array) -> Array:
    return less_origin(as_pair(points, origin.dtype, "points"), origin[:, None])


class Holding(NamedTuple):
    """How a dataset is held: less an origin, and then perhaps sheared. See `held_on_host`.

    Points and vectors are `(d, m)`. Outside `jit`, the arithmetic is in float64.
    """

    origin: Array  # (d, 2): see `_inputs/origin.py`
    shear: Array | None  # (d, d)

    def centred(self, points: ArrayLike, name: str) -> Numbers:
        """Check a user's points, shape them as `(d, m)`, and subtract the origin."""
        given, d = real_array(points, name), len(self.origin)
        x = given.reshape((1,) * (2 - given.ndim) + given.shape)
        x = x.T if x.shape == (1, d) else x
        if x.ndim != 2 or len(x) != d:
            raise ValueError(f"{name} must have shape ({d}, m) or ({d},), not {given.shape}")
        if isinstance(x, np.ndarray) and not is_tracer(self.origin):
            return x - origin_total(self.origin)[:, None]
        if isinstance(x, np.ndarray):  # only a pair of floats can bring its digits into a trace
            return less_origin(as_pair(x, self.origin.dtype, name), self.origin[:, None])
        return _less_origin(x, self.origin)

    def sheared(self, vectors: Numbers) -> Numbers:
        """Apply any shear to vectors, and cast them to the data's type."""
        if self.shear is not None and is_traced(self.shear, vectors):
            vectors = matmul(self.shear, vectors)
        elif self.shear is not None:
            vectors = np.asarray(self.shear, float) @ np.asarray(vectors, float)
        return vectors.astype(self.origin.dtype)

    def unsheared(self, vectors: Array) -> Array:
        """Undo any shear of vectors."""
        if self.shear is None:
            return vectors
        if is_traced(self.shear, vectors):
            return whitened(self.shear, vectors)
        return cast(
            Array, np.linalg.solve(np.asarray(self.shear, float), np.asarray(vectors, float))
        )

    def restored(self, held: Array) -> Array:
        """Turn held points back into the user's."""
        points = self.unsheared(held)
        if isinstance(points, np.ndarray):
            return cast(Array, points + origin_total(self.origin)[:, None])
        return plus_origin(points, self.origin, own_axes=1)
