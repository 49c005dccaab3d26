"""Where a call runs: inside a trace or not, and on the host's CPU or on an accelerator."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Literal, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxkde._core.types import Foreign, Numbers, PyTree

Location = Literal["host", "device"]

# Where the job in hand runs, once `location_for` has decided.
location_of_job: ContextVar[Location | None] = ContextVar("location_of_job", default=None)

# The most numbers in an array that may be copied from an accelerator. A job that runs there copies
# only its summaries.
_MOST_FETCHED, _MOST_FETCHED_BY_DEVICE_JOB = 2**24, 2**16


def is_accelerator(device: Foreign) -> bool:
    """Whether a device is a GPU, a TPU or the like."""
    return bool(device.platform != "cpu")


def host_device() -> Foreign:
    """The host's CPU, or None. Choosing a platform, as NumPyro can, takes the others away."""
    try:
        devices = jax.local_devices(backend="cpu")
    except RuntimeError:
        return None
    return next(device for device in devices if not is_accelerator(device))


def stays_on_device(leaf: object) -> bool:
    """Whether a concrete value is an array on an accelerator that is too large to copy."""
    if not isinstance(leaf, Array) or leaf.size <= _MOST_FETCHED_BY_DEVICE_JOB:
        return False
    is_too_large = leaf.size > _MOST_FETCHED or location_of_job.get() == "device"
    return is_too_large and any(map(is_accelerator, leaf.devices()))


def _tracer_class() -> type:
    """Find the class of JAX's traced values, by a small trace if `jax.core` does not offer it."""
    try:
        from jax.core import Tracer
    except ImportError:
        seen: list[type] = []
        jax.eval_shape(lambda x: seen.extend(type(x).__mro__), 0.0)
        return [kind for kind in seen if kind.__name__.endswith("Tracer")][-1]
    return Tracer


_TRACER = _tracer_class()
_SMALL = 2**18  # numbers


