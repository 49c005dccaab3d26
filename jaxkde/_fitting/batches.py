"""One array-valued variable as a batch of `Chains`: centred, padded, and handed to a job."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxkde._base import Numbers, PyTree, is_traced
from jaxkde._execution import Batch, inside_a_trace, is_at_hand, map_in_groups, map_in_one_program
from jaxkde._histogram import Chains
from jaxkde._inputs import Draws, as_pair, host_origin, less_origin, origin_total, working_dtype

Job = Callable[..., PyTree]  # of each run's `Chains`, and then of one more array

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


class Source(NamedTuple):
    """One run's draws of an array-valued variable."""

    draws: Draws
    weights: Numbers | None
    repeats: Numbers


@dataclass(frozen=True)
class _OnChains:
    """A job as `_execution` calls it: with what the variables share, and what is each one's own."""

    job: Job

    def __call__(self, shared: PyTree, own: PyTree) -> PyTree:
        *by_run, support, grain, extra = own
        runs = (
            Chains(values, lengths, weights, repeats, support, grain)
            for values, (lengths, weights, repeats) in zip(by_run, shared, strict=True)
        )
        return self.job(*runs, extra)


def origin_of(draws: Draws, support: Numbers | None = None) -> np.ndarray:
    """`(variable, 2)`: what `run_batch` takes off the draws before they reach a job."""
    dtype = working_dtype(draws.values)
    if not is_at_hand(draws.values):
        return np.zeros((draws.values.shape[2], 2), dtype)
    # Draws in float32 have no digits to save near a bound.
    precise = support is not None and not is_traced(support) and draws.values.dtype != dtype
    return host_origin(np.asarray(draws.values), dtype, np.asarray(support) if precise else None)


def _in_groups(
    job: Job,
    by_run: list[np.ndarray],
    origin: np.ndarray,
    shared: PyTree,
    options: PyTree,
    batch: Batch,
) -> PyTree:
    def padded(weights: np.ndarray | None) -> np.ndarray | None:
        if weights is None:
            return None
        return np.pad(weights, [(0, 0), (0, padded_length(weights.shape[1]) - weights.shape[1])])

    def own(start: int, size: int, room: int) -> PyTree:
        some = slice(start, start + size)
        rows = np.minimum(np.arange(start, start + room), len(origin) - 1)
        draws = (_padded(values[some], origin[some], size) for values in by_run)
        return *draws, *(option[rows] for option in options)

    shared = [(lengths, padded(weights), repeats) for lengths, weights, repeats in shared]
    return map_in_groups(_OnChains(job), shared, own, batch)


def run_batch(
    job: Job, runs: Sequence[Source], support: Numbers, extra: Numbers, exact: bool
) -> tuple[PyTree, np.ndarray]:
    """`job(*chains, extra)` for every variable, in the batch's shape, and the origin taken off.

    `job` must be hashable; `support` and `extra` have a leading axis of variables.
    """
    at_hand = all(is_at_hand(run.draws.values) for run in runs)
    origin = reduce(
        lambda one, other: np.where(abs(other[:, :1]) < abs(one[:, :1]), other, one),
        (origin_of(run.draws, support) for run in runs),
    )
    by_run = [
        (np.asarray(run.draws.values) if at_hand else run.draws.values).transpose(2, 0, 1)
        for run in runs
    ]
    dtype, coarsest = origin.dtype, max(by_run, key=_rounding_of)
    batch = Batch(runs[0].draws.shape, max(math.prod(v.shape[1:]) for v in by_run), exact)
    # As in JAX, an overflow or a NaN is either discarded by `where` or ends in a flag.
    with np.errstate(all="ignore"):
        shared = [
            (
                draws.lengths,
                None if weights is None else weights.astype(dtype),
                repeats.astype(dtype),
            )
            for draws, weights, repeats in runs
        ]
        grain = abs(origin[:, ::-1])
        grain[:, 0] = _rounding_of(coarsest)
        options = _shifted(support, origin, coarsest.dtype, dtype), grain, extra.astype(dtype)
        # Inside `jit` even a constant's results are traced, and the device is not yet known.
        if at_hand and not is_traced(shared, options) and not inside_a_trace():
            result = _in_groups(job, list(map(np.asarray, by_run)), origin, shared, options, batch)
        else:
            shift = origin_total(origin)[:, None, None]
            centred = ((v - shift if origin.any() else v).astype(dtype) for v in by_run)
            result = map_in_one_program(_OnChains(job), shared, (*centred, *options), batch)
    return result, origin.reshape(*batch.shape, 2)
