"""`stage`, a `jit` for the parts of a fit, which are many small operations and slow to compile.

Inside a trace it is just `jit`. A plain call finds its program without tracing: in memory, or on
disk, or being compiled for another thread. Only failing those is the function traced. A *pipeline*
is an ordinary function that hands arrays from one stage to the next.
"""

import copyreg
import inspect
import logging
import math
import os
import pickle
import sys
import threading
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from functools import cache, lru_cache, wraps
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkde._core.cache import (
    cache_folder,
    cache_key,
    read_entry,
    remove_entry,
    writable_folder,
    write_entry,
)
from jaxkde._core.placement import (
    Place,
    default_device,
    is_tracer,
    is_undecided,
    place_of_plain_call,
    placed,
    usual_modes,
)
from jaxkde._core.system import someone_is_watching
from jaxkde._core.threads import (
    in_background,
    is_background,
    stop_if_leaving,
    with_current_settings,
)
from jaxkde._core.types import Foreign, Numbers, PyTree

CompilerOptions = dict[str, int | bool | str]
Fixed = tuple[tuple[str, Hashable], ...]  # the static arguments, by name
Function = TypeVar("Function", bound=Callable[..., object])

_SECONDS_PER_NUMBER = 1e-6  # of its arguments, roughly, for a stage on the host

# On a CPU, LLVM's first level gives the stages all their speed, and compiles a third sooner.
_LEVEL: CompilerOptions = {"xla_backend_optimization_level": 1}
if "xla_backend_optimization_level" in os.environ.get("XLA_FLAGS", ""):  # the user's own stands
    _LEVEL = {}
# Most stages' arrays are short, and need not be cut up for a tree of sums or for several cores.
# Nor do they gain from the YNNPACK library, which adds a tenth to their compilation.
_SKIPPED = "cse_barrier_expander"  # Up to JAX 0.10, this pass undoes `computed_once`.
_OPTIONS = _LEVEL | {
    "xla_disable_hlo_passes": f"{_SKIPPED},tree_reduction_rewriter,cpu-parallel-task-assigner",
    "xla_cpu_experimental_ynn_fusion_type": "",
}
if jax.__version_info__ < (0, 11):  # XLA's earlier CPU code generator takes half the time
    _OPTIONS["xla_cpu_use_fusion_emitters"] = False
# These are for stages that loop over the draws, which XLA would otherwise mistake for a small loop
# and keep on one core.
_HOT_OPTIONS = _LEVEL | {"xla_disable_hlo_passes": f"{_SKIPPED},small-while-loop-hoisting"}

_log = logging.getLogger("jaxkde")
_serialising = threading.Lock()
_on_this_thread = threading.local()


def _note_cache_hit(event: str, **_: object) -> None:
    if event.endswith("compilation_cache/cache_hits"):
        _on_this_thread.served_by_jax = True


jax.monitoring.register_event_listener(_note_cache_hit)


# An array's shape and type, and whether that is weak: all that a compiled program depends on.
Kind = tuple[tuple[int, ...], np.dtype, bool]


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


def serialised(compiled: jax.stages.Compiled) -> tuple[object, ...]:
    """Serialise a program, giving its code and the trees of its arguments and results.

    JAX 0.12 compares an array's layout by identity with a singleton that pickling copies, and would
    refuse a loaded program's results as a loop's carry. So here it is pickled by its name.
    """
    from jax.experimental.serialize_executable import serialize

    kind = jax.typeof(np.zeros(1, np.float32))
    with _serialising:
        if pickle.loads(pickle.dumps(kind)) == kind:
            return serialize(compiled)
        layout = type(getattr(kind, "layout", None))
        copyreg.pickle(layout, repr)
        try:
            return serialize(compiled)
        finally:
            del copyreg.dispatch_table[layout]