def is_traced(*trees: object) -> bool:
    """Whether any leaf is inside `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, _TRACER) for leaf in jax.tree.leaves(trees))


def is_tracer(node: object) -> bool:
    """Whether this very object is a traced array. Unlike `is_traced`, it looks into no tree."""
    return isinstance(node, _TRACER)


def library_for(*inputs: object) -> ModuleType:
    """Return NumPy, which compiles nothing, unless an input is traced or must stay on its device.

    Then it is `jax.numpy`.
    """
    leaves = jax.tree.leaves(inputs)
    return jnp if any(is_tracer(leaf) or stays_on_device(leaf) for leaf in leaves) else np


def in_host_memory(values: Numbers) -> bool:
    """Whether NumPy can read an array without a copy from a device."""
    if is_tracer(values):
        return False
    if not isinstance(values, Array):
        return True
    return [is_accelerator(device) for device in values.devices()] == [False]


def fetch(x: ArrayLike) -> np.ndarray:
    """Return an array as NumPy. If it is spread over processes, they must all make this call."""
    if isinstance(x, Array) and not (x.is_fully_addressable or x.is_fully_replicated):
        try:
            from jax.experimental.multihost_utils import process_allgather
        except ImportError:
            everywhere = jax.NamedSharding(cast(jax.NamedSharding, x.sharding).mesh, jax.P())
            return np.asarray(jax.jit(lambda whole: whole, out_shardings=everywhere)(x))
        x = process_allgather(x, tiled=True)
    return np.asarray(x)


def fetched_if_small(array: Numbers) -> Numbers:
    """Return a small array as NumPy, which reshapes and slices it without compiling anything.

    One that is traced, or that the user has committed to a device, is returned as it is.
    """
    if not isinstance(array, Array) or is_tracer(array) or array.committed:
        return array
    return np.asarray(array) if array.size <= _SMALL else array


# Where a call is made: on which device, under which settings, and whether inside a trace. Some of
# this is private in JAX. Without it, every stage is a plain `jit`, and only starts slower.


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


# Deciding where a plain call runs: on the host's CPU, or on the default GPU or TPU. Compiling for
# an accelerator takes longer than for a CPU, and a small job can never repay that. So a job that
# the CPU does in about a second runs there. Its results are not committed to the CPU, and JAX moves
# them to the accelerator when they meet its arrays. A job stays on the default device if it is
# larger, if it is traced, if the user has named a device, or if JAX has no CPU. A small job's large
# part, such as a model with much data, goes there too.

_MOST_HOST_SECONDS = 1.0
# A warm call's seconds on two cores, as `jaxkde device` and `benchmarks/speed.py` find them.
_PER_VARIABLE, _PER_DRAW = 1.5e-3, 1e-8
_WITH_GRADIENTS = 4  # times as long
_PER_OPERATION = 2e-9  # one element of an array in a sum of kernels, or in a model


def seconds_to_fit(variables: int, draws_each: int, with_gradients: bool = False) -> float:
    """Roughly how long the host takes to fit so many scalars, or pairs of them."""
    seconds = variables * (_PER_VARIABLE + draws_each * _PER_DRAW)
    return seconds * _WITH_GRADIENTS if with_gradients else seconds


def seconds_to_compute(elements: int) -> float:
    """Roughly how long the host takes to work through arrays of so many elements."""
    return elements * _PER_OPERATION


def _is_tied_to_device(leaf: object) -> bool:
    """Whether an array is too large to copy, or the user has put it on an accelerator by name."""
    if not isinstance(leaf, Array):
        return False
    return stays_on_device(leaf) or (leaf.committed and any(map(is_accelerator, leaf.devices())))


def location_for(seconds: float, arrays: object = ()) -> Location | None:
    """Choose the location for a job that takes the host so many seconds, on a tree of arrays.

    The result is None if there is nothing to choose: under a trace, or with no accelerator.
    """
    enclosing = location_of_job.get()
    if enclosing is None and not is_accelerator(default_device()):
        return None
    if is_traced(arrays) or inside_a_trace():
        return None
    is_named = enclosing is None and setting("jax_default_device") is not None
    if enclosing == "device" or is_named or host_device() is None:
        return "device"
    is_large = seconds > _MOST_HOST_SECONDS or any(map(_is_tied_to_device, jax.tree.leaves(arrays)))
    return "device" if is_large else "host"


@contextmanager
def _moved_to(location: Location, device: Foreign) -> Iterator[None]:
    token = location_of_job.set(location)
    try:
        with jax.default_device(device):
            yield
    finally:
        location_of_job.reset(token)


def running_on(location: Location | None) -> AbstractContextManager[None]:
    """Return a context in which the work runs on a location that `location_for` has chosen."""
    enclosing = location_of_job.get()
    if location is None or enclosing in (location, "device"):
        return nullcontext()
    if location == "host":
        return _moved_to(location, host_device())
    # Inside a job on the host, the device that is named is our own choice, and not the user's.
    return _moved_to(location, None if enclosing == "host" else setting("jax_default_device"))


def placed(seconds: float, arrays: object = ()) -> AbstractContextManager[None]:
    """Return a context in which a job runs where `location_for` puts it."""
    return running_on(location_for(seconds, arrays))


def is_undecided() -> bool:
    """Whether there is an accelerator, and no enclosing job has chosen a location."""
    return location_of_job.get() is None and is_accelerator(default_device())


def is_on_accelerator() -> bool:
    """Whether the work in hand runs on an accelerator, where each wait and each copy is costly."""
    return location_of_job.get() == "device"


def as_result(tree: PyTree) -> PyTree:
    """Turn a tree's NumPy arrays into JAX's, without sending a small job's to an accelerator."""
    with placed(0, tree):
        return jax.device_put(tree)


def enable_x64(on: bool = True) -> AbstractContextManager[None]:
    """JAX's context of that name, which was experimental before JAX 0.8."""
    home = jax if hasattr(jax, "enable_x64") else import_module("jax.experimental")
    return cast(AbstractContextManager[None], home.enable_x64(on))
