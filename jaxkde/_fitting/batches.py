"""Running a job on every element of an array-valued variable.

A job is written for one scalar. Here each element's draws are centred, padded, and handed to it as
`Chains`.
"""

import math
from collections.abc import Sequence
from functools import cache, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkde._binning.chains import Chains
from jaxkde._core.batching import (
    Batch,
    Job,
    Values,
    is_at_hand,
    map_in_a_loop,
    map_in_one_program,
    size_class,
    step,
    suits_a_loop,
)
from jaxkde._core.placement import inside_a_trace, is_traced, placed, seconds_to_fit
from jaxkde._core.stages import stage
from jaxkde._core.types import Numbers, PyTree
from jaxkde._density.tails import WORST_K, pareto_k
from jaxkde._gradients.readings import Slopes
from jaxkde._inputs.arrays import Draws
from jaxkde._inputs.origin import as_pair, host_origin, less_origin, origin_total, working_dtype

# The names by which a job's steps ask for the draws of the first run and of the second.
_RUNS = ("chains", "others")


def shifted(support: Numbers, origin: np.ndarray, source: np.dtype, dtype: np.dtype) -> Numbers:
    """Subtract each element's origin from its bounds, and cast them to `dtype`.

    `support` and `origin` have shape `(element, 2)`. `source` is the type that the draws came in.
    """
    if not np.count_nonzero(origin):
        return support.astype(dtype)
    if is_traced(support):
        return less_origin(as_pair(support, dtype, "bounds"), origin[:, None])
    # The bounds are rounded as the draws were, so that a draw on a bound stays on it.
    rounded = support.astype(source) if source == np.float32 else support
    return (rounded - origin_total(origin)[:, None]).astype(dtype)


def _rounding_of(values: Numbers) -> float:
    """The relative rounding error of these values, or 0 if they are integers.

    Types narrower than float32 are given float32's, since a sampler seldom computes in those.
    """
    floating = jnp.issubdtype(values.dtype, jnp.floating)
    return float(np.finfo(np.float64 if values.dtype.itemsize >= 8 else np.float32).eps) * floating


