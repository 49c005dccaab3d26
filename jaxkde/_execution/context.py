"""Where a call is made: on which device, under which settings, and whether inside a trace.

Some of this is private in JAX. Without it, every stage is a plain `jit`, and only starts slower.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxkde._base import Foreign, is_traced


def setting(name: str, otherwise: Foreign = None) -> Foreign:
    """The current value of one of JAX's settings, or `otherwise` if this JAX has none so named."""
    return getattr(jax.config, name, otherwise)


def default_device() -> Foreign:
    """Where a call on arrays from the host would run; no guide inside a program."""
    device = setting("jax_default_device")
    return jax.local_devices(backend=device)[0] if isinstance(device, str | None) else device


def cpu_if_any() -> Foreign:
    """The host's CPU, or None. Choosing a platform, as NumPyro can, takes the others away."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def default_platform() -> str:
    device = setting("jax_default_device")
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


class Place(NamedTuple):
    """With the kinds of its arguments, this decides which program a plain call runs."""

    device: Foreign
    context: object


def place_of_plain_call() -> Place | None:
    """None if a call is more than running a program: in a trace, with a mesh, or with no `jit`."""
    context, disabled = untraced_context(), setting("jax_disable_jit")
    if context is None or disabled or not jax.sharding.get_abstract_mesh().empty:
        return None
    return Place(default_device(), context)


@contextmanager
def _unchecked() -> Iterator[None]:
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.transfer_guard("allow"),
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield


def usual_modes() -> AbstractContextManager[None]:
    """Turns off the checks that a user has asked of their own code.

    Our stages mix types, take arrays from the host, and mark absent draws with NaN on purpose.
    """
    checked = (
        setting("jax_numpy_dtype_promotion", "standard") != "standard"
        or setting("jax_transfer_guard_host_to_device") not in (None, "allow")
        or setting("jax_transfer_guard_device_to_host") not in (None, "allow")
        or setting("jax_debug_nans")
        or setting("jax_debug_infs")
    )
    return _unchecked() if checked else nullcontext()
