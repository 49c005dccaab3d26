"""One stage compiled for one kind of arguments: loaded from disk, or compiled in the background."""

import logging
import pickle
import secrets
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from functools import cache
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxkde._base import Foreign, Numbers, PyTree, someone_is_watching
from jaxkde._execution.background import in_background, is_background
from jaxkde._execution.cache import read_entry, remove_entry, writable_folder, write_entry
from jaxkde._execution.context import setting
from jaxkde._execution.serialising import serialised

CompilerOptions = dict[str, int | bool | str]

_log = logging.getLogger("jaxkde")


class Kind(NamedTuple):
    """An array's shape and type, which is all that a compiled program depends on."""

    shape: tuple[int, ...]
    dtype: np.dtype
    weak_type: bool = False


def _compiled(lowered: jax.stages.Lowered, options: CompilerOptions) -> jax.stages.Compiled:
    """Compile a program, leaving out any option that this XLA refuses. They only save time."""
    try:
        return lowered.compile(cast(Foreign, options))
    except jax.errors.JaxRuntimeError as error:
        if not (refused := [name for name in options if name in str(error)]):
            raise
    _log.warning("XLA refuses %s, so jaxkde may compile more slowly", ", ".join(refused))
    for name in refused:
        options.pop(name, None)  # The dict is shared, so later programs leave it out too.
    return _compiled(lowered, options)


@cache
def _say_that_it_compiles() -> None:
    if someone_is_watching():
        again = " The result is kept for next time." if writable_folder() else ""
        print(f"jaxkde is compiling, which takes some seconds.{again}", file=sys.stderr, flush=True)


class Program:
    """One stage, compiled as a function of flat arrays of fixed shapes and types.

    `results` and `structure` are known once it has been loaded or started. Only a call waits for
    the code, so the next stage can be traced while this one compiles. If compiling fails, the next
    call tries again.
    """

    results: list[Kind]
    structure: jax.tree_util.PyTreeDef  # the tree that the results make

    def __init__(
        self,
        function: Callable[..., PyTree],
        arguments: Sequence[Kind],
        device: Foreign,
        options: CompilerOptions,
        key: str | None,
        lengthy: bool,
    ) -> None:
        self._function, self._arguments, self._options = function, arguments, options
        self._key, self._lengthy, self._lock = key, lengthy, threading.Lock()
        # This is set once the code is known to run here.
        self._proven: jax.stages.Compiled | None = None
        self.loaded = self._load(key, device) if key else None
        self._compiling: Future[jax.stages.Compiled] | None = None

    def _load(self, key: str, device: Foreign) -> jax.stages.Compiled | None:
        """Load the program from the cache on disk, or return None if that fails."""
        if (entry := read_entry(key)) is None:
            return None
        try:
            from jax.experimental.serialize_executable import deserialize_and_load

            (code, takes, gives), self.structure, self.results, uses_lapack = pickle.loads(entry)
            # JAX finds LAPACK only when it lowers a call to it, and would crash without it.
            if uses_lapack:
                jax.jit(jnp.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), np.float32))
            return deserialize_and_load(
                code, takes, gives, backend=device.client, execution_devices=[device]
            )
        except Exception:  # it is compiled again, and the entry is replaced
            return None

    def start(self) -> Future[jax.stages.Compiled]:
        """Trace the function on this thread, and start compiling it on another."""
        key = self._key if writable_folder() else None
        if self._lengthy and not is_background():
            _say_that_it_compiles()

        if key is not None and setting("jax_compilation_cache_dir"):
            # A program that JAX's own cache has loaded serialises without its code, and then fails
            # when it is run. Under a name that is new, it is sure to be compiled.
            self._function.__name__ += f"_{secrets.token_hex(4)}"
        lowered = jax.jit(self._function).lower(
            *(jax.ShapeDtypeStruct(*kind[:2], weak_type=kind.weak_type) for kind in self._arguments)
        )
        results, self.structure = jax.tree.flatten(lowered.out_info)
        self.results = [Kind(result.shape, result.dtype) for result in results]
        self._compiling = in_background(lambda: self._compile_and_keep(lowered, key))
        return self._compiling

    def _compile_and_keep(
        self, lowered: jax.stages.Lowered, key: str | None
    ) -> jax.stages.Compiled:
        compiled = _compiled(lowered, self._options)
        if key is not None:
            with suppress(Exception):  # not every program, device or JAX can serialise
                uses_lapack = "lapack_" in lowered.as_text()
                entry = serialised(compiled), self.structure, self.results, uses_lapack
                write_entry(key, pickle.dumps(entry))
        return compiled

    def _wait_for_code(self) -> jax.stages.Compiled:
        with self._lock:
            compiling = self._compiling or self.start()
        if self._lengthy and not compiling.done() and not is_background():
            _say_that_it_compiles()
        if compiling.exception() is not None:
            self._compiling = None
        return compiling.result()

    def __call__(self, *arrays: Numbers) -> PyTree:
        if self._proven is not None:
            return self._proven(*arrays)
        if (loaded := self.loaded) is not None:
            try:
                results = jax.block_until_ready(loaded(*arrays))
                self._proven = loaded
                return results
            except jax.errors.JaxRuntimeError:  # it loaded, but does not run here
                self.loaded = None
                remove_entry(cast(str, self._key))
        self._proven = self._wait_for_code()
        return self._proven(*arrays)
