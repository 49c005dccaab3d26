"""Array helpers that stay finite under `grad`, keep full precision, and compile quickly."""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxkde._core.types import Foreign, Numbers, Tree

# The interquartile range of a normal distribution, in standard deviations.
IQR_PER_SD = 1.349
# Up to this length, `running_sum` is quicker as one matrix product than in two levels.
_SHORT = 256
FAR = 256  # Draws that lie this many of their own widths from 0 are centred before any arithmetic.


def even_steps(count: int, end: float, dtype: np.dtype) -> Array:
    """Return `count` evenly spaced points from 0 to `end`, as a constant of the program."""
    return jnp.asarray(np.linspace(0, end, count), dtype)


def _or_else(keep: Array, x: Foreign, otherwise: ArrayLike) -> Array:
    """`jnp.where(keep, x, otherwise)` in fewer primitives, for the most used helpers."""
    if not isinstance(otherwise, int | float):
        return jnp.where(keep, x, otherwise)
    filler = lax.full_like(x, otherwise) if x.ndim else np.asarray(otherwise, x.dtype)
    is_alike = keep.shape in ((), x.shape)
    return lax.select(keep if is_alike else jnp.broadcast_to(keep, x.shape), x, filler)


def divide(top: ArrayLike, bottom: ArrayLike, otherwise: ArrayLike = 0.0) -> Array:
    """Compute `top / bottom` where `bottom` is positive, and give `otherwise` elsewhere.

    The gradient has no NaN where `bottom` is not positive.
    """
    bottom = jnp.asarray(bottom)
    positive = bottom > 0
    safe = jnp.where(positive, bottom, 1) if bottom.weak_type else _or_else(positive, bottom, 1)
    return _or_else(positive, top / safe, otherwise)


def root(x: Array) -> Array:
    """Compute the square root of `max(x, 0)`, with a finite gradient at 0."""
    x = jnp.asarray(x)
    positive = x > 0
    return _or_else(positive, jnp.sqrt(_or_else(positive, x, 1)), 0)


def decay(exponent: Array) -> Array:
    """Compute `exp`, but give 0 below -40, so that products avoid slow subnormal numbers."""
    return _or_else(jnp.greater(exponent, -40), jnp.exp(exponent), 0)


def outer(a: Array, b: ArrayLike) -> Array:
    """Multiply every entry of `a` by every entry of `b`, in the shape `(*a.shape, *b.shape)`."""
    after = tuple(range(a.ndim, a.ndim + jnp.ndim(b)))
    return jnp.expand_dims(a, after) * jnp.expand_dims(b, tuple(range(a.ndim)))


