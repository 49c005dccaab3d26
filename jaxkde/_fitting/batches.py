"""Running a pipeline on every element of an array-valued variable.

A pipeline is written for one scalar. Here each element's draws are centred, padded, and handed to
it as `Chains`.
"""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import itemgetter
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkde._binning.chains import Chains, Rounding
from jaxkde._core.batching import (
    Batch,
    Pipeline,
    is_at_hand,
    map_in_a_loop,
    map_in_one_program,
    size_class,
    suits_a_loop,
)
from jaxkde._core.placement import (
    Location,
    inside_a_trace,
    is_traced,
    placed,
    running_on,
    seconds_to_fit,
)
from jaxkde._core.stages import Fixed, stage
from jaxkde._core.types import Numbers, PyTree
from jaxkde._density.methods import Settings
from jaxkde._density.tails import WORST_K, pareto_k
from jaxkde._gradients.correction import Checks, Readings
from jaxkde._gradients.readings import Slopes
from jaxkde._inputs.arrays import Variable
from jaxkde._inputs.origin import as_pair, host_origin, less_origin, origin_total, working_dtype
from jaxkde._inputs.run import Interval


@dataclass(frozen=True)
class Task:
    """Everything that is needed to fit one named variable, which may be an array."""

    variable: Variable
    settings: Settings
    support: Numbers  # (element, 2): the bounds or the period
    widths: Numbers  # (element, ...): a fixed bandwidth, or 0
    weights: Numbers | None = None  # this field and the next are as in `Chains`
    repeats: Numbers = field(default_factory=lambda: np.zeros(()))
    slopes: Slopes | None = None
    is_fixed: np.ndarray | None = None  # (element,): whether the variable's constraint fixes it

    inference: Numbers | None = None  # (element,): when to infer bounds, for `fit_scalar` alone
    divergences: Numbers | None = None  # see `divergences_of`
    location: Location | None = None  # where the whole job runs, of which this task is a part

    @property
    def is_traced(self) -> bool:
        """Whether its result would be traced."""
        own = self.variable.values, self.support, self.widths, self.weights, self.repeats
        return is_traced(own, self.slopes, self.inference) or inside_a_trace()

    def of_chain(self, chain: int) -> "Task":
        """The same task for one chain alone."""
        whole, one = self.variable, slice(chain, chain + 1)
        return replace(
            self,
            variable=replace(whole, values=whole.values[one], lengths=whole.lengths[one]),
            weights=None if self.weights is None else self.weights[one],
            slopes=self.slopes and self.slopes.of_chains(one),
        )

    def of_elements(self, picks: list[int], dtype: np.dtype) -> "Task":
        """The same task for some elements, as a flat batch that is fitted in `dtype`.

        `picks` are flat positions. A scalar variable stays a scalar.
        """
        whole, index = self.variable, np.array(picks)
        values = (
            whole.values if picks == list(range(len(self.support))) else whole.values[..., index]
        )
        values = values if working_dtype(values) == dtype else values.astype(dtype)
        shape = (len(picks),) if whole.shape else ()
        return replace(
            self,
            variable=replace(whole, values=values, shape=shape, coords=None),
            support=self.support[index],
            widths=self.widths[index],
            slopes=self.slopes and self.slopes.of_elements(index),
            inference=None if self.inference is None else self.inference[index],
            is_fixed=None if self.is_fixed is None else self.is_fixed[index],
        )

    def ends(self) -> tuple[Interval | None, Interval | None]:
        """Convert the support back to the options `(bounds, period)`, one of which is None."""
        shape = self.variable.shape
        interval = self.support[:, 0].reshape(shape), self.support[:, 1].reshape(shape)
        return (None, interval) if self.settings.periodic else (interval, None)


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


@stage()
def _are_heavy(weights: Numbers, repeats: Numbers) -> Array:
    """Test whether importance weights have too heavy a tail. Repeat counts always pass."""
    return (pareto_k(jnp.asarray(weights)) > WORST_K) & (repeats == 0)


def origin_of(draws: Variable, support: Numbers | None = None) -> np.ndarray:
    """The origin that `run_batch` subtracts from each element's draws.

    It has shape `(element, 2)`: two floats whose sum is the origin. See `_inputs/origin.py`.
    """
    dtype = working_dtype(draws.values)
    if not is_at_hand(draws.values):
        return np.zeros((draws.values.shape[2], 2), dtype)
    # An origin on a bound saves digits only if the draws are about to be cast to another type.
    precise = support is not None and not is_traced(support) and draws.values.dtype != dtype
    return host_origin(np.asarray(draws.values), dtype, np.asarray(support) if precise else None)


