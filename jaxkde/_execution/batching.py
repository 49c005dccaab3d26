"""Running a job that is written for one variable over a batch of them, in bounded memory.

There are two routes. A plain call loops over the variables, so that no program depends on their
number. Traced or sharded draws get one program, which loops over chunks.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkde._base import Numbers, PyTree, in_host_memory, is_traced, stays_on_device, with_progress
from jaxkde._execution import context
from jaxkde._execution.context import (
    default_device,
    place_of_plain_call,
    usual_modes,
)
from jaxkde._execution.driver import Job, Values, run_job, wire
from jaxkde._execution.mapping import in_parallel, map_in_chunks, stacked_on_host
from jaxkde._execution.placement import is_on_accelerator
from jaxkde._execution.programs import Kind
from jaxkde._execution.staging import kinds_of, may_go_to, stage

_CHUNK_DRAWS = 2**25  # The most draws in one chunk of variables.
# The most variables in one chunk. Each needs up to a megabyte to work in.
_CHUNK, _GPU_CHUNK = 16, 128
# On a CPU, calling a program for each short variable takes up to as long again as running it. A
# loop inside the program saves that, but must be compiled, which only many variables repay.
_CPU_CHUNK, _MANY, _SHORT_RUN = 10, 16, 2**16
_SHORTEST_CLASS, _FINER_CLASSES_FROM = 64, 2**16


class Batch(NamedTuple):
    """The shape of a batch of variables and the draws in each, which decide the size of a chunk."""

    shape: tuple[int, ...]
    draws_each: int
    one_at_a_time: bool  # for a job that needs much memory

    @property
    def chunk_sizes(self) -> tuple[int, int]:
        """The variables to put under one `vmap`: on a CPU or a TPU, and on a GPU."""
        fits = 1 << max(_CHUNK_DRAWS // self.draws_each, 1).bit_length() - 1
        return (1, 1) if self.one_at_a_time else (min(fits, _CHUNK), min(fits, _GPU_CHUNK))

    def chunk_on(self, platform: str) -> int | None:
        """Return how many variables a plain call runs at once, or None if they go singly.

        On an accelerator a scalar fills a chunk too, so that it shares the programs of arrays.
        """
        if platform != "cpu":
            return self.chunk_sizes[platform != "tpu"]
        worth_it = math.prod(self.shape) >= _MANY and self.draws_each <= _SHORT_RUN
        return _CPU_CHUNK if worth_it and not self.one_at_a_time else None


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


@stage("shape", "are_chunks")
def _joined_on_device(
    parts: list[list[Array]], shape: tuple[int, ...], are_chunks: bool
) -> list[Array]:
    """Join the leaves of each chunk's or each variable's result, as a batch of this shape."""
    join = jnp.concatenate if are_chunks else jnp.stack
    wholes = (join(leaves)[: math.prod(shape)] for leaves in zip(*parts, strict=True))
    return [whole.reshape(shape + whole.shape[1:]) for whole in wholes]


def map_in_a_loop(
    job: Job, shared: Values, own: Callable[[int | np.ndarray], Values], batch: Batch
) -> PyTree:
    """Run a job over a batch with a loop in Python, and stack the results.

    Variables go through the programs singly, or in chunks of one size.

    Args:
        job: the steps for one variable.
        shared: the inputs that all variables have in common.
        own: gives the inputs of the variable at one flat position, or of those at several.
        batch: the batch, whose shape leads the shape of each result.
    """
    count, place = math.prod(batch.shape), place_of_plain_call()
    size = batch.chunk_on(context.default_platform())
    if not batch.shape and (size is None or place is None):
        return run_job(job, shared | own(0))
    if place is None:
        return stacked_on_host([run_job(job, shared | own(i)) for i in range(count)], batch.shape)
    positions: list[int | np.ndarray] = list(range(count))
    if size:
        positions = [np.arange(i, i + size).clip(0, count - 1) for i in range(0, count, size)]
    first = own(positions[0])
    leaves, structure = jax.tree.flatten(shared | first)
    marks = jax.tree.map(lambda _: False, shared) | jax.tree.map(lambda _: True, first)
    mapped = tuple(jax.tree.leaves(marks)) if size else None
    kinds = cast(tuple[Kind, ...], kinds_of(leaves, place.device))
    wiring = wire(job, structure, kinds, place, mapped)

    def run(position: int | np.ndarray) -> list[Array]:
        return wiring.run(jax.tree.leaves(shared | own(position)))

    if is_on_accelerator():  # The chunks are queued there, and nothing waits for them.
        parts = [run(position) for position in with_progress(positions, "chunk")]
        return wiring.structure.unflatten(_joined_on_device(parts, batch.shape, bool(size)))
    found = in_parallel(run, positions, "chunk")

    def joined(parts: tuple[Array, ...]) -> np.ndarray:
        """Join the parts of one result in NumPy, which compiles nothing for a new count."""
        whole = np.array(parts) if mapped is None else np.concatenate(parts)[:count]
        return whole.reshape(batch.shape + whole.shape[1:])

    with usual_modes():
        return wiring.structure.unflatten(jax.device_put([*map(joined, zip(*found, strict=True))]))


@stage("job", "sizes", hot_loop=True, lengthy=True)
def _over_chunks(job: Job, shared: Values, own: Values, sizes: tuple[int, int]) -> PyTree:
    return map_in_chunks(lambda one: run_job(job, shared | one), own, *sizes)


def _on_explicit_mesh(job: Job, shared: Values, own: Values, sizes: tuple[int, int]) -> PyTree:
    """Run `_over_chunks` on an explicit mesh, leaving the sharding inside to the compiler.

    Otherwise every operation would have to name its own sharding.
    """
    draws = next(iter(own.values()))
    sharding = jax.typeof(draws).sharding
    scope = jax.sharding.use_abstract_mesh(sharding.mesh)
    if not is_traced(draws):
        scope = jax.set_mesh(draws.sharding.mesh)  # type: ignore[assignment]
    automatic = jax.sharding.auto_axes(
        lambda shared, own: _over_chunks(job, shared, own, sizes),
        out_sharding=jax.P(sharding.spec[0] if sharding.spec else None),
    )
    with scope:
        return automatic(shared, own)


def map_in_one_program(job: Job, shared: Values, own: Values, batch: Batch) -> PyTree:
    """Run a job over a batch inside one compiled program, as traced or sharded draws need.

    `own` holds the inputs that have a leading axis of variables, with the draws first. `shared`
    holds those that all variables have in common.
    """
    explicit = jax.typeof(next(iter(own.values()))).sharding.mesh.explicit_axes
    result = (_on_explicit_mesh if explicit else _over_chunks)(job, shared, own, batch.chunk_sizes)
    return jax.tree.map(lambda a: a.reshape(batch.shape + a.shape[1:]), result)
