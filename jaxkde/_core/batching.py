"""Applying a function of one variable to many, in bounded memory."""

import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from operator import itemgetter
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._core.placement import (
    default_device,
    default_platform,
    in_host_memory,
    is_on_accelerator,
    is_traced,
    stays_on_device,
    usual_modes,
)
from jaxkde._core.stages import (
    compile_ahead,
    may_go_to,
    stage,
)
from jaxkde._core.system import Item, with_progress
from jaxkde._core.threads import CAN_USE_THREADS, with_current_settings
from jaxkde._core.types import Numbers, PyTree, Tree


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


_MOST_THREADS = 4  # More threads than this would only queue for Python's interpreter lock.


def _in_chunks(function: Callable[[Tree], PyTree], items: Tree, size: int) -> PyTree:
    """Map a function over the leading axis, by a loop over chunks that each go under `vmap`.

    A chunk takes every `steps`-th item, so that each device keeps its own items in every chunk.
    """
    count = len(jax.tree.leaves(items)[0])
    if size == 1:
        return lax.map(function, items)
    if count <= size:
        return jax.vmap(function)(items)
    sharing = max(jax.typeof(leaf).sharding.mesh.size or 1 for leaf in jax.tree.leaves(items))
    devices = sharing if count % sharing == 0 else 1
    steps = -(-count // devices // size)
    share = -(-count // devices // steps)

    def dealt(array: Array) -> Array:
        parts = array.reshape(devices, -1, *array.shape[1:])
        spare = [(0, 0), (0, steps * share - parts.shape[1])] + [(0, 0)] * (array.ndim - 1)
        parts = jnp.pad(parts, spare, "edge").reshape(devices * share, steps, *array.shape[1:])
        return jnp.swapaxes(parts, 0, 1)

    def collected(array: Array) -> Array:
        parts = jnp.swapaxes(array, 0, 1).reshape(devices, share * steps, *array.shape[2:])
        return parts[:, : count // devices].reshape(count, *array.shape[2:])

    return jax.tree.map(collected, lax.map(jax.vmap(function), jax.tree.map(dealt, items)))


def map_in_chunks(
    function: Callable[[Tree], PyTree], items: Tree, size: int, on_gpu: int
) -> PyTree:
    """Map a function over the leading axis, `size` items at a time, or `on_gpu` on a GPU.

    Small chunks suit a CPU's cache, and a TPU's compiler, whose time grows with the arrays.
    """
    count = len(jax.tree.leaves(items)[0])
    if count == 1:
        return jax.tree.map(lambda a: a[None], function(jax.tree.map(itemgetter(0), items)))
    if min(size, count) == min(on_gpu, count):
        return _in_chunks(function, items, size)
    small, large = (partial(_in_chunks, function, size=each) for each in (size, on_gpu))
    return lax.platform_dependent(items, cuda=large, rocm=large, default=small)


def in_parallel(function: Callable[[Item], Tree], items: Sequence[Item], unit: str) -> list[Tree]:
    """Apply a function to each item on several threads, with a progress bar that counts `unit`s.

    One program of small steps keeps only one core busy.
    """
    if len(items) < 2 or not CAN_USE_THREADS:
        return [*map(function, items)]
    finished = with_current_settings(lambda item: jax.tree.map(np.asarray, function(item)))
    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS))
    try:
        futures = [pool.submit(finished, item) for item in items]
        return [future.result() for future in with_progress(futures, unit)]
    finally:
        pool.shutdown(cancel_futures=True)


def for_each_index(
    function: Callable[[Numbers], Tree], count: int, unit: str, traced: bool = False
) -> Tree:
    """The results for the indices below `count`, stacked: by a loop in the program if `traced`."""
    if traced:
        return cast(Tree, lax.map(function, jnp.arange(count, dtype=jnp.int32)))
    indices = [np.asarray(index, np.int32) for index in range(count)]
    if is_on_accelerator():  # The calls are queued there, and nothing waits for them.
        queued = [function(index) for index in with_progress(indices, unit)]
        return cast(Tree, jax.tree.map(lambda *parts: jnp.stack(parts), *queued))
    found = in_parallel(function, indices, unit)
    return cast(Tree, jax.tree.map(lambda *parts: np.stack(parts), *found))


_CHUNK_DRAWS = 2**25  # The most draws in one chunk of variables.
# The most variables in one chunk. Each needs up to a megabyte to work in.
_CHUNK, _GPU_CHUNK = 16, 128
# A function of one variable. It takes the arrays that all variables share, and then its own.
Pipeline = Callable[[PyTree, PyTree], PyTree]
_SHORTEST_CLASS, _FINER_CLASSES_FROM = 64, 2**16


# On a CPU, a loop inside one program saves the cost of calling each stage. But that program takes
# as long to compile as the stages did, which so many variables repay in a call or two.
_WORTH_A_LOOP = 4000


class Batch(NamedTuple):
    """The shape of a batch of variables and the draws in each, which decide the size of a chunk."""

    shape: tuple[int, ...]
    draws_each: int
    one_at_a_time: bool  # for a pipeline that needs much memory

    @property
    def chunk_sizes(self) -> tuple[int, int]:
        """The variables to put under one `vmap`: on a CPU or a TPU, and on a GPU."""
        fits = 1 << max(_CHUNK_DRAWS // self.draws_each, 1).bit_length() - 1
        return (1, 1) if self.one_at_a_time else (min(fits, _CHUNK), min(fits, _GPU_CHUNK))

    def chunk_on(self, platform: str) -> int:
        """How many variables a plain call gives to one program. Single ones go stage by stage."""
        is_on_host = platform == "cpu" and not is_on_accelerator()
        if not self.shape or (is_on_host and math.prod(self.shape) < _WORTH_A_LOOP):
            return 1
        return self.chunk_sizes[platform not in ("cpu", "tpu")]


def size_class(length: int) -> int:
    """Round a length up to a standard size, so that most new lengths compile nothing.

    The sizes are powers of two. For long arrays, where padding costs more, there are four sizes to
    each doubling.
    """
    power = max(1 << (length - 1).bit_length(), _SHORTEST_CLASS)
    step = power if power <= _FINER_CLASSES_FROM else power // 8
    return -(-length // step) * step


def suits_a_loop(values: Numbers) -> bool:
    """Whether a plain call can loop over an array: it is on one device, and may go to ours."""
    if in_host_memory(values):
        return True
    return not is_traced(values) and may_go_to(cast(Array, values), default_device())


def is_at_hand(values: Numbers) -> bool:
    """Whether NumPy may read an array: it suits a loop, and need not stay on an accelerator."""
    return suits_a_loop(values) and not stays_on_device(values)


def map_in_a_loop(
    pipeline: Pipeline, shared: PyTree, own: Callable[[int | np.ndarray], PyTree], batch: Batch
) -> PyTree:
    """Run a pipeline over a batch with a loop in Python, so that no program depends on its size.

    Args:
        pipeline: the function of one variable.
        shared: the arrays that all variables have in common.
        own: gives the arrays of the variable at one flat position, or of those at several.
        batch: the batch, whose shape leads the shape of each result.
    """
    count, platform = math.prod(batch.shape), default_platform()
    if (size := batch.chunk_on(platform)) == 1:
        compile_ahead(pipeline, shared, first := own(0))
        if not batch.shape:
            return pipeline(shared, first)
        whole = for_each_index(lambda index: pipeline(shared, own(int(index))), count, "variable")
    else:
        sizes = (1, 1) if platform == "cpu" else (size, size)

        def chunk(index: Numbers) -> PyTree:
            positions = np.minimum(index * size + np.arange(size), count - 1)
            return _over_chunks(pipeline, shared, own(positions), sizes)

        chunks = for_each_index(chunk, -(-count // size), "chunk")
        whole = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count], chunks)
    with usual_modes():
        return jax.device_put(jax.tree.map(lambda a: a.reshape(batch.shape + a.shape[1:]), whole))


@stage("pipeline", "sizes", hot_loop=True, lengthy=True)
def _over_chunks(pipeline: Pipeline, shared: PyTree, own: PyTree, sizes: tuple[int, int]) -> PyTree:
    return map_in_chunks(partial(pipeline, shared), own, *sizes)


def map_in_one_program(pipeline: Pipeline, shared: PyTree, own: PyTree, batch: Batch) -> PyTree:
    """Run a pipeline over a batch inside one compiled program, as traced or sharded draws need.

    The arrays of `own` have a leading axis of variables, and the draws come first.
    """
    draws = jax.tree.leaves(own)[0]
    sharding, mapped = (
        jax.typeof(draws).sharding,
        partial(_over_chunks, pipeline, sizes=batch.chunk_sizes),
    )
    scope: AbstractContextManager[object] = nullcontext()
    if sharding.mesh.explicit_axes:  # Otherwise every operation would have to name its sharding.
        first_axis = jax.P(sharding.spec[0] if sharding.spec else None)
        mapped = jax.sharding.auto_axes(mapped, out_sharding=first_axis)
        is_abstract = is_traced(draws)
        scope = (
            jax.sharding.use_abstract_mesh(sharding.mesh)
            if is_abstract
            else jax.set_mesh(draws.sharding.mesh)
        )
    with scope:
        result = mapped(shared, own)
    return jax.tree.map(lambda a: a.reshape(batch.shape + a.shape[1:]), result)


@jax.custom_batching.custom_vmap
def in_any(wanted: Array) -> Array:
    """Return the condition; under `vmap`, whether it holds for any member of the batch.

    A `cond` on that skips its branch if no member needs it, where `vmap` would run both branches.
    """
    return wanted


@in_any.def_vmap
def _in_any_of_a_batch(_: int, is_batched: list[bool], wanted: Array) -> tuple[Array, bool]:
    return in_any(wanted.any()), False
