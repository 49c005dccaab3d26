"""One array-valued variable as a batch of `Chains`: centred, padded, and handed to a job."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkde._base import Numbers, PyTree, is_traced
from jaxkde._execution import Batch, inside_a_trace, is_at_hand, map_in_groups, map_in_one_program
from jaxkde._histogram import Chains
from jaxkde._inputs import Draws, as_pair, host_origin, less_origin, origin_total, working_dtype

Job = Callable[[Chains, Array], PyTree]

_SHORTEST_CLASS = 64


_FINER_CLASSES_FROM = 2**16


def _shifted(support: Numbers, origin: np.ndarray, source: np.dtype, dtype: np.dtype) -> Numbers:
    if not np.count_nonzero(origin):
        return support.astype(dtype)
    if is_traced(support):
        return less_origin(as_pair(support, dtype, "bounds"), origin[:, None])
    # Rounded like the draws, so that a draw on a bound stays on it.
    rounded = support.astype(source) if source == np.float32 else support
    return (rounded - origin_total(origin)[:, None]).astype(dtype)


def padded_length(draws: int) -> int:
    """The size class of a chain's length, so that most new lengths compile nothing.

    Classes are powers of two. For long chains, where padding costs more, there are four to each.
    """
    power = max(1 << (draws - 1).bit_length(), _SHORTEST_CLASS)
    step = power if power <= _FINER_CLASSES_FROM else power // 8
    return -(-draws // step) * step


def _rounding_of(values: Numbers) -> float:
    """That of float32 for narrower types, since a sampler seldom computes in those."""
    floating = jnp.issubdtype(values.dtype, jnp.floating)
    return float(np.finfo(np.float64 if values.dtype.itemsize >= 8 else np.float32).eps) * floating


def _padded(values: np.ndarray, origin: np.ndarray, room: int) -> np.ndarray:
    """Draws `(variable, chain, draw)` less their origin, with zeros to fill room and length."""
    (count, chains, draws), length = values.shape, padded_length(values.shape[2])
    # A CPU's programs read an array in place only if it starts on a multiple of 64 bytes.
    memory = np.empty(room * chains * length + 64, origin.dtype)
    start = -memory.ctypes.data % 64 // memory.itemsize
    padded = memory[start : start - 64].reshape(room, chains, length)
    padded[:count, :, draws:] = padded[count:] = 0
    if np.count_nonzero(origin):
        np.subtract(values, origin_total(origin)[:, None, None], out=padded[:count, :, :draws])
    else:
        padded[:count, :, :draws] = values
    return padded


@dataclass(frozen=True)
class _OnChains:
    """A job as `_execution` calls it: with what the variables share, and what is each one's own."""

    job: Job

    def __call__(self, shared: PyTree, own: PyTree) -> PyTree:
        (lengths, weights, repeats), (values, support, grain, extra) = shared, own
        return self.job(Chains(values, lengths, weights, repeats, support, grain), extra)


def origin_of(draws: Draws, support: Numbers | None = None) -> np.ndarray:
    """`(variable, 2)`: what `run_batch` takes off the draws before they reach a job."""
    dtype = working_dtype(draws.values)
    if not is_at_hand(draws.values):
        return np.zeros((draws.values.shape[2], 2), dtype)
    # Draws in float32 have no digits to save near a bound.
    precise = support is not None and not is_traced(support) and draws.values.dtype != dtype
    return host_origin(np.asarray(draws.values), dtype, np.asarray(support) if precise else None)


def _in_groups(
    job: Job, values: np.ndarray, origin: np.ndarray, shared: PyTree, options: PyTree, batch: Batch
) -> PyTree:
    lengths, weights, repeats = shared
    if weights is not None:
        weights = np.pad(weights, [(0, 0), (0, padded_length(values.shape[2]) - values.shape[2])])

    def own(start: int, size: int, room: int) -> PyTree:
        some = slice(start, start + size)
        rows = np.minimum(np.arange(start, start + room), len(origin) - 1)
        return _padded(values[some], origin[some], size), *(option[rows] for option in options)

    return map_in_groups(_OnChains(job), (lengths, weights, repeats), own, batch)


def run_batch(
    job: Job,
    draws: Draws,
    support: Numbers,
    weights: Numbers | None,
    repeats: Numbers,
    extra: Numbers,
    exact: bool,
) -> tuple[PyTree, np.ndarray]:
    """`job(chains, extra)` for every variable, in the batch's shape, and the origin taken off.

    `job` must be hashable; `support` and `extra` have a leading axis of variables.
    """
    at_hand, origin = is_at_hand(draws.values), origin_of(draws, support)
    values = (np.asarray(draws.values) if at_hand else draws.values).transpose(2, 0, 1)
    dtype, batch = origin.dtype, Batch(draws.shape, math.prod(values.shape[1:]), exact)
    # As in JAX, an overflow or a NaN is either discarded by `where` or ends in a flag.
    with np.errstate(all="ignore"):
        shared = (
            draws.lengths,
            None if weights is None else weights.astype(dtype),
            repeats.astype(dtype),
        )
        grain = abs(origin[:, ::-1])
        grain[:, 0] = _rounding_of(values)
        options = _shifted(support, origin, values.dtype, dtype), grain, extra.astype(dtype)
        # Inside `jit` even a constant's results are traced, and the device is not yet known.
        if at_hand and not is_traced(shared, options) and not inside_a_trace():
            result = _in_groups(job, np.asarray(values), origin, shared, options, batch)
        else:
            centred = values - origin_total(origin)[:, None, None] if origin.any() else values
            own = centred.astype(dtype), *options
            result = map_in_one_program(_OnChains(job), shared, own, batch)
    return result, origin.reshape(*draws.shape, 2)
