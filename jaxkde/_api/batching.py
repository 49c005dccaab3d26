"""Working through a batch of variables in chunks, so that memory stays bounded."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._base import (
    Numbers,
    PyTree,
    in_host_memory,
    is_traced,
    library_for,
    stage,
    with_progress,
)
from jaxkde._inputs import Draws, as_pair, host_origin, less_origin, origin_total, working_dtype
from jaxkde._summary import Chains

Job = Callable[[Chains, Array], PyTree]

_CHUNK_DRAWS = 2**23
_SHORTEST_CLASS = 64
_FINER_CLASSES_FROM = 2**16
_BY_VARIABLE = Chains(0, None, None, None, 0, 0)  # type: ignore[arg-type]


def _chunk_size(draws: Draws, exact: bool) -> int:
    """Powers of two, and on a CPU only 1 or 32, so that few sizes are ever compiled."""
    chains, length, variables = draws.values.shape
    fits = max(_CHUNK_DRAWS // (chains * length), 1)
    if exact:
        return 1
    if jax.default_backend() == "cpu":
        return 32 if variables > 256 and fits >= 32 else 1
    return 1 << min(fits, 2 * variables - 1, 512).bit_length() - 1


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


def _prepared(values: np.ndarray, origin: np.ndarray, length: int) -> np.ndarray:
    """Draws `(..., chain, draw)` less their origin `(..., 2)`, in its type, padded to a length."""
    padded, draws = np.empty((*values.shape[:-1], length), origin.dtype), values.shape[-1]
    padded[..., draws:] = 0
    if np.count_nonzero(origin):
        np.subtract(values, origin_total(origin)[..., None, None], out=padded[..., :draws])
    else:
        padded[..., :draws] = values
    return padded


def _rounding_of(values: Numbers) -> float:
    """That of float32 for narrower types, since a sampler seldom computes in those."""
    floating = jnp.issubdtype(values.dtype, jnp.floating)
    return float(np.finfo(np.float64 if values.dtype.itemsize >= 8 else np.float32).eps) * floating


def _from_host(
    job: Job, whole: Chains, origin: np.ndarray, extra: Numbers, size: int
) -> list[PyTree]:
    """One result for each chunk or, if `size` is 1, for each variable."""
    values = np.asarray(whole.values).transpose(2, 0, 1)
    support = _shifted(whole.support, origin, values.dtype, origin.dtype)
    run = job if size == 1 else jax.vmap(job, (_BY_VARIABLE, 0))
    length, weights = padded_length(values.shape[2]), whole.weights
    if weights is not None:
        weights = library_for(weights).pad(weights, [(0, 0), (0, length - values.shape[2])])
    lengths, repeats = whole.lengths, whole.repeats
    grain = np.stack(
        np.broadcast_arrays(_rounding_of(values), abs(origin[:, 0])), axis=-1, dtype=origin.dtype
    )

    results = []
    for start in with_progress(range(0, len(values), size), "chunk"):
        rows = start if size == 1 else np.minimum(np.arange(start, start + size), len(values) - 1)
        part = jax.device_put(_prepared(values[rows], origin[rows], length))
        results.append(
            run(Chains(part, lengths, weights, repeats, support[rows], grain[rows]), extra[rows])
        )
        if len(results) > 2 and not is_traced(results[-3]):
            jax.block_until_ready(results[-3])  # else every chunk's input would wait in memory
    return results


def _joined(results: list[PyTree], size: int, variables: int, shape: tuple[int, ...]) -> PyTree:
    if size == 1 and not shape:
        return results[0]
    on_host = not is_traced(results) and jax.default_backend() == "cpu"
    library = np if on_host else jnp  # NumPy has no program to compile for each new count

    def join(*parts: Array) -> Array:
        flat = library.stack(parts) if size == 1 else library.concatenate(parts)[:variables]
        return flat.reshape(shape + flat.shape[1:])

    joined = jax.tree.map(join, *results)
    return jax.device_put(joined) if on_host else joined


def _in_one_program(job: Job, whole: Chains, extra: Array, size: int) -> PyTree:
    """Chunks as a loop inside the program, for draws that are traced or on several devices."""
    values = jnp.moveaxis(whole.values, 2, 0)
    variables = len(values)

    def one(values: Array, support: Array, extra: Array) -> PyTree:
        return job(whole._replace(values=values, support=support), extra)

    if variables == 1:
        return jax.tree.map(lambda a: a[None], one(values[0], whole.support[0], extra[0]))
    if variables <= size:
        return jax.vmap(one)(values, whole.support, extra)
    # A chunk takes every `steps`-th variable, so that each device keeps its own in every chunk.
    devices = jax.device_count() if variables % jax.device_count() == 0 else 1
    steps = -(-variables // devices // size)
    share = -(-variables // devices // steps)

    def dealt(array: Array) -> Array:
        parts = array.reshape(devices, -1, *array.shape[1:])
        spare = [(0, 0), (0, steps * share - parts.shape[1])] + [(0, 0)] * (array.ndim - 1)
        parts = jnp.pad(parts, spare, "edge").reshape(devices * share, steps, *array.shape[1:])
        return jnp.swapaxes(parts, 0, 1)

    def collected(array: Array) -> Array:
        parts = jnp.swapaxes(array, 0, 1).reshape(devices, share * steps, *array.shape[2:])
        return parts[:, : variables // devices].reshape(variables, *array.shape[2:])

    chunks = (dealt(values), dealt(whole.support), dealt(extra))
    return jax.tree.map(collected, lax.map(lambda chunk: jax.vmap(one)(*chunk), chunks))


_as_one_program = stage("job", "size")(_in_one_program)


def _on_devices(job: Job, whole: Chains, extra: Numbers, size: int) -> PyTree:
    mesh = jax.typeof(whole.values).sharding.mesh
    if not mesh.explicit_axes:
        return _as_one_program(job, whole, extra, size)
    # On a mesh with explicit axes every operation would have to name its sharding.
    spec = jax.typeof(whole.values).sharding.spec
    by_variable = jax.NamedSharding(mesh, jax.P(spec[2] if len(spec) > 2 else None))

    def automatic(whole: Chains, extra: Array) -> PyTree:
        return _as_one_program(job, whole, extra, size)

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
    size, dtype = _chunk_size(draws, exact), origin.dtype
    # As in JAX, an overflow or a NaN is either discarded by `where` or ends in a flag.
    with np.errstate(all="ignore"):
        weights, repeats, extra = (
            None if a is None else a.astype(dtype) for a in (weights, repeats, extra)
        )
        whole = Chains(values, draws.lengths, weights, repeats, support)  # type: ignore[arg-type]
        if in_host_memory(values):
            results = _from_host(job, whole, origin, extra, size)
            return _joined(results, size, len(origin), shape), origin.reshape(*shape, 2)
        whole = whole._replace(
            values=values.astype(dtype),
            support=support.astype(dtype),
            grain=np.array([_rounding_of(values), 0], dtype),
        )
    result = _on_devices(job, whole, extra, size if exact else max(size, min(len(origin), 32)))
    return jax.tree.map(lambda a: a.reshape(shape + a.shape[1:]), result), origin.reshape(*shape, 2)
