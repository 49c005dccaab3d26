"""A tree of small arrays as one row for each type.

A program pays for every array that it returns: in a kernel to compile, and a buffer on each call.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from jaxkde._base import Numbers, PyTree

_LARGEST_SHARED = 2**13  # entries; a larger array is not worth copying, and has a row to itself

Packed = dict[str, Numbers]


class _Place(NamedTuple):
    row: str
    start: int
    shape: tuple[int, ...]
    dtype: np.dtype


def _stored(dtype: np.dtype) -> np.dtype:
    return np.dtype(np.int32) if dtype == np.bool_ else dtype


@jax.tree_util.register_static
@dataclass(frozen=True)
class Packing:
    """Where each leaf lies in the rows."""

    structure: PyTreeDef
    places: tuple[_Place, ...]

    @classmethod
    def of(cls, tree: PyTree) -> "Packing":
        leaves, structure = jax.tree.flatten(tree)
        places, filled = [], dict[str, int]()
        for index, leaf in enumerate(leaves):
            row = str(_stored(leaf.dtype) if leaf.size <= _LARGEST_SHARED else index)
            places.append(_Place(row, filled.get(row, 0), leaf.shape, leaf.dtype))
            filled[row] = places[-1].start + leaf.size
        return cls(structure, tuple(places))

    def pack(self, tree: PyTree) -> Packed:
        parts: dict[str, list[Numbers]] = {}
        for place, leaf in zip(self.places, jax.tree.leaves(tree), strict=True):
            parts.setdefault(place.row, []).append(leaf.ravel().astype(_stored(leaf.dtype)))
        return {row: jnp.concatenate(leaves) for row, leaves in parts.items()}

    def unpack(self, rows: Packed) -> PyTree:
        """The tree, with any leading axes that the rows have."""
        return jax.tree.unflatten(
            self.structure,
            [
                rows[row][..., start : start + math.prod(shape)]
                .reshape(rows[row].shape[:-1] + shape)
                .astype(dtype, copy=False)
                for row, start, shape, dtype in self.places
            ],
        )
