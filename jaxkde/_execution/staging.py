"""`jit` for the pipeline's stages, which are many small operations and so slow to compile.

This is the one place that uses unstable parts of JAX. If one goes, compilation is only slower.
"""

import inspect
import os
from collections.abc import Callable
from functools import cache, wraps
from typing import TypeVar, cast

import jax
import jax.numpy as jnp

from jaxkde._base import Foreign, PyTree, is_traced
from jaxkde._execution.groups import Group, first_group, over_group

Function = TypeVar("Function", bound=Callable[..., object])

CompilerOptions = dict[str, int | bool | str]

# On a CPU, LLVM's first level gives the stages all their speed, and compiles a third sooner.
_LEVEL: CompilerOptions = {"xla_backend_optimization_level": 1}
if "xla_backend_optimization_level" in os.environ.get("XLA_FLAGS", ""):  # the user knows better
    _LEVEL = {}
# Most stages' arrays are short, and need not be cut up for a tree of sums or for several cores.
_OPTIONS = _LEVEL | {"xla_disable_hlo_passes": "tree_reduction_rewriter,cpu-parallel-task-assigner"}
if jax.__version_info__ < (0, 11):  # XLA's earlier CPU code generator takes half the time
    _OPTIONS["xla_cpu_use_fusion_emitters"] = False
# XLA would take a pass over the draws for a small loop, and keep it on one core.
_HOT_OPTIONS = _LEVEL | {"xla_disable_hlo_passes": "small-while-loop-hoisting"}


def default_device() -> Foreign:
    """Where a call on arrays from the host would run; no guide inside a program."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=device)[0] if isinstance(device, str | None) else device


def default_platform() -> str:
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return str(getattr(device, "platform", device or jax.default_backend()))


@cache
def _outside_any_trace() -> Callable[[], bool]:
    """A test for when a stage may have compiler options, as only an outermost `jit` can."""
    try:
        from jax.extend.core import get_opaque_trace_state

        with jax.core.eval_context():
            untraced = get_opaque_trace_state()
            jax.jit(lambda: None, compiler_options=_OPTIONS).lower().compile()
    except Exception:  # whatever has changed, plain `jit` still works
        return lambda: False
    return lambda: get_opaque_trace_state() == untraced


def inside_a_trace() -> bool:
    """Whether a stage's results would be traced, even if its arguments are not."""
    return not _outside_any_trace()() and is_traced(jnp.zeros(()) + 0)


def stage(*static: str, hot_loop: bool = False) -> Callable[[Function], Function]:
    """Compile with these arguments static. A `hot_loop` is compiled for many draws.

    If a positional argument is a `Group`, or begins with one, the result is a `Group` too.
    """

    def decorate(function: Function) -> Function:
        names = list(inspect.signature(function).parameters)
        plain = jax.jit(function, static_argnames=static)

        def looped(traced: dict[str, PyTree], fixed: tuple[tuple[str, object], ...]) -> PyTree:
            return over_group(lambda own: plain(**own, **dict(fixed)), traced)

        looped.__name__ = function.__name__
        options = _HOT_OPTIONS if hot_loop else _OPTIONS
        alone = plain, jax.jit(function, static_argnames=static, compiler_options=options)
        grouped = (
            jax.jit(looped, static_argnums=1),
            jax.jit(looped, static_argnums=1, compiler_options=options),
        )

        @wraps(function)
        def call(*args: object, **kwargs: object) -> object:
            outermost = default_platform() == "cpu" and _outside_any_trace()()
            if (group := first_group(args)) is None:
                return alone[outermost](*args, **kwargs)
            named = dict(zip(names, args, strict=False)) | kwargs
            fixed = tuple((name, named.pop(name)) for name in static if name in named)
            rows, packing = grouped[outermost](named, fixed)
            return Group(rows, group.count, packing, group.vectorised)

        return cast(Function, call)

    return decorate