class Program:
    """One stage, compiled as a function of flat arrays of fixed shapes and types.

    `results` holds the shapes that it gives. Only a call waits for the code, so the next stage can
    be traced while this one compiles. If compiling fails, the next call tries again.
    """

    results: PyTree

    def __init__(
        self,
        function: Callable[..., PyTree],
        arguments: Sequence[Kind],
        options: CompilerOptions,
        key: str | None,
        lengthy: bool,
    ) -> None:
        self._function, self._arguments, self._options = function, arguments, options
        self._key, self._lengthy, self._lock = key, lengthy, threading.Lock()
        self._proven: jax.stages.Compiled | None = None  # the code, once it has run here
        self._loaded = self._load(key) if key else None
        self._compiling = None if self._loaded else self._start()

    def _load(self, key: str) -> jax.stages.Compiled | None:
        """Load the program from the cache on disk, or return None if that fails."""
        if (entry := read_entry(key)) is None:
            return None
        try:
            from jax.experimental.serialize_executable import deserialize_and_load

            (code, takes, gives), kinds, uses_lapack = pickle.loads(entry)
            self.results = gives.unflatten(map(_without_values, kinds))
            # JAX finds LAPACK only when it lowers a call to it, and would crash without it.
            if uses_lapack:
                jax.jit(jnp.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), np.float32))
            device = default_device()
            return deserialize_and_load(
                code, takes, gives, backend=device.client, execution_devices=[device]
            )
        except Exception:  # it is compiled again, and the entry is replaced
            return None

    def _start(self) -> Future[jax.stages.Compiled]:
        """Trace the function on this thread, and start compiling it on another."""
        if self._lengthy and not is_background():
            _say_that_it_compiles()
        lowered = jax.jit(self._function).lower(*map(_without_values, self._arguments))
        results, structure = jax.tree.flatten(lowered.out_info)
        kinds = [(each.shape, each.dtype, each.weak_type) for each in results]
        self.results = jax.tree.unflatten(structure, map(_without_values, kinds))
        return in_background(lambda: self._compile_and_keep(lowered, kinds))

    def _compile_and_keep(
        self, lowered: jax.stages.Lowered, kinds: list[Kind]
    ) -> jax.stages.Compiled:
        _on_this_thread.served_by_jax = False
        compiled = _compiled(lowered, self._options)
        # A program that JAX's own cache has served would serialise without its code.
        if self._key and not _on_this_thread.served_by_jax and writable_folder():
            with suppress(Exception):  # not every program, device or JAX can serialise
                entry = serialised(compiled), kinds, "lapack_" in lowered.as_text()
                write_entry(self._key, pickle.dumps(entry))
        return compiled

    def __call__(self, *arrays: Numbers) -> PyTree:
        if self._proven is not None:
            return self._proven(*arrays)
        if (loaded := self._loaded) is not None:
            try:
                results = jax.block_until_ready(loaded(*arrays))
                self._proven = loaded
                return results
            except jax.errors.JaxRuntimeError:  # it loaded, but does not run here
                self._loaded = None
                remove_entry(cast(str, self._key))
        with self._lock:
            compiling = self._compiling = self._compiling or self._start()
        if self._lengthy and not compiling.done() and not is_background():
            _say_that_it_compiles()
        if compiling.exception() is not None:
            self._compiling = None
        self._proven = compiling.result()
        return self._proven(*arrays)


def _without_values(kind: Kind) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(*kind[:2], weak_type=kind[2])


class Signature(NamedTuple):
    """What one program of a stage is compiled for."""

    structure: PyTree  # the tree of the arguments that are not static, by name
    fixed: Fixed
    kinds: tuple[Kind, ...]  # the shape and type of each of that tree's leaves


def may_go_to(array: Array, device: Foreign) -> bool:
    """Whether an array is on this device alone, or JAX is free to move it there."""
    return not array.committed or array.sharding.device_set == {device}


def kinds_of(leaves: Sequence[PyTree], device: Foreign) -> tuple[Kind, ...] | None:
    """Return the shape and type of each array, for choosing a compiled program.

    The result is None if an array is traced, sharded or committed to another device, and so is left
    to `jit`.
    """
    kinds = []
    for leaf in leaves:
        if (found := getattr(leaf, "aval", None)) is not None:  # `typeof` takes ten times as long
            if is_tracer(leaf) or (isinstance(leaf, Array) and not may_go_to(leaf, device)):
                return None
        elif isinstance(leaf, (np.ndarray, np.generic)):
            kinds.append((leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype), False))
            continue
        else:
            found = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
        kinds.append((found.shape, found.dtype, found.weak_type))
    return tuple(kinds)


