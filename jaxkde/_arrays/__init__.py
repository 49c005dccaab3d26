"""One source for the first look at the draws, run by JAX or by NumPy.

Laying out a grid is hundreds of tiny operations, which XLA needs seconds to compile and NumPy half
a millisecond to run. So that code asks for the `namespace` of its input, and draws in host memory
do not wait for a compiler. Each namespace is its library plus the same few helpers.
"""

from typing import Any

import numpy as np

from jaxkde._arrays import device, host

_HOST_TYPES = (np.ndarray, np.generic)


def namespace(array: Any) -> Any:
    """`host` for a NumPy array or scalar, and `device` for a JAX array or tracer."""
    return host if isinstance(array, _HOST_TYPES) else device


def on_host(array: Any) -> bool:
    return isinstance(array, _HOST_TYPES)
