"""Applying a function of one variable to many, in bounded memory."""

import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, partial, reduce, wraps
from operator import itemgetter
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import PyTreeDef

from jaxkde._core.placement import (
    Place,
    default_device,
    default_platform,
    in_host_memory,
    is_on_accelerator,
    is_traced,
    place_of_plain_call,
    stays_on_device,
    usual_modes,
)
from jaxkde._core.stages import Fixed, Kind, Program, Signature, kinds_of, may_go_to, stage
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
    if default_platform() != "cpu":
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


# Running a job, which is the list of steps that fits one variable. Under a trace, each step is
# simply called in turn. For a plain call (one outside any trace), each stage is traced from the
# shapes that the earlier ones gave, while those compile, and the driver notes which arrays go
# where. From then on, a run of the job hands flat arrays from one program to the next.

Values = dict[str, PyTree]


class Step(NamedTuple):
    """One step of a job, which stands for `gives = function(*takes, **fixed)`.

    The function is a stage, or else it only puts its arguments in a tuple or a record. A string in
    `takes` names an earlier value or a field of one, as in "chains.support". Anything else is
    passed as it is.
    """

    gives: str
    function: Callable[..., PyTree]
    takes: tuple[object, ...]
    fixed: Fixed


Job = tuple[Step, ...]  # its result is what the last step gives


def step(gives: str, function: Callable[..., PyTree], *takes: object, **fixed: object) -> Step:
    """Make a `Step` that stores `function(*takes, **fixed)` under the name `gives`."""
    return Step(gives, function, takes, tuple(fixed.items()))


def _named(values: Values, path: str) -> PyTree:
    """Look up an earlier value, or a field of one, by a path such as "chains.support"."""
    name, *fields = path.split(".")
    return reduce(getattr, fields, values[name])


class Wiring(NamedTuple):
    """A job's compiled programs, and which arrays each one takes.

    Arrays are numbered: first the inputs, then the constants, and then each program's results.

    Attributes:
        constants: the arrays that the steps pass as they are.
        calls: each program in order, with the numbers of its arguments.
        results: the numbers of the leaves of the job's result.
        structure: the tree that those leaves make.
    """

    constants: list[Numbers]
    calls: list[tuple[Program, list[int]]]
    results: list[int]
    structure: PyTreeDef

    def run(self, inputs: Sequence[Numbers]) -> list[Array]:
        """Run the programs on the leaves of the job's inputs, and return its result's leaves."""
        arrays: list[PyTree] = [*inputs, *self.constants]
        with usual_modes():
            for program, taken in self.calls:
                arrays += jax.tree.leaves(program(*[arrays[number] for number in taken]))
        return [arrays[number] for number in self.results]


@lru_cache(maxsize=1024)
def wire(
    job: Job,
    structure: PyTreeDef,
    inputs: tuple[Kind, ...],
    place: Place,
    mapped: tuple[bool, ...] | None = None,
) -> Wiring:
    """Work out a job's `Wiring`, and start compiling each program that is not cached.

    Args:
        job: the steps.
        structure: the tree of the job's inputs.
        inputs: the shape and type of each of its leaves.
        place: the device and the JAX settings of the call.
        mapped: for each leaf, whether it has a leading axis of variables; None for one variable.
    """
    literals = [[None if isinstance(a, str) else a for a in each.takes] for each in job]
    constants, of_literals = jax.tree.flatten(literals)
    kinds = [*inputs, *(kinds_of(constants, place.device) or ())]
    shared = {n for n in range(len(kinds)) if n >= len(inputs) or not (mapped and mapped[n])}
    # Each array's number stands in for it as the steps are followed.
    values, calls = jax.tree.unflatten(structure, range(len(inputs))), []
    numbered = jax.tree.unflatten(of_literals, range(len(inputs), len(kinds)))
    for (gives, function, takes, fixed), own in zip(job, numbered, strict=True):
        arguments = [
            _named(values, name) if isinstance(name, str) else literal
            for name, literal in zip(takes, own, strict=True)
        ]
        if (stage := getattr(function, "stage", None)) is None:
            values[gives] = function(*arguments)
            continue
        taken, by_name = jax.tree.flatten(dict(zip(stage.names, arguments, strict=False)))
        axes = tuple(None if number in shared else 0 for number in taken) if mapped else None
        signature = Signature(by_name, fixed, tuple(kinds[number] for number in taken), axes)
        with usual_modes():
            program = stage.program(signature, place)
        calls.append((program, taken))
        values[gives] = program.structure.unflatten(
            range(len(kinds), len(kinds) + len(program.results))
        )
        kinds += program.results
    return Wiring(constants, calls, *jax.tree.flatten(values[job[-1].gives]))


def run_job(job: Job, inputs: Values) -> PyTree:
    """Run a job for one variable, whether its inputs are traced or not."""
    leaves, structure = jax.tree.flatten(inputs)
    place = place_of_plain_call()
    if place is not None and (kinds := kinds_of(leaves, place.device)) is not None:
        wiring = wire(job, structure, kinds, place)
        return wiring.structure.unflatten(wiring.run(leaves))
    values = dict(inputs)
    for gives, function, takes, fixed in job:
        arguments = (_named(values, a) if isinstance(a, str) else a for a in takes)
        values[gives] = function(*arguments, **dict(fixed))
    return values[job[-1].gives]


# Running a job that is written for one variable over a batch of them, in bounded memory. There are
# two routes. A plain call loops over the variables, so that no program depends on their number.
# Traced or sharded draws get one program, which loops over chunks.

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
    size = batch.chunk_on(default_platform())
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
