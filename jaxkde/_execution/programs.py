"""One stage compiled for one kind of arguments: loaded from disk, or compiled in the background."""

import copyreg
import pickle
import secrets
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from functools import cache, wraps
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkde._base import Foreign, PyTree
from jaxkde._execution.background import in_background
from jaxkde._execution.cache import read_entry, write_entry

CompilerOptions = dict[str, int | bool | str]


class Program(NamedTuple):
    executable: Future[jax.stages.Compiled]  # from flat arguments to flat results
    results: list[tuple[tuple[int, ...], np.dtype]]  # the shape and type of each
    structure: jax.tree_util.PyTreeDef  # the tree that they make


def loaded_program(key: str, device: Foreign) -> Program | None:
    if (entry := read_entry(key)) is None:
        return None
    try:
        from jax.experimental.serialize_executable import deserialize_and_load

        serialised, structure, shapes, uses_lapack = pickle.loads(entry)
        if uses_lapack:  # JAX finds LAPACK only when it lowers a call, and would crash without it
            jax.jit(jnp.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), np.float32))
        executable: Future[jax.stages.Compiled] = Future()
        executable.set_result(
            deserialize_and_load(
                serialised[0],
                serialised[1],
                serialised[2],
                backend=device.client,
                execution_devices=[device],
            )
        )
    except Exception:  # it is compiled again, and the entry is replaced
        return None
    return Program(executable, shapes, structure)


@cache
def _types_can_be_stored() -> bool:
    """Whether a loaded program's results would have the types of a compiled one's.

    JAX 0.12.1 compares an array's layout by identity with a singleton that pickling copies, and so
    would refuse those results as a loop's carry. Pickled by its name, it stays the same object.
    """
    kind = jax.typeof(np.zeros(1, np.float32))
    if pickle.loads(pickle.dumps(kind)) != kind and hasattr(kind, "layout"):
        copyreg.pickle(type(kind.layout), repr)
    return bool(pickle.loads(pickle.dumps(kind)) == kind)


def _compiled(lowered: jax.stages.Lowered, options: CompilerOptions) -> jax.stages.Compiled:
    try:
        return lowered.compile(cast(Foreign, options))
    except jax.errors.JaxRuntimeError:  # an option may be gone, and they only save time
        return lowered.compile()


def started_program(
    function: Callable[..., PyTree],
    arguments: Sequence[PyTree],
    options: CompilerOptions,
    key: str | None,
) -> Program:
    """Traces here. The results' shapes are then known, and the next stage can be traced."""
    structures = []

    @wraps(function)
    def flat(*leaves: Array) -> list[Array]:
        results, structure = jax.tree.flatten(function(*leaves))
        structures.append(structure)
        return results

    if key is not None and jax.config.values["jax_compilation_cache_dir"]:
        # A program that JAX's own cache has loaded serialises without its code, and then fails when
        # it is run. Under a name that is new, it is sure to be compiled.
        flat.__name__ += f"_{secrets.token_hex(4)}"
    lowered = jax.jit(flat).lower(*arguments)
    shapes = [(result.shape, result.dtype) for result in lowered.out_info]

    def compile_and_keep() -> jax.stages.Compiled:
        compiled = _compiled(lowered, options)
        if key is not None:
            with suppress(Exception):  # not every program, device or JAX can serialise
                from jax.experimental.serialize_executable import serialize

                if _types_can_be_stored():
                    uses_lapack = "lapack_" in lowered.as_text()
                    entry = serialize(compiled), structures[0], shapes, uses_lapack
                    write_entry(key, pickle.dumps(entry))
        return compiled

    return Program(in_background(compile_and_keep), shapes, structures[0])
