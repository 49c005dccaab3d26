"""`jit` for the pipeline's stages, which are many small operations and so slow to compile."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import jax
from jax.extend.core import get_opaque_trace_state

Function = TypeVar("Function", bound=Callable[..., Any])

# JAX 0.10 still has XLA's earlier CPU code generator, which takes half the time on these stages.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else None
with jax.ensure_compile_time_eval():
    _UNTRACED = get_opaque_trace_state()


def stage(*static: str) -> Callable[[Function], Function]:
    """Compile with these arguments static. Compiler options are allowed only at the top level."""

    def decorate(function: Function) -> Function:
        nested = jax.jit(function, static_argnames=static)
        if _OPTIONS is None:
            return cast(Function, nested)
        outermost = jax.jit(function, static_argnames=static, compiler_options=_OPTIONS)

        @wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            return (outermost if get_opaque_trace_state() == _UNTRACED else nested)(*args, **kwargs)

        return cast(Function, call)

    return decorate
