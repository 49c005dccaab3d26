"""Centring in more precision than the device has.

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

from jaxkde._base import FAR, Numbers, fetch, is_traced, is_tracer

_LEVELS = (0.1, 0.5, 0.9)
_CROWDED = 4096  # a tenth of the draws agree with a bound to one part in this many


def working_dtype(values: Numbers) -> np.dtype:
    """float64 if JAX has it enabled and the values do not ask for less; otherwise float32."""
    narrow = values.dtype.itemsize < 8 and jnp.issubdtype(values.dtype, jnp.floating)
    return np.dtype(np.float32 if narrow else jax.dtypes.canonicalize_dtype(np.float64))


def split_digits(x: ArrayLike | Sequence[float], dtype: np.dtype) -> np.ndarray:
    """Host values as (leading part, remainder) on a new last axis."""
    x = np.asarray(x, np.float64)
    with np.errstate(over="ignore", invalid="ignore"):
        leading = x.astype(dtype)
        rest = np.where(np.isfinite(leading), x - leading, 0).astype(dtype)
    return np.stack([leading, rest], axis=-1)


def _best_origin(levels: Sequence[float], bounds: Sequence[float], largest: float) -> float:
    """A bound that the draws crowd against; else their middle, if that is far away; else 0."""
    low, middle, high = levels
    gaps = low - bounds[0], bounds[1] - high
    if 0 <= gaps[0] * _CROWDED < abs(bounds[0]) < largest:
        return bounds[0]
    needs_zero = abs(low) * _CROWDED < abs(bounds[1])  # as when there is a spike at 0 as well
    if 0 <= gaps[1] * _CROWDED < abs(bounds[1]) < largest and not needs_zero:
        return bounds[1]
    return middle if FAR * (high - low) < abs(middle) < largest else 0


def host_origin(
    values: np.ndarray, dtype: np.dtype, bounds: np.ndarray | None = None
) -> np.ndarray:
    """The origin `(variable, 2)` of draws `(chain, draw, variable)`, which is usually 0."""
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
    return fetch(origin).sum(axis=-1, dtype=np.float64)


def as_pair(x: ArrayLike, dtype: np.dtype, name: str) -> Numbers:
    """Points as (leading part, remainder), which keeps a host float64's digits."""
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
    return jnp.asarray(precise) if local.dtype == np.float64 else cast(Array, precise)
