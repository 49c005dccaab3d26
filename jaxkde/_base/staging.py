"""`jit` for the pipeline's stages, which are many small operations and so slow to compile."""

from collections.abc import Callable
from contextvars import ContextVar
from functools import wraps
from typing import Any, TypeVar, cast

import jax
from jax.extend.core import get_opaque_trace_state

Function = TypeVar("Function", bound=Callable[..., Any])

# On a CPU, LLVM's first level gives these stages all their speed, and compiles a third sooner.
_OPTIONS: dict[str, Any] = {"xla_backend_optimization_level": 1}
if jax.__version_info__ < (0, 11):  # XLA's earlier CPU code generator takes half the time
    _OPTIONS["xla_cpu_use_fusion_emitters"] = False
with jax.ensure_compile_time_eval():
    _UNTRACED = get_opaque_trace_state()

# Set by the command line, to run stages from disk: (jitted, static names, args, kwargs) -> result.
runner: ContextVar[Callable[..., Any] | None] = ContextVar("runner", default=None)


def stage(
    *static: str, hot_loop: bool = False, donate: str | None = None
) -> Callable[[Function], Function]:
    """Compile with these arguments static. A `hot_loop` keeps XLA's best code generator."""

    def decorate(function: Function) -> Function:
        nested = jax.jit(function, static_argnames=static)
        outermost = jax.jit(  # only an outermost jit may have compiler options
            function,
            static_argnames=static,
            donate_argnames=donate,
            compiler_options=None if hot_loop else _OPTIONS,
        )

        @wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            if get_opaque_trace_state() != _UNTRACED:
                return nested(*args, **kwargs)
            run = runner.get()
            return run(outermost, static, args, kwargs) if run else outermost(*args, **kwargs)

        return cast(Function, call)

    return decorate