class Stage:
    """A function with its compiled programs, one for each `Signature` and `Place`."""

    def __init__(
        self,
        function: Callable[..., PyTree],
        static: tuple[str, ...],
        hot_loop: bool,
        lengthy: bool,
        name_on_disk: str | None = None,
    ) -> None:
        # A function of our own is known on disk by its name. A user's is known by its trace.
        self.known_as = name_on_disk or function
        self.function, self.static, self.lengthy = function, static, lengthy
        self.names = list(inspect.signature(function).parameters)
        self.options = _HOT_OPTIONS if hot_loop else _OPTIONS
        self.jitted = jax.jit(function, static_argnames=static)
        self.programs: dict[tuple[Signature, Place], Program] = {}
        self.lock = threading.Lock()  # A call that comes while another thread traces waits for it.

    def _new_program(self, signature: Signature, place: Place) -> Program | None:
        """Load the program from disk, or else trace it and start compiling it.

        Another thread may change JAX's settings at any time, so they are held while the program is
        named and traced. The result is None if they changed before that.
        """

        def from_leaves(*leaves: Array) -> PyTree:
            return self.function(**signature.structure.unflatten(leaves), **dict(signature.fixed))

        def make() -> Program | None:
            if place_of_plain_call() != place:
                return None
            key = cache_key((self.known_as, *signature), place.device) if cache_folder() else None
            options = self.options if place.device.platform == "cpu" else {}
            return Program(from_leaves, signature.kinds, options, key, self.lengthy)

        from_leaves.__name__ = self.function.__name__
        with self.lock:
            stop_if_leaving()
            if (signature, place) not in self.programs and (made := with_current_settings(make)()):
                self.programs[signature, place] = made
        return self.programs.get((signature, place))

    def __call__(self, *args: PyTree, **kwargs: PyTree) -> PyTree:
        with usual_modes():
            if (place := place_of_plain_call()) is None:
                return self.jitted(*args, **kwargs)
            named = dict(zip(self.names, args, strict=False), **kwargs)
            fixed = tuple((name, named.pop(name)) for name in self.static if name in named)
            leaves, structure = jax.tree.flatten(named)
            if (kinds := kinds_of(leaves, place.device)) is None:
                return self.jitted(*args, **kwargs)
            if is_undecided():  # The stage is a job by itself, as when it reads a curve.
                numbers = sum(math.prod(shape) for shape, _, _ in kinds)
                with placed(numbers * _SECONDS_PER_NUMBER, leaves):
                    return self(*args, **kwargs)
            signature = Signature(structure, fixed, kinds)
            program = self.programs.get((signature, place)) or self._new_program(signature, place)
            if program is None:
                return self(*args, **kwargs)
            is_ahead = jax.ShapeDtypeStruct in map(type, leaves)
            return program.results if is_ahead else program(*leaves)


def stage(
    *static: str, hot_loop: bool = False, lengthy: bool = False
) -> Callable[[Function], Function]:
    """Make a decorator that compiles a function as a stage, much as `jax.jit` would.

    Args:
        *static: the names of the static arguments.
        hot_loop: whether to use the compiler options that suit a loop over many draws.
        lengthy: whether it takes seconds to compile, so that a user who waits should be told.
    """

    def decorate(function: Function) -> Function:
        staged = Stage(function, static, hot_loop, lengthy)
        return cast(Function, wraps(function)(lambda *args, **kwargs: staged(*args, **kwargs)))

    return decorate


@lru_cache(maxsize=1024)
def _call_on_shapes(pipeline: Callable[..., PyTree], signature: Signature, _: Place) -> None:
    arguments = signature.structure.unflatten(map(_without_values, signature.kinds))
    pipeline(*arguments, **dict(signature.fixed))


def compile_ahead(pipeline: Callable[..., PyTree], *arguments: PyTree, **fixed: Hashable) -> None:
    """Start compiling all the stages of a pipeline, so that they compile side by side.

    It is called once with shapes in place of arrays, for which a stage only gives shapes back.
    """
    leaves, structure = jax.tree.flatten(arguments)
    if (place := place_of_plain_call()) and (kinds := kinds_of(leaves, place.device)):
        _call_on_shapes(pipeline, Signature(structure, tuple(fixed.items()), kinds), place)
