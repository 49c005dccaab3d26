"""Small array helpers shared by the numerical layers."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import Tracer
from jax.tree_util import tree_leaves
from jax.typing import ArrayLike

IQR_PER_SD = 1.349


def ramp(count: int, end: float, dtype: np.dtype) -> Array:
    """`count` even steps from 0 to `end`, as a constant of the program."""
    return jnp.asarray(np.linspace(0, end, count), dtype)


def divide(top: ArrayLike, bottom: ArrayLike, otherwise: ArrayLike = 0.0) -> Array:
    """top / bottom where bottom is positive, with no NaN in the gradient elsewhere."""
    positive = jnp.greater(bottom, 0)
    return jnp.where(positive, top / jnp.where(positive, bottom, 1), otherwise)


def root(x: Array) -> Array:
    """The square root of the positive part, with a finite gradient at 0."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)


def decay(exponent: Array) -> Array:
    """exp, cut to 0 early so that its products stay clear of slow subnormal numbers."""
    return jnp.where(exponent > -40, jnp.exp(exponent), 0)


def outer(a: Array, b: ArrayLike) -> Array:
    """Every product, in the shape `(*a.shape, *b.shape)`."""
    after = tuple(range(a.ndim, a.ndim + jnp.ndim(b)))
    return jnp.expand_dims(a, after) * jnp.expand_dims(b, tuple(range(a.ndim)))


def matmul(a: ArrayLike, b: ArrayLike) -> Array:
    """A matrix product at full precision, which GPUs and TPUs do not give by default."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def pile(*layers: ArrayLike) -> Array:
    """`jnp.stack` with broadcasting, as selects, which a CPU fuses into one vectorised loop."""
    *lower, piled = (layer[None] for layer in jnp.broadcast_arrays(*layers))
    index = np.arange(len(layers)).reshape((-1,) + (1,) * (piled.ndim - 1))
    for level, layer in enumerate(lower):
        piled = jnp.where(index == level, layer, piled)
    return piled


def column_sums(table: Array) -> Array:
    """table.sum(axis=0), which a CPU does ten times faster as a matrix product."""
    return matmul(jnp.ones(len(table), table.dtype), table)


@jax.custom_jvp
def sums(*terms: Array) -> tuple[Array, ...]:
    """The sums of a few short vectors in one loop; XLA compiles three loops for each `.sum()`."""
    terms = tuple(term.astype(jnp.int32) if term.dtype == bool else term for term in terms)
    zeros = tuple(np.zeros((), term.dtype) for term in terms)
    return lax.reduce(terms, zeros, lambda a, b: tuple(map(lax.add, a, b)), [0])


@sums.defjvp
def _sums_jvp(terms: Any, tangents: Any) -> Any:
    return sums(*terms), tuple(tangent.sum() for tangent in tangents)


def take(table: Array, index: ArrayLike) -> Array:
    """table[index] for non-negative indices, clipped; cheaper to compile than indexing."""
    return table.at[index].get(mode="clip", wrap_negative_indices=False)


def stretch(patches: Array, cells: int) -> Array:
    """Values at the middles of equal patches, interpolated to the `cells + 1` nodes."""
    count = patches.shape[-1]
    padded = jnp.concatenate([patches[..., :1], patches, patches[..., -1:]], axis=-1)
    each = cells // count
    along = (np.arange(each) / each).astype(patches.dtype)
    ends = pile(padded[..., :-1].ravel(), padded[..., 1:].ravel())
    fine = matmul(ends.T, np.stack([1 - along, along]))
    return fine.reshape(*patches.shape[:-1], -1)[..., each // 2 : each // 2 + cells + 1]


def is_traced(*trees: object) -> bool:
    """Whether any leaf is inside `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, Tracer) for leaf in tree_leaves(trees))


def fetch(x: Any) -> np.ndarray:
    """An array on the host. If it is spread over processes, they must all make this call."""
    if not (getattr(x, "is_fully_addressable", True) or x.is_fully_replicated):
        from jax.experimental.multihost_utils import process_allgather

        x = process_allgather(x, tiled=True)
    return np.asarray(x)


def as_columns(
    x: Array, batch: tuple[int, ...], point_axes: int = 0
) -> tuple[Array, Callable[[Array], Array]]:
    """Broadcast points against a batch, as `(variable, point, ...)`; also returns the way back.

    The last `point_axes` axes of x belong to one point.
    """
    split = x.ndim - point_axes
    try:
        shape = jnp.broadcast_shapes(x.shape[:split], batch)
    except ValueError:
        raise ValueError(
            f"points of shape {x.shape[:split]} do not broadcast against variables of shape "
            f"{batch}; to use every point for every variable, add axes, as in x[:, None]"
        ) from None
    sizes = (1,) * (len(shape) - len(batch)) + batch
    order = sorted(range(len(shape)), key=lambda axis: sizes[axis] == 1)
    points = math.prod(full for full, size in zip(shape, sizes, strict=True) if size == 1)
    leading = range(len(shape))
    moved = jnp.moveaxis(jnp.broadcast_to(x, shape + x.shape[split:]), order, leading)

    def back(result: Array) -> Array:
        spread = result.reshape(*(shape[axis] for axis in order), *result.shape[2:])
        return jnp.moveaxis(spread, leading, order)

    return moved.reshape(math.prod(batch), points, *x.shape[split:]), back


def map_points(
    f: Callable[[Any, Array], Array],
    tree: Any,
    batch: tuple[int, ...],
    x: Array,
    point_axes: int = 0,
) -> Array:
    """f(one variable, its points) over a batch, without copying a variable for each point."""
    columns, back = as_columns(x, batch, point_axes)
    flat = jax.tree.map(lambda a: a.reshape(len(columns), *a.shape[len(batch) :]), tree)
    return back(jax.vmap(f)(flat, columns))