def _padded(values: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """Subtract the origin from draws `(..., chain, draw)`, and pad them to their size class.

    The padding is zeros.
    """
    draws = values.shape[-1]
    shape = *values.shape[:-1], size_class(draws)
    # A CPU's programs read an array in place only if it starts on a multiple of 64 bytes.
    memory = np.empty(math.prod(shape) + 64, origin.dtype)
    start = -memory.ctypes.data % 64 // memory.itemsize
    padded = memory[start : start - 64].reshape(shape)
    padded[..., draws:] = 0
    if np.count_nonzero(origin):
        np.subtract(values, origin_total(origin)[..., None, None], out=padded[..., :draws])
    else:
        padded[..., :draws] = values
    return padded


@stage()
def _padded_on_device(values: Array, at: Numbers, origin: Numbers) -> Array:
    """Do as `_padded` does, to some elements of draws `(chain, draw, element)` on a device."""
    some = jnp.moveaxis(values, 2, 0)[at]
    centred = less_origin(as_pair(some, origin.dtype, "draws"), origin[..., None, None, :])
    spare = size_class(values.shape[1]) - values.shape[1]
    return jnp.pad(centred, [(0, 0)] * (some.ndim - 1) + [(0, spare)])


def _elements_of(values: Numbers, at: int | np.ndarray, origin: np.ndarray) -> Numbers:
    """Pick elements of draws `(chain, draw, element)`, centred and padded where the draws are."""
    if isinstance(values, np.ndarray):
        return _padded(values.transpose(2, 0, 1)[at], origin[at])
    return _padded_on_device(values, np.asarray(at, np.int32), origin[at])


def _brought_to_hand(values: Numbers) -> Numbers:
    """An array as NumPy's, unless it is traced, sharded or must stay on its device."""
    return np.asarray(values) if is_at_hand(values) else values


class Source(NamedTuple):
    """One run's draws of an array-valued variable, with their weights and gradients.

    The fields `weights` and `repeats` are as in `Chains`.
    """

    draws: Draws
    weights: Numbers | None
    repeats: Numbers
    slopes: Slopes | None = None


class _Rows(NamedTuple):
    """The fields of `Chains` that are the same for every element of a variable."""

    lengths: Numbers
    weights: Numbers | None
    repeats: Numbers
    heavy_weights: Numbers | None


def _as_chains(values: Array, rows: PyTree, support: Array, grain: Array) -> Chains:
    return Chains(values, support=support, grain=grain, **rows._asdict())


@stage()
def _are_heavy(weights: Numbers, repeats: Numbers) -> Array:
    """Test whether importance weights have too heavy a tail. Repeat counts always pass."""
    return (pareto_k(jnp.asarray(weights)) > WORST_K) & (repeats == 0)


@cache
def _on_chains(job: Job, runs: int) -> Job:
    """Prefix a job with steps that gather each run's arrays into `Chains`."""
    gathering = (
        step(run, _as_chains, run, f"rows of {run}", "support", "grain") for run in _RUNS[:runs]
    )
    return *gathering, *job


def origin_of(draws: Draws, support: Numbers | None = None) -> np.ndarray:
    """The origin that `run_batch` subtracts from each element's draws.

    It has shape `(element, 2)`: two floats whose sum is the origin. See `_inputs/origin.py`.
    """
    dtype = working_dtype(draws.values)
    if not is_at_hand(draws.values):
        return np.zeros((draws.values.shape[2], 2), dtype)
    # An origin on a bound saves digits only if the draws are about to be cast to another type.
    precise = support is not None and not is_traced(support) and draws.values.dtype != dtype
    return host_origin(np.asarray(draws.values), dtype, np.asarray(support) if precise else None)


def _shared(runs: Sequence[Source], dtype: np.dtype, padded: bool) -> Values:
    """The inputs of a job that are the same for every element: lengths, weights and repeats."""
    shared: Values = {}
    for name, (draws, weights, repeats, _) in zip(_RUNS, runs, strict=False):
        if weights is not None:
            weights = weights.astype(dtype)
            if padded:
                column = _brought_to_hand(weights)[..., None]
                weights = _elements_of(column, 0, np.zeros((1, 2), dtype))
        repeats = repeats.astype(dtype)
        heavy = None if weights is None else _are_heavy(weights, repeats)
        rows = _Rows(draws.lengths, weights, repeats, heavy)
        shared[f"rows of {name}"] = jax.tree.map(_brought_to_hand, rows) if padded else rows
    return shared | {"repeats": shared["rows of chains"].repeats}


def _in_a_loop(
    job: Job,
    shared: Values,
    options: Values,
    by_run: list[Numbers],
    origin: np.ndarray,
    batch: Batch,
) -> PyTree:
    """Run a plain call, in which each element is centred and padded as its turn comes."""
    options = jax.tree.map(_brought_to_hand, options)

    def own(at: int | np.ndarray) -> Values:
        draws = (_elements_of(values, at, origin) for values in by_run)
        found = dict(zip(_RUNS, draws, strict=False))
        return found | {name: option[at] for name, option in options.items()}

    return map_in_a_loop(job, shared, own, batch)


def _in_one_program(
    job: Job,
    shared: Values,
    options: Values,
    by_run: list[Numbers],
    origin: np.ndarray,
    batch: Batch,
) -> PyTree:
    """Run on draws that are traced or sharded, all elements at once."""
    shift = origin_total(origin)[:, None, None]
    by_element = (values.transpose(2, 0, 1) for values in by_run)
    centred = ((v - shift if origin.any() else v).astype(origin.dtype) for v in by_element)
    return map_in_one_program(job, shared, dict(zip(_RUNS, centred, strict=False)) | options, batch)


def run_batch(
    job: Job, runs: Sequence[Source], support: Numbers, h: Numbers, exact: bool
) -> tuple[PyTree, np.ndarray]:
    """Run a job on every element of a variable.

    Args:
        job: steps that may take "chains", "repeats", "h", and a second run's draws as "others".
        runs: the variable's draws in one run, or in two.
        support: `(element, 2)`, the bounds or the period.
        h: the job's input "h", with a leading axis of elements. Usually a fixed bandwidth, or 0.
        exact: whether the job needs so much memory that elements must go one at a time.

    Returns:
        The job's result, with the variable's shape as its leading axes, and the origin
        `(*shape, 2)` that was subtracted from the draws.
    """
    with placed(seconds_for(runs), [run.draws.values for run in runs]):
        return _run_batch(job, runs, support, h, exact)


def seconds_for(runs: Sequence[Source]) -> float:
    """Roughly how long the host takes to fit every element of these draws."""
    shapes = (run.draws.values.shape for run in runs)
    return sum(seconds_to_fit(elements, chains * draws) for chains, draws, elements in shapes)


def _run_batch(
    job: Job, runs: Sequence[Source], support: Numbers, h: Numbers, exact: bool
) -> tuple[PyTree, np.ndarray]:
    origin = reduce(
        lambda one, other: np.where(abs(other[:, :1]) < abs(one[:, :1]), other, one),
        (origin_of(run.draws, support) for run in runs),
    )
    by_run = [_brought_to_hand(run.draws.values) for run in runs]
    dtype, coarsest = origin.dtype, max(by_run, key=_rounding_of)
    batch = Batch(runs[0].draws.shape, max(math.prod(v.shape[:2]) for v in by_run), exact)
    # NumPy need not warn: an overflow or a NaN is discarded by `where`, or ends in a flag.
    with np.errstate(all="ignore"):
        grain = abs(origin[:, ::-1])
        grain[:, 0] = _rounding_of(coarsest)
        options = {
            "support": shifted(support, origin, coarsest.dtype, dtype),
            "grain": grain,
            "h": h.astype(dtype),
        }
        # Inside `jit` even a constant's results are traced, and the device is not yet known.
        traced = is_traced([run[1:] for run in runs], options) or inside_a_trace()
        plain = all(map(suits_a_loop, by_run)) and not traced
        job, shared = _on_chains(job, len(runs)), _shared(runs, dtype, plain)
        if (slopes := runs[0].slopes) is not None:
            length = by_run[0].shape[1]
            of_each, of_all = slopes.as_inputs(size_class(length) if plain else length, dtype)
            options, shared = options | of_each, shared | of_all
        route = _in_a_loop if plain else _in_one_program
        result = route(job, shared, options, by_run, origin, batch)
    return result, origin.reshape(*batch.shape, 2)
