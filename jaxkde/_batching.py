"""Working through a batch of variables in chunks, so that memory stays bounded."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde import _origin
from jaxkde._draws import Draws
from jaxkde._numerics import is_traced
from jaxkde._probe import Chains

Job = Callable[[Chains, Any], Any]

_CHUNK_DRAWS = 2**23
_PAD_BELOW = 2**14  # draws: chains this short share the program of the next power of two
_PATIENCE = 2.0  # seconds of work left that earn a progress bar


def _chunk_size(draws: Draws, exact: bool) -> int:
    """Powers of two, and on a CPU only 1 or 32, so that few sizes are ever compiled."""
    chains, length, variables = draws.values.shape
    fits = max(_CHUNK_DRAWS // (chains * length), 1)
    if exact:
        return 1
    if jax.default_backend() == "cpu":
        return 32 if variables > 64 and fits >= 32 else 1
    return 1 << min(fits, 2 * variables - 1, 512).bit_length() - 1


def with_progress(steps: Sequence[Any], unit: str) -> Iterator[Any]:
    """Iterate, showing a bar on a terminal or in a notebook once the work proves long."""
    started = time.monotonic()
    for done, step in enumerate(steps):
        yield step
        if done == 0:  # the first step compiles
            started = time.monotonic()
        elif (time.monotonic() - started) / done * (len(steps) - done) > _PATIENCE:
            yield from _bar(steps[done + 1 :], done + 1, len(steps), unit)
            return


def _bar(steps: Sequence[Any], done: int, total: int, unit: str) -> Iterator[Any]:
    try:
        from tqdm.auto import tqdm
    except ImportError:  # a bar is a courtesy, and the work goes on without it
        return iter(steps)
    hidden = not (sys.stderr.isatty() or "ipykernel" in sys.modules)
    return iter(tqdm(steps, initial=done, total=total, unit=unit, leave=False, disable=hidden))


def _padded(array: np.ndarray, length: int, dtype: np.dtype) -> np.ndarray:
    """A cast copy whose draw axis has the given length."""
    result = np.zeros((array.shape[0], length, *array.shape[2:]), dtype)
    result[:, : array.shape[1]] = array
    return result


def _shifted(support: Any, origin: np.ndarray, source: np.dtype, dtype: np.dtype) -> Any:
    if is_traced(support):
        return _origin.subtract(_origin.as_pair(support, dtype, "bounds"), origin[:, None])
    # Rounded like the draws, so that a draw on a bound stays on it.
    rounded = support.astype(source) if source == np.float32 else support
    return (rounded - _origin.total(origin)[:, None]).astype(dtype)


def _from_host(job: Job, whole: Chains, origin: np.ndarray, extra: Any, size: int) -> Any:
    values, dtype = np.asarray(whole.values), origin.dtype
    chains, length, variables = values.shape
    offset = _origin.total(origin)
    support = _shifted(whole.support, origin, values.dtype, dtype)
    room = 1 << (length - 1).bit_length() if chains * length <= _PAD_BELOW else length
    weights = whole.weights
    if isinstance(weights, np.ndarray):
        weights = _padded(weights, room, dtype)
    elif weights is not None:
        weights = jnp.pad(weights, [(0, 0), (0, room - length)])

    results = []
    for start in with_progress(range(0, variables, size), "chunk"):
        rows = np.minimum(np.arange(start, start + size), variables - 1)
        part = values[..., start : start + size] if start + size <= variables else values[..., rows]
        if offset[rows].any():
            part = np.subtract(part, offset[rows], out=np.empty(part.shape, dtype))
        if room != length or part.dtype != dtype:
            part = _padded(part, room, dtype) if room != length else part.astype(dtype)
        chunk = Chains(part, whole.lengths, weights, whole.repeats, support[rows])
        results.append(job(chunk, extra[rows]))
        if len(results) > 1 and not is_traced(results[-2]):
            jax.block_until_ready(results[-2])  # else every chunk's input would wait in memory
    return _joined(results, variables)


def _joined(results: list[Any], variables: int) -> Any:
    if len(results) == 1 and len(jax.tree.leaves(results)[0]) == variables:
        return results[0]
    on_host = not is_traced(results) and jax.default_backend() == "cpu"
    xp: Any = np if on_host else jnp  # NumPy has no program to compile for each new count
    return jax.tree.map(lambda *parts: xp.concatenate(parts)[:variables], *results)


def _in_one_program(job: Job, whole: Chains, extra: Array, size: int) -> Any:
    """Chunks as a loop inside the program, for draws that are traced or on several devices."""
    chains, length, variables = whole.values.shape
    if variables <= size:
        return job(whole, extra)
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

    def one(chunk: tuple[Array, Array, Array]) -> Any:
        values, support, extra = chunk
        return job(whole._replace(values=jnp.moveaxis(values, 0, 2), support=support), extra)

    chunks = (dealt(jnp.moveaxis(whole.values, 2, 0)), dealt(whole.support), dealt(extra))
    return jax.tree.map(collected, lax.map(one, chunks))


_as_one_program = jax.jit(_in_one_program, static_argnums=(0, 3))


def _on_devices(job: Job, whole: Chains, extra: Any, size: int) -> Any:
    mesh = jax.typeof(whole.values).sharding.mesh
    if not mesh.explicit_axes:
        return _as_one_program(job, whole, extra, size)
    # On a mesh with explicit axes every operation would have to name its sharding.
    spec = jax.typeof(whole.values).sharding.spec
    by_variable = jax.NamedSharding(mesh, jax.P(spec[2] if len(spec) > 2 else None))

    def automatic(whole: Chains, extra: Array) -> Any:
        return _as_one_program(job, whole, extra, size)

    scope = jax.sharding.use_abstract_mesh(mesh)
    if not is_traced(whole.values):
        scope = jax.set_mesh(whole.values.sharding.mesh)  # type: ignore[assignment,attr-defined]
    with scope:
        return jax.sharding.auto_axes(automatic, out_sharding=by_variable.spec)(whole, extra)


def _on_host(values: Any) -> bool:
    if not isinstance(values, Array):
        return True
    return not is_traced(values) and [device.platform for device in values.devices()] == ["cpu"]


def origin_of(draws: Draws) -> np.ndarray:
    """`(variable, 2)`: what `run` takes off the draws before they reach a job."""
    dtype = _origin.working_dtype(draws.values)
    if _on_host(draws.values):
        return _origin.host_origin(np.asarray(draws.values), dtype)
    return np.zeros((draws.values.shape[2], 2), dtype)


def run(
    job: Job, draws: Draws, support: Any, weights: Any, repeats: Any, extra: Any, exact: bool
) -> tuple[Any, np.ndarray]:
    """`job(chains, extra)` over every variable, and `origin_of(draws)`.

    `job` must be hashable; `support` and `extra` have a leading axis of variables.
    """
    values, dtype, origin = draws.values, _origin.working_dtype(draws.values), origin_of(draws)
    size = _chunk_size(draws, exact)
    with np.errstate(over="ignore"):  # draws too large for float32 are flagged as infinite
        weights, repeats, extra = (
            None if a is None else a.astype(dtype) for a in (weights, repeats, extra)
        )
        whole = Chains(values, draws.lengths, weights, repeats, support)  # type: ignore[arg-type]
        if _on_host(values):
            return _from_host(job, whole, origin, extra, size), origin
        whole = whole._replace(values=values.astype(dtype), support=support.astype(dtype))
    size = size if exact else max(size, min(values.shape[2], 32))
    return _on_devices(job, whole, extra, size), origin
