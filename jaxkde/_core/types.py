"""Names for the kinds of value that cross the library's edge."""

from typing import Any, TypeAlias, TypeVar

import numpy as np
from jax import Array

# An array that is still where the user had it: in host memory, on a device, or traced.
Numbers: TypeAlias = Array | np.ndarray

# An object of another library, which we may not import: a sampler, a frame, a matplotlib axes.
Foreign: TypeAlias = Any

# A user's own nest of dicts, lists and tuples, whose shape no annotation can follow.
PyTree: TypeAlias = Any

Tree = TypeVar("Tree")


Key = TypeVar("Key")
