"""`jit` for the pipeline's stages, which are many small operations and so slow to compile.

This is the one place that uses unstable parts of JAX. If one goes, compilation is only slower.
"""

from collections.abc import Callable
from functools import cache, wraps
from typing import TypeVar, cast

import jax

Function = TypeVar("Function", bound=Callable[..., object])

# On a CPU, LLVM's first level gives these stages all their speed, and compiles a third sooner.
_OPTIONS: dict[str, int | bool] = {"xla_backend_optimization_level": 1}
if jax.__version_info__ < (0, 11):  # XLA's earlier CPU code generator takes half the time
    _OPTIONS["xla_cpu_use_fusion_emitters"] = False


@cache
def _outside_any_trace() -> Callable[[], bool]:
    """A test for when a stage may have compiler options, as only an outermost `jit` can."""
    try:
        from jax.extend.core import get_opaque_trace_state

        with jax.core.eval_context():
            untraced = get_opaque_trace_state()
            jax.jit(lambda: 0, compiler_options=_OPTIONS).lower().compile()
    except Exception:  # whatever has changed, plain `jit` still works
        return lambda: False
    return lambda: get_opaque_trace_state() == untraced


def stage(*static: str, hot_loop: bool = False) -> Callable[[Function], Function]:
    """Compile with these arguments static. A `hot_loop` keeps XLA's best code generator."""

    def decorate(function: Function) -> Function:
        plain = jax.jit(function, static_argnames=static)
        if hot_loop:
            return cast(Function, plain)
        outermost = jax.jit(function, static_argnames=static, compiler_options=_OPTIONS)

        @wraps(function)
        def call(*args: object, **kwargs: object) -> object:
            quick = jax.default_backend() == "cpu" and _outside_any_trace()()
            return (outermost if quick else plain)(*args, **kwargs)

        return cast(Function, call)

    return decorate