def matmul(a: ArrayLike, b: ArrayLike) -> Array:
    """A matrix product at full precision, which GPUs and TPUs do not give by default."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def stacked(*layers: ArrayLike) -> Array:
    """Stack arrays along a new first axis, after broadcasting them.

    Unlike `jnp.stack` it is made of selects, which a CPU fuses into one vectorised loop.
    """
    *lower, result = (layer[None] for layer in jnp.broadcast_arrays(*layers))
    index = np.arange(len(layers)).reshape((-1,) + (1,) * (result.ndim - 1))
    for level, layer in enumerate(lower):
        result = jnp.where(index == level, layer, result)
    return result


def column_sums(table: Array) -> Array:
    """Compute `table.sum(axis=0)` as a matrix product, which a CPU does ten times faster."""
    return matmul(jnp.ones(len(table), table.dtype), table)


@jax.custom_jvp
def sums(*terms: Array) -> tuple[Array, ...]:
    """Sum each of a few short vectors, in one loop. XLA compiles three loops for each `.sum()`."""
    terms = tuple(term.astype(jnp.int32) if term.dtype == bool else term for term in terms)
    zeros = tuple(np.zeros((), term.dtype) for term in terms)
    return lax.reduce(terms, zeros, lambda a, b: tuple(map(lax.add, a, b)), [0])


@sums.defjvp
def _sums_jvp(
    terms: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    return sums(*terms), tuple(tangent.sum() for tangent in tangents)


def take(table: Array, index: ArrayLike) -> Array:
    """Look up `table[index]`, clipping the indices, which must not be negative.

    It is cheaper to compile than ordinary indexing.
    """
    return table.at[index].get(mode="clip", wrap_negative_indices=False)


def spaced_rows(table: Numbers, count: int) -> Numbers:
    """Evenly spaced rows of a table: at least `count`, if it has so many.

    They are gathered, since a TPU's compiler runs out of memory on a slice with a long stride.
    """
    return table[np.arange(0, len(table), max(len(table) // count, 1), dtype=np.int32)]


def computed_once(values: Tree) -> Tree:
    """Return the values unchanged, behind a barrier that makes XLA compute them only once.

    XLA would otherwise compile and compute them anew in each kernel that reads them, which is a
    loss if they took many steps.
    """
    return lax.optimization_barrier(values)


def rank_in(rising: Array, x: Array) -> Array:
    """Find where each `x` belongs in a sorted vector, as `jnp.searchsorted` does.

    For a few values it counts the smaller entries, which needs no loop to be compiled.
    """
    return jnp.searchsorted(rising, x, method="compare_all" if x.size <= len(rising) else "scan")


def stretch(patches: Array, cells: int) -> Array:
    """Spread values from equal patches of the grid smoothly over its `cells + 1` nodes.

    Each value on the last axis stands at the middle of its patch, as a coefficient of a quadratic
    B-spline.
    """
    each = cells // patches.shape[-1]
    padded = jnp.pad(patches, [(0, 0)] * (patches.ndim - 1) + [(1, 2)], "edge")
    t = (np.arange(each) / each).astype(patches.dtype)
    near = stacked(padded[..., :-2].ravel(), padded[..., 1:-1].ravel(), padded[..., 2:].ravel())
    fine = matmul(near.T, np.stack([(1 - t) ** 2 / 2, 0.5 + t * (1 - t), t**2 / 2]))
    return fine.reshape(*patches.shape[:-1], -1)[..., : cells + 1]


def quick_sort(x: Array) -> Array:
    """Sort floats by their bits, which XLA does six times faster. Not differentiable."""
    integer = jnp.int64 if x.dtype.itemsize == 8 else jnp.int32

    def flip_negatives(bits: Array) -> Array:
        return jnp.where(bits < 0, bits ^ jnp.iinfo(integer).max, bits)

    keys = lax.sort(flip_negatives(lax.bitcast_convert_type(x, integer)), is_stable=False)
    return lax.bitcast_convert_type(flip_negatives(keys), x.dtype)


def sorted_where(x: Array, keep: Array) -> tuple[Array, Array]:
    """Sort the kept entries of a vector. Returns them, padded with infinity, and their count."""
    return quick_sort(jnp.where(keep, x, jnp.inf)), sums(keep)[0]


def ahead(x: Array, steps: Array) -> Array:
    """Shift a vector, to give `x[i + steps]` at each i and infinity beyond the end."""
    return lax.dynamic_slice_in_dim(jnp.pad(x, (0, len(x)), constant_values=jnp.inf), steps, len(x))


def safe_log(x: Array) -> Array:
    """The logarithm, held finite at 0 and below, where its gradient is 0."""
    tiny, x = float(jnp.finfo(x.dtype).tiny), jnp.asarray(x)
    return jnp.log(_or_else(x > tiny, x, tiny))


def smoothstep(x: Array) -> Array:
    """Rise from 0 at x = 0 to 1 at x = 1, with a continuous slope, and stay flat outside."""
    x = jnp.clip(x, 0, 1)
    return x * x * (3 - 2 * x)


def masked_mean(values: Array, keep: Array) -> Array:
    """The mean of some entries of a vector, or 0 if there are none. The others may be NaN."""
    share = divide(1, sums(keep)[0].astype(values.dtype))
    return sums(jnp.where(keep, values, 0) * share)[0]


def open_uniform(key: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """Draw uniform numbers that are never 0, where a quantile would be the very end of a tail."""
    return jnp.maximum(jax.random.uniform(key, shape, dtype), jnp.finfo(dtype).eps / 4)


def kish_size(total: Array, squares: Array, repeats: ArrayLike = 0) -> Array:
    """The number of draws that weights stand for, from their sum and the sum of their squares.

    That is Kish's effective size, unless they are counts, and a weight of 1 means `repeats` draws.
    """
    return jnp.where(jnp.greater(repeats, 0), total * repeats, divide(total**2, squares))


def running_sum(x: Array) -> Array:
    """`jnp.cumsum` along the last axis, as small matrix products, which compile sooner."""
    length, side = x.shape[-1], math.isqrt(x.shape[-1] - 1) + 1
    if length <= _SHORT:
        return matmul(x, np.tri(length, dtype=x.dtype).T)
    square = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, side**2 - length)]).reshape(
        *x.shape[:-1], side, side
    )
    within = matmul(square, np.tri(side, dtype=x.dtype).T)
    before = matmul(within[..., -1], np.tri(side, k=-1, dtype=x.dtype).T)
    return (within + before[..., None]).reshape(*x.shape[:-1], -1)[..., :length]


def t_as_normal(squared: Array, freedom: Array) -> Array:
    """Convert a squared Student's t to the normal score with the same p-value (Wallace, 1959)."""
    logarithm = jnp.log1p(divide(squared, freedom))
    return (8 * freedom + 1) / (8 * freedom + 3) * root(freedom * logarithm)


def small_cholesky(matrix: Array) -> Array:
    """Compute the lower Cholesky factor of a small matrix, with its pivots held above 0."""
    columns, rest, index = [], matrix, np.arange(len(matrix))
    for k in index:
        pivot = jnp.sqrt(jnp.maximum(rest[k, k], 1e-20))
        columns.append(jnp.where(index > k, rest[k] / pivot, jnp.where(index == k, pivot, 0)))
        rest = rest - outer(columns[-1], columns[-1])
    return jnp.stack(columns, axis=1)


