"""Telling the host from an accelerator, and which arrays are too large to copy between them."""

from contextvars import ContextVar
from typing import Literal

import jax
from jax import Array

from jaxkde._base.types import Foreign

Side = Literal["host", "device"]

# Where the job in hand runs, once `_execution/placement.py` has decided.
side_of_job: ContextVar[Side | None] = ContextVar("side_of_job", default=None)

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
    is_too_large = leaf.size > _MOST_FETCHED or side_of_job.get() == "device"
    return is_too_large and any(map(is_accelerator, leaf.devices()))
