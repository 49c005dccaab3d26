"""Where a call is made: on which device, under which settings, and whether inside a trace.

Some of this is private in JAX. Without it, every stage is a plain `jit`, and only starts slower.
"""

from collections.abc import Callable
from functools import cache

import jax
import jax.numpy as jnp

from jaxkde._base import Foreign, is_traced


def default_device() -> Foreign:
    """Where a call on arrays from the host would run; no guide inside a program."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=device)[0] if isinstance(device, str | None) else device


def default_platform() -> str:
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return str(getattr(device, "platform", device or jax.default_backend()))


@cache
def _context_reader() -> Callable[[], object] | None:
    try:
        from jax._src.config import trace_context
        from jax.extend.core import get_opaque_trace_state

        with jax.core.eval_context():
            untraced = get_opaque_trace_state()
        hash(trace_context())
    except Exception:  # whatever has changed, plain `jit` still works
        return None
    return lambda: trace_context() if get_opaque_trace_state() == untraced else None


def untraced_context() -> object:
    """Every JAX setting that could change a trace; or None, if this call may be inside one."""
    read = _context_reader()
    return None if read is None else read()


def inside_a_trace() -> bool:
    """Whether a stage's results would be traced, even if its arguments are not."""
    return untraced_context() is None and is_traced(jnp.zeros(()) + 0)


def needs_plain_jit() -> bool:
    """Whether a call is more than running a program: JAX is being debugged, or has a mesh."""
    debugging = any(
        getattr(jax.config, f"jax_{name}") for name in ("disable_jit", "debug_nans", "debug_infs")
    )
    return debugging or not jax.sharding.get_abstract_mesh().empty