def forward_solve(factor: Array, vector: Array) -> Array:
    """Solve `factor @ x = vector` for a lower triangular factor."""
    solution = []
    for k in range(len(vector)):
        solution.append(vector[k] / factor[k, k])
        vector = vector - solution[-1] * factor[:, k]
    return jnp.stack(solution)


def backward_solve(factor: Array, vector: Array) -> Array:
    """Solve `factor.T @ x = vector` for a lower triangular factor."""
    return forward_solve(factor.T[::-1, ::-1], vector[::-1])[::-1]


def small_solve(matrix: Array, columns: Array, least_pivot: float) -> Array:
    """Solve `matrix @ x = columns` for a positive definite matrix, by Gauss-Jordan elimination.

    A pivot below `least_pivot` is raised to it.
    """

    def eliminate(k: Array, table: Array) -> Array:
        row = take(table, k) / jnp.maximum(take(take(table, k), k), least_pivot)
        is_pivot = (jnp.arange(len(table)) == k)[:, None]
        return jnp.where(is_pivot, row[None], table - outer(take(table.T, k), row))

    return lax.fori_loop(0, len(matrix), eliminate, jnp.hstack([matrix, columns]))[:, len(matrix) :]


def small_whiten(matrix: Array, columns: Array, least_pivot: float) -> tuple[Array, Array]:
    """Solve `L @ x = columns` for the matrix's Cholesky factor L. Returns x and L's diagonal.

    JAX's own batched factorisation can deadlock on a CPU, when as many run at once as it has cores.
    """

    def eliminate(table: Array, k: Array) -> tuple[Array, tuple[Array, Array]]:
        row = take(table, k)
        diagonal = jnp.sqrt(jnp.maximum(take(row, k), least_pivot))
        row = row / diagonal
        return table - outer(row[: len(matrix)], row), (row[len(matrix) :], diagonal)

    return lax.scan(eliminate, jnp.hstack([matrix, columns]), jnp.arange(len(matrix)))[1]


# Real Fourier transforms along the last axis, in the form that each device compiles best. A TPU's
# compiler takes most of a minute over the FFTs of a hundred variables at once, and longer over the
# matrix product that gives the same numbers. One variable's take it a second. So under `vmap` a TPU
# loops over the transforms, and batches everything else.

Fourier = Callable[[Array], Array]


def one_at_a_time(transform: Fourier) -> Fourier:
    """Wrap a linear transform so that `vmap` loops over it, and it can still be differentiated."""
    looped: Fourier = jax.custom_batching.sequential_vmap(transform)
    differentiable = jax.custom_jvp(lambda x: looped(x))
    # A transform is linear, and so is its own derivative.
    differentiable.defjvp(lambda x, change: (differentiable(*x), transform(*change)))
    return differentiable


def _by_device(transform: Fourier) -> Fourier:
    """Make a transform loop under `vmap` on a TPU, and be batched as usual elsewhere."""
    return jax.jit(partial(lax.platform_dependent, tpu=one_at_a_time(transform), default=transform))


rfft = _by_device(lambda x: jnp.fft.rfft(x))
irfft = _by_device(lambda spectrum: jnp.fft.irfft(spectrum))


def bisect(too_low: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Find the point between `low` and `high` at which `too_low` stops being true.

    The result is the lower end of the bracket after 32 halvings. It has no derivative.
    """

    def halve(_: int, bracket: Array) -> Array:
        middle = bracket.mean()
        return jnp.where(too_low(middle), bracket.at[0].set(middle), bracket.at[1].set(middle))

    return lax.stop_gradient(
        lax.fori_loop(0, 32, halve, lax.stop_gradient(jnp.stack([low, high])))
    )[0]


def with_implicit_derivative(root: Array, residual: Array, slope: Array) -> Array:
    """Return `root` unchanged, but with the derivative from the implicit function theorem.

    `residual` is the equation's value at the root, and `slope` how fast that falls as the root
    grows.
    """
    return root + (residual - lax.stop_gradient(residual)) * lax.stop_gradient(divide(1, slope))


def golden_jitter(index: Array, dtype: np.dtype) -> Array:
    """Return the golden-ratio sequence, which fills (0, 1) evenly along any run of indices."""
    bits = (index.astype(jnp.uint32) * np.uint32(2654435769)) >> 9
    return (bits.astype(dtype) + 0.5) / 2**23


def own_jitter(draws: Array) -> Array:
    """Make a uniform number for each draw `(chain, draw)`, uncorrelated with other variables'.

    Each chain's seed is a hash of the times at which it rises. MurmurHash3's constants mix it.
    """
    time = jnp.arange(draws.shape[1], dtype=jnp.uint32)[None]
    rises = draws[:, 1:] > draws[:, :-1]
    seed = (rises * time[:, 1:] ** 2).sum(axis=1, keepdims=True, dtype=jnp.uint32)
    bits = (time + seed) * np.uint32(0x85EBCA6B)
    return golden_jitter((bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35) >> 7, draws.dtype)
