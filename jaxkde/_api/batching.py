"""Working through a batch of variables in chunks, so that memory stays bounded."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkde._base import (
    GROUP_ROOM,
    MOST_IN_GROUP,
    Group,
    Numbers,
    PyTree,
    Tree,
    default_platform,
    in_host_memory,
    in_parallel,
    inside_a_trace,
    is_traced,
    library_for,
    map_in_chunks,
    stage,
    with_progress,
)
from jaxkde._inputs import Draws, as_pair, host_origin, less_origin, origin_total, working_dtype
from jaxkde._summary import Chains

Job = Callable[[Chains, Array], PyTree]

_CHUNK_DRAWS = 2**25  # in one chunk
_CHUNK, _GPU_CHUNK = 16, 128  # variables; each needs up to a megabyte to work in
_SHORTEST_CLASS = 64
_FINER_CLASSES_FROM = 2**16
_BY_VARIABLE = Chains(0, None, None, None, 0, 0)  # type: ignore[arg-type]


def _chunk_sizes(draws: Draws, exact: bool) -> tuple[int, int]:
    """The variables to fit at once inside one program: on a CPU or a TPU, and on a GPU."""
    chains, length, _ = draws.values.shape
    fits = 1 if exact else 1 << max(_CHUNK_DRAWS // (chains * length), 1).bit_length() - 1
    return min(fits, _CHUNK), min(fits, _GPU_CHUNK)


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


def _prepared(values: np.ndarray, origin: np.ndarray, room: int) -> np.ndarray:
    """Draws `(variable, chain, draw)` less their origin, padded in variables and in length."""
    (count, chains, draws), length = values.shape, padded_length(values.shape[2])
    # A CPU's programs read an array in place only if it starts on a multiple of 64 bytes.
    memory = np.empty(room * chains * length + 64, origin.dtype)
    start = -memory.ctypes.data % 64 // memory.itemsize
    padded = memory[start : start - 64].reshape(room, chains, length)
    padded[:count, :, draws:] = 0
    if np.count_nonzero(origin):
        np.subtract(values, origin_total(origin)[:, None, None], out=padded[:count, :, :draws])
    else:
        padded[:count, :, :draws] = values
    return padded


def _rounding_of(values: Numbers) -> float:
    """That of float32 for narrower types, since a sampler seldom computes in those."""
    floating = jnp.issubdtype(values.dtype, jnp.floating)
    return float(np.finfo(np.float64 if values.dtype.itemsize >= 8 else np.float32).eps) * floating


class _OnHost(NamedTuple):
    """A batch in host memory. Its values, support and grain have a first axis of variables."""

    chains: PyTree
    origin: np.ndarray
    extra: Numbers

    @classmethod
    def of(cls, whole: Chains, origin: np.ndarray, extra: Numbers) -> "_OnHost":
        values, weights = np.asarray(whole.values).transpose(2, 0, 1), whole.weights
        if weights is not None:
            spare = padded_length(values.shape[2]) - values.shape[2]
            weights = library_for(weights).pad(weights, [(0, 0), (0, spare)])
        support = _shifted(whole.support, origin, values.dtype, origin.dtype)
        grain = abs(origin[:, ::-1])
        grain[:, 0] = _rounding_of(values)
        return cls(
            cast(PyTree, whole)._replace(
                values=values, weights=weights, support=support, grain=grain
            ),
            origin,
            extra,
        )

    def part(
        self, start: int, size: int, room: int, wrapped: Callable[[Numbers], PyTree]
    ) -> tuple[Chains, Array]:
        """The draws of `size` variables, and options for `room`, in which the last is repeated."""
        own, chains = slice(start, start + size), self.chains
        rows = np.minimum(np.arange(start, start + room), len(self.origin) - 1)
        values, support, grain, extra = map(
            wrapped,
            (
                _prepared(chains.values[own], self.origin[own], size),
                chains.support[rows],
                chains.grain[rows],
                self.extra[rows],
            ),
        )
        return chains._replace(values=values, support=support, grain=grain), extra


@jax.jit
def _first_member(group: Group) -> PyTree:
    return group.member(0)


def _in_groups(job: Job, batch: _OnHost, shape: tuple[int, ...]) -> PyTree:
    """On a CPU, whose cores each take a `Group` at a time."""
    count = len(batch.origin)
    size = GROUP_ROOM if batch.chains.values[0].size <= MOST_IN_GROUP else 1

    def fitted(start: int) -> Group:
        present = jax.device_put(np.int32(min(size, count - start)))  # once, for all the stages
        return job(*batch.part(start, size, GROUP_ROOM, partial(Group, count=present)))

    if not shape:
        return _first_member(fitted(0))

    def join(*parts: Array) -> np.ndarray:
        whole = np.concatenate([np.asarray(part)[:size] for part in parts])
        return whole[:count].reshape(*shape, -1)

    # NumPy has no program to compile for each new count.
    groups = in_parallel(fitted, range(0, count, size), "group")
    return jax.device_put(groups[0].unpacked(jax.tree.map(join, *(g.members for g in groups))))


def _in_chunks(job: Job, batch: _OnHost, shape: tuple[int, ...], size: int) -> PyTree:
    """On an accelerator, or with traced options: `size` variables at a time, under `vmap`."""
    chunks = []
    for start in with_progress(range(0, len(batch.origin), size), "chunk"):
        chains, extra = batch.part(start, size, size, lambda array: array)
        # A short last chunk repeats a variable, since leftover memory could put NaN in a gradient.
        filled = len(batch.origin) - start
        cast(np.ndarray, chains.values)[filled:] = chains.values[min(filled, size) - 1]
        chunks.append(jax.vmap(job, (_BY_VARIABLE, 0))(*jax.device_put((chains, extra))))
        if not is_traced(chunks[-1]):
            jax.block_until_ready(chunks[-2:-1])  # else every chunk's input would wait in memory
    return _joined(chunks, shape)


def _from_host(job: Job, batch: _OnHost, shape: tuple[int, ...], sizes: tuple[int, int]) -> PyTree:
    # Inside `jit` even a constant's results are traced, and the device is not yet known.
    if is_traced(batch) or inside_a_trace():
        return _in_chunks(job, batch, shape, min(sizes[0], len(batch.origin)))
    if (platform := default_platform()) == "cpu":
        return _in_groups(job, batch, shape)
    size = sizes[0] if platform == "tpu" else sizes[1]
    return _in_chunks(job, batch, shape, size if shape else 1)


@stage("shape")
def _joined(chunks: list[Tree], shape: tuple[int, ...]) -> Tree:
    def join(*parts: Array) -> Array:
        return jnp.concatenate(parts)[: math.prod(shape)].reshape(shape + parts[0].shape[1:])

    return jax.tree.map(join, *chunks)


@stage("job", "sizes", hot_loop=True)
def _as_one_program(job: Job, whole: Chains, extra: Numbers, sizes: tuple[int, int]) -> PyTree:
    """Chunks as a loop inside the program, for draws that are traced or on several devices."""

    def one(variable: tuple[Array, Array, Array]) -> PyTree:
        values, support, own = variable
        return job(whole._replace(values=values, support=support), own)

    return map_in_chunks(
        one, (jnp.moveaxis(whole.values, 2, 0), whole.support, jnp.asarray(extra)), *sizes
    )


def _on_devices(job: Job, whole: Chains, extra: Numbers, sizes: tuple[int, int]) -> PyTree:
    mesh = jax.typeof(whole.values).sharding.mesh
    if not mesh.explicit_axes:
        return _as_one_program(job, whole, extra, sizes)
    # On a mesh with explicit axes every operation would have to name its sharding.
    spec = jax.typeof(whole.values).sharding.spec
    by_variable = jax.NamedSharding(mesh, jax.P(spec[2] if len(spec) > 2 else None))

    def automatic(whole: Chains, extra: Array) -> PyTree:
        return _as_one_program(job, whole, extra, sizes)

    scope = jax.sharding.use_abstract_mesh(mesh)
    if not is_traced(whole.values):
        scope = jax.set_mesh(whole.values.sharding.mesh)  # type: ignore[assignment,attr-defined]
    with scope:
        return jax.sharding.auto_axes(automatic, out_sharding=by_variable.spec)(whole, extra)


def origin_of(draws: Draws, support: Numbers | None = None) -> np.ndarray:
    """`(variable, 2)`: what `run` takes off the draws before they reach a job."""
    dtype = working_dtype(draws.values)
    if in_host_memory(draws.values):
        # Draws in float32 have no digits to save near a bound.
        precise = support is not None and not is_traced(support) and draws.values.dtype != dtype
        return host_origin(
            np.asarray(draws.values), dtype, np.asarray(support) if precise else None
        )
    return np.zeros((draws.values.shape[2], 2), dtype)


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
    values, origin, shape = draws.values, origin_of(draws, support), draws.shape
    sizes, dtype = _chunk_sizes(draws, exact), origin.dtype
    # As in JAX, an overflow or a NaN is either discarded by `where` or ends in a flag.
    with np.errstate(all="ignore"):
        weights = None if weights is None else weights.astype(dtype)
        whole = Chains(values, draws.lengths, weights, repeats.astype(dtype), support)  # type: ignore[arg-type]
        if in_host_memory(values):
            result = _from_host(job, _OnHost.of(whole, origin, extra.astype(dtype)), shape, sizes)
            return result, origin.reshape(*shape, 2)
        grain = np.array([_rounding_of(values), 0], dtype)
        whole = cast(PyTree, whole)._replace(
            values=values.astype(dtype), support=support.astype(dtype), grain=grain
        )
        result = _on_devices(job, whole, extra.astype(dtype), sizes)
    return jax.tree.map(lambda a: a.reshape(shape + a.shape[1:]), result), origin.reshape(*shape, 2)
