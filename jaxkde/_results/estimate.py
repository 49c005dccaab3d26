"""The base classes of the results, and `Selection`.

A result is an immutable pytree whose arrays all begin with the axes of its variable, the batch.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from types import EllipsisType
from typing import Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxkde._base import Foreign, Numbers, Status, Tree, in_host_memory, is_traced
from jaxkde._execution import as_result
from jaxkde._inputs import Coords

Index: TypeAlias = (
    str | int | slice | EllipsisType | Numbers | list[int] | tuple["Index", ...] | None
)


def picked(tree: Tree, axes: int, chosen: Numbers | int) -> Tree:
    """Select elements by flat position from a pytree whose first `axes` axes are the batch."""

    def pick(array: Numbers) -> Numbers:
        return array.reshape(math.prod(array.shape[:axes]), *array.shape[axes:])[chosen]

    leaves = jax.tree.leaves(tree)
    if is_traced(leaves) or not all(map(in_host_memory, leaves)):
        return jax.tree.map(pick, tree)
    return as_result(  # Indexing in NumPy compiles nothing.
        jax.tree.map(lambda leaf: pick(np.asarray(leaf)), tree)
    )


def checked_probability(p: ArrayLike, name: str, dtype: np.dtype, ends: str = "") -> Numbers:
    """Check that p lies strictly between 0 and 1, and cast it to `dtype`.

    `ends` lists the end points that are allowed too: "0", "1" or "01". A traced p is not checked.
    """
    if is_traced(p):
        return jnp.asarray(p, dtype)
    given = np.asarray(p)
    if not ((given > 0) & (given < 1) | np.isin(given, [int(end) for end in ends])).all():
        raise ValueError(f"{name} must be a probability between 0 and 1, not {p}")
    return given.astype(dtype)


class Elementwise:
    """A result with an entry for each element of a variable."""

    status: Array
    _coords: Coords | None

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of the variable: one estimate for each element."""
        return jnp.shape(self.status)

    def __getitem__(self, index: Index) -> Self:
        """The estimate of some elements, by position or, along one axis, by label."""
        if isinstance(index, str):
            if not self._coords or index not in self._coords[0]:
                raise KeyError(f"no element is labelled {index!r}")
            index = self._coords[0].index(index)
        chosen = np.arange(math.prod(self.batch_shape)).reshape(self.batch_shape)[index]  # type: ignore[index]
        some: Foreign = picked(self, len(self.batch_shape), chosen)
        return replace(some, _coords=self._coords_after(index))

    def _coords_after(self, index: Index) -> Coords | None:
        """The labels that remain after indexing; None unless the index is integers and slices."""
        parts = index if isinstance(index, tuple) else (index,)
        if not self._coords or not all(isinstance(p, int | np.integer | slice) for p in parts):
            return None
        pairs = zip(self._coords, parts, strict=False)
        kept = tuple(axis[part] for axis, part in pairs if isinstance(part, slice))
        return kept + self._coords[len(parts) :] or None

    def __iter__(self) -> Iterator[Self]:
        if not self.batch_shape:
            raise TypeError("the estimate of a scalar variable has no elements")
        return (self[i] for i in range(self.batch_shape[0]))

    def _described(self, *fields: str) -> str:
        """Write a repr with each field's value, or its range over the batch, and the flags."""
        name, first = type(self).__name__, getattr(self, fields[0])
        if is_traced(first) or not isinstance(first, Array | np.ndarray | np.generic):
            return f"{name}({fields[0]}={first!r}, ...)"

        def show(values: np.ndarray) -> str:
            if values.size == 1:
                return f"{values.item():.5g}"
            known = values[~np.isnan(values)]
            return f"{known.min():.5g} to {known.max():.5g}" if known.size else "nan"

        flags = Status(int(np.bitwise_or.reduce(np.ravel(self.status), initial=0))).names
        shape = f"batch_shape={self.batch_shape}, " if self.batch_shape else ""
        shown = ", ".join(f"{each}={show(np.asarray(getattr(self, each)))}" for each in fields)
        return f"{name}({shape}{shown}, status={'|'.join(flags) or 'OK'})"


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Elementwise):
    """The fields that `Selection` and `Density` share. Those classes document them."""

    h: Array
    zeta: Array
    ess: Array
    status: Array
    _coords: Coords | None = field(metadata={"static": True})

    def __repr__(self) -> str:
        return self._described("h", "zeta", "ess")


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Selection(Estimate):
    """A bandwidth for each element of a variable.

    Attributes:
        h: the Gaussian kernel's standard deviation, in the draws' units.
        zeta: how many times dependence inflates the estimate's variance at `h`.
        ess: draws over `zeta`, the effective sample size for a density.
        status: `Status` flags; 0 when all is well.

    >>> draws = jax.random.normal(jax.random.key(0), (4, 1000, 3))
    >>> jaxkde.select_bandwidth(draws).batch_shape
    (3,)
    """
