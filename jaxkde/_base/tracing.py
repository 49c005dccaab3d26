"""Telling traced values from concrete ones, and bringing concrete ones to the host."""

from types import ModuleType
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxkde._base.devices import is_accelerator, stays_on_device
from jaxkde._base.types import Numbers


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
