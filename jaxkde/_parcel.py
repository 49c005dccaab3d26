"""Many small host arrays as one argument, since JAX sends each argument on its own."""

import math
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Parcel:
    """A tree of NumPy arrays in one vector of floats, which must hold its integers exactly."""

    flat: Any
    layout: Any = field(metadata={"static": True})

    @classmethod
    def of(cls, tree: Any, dtype: np.dtype) -> "Parcel":
        leaves, structure = jax.tree_util.tree_flatten(tree)
        types = tuple([(leaf.shape, leaf.dtype) for leaf in leaves])
        return cls(np.concatenate(leaves, axis=None, dtype=dtype), (structure, types))


def opened(tree: Any) -> Any:
    """A parcel's contents, or any other tree as it is."""
    if not isinstance(tree, Parcel):
        return tree
    structure, types = tree.layout
    parts = jnp.split(tree.flat, np.cumsum([math.prod(shape) for shape, _ in types[:-1]]))
    return structure.unflatten(
        part.reshape(shape).astype(jax.dtypes.canonicalize_dtype(dtype))
        for part, (shape, dtype) in zip(parts, types, strict=True)
    )
