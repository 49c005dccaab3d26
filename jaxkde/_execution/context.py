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
    """Return the device on which a call with host arrays would run.

    Inside a traced function, this does not tell where the program will run.
    """
    device = setting("jax_default_device")
    return jax.local_devices(backend=device)[0] if isinstance(device, str | None) else device


def default_platform() -> str:
    device = setting("jax_default_device")
    return str(getattr(device, "platform", device or jax.default_backend()))


@cache
def _context_reader() -> Callable[[], object] | None:
    """Build the function behind `untraced_context` from JAX's private parts; None if that fails."""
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
    """Return the JAX settings that could change a trace; None if this call may be inside one."""
    read = _context_reader()
    return None if read is None else read()


def inside_a_trace() -> bool:
    """Whether a stage's results would be traced, even if its arguments are not."""
    return untraced_context() is None and is_traced(jnp.zeros(()) + 0)


class Place(NamedTuple):
    """The device and the JAX settings of a call.

    Together with the shapes and types of its arguments, they decide which program a plain call
    runs.
    """

    device: Foreign
    context: object


def place_of_plain_call() -> Place | None:
    """Return the current `Place` if a call made now would do no more than run a program.

    That is a *plain call*. The result is None inside a trace, under a mesh, or with `jit` disabled.
    """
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
    """Return a context that turns off the JAX checks which a user has set for their own code.

    Our stages mix types, take arrays from the host, and mark absent draws with NaN on purpose.
    """
    checked = (
        setting("jax_numpy_dtype_promotion", "standard") != "standard"
        or setting("jax_transfer_guard_host_to_device") not in (None, "allow")
        or setting("jax_transfer_guard_device_to_host") not in (None, "allow")
        or setting("jax_transfer_guard_device_to_device") not in (None, "allow")
        or setting("jax_debug_nans")
        or setting("jax_debug_infs")
    )
    return _unchecked() if checked else nullcontext()
