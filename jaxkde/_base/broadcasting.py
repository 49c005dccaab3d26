"""Broadcasting points against a batch of variables, without copying a variable for each point."""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxkde._base.types import Tree


def as_columns(
    x: Array, batch: tuple[int, ...], point_axes: int = 0
) -> tuple[Array, Callable[[Array], Array]]:
    """Broadcast points against a batch, and group them by the variable that they belong to.

    The last `point_axes` axes of `x` belong to one point.

    Returns:
        The points as `(variable, point, ...)`, and a function that puts results of that layout back
        into the broadcast shape.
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
    f: Callable[[Tree, Array], Array],
    tree: Tree,
    batch: tuple[int, ...],
    x: Array,
    point_axes: int = 0,
) -> Array:
    """Apply `f(variable, points)` to each variable of a batch, broadcasting `x` as NumPy would.

    Each leaf of `tree` has the leading axes `batch`. The last `point_axes` axes of `x` belong to
    one point.
    """
    columns, back = as_columns(x, batch, point_axes)
    flat = jax.tree.map(lambda a: a.reshape(len(columns), *a.shape[len(batch) :]), tree)
    return back(jax.vmap(f)(flat, columns))


def as_shape(shape: int | Sequence[int]) -> tuple[int, ...]:
    """Convert a length or a sequence of lengths to a shape."""
    return tuple(shape) if isinstance(shape, Sequence) else (int(shape),)
