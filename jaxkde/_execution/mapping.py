"""Applying one function to many things: in chunks inside a program, or on a CPU's cores outside."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial, wraps
from operator import itemgetter
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._base import Item, Numbers, PyTree, Tree, with_progress
from jaxkde._execution import context
from jaxkde._execution.background import CAN_USE_THREADS, with_current_settings
from jaxkde._execution.placement import is_on_accelerator

_MOST_THREADS = 4  # More threads than this would only queue for Python's interpreter lock.


def _in_chunks(function: Callable[[Tree], PyTree], items: Tree, size: int) -> PyTree:
    """Map a function over the leading axis, by a loop over chunks that each go under `vmap`.

    A chunk takes every `steps`-th item, so that each device keeps its own items in every chunk.
    """
    count = len(jax.tree.leaves(items)[0])
    if count <= size:
        return jax.vmap(function)(items)
    devices = jax.device_count() if count % jax.device_count() == 0 else 1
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


def over_variables(
    function: Callable[..., PyTree], axes: tuple[int | None, ...]
) -> Callable[..., PyTree]:
    """Map a function over the arguments whose entry in `axes` is 0.

    An accelerator uses `vmap`. A CPU is quicker with a loop, which stays in its cache.
    """
    if context.default_platform() != "cpu":
        return jax.vmap(function, axes)

    @wraps(function)
    def looped(*arrays: Array) -> PyTree:
        def one(own: list[Array | None]) -> PyTree:
            return function(*(a if b is None else b for a, b in zip(arrays, own, strict=True)))

        return lax.map(
            one, [a if axis == 0 else None for a, axis in zip(arrays, axes, strict=True)]
        )

    return looped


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


def stacked_on_host(results: Sequence[Tree], shape: tuple[int, ...]) -> Tree:
    """Stack results into a batch of this shape.

    It uses NumPy, which compiles nothing for a new count.
    """
    return jax.device_put(
        jax.tree.map(lambda *parts: np.array(parts).reshape(shape + parts[0].shape), *results)
    )


def for_each_index(
    function: Callable[[Numbers], Tree], count: int, unit: str, traced: bool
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
