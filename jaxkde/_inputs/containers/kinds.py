"""Telling other libraries' objects apart by their class names, so that none is imported."""

import numbers
from collections.abc import Sequence

import numpy as np
from jax import Array

from jaxkde._base import Foreign

WHAT_WE_TAKE = (
    "arrays; dicts and other trees of them; lists of chains; the result of jaxkde.read; pandas, "
    "Polars and Arrow tables; ArviZ and xarray data; and the results of NumPyro, BlackJAX's SMC, "
    "emcee, dynesty, UltraNest, bilby, anesthetic and GetDist"
)


def is_a(data: Foreign, package: str, *names: str) -> bool:
    """Whether an object is an instance of one of a package's classes, given by their names."""
    return any(
        kind.__module__.partition(".")[0] == package and kind.__name__ in names
        for kind in type(data).__mro__
    )


def is_table(data: Foreign) -> bool:
    """Whether an object has named columns, which must never be pooled as one variable."""
    return any(
        hasattr(type(data), name) or name in getattr(data, "__dict__", ())
        for name in ("columns", "colnames")
    )


def check_is_array(leaf: Foreign, name: str) -> None:
    """Refuse a leaf of a tree that NumPy would turn into an array at the cost of its meaning."""
    for part in leaf if isinstance(leaf, list) and leaf and np.ndim(leaf[0]) else [leaf]:
        if is_a(part, "pandas", "NDFrame") and {"weight", "weights"} & set(part.index.names):
            raise TypeError(
                f"{name} has weights in its index, which would be lost; pass its frame whole"
            )
    if isinstance(
        leaf, np.ndarray | np.generic | Array | numbers.Number | Sequence
    ) and not hasattr(leaf, "_fields"):
        return
    tensor = hasattr(leaf, "shape") and hasattr(leaf, "dtype") and hasattr(leaf, "__array__")
    vector = hasattr(leaf, "__array__") and np.ndim(leaf) == 1
    if is_table(leaf) or not (tensor or vector):
        raise TypeError(
            f"{name} is a {type(leaf).__name__}, which cannot be read as draws here. We take "
            f"{WHAT_WE_TAKE}. Pass a table or a result by itself, and not inside a tree."
        )
