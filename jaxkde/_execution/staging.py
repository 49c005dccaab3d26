"""`stage`, a `jit` for the parts of a fit, which are many small operations and slow to compile.

Inside a trace it is just `jit`. A plain call finds its program without tracing: in memory, or on
disk, or being compiled for another thread. Only failing those is the function traced.
"""

import inspect
import math
import os
import threading
from collections.abc import Callable, Sequence
from functools import wraps
from typing import NamedTuple, TypeVar, cast

import jax
import numpy as np
from jax import Array

from jaxkde._base import Foreign, PyTree, is_traced
from jaxkde._execution.background import stop_if_leaving
from jaxkde._execution.cache import cache_folder
from jaxkde._execution.cache_key import cache_key
from jaxkde._execution.context import Place, place_of_plain_call, usual_modes
from jaxkde._execution.mapping import over_variables
from jaxkde._execution.placement import is_undecided, placed
from jaxkde._execution.programs import CompilerOptions, Kind, Program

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
