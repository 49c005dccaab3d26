"""Deciding where a plain call runs: on the host's CPU, or on the default GPU or TPU.

Compiling for an accelerator takes longer than for a CPU, and a small job can never repay that. So a
job that the CPU does in about a second runs there. Its results are not committed to the CPU, and
JAX moves them to the accelerator when they meet its arrays.

A job stays on the default device if it is larger, if it is traced, if the user has named a device,
or if JAX has no CPU. A small job's large part, such as a model with much data, goes there too.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import jax
from jax import Array

from jaxkde._base import (
    Foreign,
    PyTree,
    Side,
    host_device,
    is_accelerator,
    is_traced,
    side_of_job,
    stays_on_device,
)
from jaxkde._execution.context import default_device, inside_a_trace, setting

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


def side_for(seconds: float, arrays: object = ()) -> Side | None:
    """Choose the side for a job that takes the host so many seconds, on a tree of arrays.

    The result is None if there is nothing to choose: under a trace, or with no accelerator.
    """
    enclosing = side_of_job.get()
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
def _moved_to(side: Side, device: Foreign) -> Iterator[None]:
    token = side_of_job.set(side)
    try:
        with jax.default_device(device):
            yield
    finally:
        side_of_job.reset(token)


def running_on(side: Side | None) -> AbstractContextManager[None]:
    """Return a context in which the work runs on a side that `side_for` has chosen."""
    enclosing = side_of_job.get()
    if side is None or enclosing in (side, "device"):
        return nullcontext()
    if side == "host":
        return _moved_to(side, host_device())
    # Inside a job on the host, the device that is named is our own choice, and not the user's.
    return _moved_to(side, None if enclosing == "host" else setting("jax_default_device"))


def placed(seconds: float, arrays: object = ()) -> AbstractContextManager[None]:
    """Return a context in which a job runs where `side_for` puts it."""
    return running_on(side_for(seconds, arrays))


def is_undecided() -> bool:
    """Whether there is an accelerator, and no enclosing job has chosen a side."""
    return side_of_job.get() is None and is_accelerator(default_device())


def is_on_accelerator() -> bool:
    """Whether the work in hand runs on an accelerator, where each wait and each copy is costly."""
    return side_of_job.get() == "device"


def as_result(tree: PyTree) -> PyTree:
    """Turn a tree's NumPy arrays into JAX's, without sending a small job's to an accelerator."""
    with placed(0, tree):
        return jax.device_put(tree)
