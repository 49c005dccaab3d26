"""A job that is written for one variable, over a batch of them, in bounded memory.

There are two routes. A plain call passes `Group`s through the job's stages, so that no program
depends on the number of variables. Traced or sharded draws get one program, which loops over
chunks.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import jax
import numpy as np
from jax import Array

from jaxkde._base import Numbers, PyTree, in_host_memory, is_traced
from jaxkde._execution.context import default_device, default_platform
from jaxkde._execution.deferred import side_by_side
from jaxkde._execution.groups import GROUP_ROOM, MOST_IN_GROUP, Group
from jaxkde._execution.mapping import in_parallel, map_in_chunks
from jaxkde._execution.staging import stage

# Of what all variables share, and of one's own arrays.
BatchJob = Callable[[PyTree, PyTree], PyTree]

_CHUNK_DRAWS = 2**25  # in one chunk
_CHUNK, _GPU_CHUNK = 16, 128  # variables; each needs up to a megabyte to work in
# Numbers: copying more from a device could cost as much as compiling for them.
_MOST_FETCHED = 2**24


class Batch(NamedTuple):
    shape: tuple[int, ...]
    draws_each: int
    one_at_a_time: bool  # for a job that needs much memory

    @property
    def chunk_sizes(self) -> tuple[int, int]:
        """The variables to put under one `vmap`: on a CPU or a TPU, and on a GPU."""
        fits = 1 << max(_CHUNK_DRAWS // self.draws_each, 1).bit_length() - 1
        return (1, 1) if self.one_at_a_time else (min(fits, _CHUNK), min(fits, _GPU_CHUNK))


def is_at_hand(values: Numbers) -> bool:
    """Whether an array is in host memory, or is small and on the default device alone."""
    if in_host_memory(values):
        return True
    if is_traced(values) or values.size > _MOST_FETCHED:
        return False
    return cast(Array, values).devices() == {default_device()}


@stage()
def _first_member(groups: list[Group]) -> PyTree:
    return groups[0].member(0)


def map_in_groups(
    job: BatchJob, shared: PyTree, own: Callable[[int, int, int], PyTree], batch: Batch
) -> PyTree:
    """`own(start, size, room)` gives `size` variables' draws, and options padded to `room`."""
    count, platform = math.prod(batch.shape), default_platform()
    if platform == "cpu":
        size, room = GROUP_ROOM if batch.draws_each <= MOST_IN_GROUP else 1, GROUP_ROOM
    else:
        size = room = batch.chunk_sizes[platform != "tpu"] if batch.shape else 1

    def fitted(start: int) -> Group:
        present = jax.device_put(np.int32(min(size, count - start)))  # once, for all the stages
        grouped = partial(Group, count=present, vectorised=platform != "cpu")
        return job(shared, tuple(map(grouped, own(start, size, room))))

    if not batch.shape:
        return side_by_side(lambda: _first_member([fitted(0)]))

    def join(*parts: Array) -> np.ndarray:
        whole = np.concatenate([np.asarray(part)[:size] for part in parts])
        return whole[:count].reshape(*batch.shape, -1)

    # NumPy has no program to compile for each new count.
    groups = in_parallel(partial(side_by_side, fitted), range(0, count, size), "group")
    return jax.device_put(groups[0].unpacked(jax.tree.map(join, *(g.members for g in groups))))


@stage("job", "sizes", hot_loop=True, lengthy=True)
def _over_chunks(job: BatchJob, shared: PyTree, own: PyTree, sizes: tuple[int, int]) -> PyTree:
    return map_in_chunks(partial(job, shared), own, *sizes)


def _on_explicit_mesh(job: BatchJob, shared: PyTree, own: PyTree, sizes: tuple[int, int]) -> PyTree:
    """Hands sharding back to the compiler, or else every operation would have to name its own."""
    sharding = jax.typeof(own[0]).sharding
    scope = jax.sharding.use_abstract_mesh(sharding.mesh)
    if not is_traced(own[0]):
        scope = jax.set_mesh(own[0].sharding.mesh)  # type: ignore[assignment]
    automatic = jax.sharding.auto_axes(
        lambda shared, own: _over_chunks(job, shared, own, sizes),
        out_sharding=jax.P(sharding.spec[0] if sharding.spec else None),
    )
    with scope:
        return automatic(shared, own)


def map_in_one_program(job: BatchJob, shared: PyTree, own: PyTree, batch: Batch) -> PyTree:
    """`own` holds arrays with a leading axis of variables, the draws first."""
    route = _on_explicit_mesh if jax.typeof(own[0]).sharding.mesh.explicit_axes else _over_chunks
    result = route(job, shared, own, batch.chunk_sizes)
    return jax.tree.map(lambda a: a.reshape(batch.shape + a.shape[1:]), result)