class _Own(NamedTuple):
    """The arrays that differ from element to element."""

    values: list[Numbers]  # for each run
    support: PyTree
    rounding: Rounding
    options: PyTree
    readings: Readings | None


class _OnChains(NamedTuple):
    """A pipeline with its static options, as a function of one element's arrays."""

    pipeline: Callable[..., PyTree]
    fixed: Fixed

    def __call__(self, shared: tuple[list[Chains], Checks | None], own: _Own) -> PyTree:
        runs = (
            rows._replace(values=values, support=own.support, rounding=own.rounding)
            for rows, values in zip(shared[0], cast(PyTree, own.values), strict=True)
        )
        gradients = {} if own.readings is None else {"gradients": (own.readings, shared[1])}
        return self.pipeline(*runs, own.options, **gradients, **dict(self.fixed))


def _rows_of(task: Task, dtype: np.dtype, padded: bool) -> Chains:
    """A run's `Chains`, with only the fields that are the same for every element."""
    weights, repeats, heavy = task.weights, task.repeats.astype(dtype), None
    if weights is not None:
        weights = weights.astype(dtype)
        if padded:
            column = _brought_to_hand(weights)[..., None]
            weights = _elements_of(column, 0, np.zeros((1, 2), dtype))
        heavy = _are_heavy(weights, repeats)
    fields: PyTree = None, task.variable.lengths, weights, repeats, None, None, heavy
    return Chains(*fields)


def run_batch(
    pipeline: Callable[..., PyTree], *tasks: Task, infers: bool = False, **fixed: Hashable
) -> tuple[PyTree, np.ndarray]:
    """Call `pipeline(chains, h, **fixed)` on every element of a task's variable.

    A second task's draws are passed after the first's, with the first's bounds. A task with
    `slopes` adds the argument `gradients`. If it `infers`, h comes in a pair with the task's
    `inference`.

    Returns:
        The pipeline's result, with the variable's shape as its leading axes, and the origin
        `(*shape, 2)` that was subtracted from the draws.
    """
    first, draws = tasks[0], [task.variable.values for task in tasks]
    seconds = sum(seconds_to_fit(x.shape[2], math.prod(x.shape[:2])) for x in draws)
    batch = Batch(
        first.variable.shape, max(math.prod(x.shape[:2]) for x in draws), first.settings.exact
    )
    # NumPy need not warn: an overflow or a NaN is discarded by `where`, or ends in a flag.
    with running_on(first.location), placed(seconds, draws), np.errstate(all="ignore"):
        origin = reduce(
            lambda one, other: np.where(abs(other[:, :1]) < abs(one[:, :1]), other, one),
            (origin_of(task.variable, first.support) for task in tasks),
        )
        draws, dtype = list(map(_brought_to_hand, draws)), origin.dtype
        is_plain = all(map(suits_a_loop, draws)) and not any(task.is_traced for task in tasks)
        coarsest, length = max(draws, key=_rounding_of), draws[0].shape[1]
        epsilon: PyTree = np.full(len(origin), _rounding_of(coarsest), dtype)
        readings, checks = None, None
        if first.slopes is not None:
            readings, checks = first.slopes.for_fit(
                size_class(length) if is_plain else length, dtype
            )
        options: PyTree = first.widths.astype(dtype)
        options = (options, first.inference) if infers else options
        support = shifted(first.support, origin, coarsest.dtype, dtype)
        own = _Own(
            [],
            support,
            Rounding(epsilon, cast(Array, abs(origin[:, 0]))),
            options,
            readings,
        )
        shared = [_rows_of(task, dtype, is_plain) for task in tasks], checks
        function = cast(Pipeline, _OnChains(pipeline, tuple(fixed.items())))
        if is_plain:
            shared, own = jax.tree.map(_brought_to_hand, (shared, own))

            def of_elements(at: int | np.ndarray) -> _Own:
                values = [_elements_of(each, at, origin) for each in draws]
                return jax.tree.map(itemgetter(at), own)._replace(values=values)

            result = map_in_a_loop(function, shared, of_elements, batch)
        else:
            shift = origin_total(origin)[:, None, None]
            by_element = (values.transpose(2, 0, 1) for values in draws)
            centred = [(x - shift if origin.any() else x).astype(dtype) for x in by_element]
            result = map_in_one_program(function, shared, own._replace(values=centred), batch)
    return result, origin.reshape(*batch.shape, 2)
