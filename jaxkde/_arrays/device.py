"""`jax.numpy`, and helpers that are safe under `grad` and quick for XLA to compile."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxkde import _numerics

divide, sums, take = _numerics.divide, _numerics.sums, _numerics.take
stop_gradient = lax.stop_gradient


def __getattr__(name: str) -> Any:
    return getattr(jnp, name)


def surely(condition: Array) -> bool:
    """Whether a condition is known to hold. It guards shortcuts, which never change a result."""
    return False


def each(f: Callable[..., Any], *arrays: Array) -> Any:
    """f over the leading axis."""
    return jax.vmap(f)(*arrays)


def ahead(x: Array, steps: Array) -> Array:
    """x[i + steps] at each i, and infinity beyond the end."""
    return lax.dynamic_slice_in_dim(jnp.pad(x, (0, len(x)), constant_values=jnp.inf), steps, len(x))


def best(scores: Array, count: int) -> Array:
    """The indices of the highest positive scores in order, then `len(scores)` to make `count`."""
    top, index = lax.top_k(scores, count)
    return lax.sort(jnp.where(top > 0, index, len(scores)), is_stable=False)


def widened(table: Array, columns: int) -> Array:
    """A table whose last column is repeated to make this many; JAX never leaves any out."""
    return table


def by_interval(at: Array, cuts: Array, fields: Sequence[Array]) -> list[Array]:
    """Each field's entry for the interval of each point; `cuts` are where intervals begin."""
    # Selects fuse into one vectorised loop over the points; a gather would not.
    chosen = [lax.full_like(at, 0) + lax.index_in_dim(f, 0, keepdims=False) for f in fields]
    for index in range(1, len(cuts)):
        inside = at > lax.index_in_dim(cuts, index, keepdims=False)
        chosen = [
            lax.select(inside, lax.broadcast(lax.index_in_dim(f, index, 0, False), at.shape), c)
            for f, c in zip(fields, chosen, strict=True)
        ]
    return chosen


def in_order(x: Array) -> tuple[Array, Array]:
    """x sorted, with infinity in place of NaN, and how many numbers it holds."""
    return only(x, ~jnp.isnan(x))


def only(ordered: Array, keep: Array) -> tuple[Array, Array]:
    """Some entries of a sorted vector, and their number. JAX fills the rest with infinity."""
    return _sort(jnp.where(keep, ordered, jnp.inf)), sums(keep)[0]


def _sort(x: Array) -> Array:
    """Sort floats by their bits, which XLA does six times faster. Not differentiable."""
    integer = jnp.int64 if x.dtype.itemsize == 8 else jnp.int32

    def flip_negatives(bits: Array) -> Array:
        return jnp.where(bits < 0, bits ^ jnp.iinfo(integer).max, bits)

    keys = lax.sort(flip_negatives(lax.bitcast_convert_type(x, integer)), is_stable=False)
    return lax.bitcast_convert_type(flip_negatives(keys), x.dtype)
