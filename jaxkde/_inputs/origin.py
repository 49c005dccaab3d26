"""Subtracting an origin from draws, so that they keep digits which the device's floats lack.

A float64 GPS time, 1.126e9 +- 0.01, is a single number in float32. Such draws are centred on the
host before the cast, and the origin is kept as two device floats whose sum is exact.
"""

from collections.abc import Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxkde._core.numerics import FAR
from jaxkde._core.placement import fetch, fetched_if_small, is_traced, is_tracer
from jaxkde._core.types import Numbers

# The quantiles that stand for the draws' low end, middle and high end.
_LEVELS = (0.1, 0.5, 0.9)
# Draws crowd against a bound if a tenth of them agree with it to one part in this many.
_CROWDED = 4096


def working_dtype(values: Numbers) -> np.dtype:
    """Return the float type in which to compute with these values.

    It is float64 if JAX has that enabled and the values are not narrower floats. Otherwise it is
    float32.
    """
    narrow = values.dtype.itemsize < 8 and jnp.issubdtype(values.dtype, jnp.floating)
    return np.dtype(np.float32 if narrow else jax.dtypes.canonicalize_dtype(np.float64))


def split_digits(x: ArrayLike | Sequence[float], dtype: np.dtype) -> np.ndarray:
    """Split float64 values into a leading part and a remainder in `dtype`, on a new last axis."""
    x = np.asarray(x, np.float64)
    with np.errstate(over="ignore", invalid="ignore"):
        leading = x.astype(dtype)
        rest = np.where(np.isfinite(leading), x - leading, 0).astype(dtype)
    return np.stack([leading, rest], axis=-1)


def _best_origin(levels: Sequence[float], bounds: Sequence[float], largest: float) -> float:
    """Choose one variable's origin from its quantiles at `_LEVELS`.

    It is a bound that the draws crowd against; or else their median, if that is far from 0 beside
    their spread; or else 0. `largest` is the greatest number of the working type.
    """
    low, middle, high = levels
    gaps = low - bounds[0], bounds[1] - high
    if 0 <= gaps[0] * _CROWDED < abs(bounds[0]) < largest:
        return bounds[0]
    # Draws very near 0, as in a second spike there, would lose their digits to the upper bound.
    needs_zero = abs(low) * _CROWDED < abs(bounds[1])
    if 0 <= gaps[1] * _CROWDED < abs(bounds[1]) < largest and not needs_zero:
        return bounds[1]
    return middle if FAR * (high - low) < abs(middle) < largest else 0


def host_origin(
    values: np.ndarray, dtype: np.dtype, bounds: np.ndarray | None = None
) -> np.ndarray:
    """Choose the origin to subtract from each variable's draws, which is usually 0.

    `values` has shape `(chain, draw, variable)`, and only about 128 of its draws are looked at. The
    result has shape `(variable, 2)`, as from `split_digits`.
    """
    chains, draws, variables = values.shape
    few = values[:: -(-chains // 16), :: -(-draws * min(chains, 16) // 128)]
    few = few.reshape(-1, variables).astype(np.float64)
    few.sort(axis=0)  # NaN sorts last
    if np.count_nonzero(np.isnan(few[-1])):
        final = np.maximum((few == few).sum(axis=0), 1) - 1
        ranks = np.rint(final * np.array(_LEVELS)[:, None]).astype(int)
        levels = np.take_along_axis(few, ranks, axis=0).tolist()
    else:
        levels = [few[round((len(few) - 1) * level)].tolist() for level in _LEVELS]
    limits = [(-np.inf, np.inf)] * variables if bounds is None else bounds.tolist()
    largest = float(np.finfo(dtype).max)
    far = [
        _best_origin(*pair, largest) for pair in zip(zip(*levels, strict=True), limits, strict=True)
    ]
    return split_digits(far, dtype) if any(far) else np.zeros((variables, 2), dtype)


def origin_total(origin: Numbers) -> np.ndarray:
    """Add an origin's leading part and remainder, in float64 on the host."""
    return fetch(origin).sum(axis=-1, dtype=np.float64)


def as_pair(x: ArrayLike, dtype: np.dtype, name: str) -> Numbers:
    """Split points into a leading part and a remainder in `dtype`, on a new last axis.

    The pair keeps the digits of a float64. `name` is the argument's name, for errors.
    """
    x = fetched_if_small(x) if isinstance(x, Array) else x
    on_device = isinstance(x, Array) or is_traced(x)
    x = jnp.asarray(x) if on_device else np.asarray(x)
    if x.dtype.kind in "cOSUmM":
        raise TypeError(f"{name} must hold real numbers, not {x.dtype}")
    if not on_device:
        return split_digits(x, dtype)
    leading = x.astype(dtype)
    rest = jnp.zeros_like(leading)
    if x.dtype.itemsize > leading.dtype.itemsize:
        rest = jnp.where(jnp.isfinite(leading), x - leading, 0).astype(dtype)
    return jnp.stack([leading, rest], axis=-1)


def less_origin(pair: Numbers, origin: Array | np.ndarray) -> Array:
    """Subtract an origin from points. Both have a last axis of (leading part, remainder)."""
    # With no origin, round x as the bounds were rounded, so that a point on a bound is inside.
    rest = jnp.where(origin[..., 0] == 0, 0, pair[..., 1] - origin[..., 1])
    return (pair[..., 0] - origin[..., 0]) + rest


def plus_origin(local: Array, origin: Array, own_axes: int = 0) -> Array:
    """Add an origin `(*batch, 2)` back to positions `(..., *batch, *own axes)`.

    Outside `jit`, far-away positions come back as NumPy float64, since float32 cannot hold them.
    """
    shape = origin.shape[:-1] + (1,) * own_axes
    if is_tracer(local) or is_tracer(origin):
        leading, rest = (
            jnp.broadcast_to(origin[..., i].reshape(shape), local.shape) for i in (0, 1)
        )
        return leading + (rest + local)
    if not np.count_nonzero(pair := fetch(origin)):
        return local
    precise = fetch(local).astype(np.float64) + origin_total(pair).reshape(shape)
    # A point mass at 0 was rounded when the origin was taken off it.
    precise = np.where(
        abs(precise) < np.finfo(local.dtype).eps * abs(pair[..., 0]).reshape(shape), 0, precise
    )
    return jnp.asarray(precise) if local.dtype == np.float64 else cast(Array, precise)
