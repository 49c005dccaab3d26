"""`stage`, a `jit` for the parts of a fit, which are many small operations and slow to compile.

Inside a trace it is just `jit`. A plain call finds its program without tracing: in memory, or on
disk, or being compiled for another thread. Only failing those is the function traced.
"""

import copyreg
import inspect
import io
import logging
import math
import os
import pickle
import secrets
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from functools import cache, wraps
from types import FunctionType
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkde._core.batching import over_variables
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
    is_traced,
    is_undecided,
    place_of_plain_call,
    placed,
    setting,
    usual_modes,
)
from jaxkde._core.system import someone_is_watching
from jaxkde._core.threads import in_background, is_background, stop_if_leaving
from jaxkde._core.types import Foreign, Numbers, PyTree


def _survives(kind: object, pickler: type[pickle.Pickler]) -> bool:
    """Whether an array's type equals itself after pickling."""
    pickler(stream := io.BytesIO()).dump(kind)
    return bool(pickle.loads(stream.getvalue()) == kind)


@cache
def _serialiser() -> Callable[[jax.stages.Compiled], tuple[object, ...]]:
    """JAX's `serialize`, with a pickler of our own if its own would spoil the program's types.

    JAX 0.12.1 compares an array's layout by identity with a singleton that pickling copies, and so
    would refuse a loaded program's results as a loop's carry. Pickled by its name, it stays the
    same object. That rule is our pickler's alone, so nothing changes for the rest of the process.
    """
    from jax.experimental.serialize_executable import serialize

    kind: Foreign = jax.typeof(np.zeros(1, np.float32))
    if _survives(kind, pickle.Pickler):
        return serialize

    # A reducer that returns a string pickles the global of that name, which is the layout's repr.
    rules = {"dispatch_table": copyreg.dispatch_table | {type(kind.layout): repr}}
    ours = type("Pickler", (serialize.__globals__["_JaxPjrtPickler"],), rules)
    if not _survives(kind, ours):
        raise pickle.PicklingError("an array's type does not survive pickling")
    # `serialize` takes no pickler, so this is a copy of it that finds ours under that name.
    scope = serialize.__globals__ | {"_JaxPjrtPickler": ours}
    copy = FunctionType(
        serialize.__code__, scope, None, serialize.__defaults__, serialize.__closure__
    )
    copy.__kwdefaults__ = serialize.__kwdefaults__
    return copy


def serialised(compiled: jax.stages.Compiled) -> tuple[object, ...]:
    """Serialise a program, giving its code and the trees of its arguments and results."""
    return _serialiser()(compiled)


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


Fixed = tuple[tuple[str, object], ...]  # the static arguments, by name
Function = TypeVar("Function", bound=Callable[..., object])

_SECONDS_PER_NUMBER = 1e-6  # of its arguments, roughly, for a stage on the host

# On a CPU, LLVM's first level gives the stages all their speed, and compiles a third sooner.
_LEVEL: CompilerOptions = {"xla_backend_optimization_level": 1}
# A level that the user has set is left alone.
if "xla_backend_optimization_level" in os.environ.get("XLA_FLAGS", ""):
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


class Signature(NamedTuple):
    """What one program of a stage is compiled for."""

    structure: jax.tree_util.PyTreeDef  # the tree of the arguments that are not static, by name
    fixed: Fixed
    kinds: tuple[Kind, ...]  # the shape and type of each of that tree's leaves
    axes: tuple[int | None, ...] | None = None  # each leaf's axis of variables, if there is one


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
        if isinstance(leaf, np.ndarray | np.generic):
            kinds.append(Kind(leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype)))
        elif isinstance(leaf, Array) and (is_traced(leaf) or not may_go_to(leaf, device)):
            return None
        else:
            found = jax.typeof(leaf)
            kinds.append(Kind(found.shape, found.dtype, found.weak_type))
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

    def program(self, signature: Signature, place: Place) -> Program:
        """Find the program in memory or on disk, or else trace it and start compiling it."""
        if (program := self.programs.get((signature, place))) is not None:
            return program
        structure, fixed, kinds, axes = signature

        def from_leaves(*leaves: Array) -> PyTree:
            return self.function(**structure.unflatten(leaves), **dict(fixed))

        from_leaves.__name__ = self.function.__name__
        with self.lock:
            stop_if_leaving()
            if (signature, place) not in self.programs:
                program = Program(
                    from_leaves if axes is None else over_variables(from_leaves, axes),
                    kinds,
                    place.device,
                    self.options if place.device.platform == "cpu" else {},
                    cache_key((self.known_as, *signature), place.device)
                    if cache_folder()
                    else None,
                    self.lengthy,
                )
                if program.loaded is None:
                    program.start()
                self.programs[signature, place] = program
        return self.programs[signature, place]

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
                numbers = sum(math.prod(kind.shape) for kind in kinds)
                with placed(numbers * _SECONDS_PER_NUMBER, leaves):
                    return self(*args, **kwargs)
            return self.program(Signature(structure, fixed, kinds), place)(*leaves)


def stage(
    *static: str, hot_loop: bool = False, lengthy: bool = False
) -> Callable[[Function], Function]:
    """Make a decorator that compiles a function as a stage, much as `jax.jit` would.

    The decorated function's attribute `stage` is its `Stage`.

    Args:
        *static: the names of the static arguments.
        hot_loop: whether to use the compiler options that suit a loop over many draws.
        lengthy: whether it takes seconds to compile, so that a user who waits should be told.
    """

    def decorate(function: Function) -> Function:
        staged = Stage(function, static, hot_loop, lengthy)
        call = wraps(function)(lambda *args, **kwargs: staged(*args, **kwargs))
        vars(call)["stage"] = staged
        return cast(Function, call)

    return decorate
