"""A grid whose cells are narrow where the draws are dense.

Cells have one width across each *core*, a stretch that holds a cluster of draws and the reach
of their kernels. Away from a core they widen in proportion to the distance, so that a heavy
tail or a gap costs cells only by its logarithm. Later layers work in cell numbers, where the
grid is even and the FFT applies.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxkde._base import take

CELLS = 1024
MAX_RATIO = 1e30  # keeps distance / cell finite in float32
# A cell must be this many times the least normal float, below which devices round to 0.
_LEAST_CELL = 1024


def _by_interval(
    at: Array, cuts: Array, fields: Sequence[Array], many: bool = False
) -> list[Array]:
    """Look up, for each point, every field's entry for the interval that holds the point.

    `cuts` are where the intervals begin. `many` is for the draws themselves.
    """
    if not many:
        interval = (at[..., None] > jnp.expand_dims(cuts[1:], range(at.ndim))).sum(
            axis=-1, dtype=jnp.int32
        )
        return [take(jnp.asarray(field), interval) for field in fields]
    # Selects take longer to compile, but fuse into one vectorised loop over the points.
    chosen = [lax.full_like(at, 0) + lax.index_in_dim(f, 0, keepdims=False) for f in fields]
    for index in range(1, len(cuts)):
        inside = at > lax.index_in_dim(cuts, index, keepdims=False)
        chosen = [
            lax.select(inside, lax.broadcast(lax.index_in_dim(f, index, 0, False), at.shape), c)
            for f, c in zip(fields, chosen, strict=True)
        ]
    return chosen


class Grid(NamedTuple):
    """A monotone map between the draws' units, less `origin`, and cell numbers."""

    origin: Array
    extent: Array  # (2,): the first and the last node
    walls: Array  # (2,): whether each end is a declared bound
    cuts: Array  # (core,): where each core's part of the grid begins
    cut_cells: Array  # (core,): the same, in cells
    start: Array  # (core,): where the core itself begins
    end: Array
    start_cell: Array  # (core,): `start`, in cells
    cell: Array  # (core,): the width of a cell
    growth: Array  # the width that a cell gains per unit of distance from its core

    def representable(self) -> Array:
        """Whether floats can hold a fraction of the finest cell, and the extent in such cells."""
        least = _LEAST_CELL * jnp.finfo(self.cell.dtype).tiny
        return self.cell.min() > jnp.maximum((self.extent[1] - self.extent[0]) / MAX_RATIO, least)

    def to_cells(self, x: Array, *, many: bool = False) -> Array:
        """Map positions to fractional cell numbers. `many` makes it quick for a run's draws."""
        fields = (self.start, self.end, self.start_cell, 1 / self.cell)
        start, end, start_cell, per_unit = _by_interval(x, self.cuts, fields, many)
        nearest = jnp.where(x < start, start, jnp.where(x > end, end, x))
        beyond = jnp.minimum(abs(x - nearest) * per_unit, MAX_RATIO)
        tail = jnp.log(1 + self.growth * beyond) * (1 / self.growth)
        return start_cell + (nearest - start) * per_unit + jnp.where(x < start, -tail, tail)

    def from_cells(self, u: Array) -> tuple[Array, Array]:
        """The position of cell number `u`, and the width of a cell there."""
        fields = (self.start, self.end, self.start_cell, self.cell)
        start, end, start_cell, cell = _by_interval(u, self.cut_cells, fields)
        offset, length = u - start_cell, (end - start) / cell
        nearest = jnp.where(offset < 0, 0, jnp.where(offset > length, length, offset))
        beyond = offset - nearest
        gain = jnp.expm1(self.growth * abs(beyond))
        return start + cell * (nearest + jnp.sign(beyond) * gain / self.growth), cell * (1 + gain)

    def nodes(self, cells: int) -> tuple[Array, Array]:
        """The positions of all `cells + 1` nodes, and the width of a cell at each.

        The first and the last node lie exactly on the extent.
        """
        extent = self.extent
        x, width = self.from_cells(jnp.arange(cells + 1, dtype=self.cell.dtype))
        inner = jnp.clip(x[1:-1], extent[0], extent[1])
        return jnp.concatenate([extent[:1], inner, extent[1:]]), width
