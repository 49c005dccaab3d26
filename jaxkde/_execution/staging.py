"""`stage`: `jit` for the pipeline's stages, which are many small operations and slow to compile.

Inside a trace it is just `jit`. A plain call finds its program without tracing: in memory, or on
disk, or being compiled for another thread. Only failing those is the function traced.
"""

import inspect
import os
import sys
import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial, wraps
from typing import TypeVar, cast

import jax
import numpy as np
from jax import Array

from jaxkde._base import Foreign, PyTree, is_traced, someone_is_watching
from jaxkde._execution.background import is_background, stop_if_leaving
from jaxkde._execution.cache import cache_folder, writable_folder
from jaxkde._execution.cache_key import cache_key
from jaxkde._execution.context import default_device, needs_plain_jit, untraced_context
from jaxkde._execution.deferred import Deferred, deferring, resolved
from jaxkde._execution.groups import Group, first_group, over_group
from jaxkde._execution.programs import CompilerOptions, Program, loaded_program, started_program

Fixed = tuple[tuple[str, object], ...]  # the static arguments, by name
Call = tuple[PyTree, Fixed, tuple[PyTree, ...]]  # the others' tree, those, and each leaf's kind
Function = TypeVar("Function", bound=Callable[..., object])


# On a CPU, LLVM's first level gives the stages all their speed, and compiles a third sooner.
_LEVEL: CompilerOptions = {"xla_backend_optimization_level": 1}
if "xla_backend_optimization_level" in os.environ.get("XLA_FLAGS", ""):  # the user knows better
    _LEVEL = {}
# Most stages' arrays are short, and need not be cut up for a tree of sums or for several cores.
# Nor do they gain from the YNNPACK library, which adds a tenth to their compilation.
_SKIPPED = "cse_barrier_expander"  # up to JAX 0.10 it undoes `once`
_OPTIONS = _LEVEL | {
    "xla_disable_hlo_passes": f"{_SKIPPED},tree_reduction_rewriter,cpu-parallel-task-assigner",
    "xla_cpu_experimental_ynn_fusion_type": "",
}
if jax.__version_info__ < (0, 11):  # XLA's earlier CPU code generator takes half the time
    _OPTIONS["xla_cpu_use_fusion_emitters"] = False
# XLA would take a pass over the draws for a small loop, and keep it on one core.
_HOT_OPTIONS = _LEVEL | {"xla_disable_hlo_passes": f"{_SKIPPED},small-while-loop-hoisting"}


def _kind(leaf: PyTree, device: Foreign) -> tuple[object, ...] | None:
    """What a program is compiled for; None for an array that is sharded or on another device."""
    if isinstance(leaf, np.ndarray | np.generic | Deferred):
        return leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype), False
    if isinstance(leaf, Array) and (is_traced(leaf) or leaf.sharding.device_set != {device}):
        return None
    kind = jax.typeof(leaf)
    return kind.shape, kind.dtype, kind.weak_type


@cache
def _say_that_it_compiles() -> None:
    if someone_is_watching():
        again = " The result is kept for next time." if writable_folder() else ""
        print(f"jaxkde is compiling, which takes some seconds.{again}", file=sys.stderr, flush=True)


class _Stage:
    def __init__(
        self,
        function: Callable[..., PyTree],
        static: tuple[str, ...],
        hot_loop: bool,
        lengthy: bool,
    ) -> None:
        self.function, self.static, self.lengthy = function, static, lengthy
        self.names = list(inspect.signature(function).parameters)
        self.options = _HOT_OPTIONS if hot_loop else _OPTIONS
        self.jitted = jax.jit(function, static_argnames=static)
        self.programs: dict[object, Program] = {}
        self.lock = threading.Lock()  # a call that comes while another traces waits for it

    def _apply(
        self, function: Callable[..., PyTree], named: dict[str, PyTree], fixed: Fixed
    ) -> PyTree:
        if (group := first_group(list(named.values()))) is None:
            return function(**named, **dict(fixed))
        rows, packing = over_group(lambda own: self.jitted(**own, **dict(fixed)), named)
        return Group(rows, None, packing, group.vectorised)

    def _new_program(self, call: Call, context: object, device: Foreign) -> Program:
        structure, fixed, kinds = call
        key = cache_key((self.function, *call), context, device) if cache_folder() else None
        if key is not None and (program := loaded_program(key, device)):
            return program
        key = key if writable_folder() else None
        if self.lengthy and not is_background():
            _say_that_it_compiles()

        def from_leaves(*leaves: Array) -> PyTree:
            return self._apply(self.function, structure.unflatten(leaves), fixed)

        from_leaves.__name__ = self.function.__name__
        shapes = [
            jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in kinds
        ]
        return started_program(
            from_leaves, shapes, self.options if device.platform == "cpu" else {}, key
        )

    def _program(self, call: Call, context: object, device: Foreign) -> Program:
        if (program := self.programs.get((call, context))) is None:
            with self.lock:
                stop_if_leaving()
                if (program := self.programs.get((call, context))) is None:
                    program = self.programs[call, context] = self._new_program(
                        call, context, device
                    )
        return program

    def _run(self, program: Program, leaves: list[PyTree]) -> Sequence[Array]:
        if self.lengthy and not program.executable.done() and not is_background():
            _say_that_it_compiles()
        return program.executable.result()(*map(resolved, leaves))

    def __call__(self, *args: PyTree, **kwargs: PyTree) -> PyTree:
        named = dict(zip(self.names, args, strict=False), **kwargs)
        fixed = tuple((name, named.pop(name)) for name in self.static if name in named)
        result = self._result(named, fixed)
        group = first_group(list(named.values()))
        return result if group is None else replace(result, count=group.count)

    def _result(self, named: dict[str, PyTree], fixed: Fixed) -> PyTree:
        if (context := untraced_context()) is None or needs_plain_jit():
            return self._apply(self.jitted, jax.tree.map(resolved, named), fixed)
        (leaves, structure), device = jax.tree.flatten(named), default_device()
        kinds = tuple(_kind(leaf, device) for leaf in leaves)
        if None in kinds:
            return self._apply(self.jitted, jax.tree.map(resolved, named), fixed)
        program = self._program((structure, fixed, kinds), context, device)
        if deferring.get() and (not program.executable.done() or Deferred in map(type, leaves)):
            results = cache(partial(self._run, program, leaves))
            return program.structure.unflatten(
                Deferred(*kind, results, index) for index, kind in enumerate(program.results)
            )
        return program.structure.unflatten(self._run(program, leaves))


def stage(
    *static: str, hot_loop: bool = False, lengthy: bool = False
) -> Callable[[Function], Function]:
    """Compile with these arguments static.

    A `hot_loop` is compiled for many draws. A `lengthy` stage takes seconds to compile, and says
    so. If an argument is a `Group`, or begins with one, the result is a `Group` too.
    """

    def decorate(function: Function) -> Function:
        staged = _Stage(function, static, hot_loop, lengthy)
        return cast(Function, wraps(function)(lambda *args, **kwargs: staged(*args, **kwargs)))

    return decorate
