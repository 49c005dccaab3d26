"""The counts of `_binning`, made by NumPy, so that a few draws of any shape compile nothing."""

from functools import lru_cache
from typing import Any

import numpy as np

from jaxkde._binning import COARSENING, Counts, block_of, locate
from jaxkde._plan import BLOCKS
from jaxkde._probe import in_support, is_finite


def _locate(grid: Any, x: Any, ends: Any, cells: int, periodic: bool) -> Any:
    """`locate` for draws between `ends`. Most lie in a single core, where the map is linear."""
    if periodic or grid.cuts[1] < np.inf:
        return locate(grid, x, cells, periodic)
    start, first, per_unit = grid.start[0], grid.start_cell[0], 1 / grid.cell[0]

    def linear(x: Any) -> Any:
        return ((x - grid.origin if grid.origin else x) - start) * per_unit + first

    u, last = linear(x), min(first + (grid.end[0] - start) * per_unit, cells) - 0.01
    if not first <= linear(ends[0]) <= linear(ends[1]) <= last:
        beyond = np.flatnonzero((u < first) | (u > last))
        u.put(beyond, locate(grid, x.take(beyond), cells, periodic))
    return u


def _on_nodes(u: Any, row_start: Any, weights: Any, nodes: int) -> np.ndarray:
    """Linear binning of cell numbers into a flat table."""
    cell = np.floor(u)
    index = (cell.astype(np.int32) + row_start).ravel().astype(np.intp)
    share = (u - cell).ravel()
    right = np.bincount(index, share if weights is None else share * weights, nodes).astype(u.dtype)
    table = np.bincount(index, weights, nodes).astype(u.dtype) - right
    table[1:] += right[:-1]
    return table


@lru_cache(maxsize=4)  # the variables of a run share their lengths
def _blocks_in_time(lengths: tuple[int, ...], width: int, dtype: np.dtype) -> Any:
    time: Any = np.arange(width, dtype=np.int32)[None]
    return block_of(time, np.array(lengths), dtype)  # type: ignore[arg-type]


def count_on_host(chains: Any, plan: Any, cells: int, periodic: bool, independent: bool) -> Counts:
    values, weights, lengths = chains.values, chains.weights, tuple(chains.lengths.tolist())
    width, dtype, support = values.shape[1], values.dtype, chains.support
    ends, left_out = (values.min(), values.max()), np.zeros(2, dtype)
    if min(lengths) < width or not all(in_support(end, support, periodic) for end in ends):
        present = (np.arange(width) < chains.lengths[:, None]).astype(dtype)
        weights = present if weights is None else present * weights
        finite, inside = is_finite(values), in_support(values, support, periodic)
        left_out[:] = weights[~finite].sum(), weights[finite & ~inside].sum()
        values, weights = np.where(inside, values, plan.grid.origin), weights * inside
        ends = values.min(), values.max()
    weights = None if weights is None else weights.ravel()

    u, nodes = _locate(plan.grid, values, ends, cells, periodic), cells // COARSENING + 1
    pooled, coarse = _on_nodes(u, 0, weights, cells + 1), u * (1 / COARSENING)
    blocks = squares = None
    if not independent:
        block = plan.first_block[:, None] + _blocks_in_time(lengths, width, dtype)
        blocks = _on_nodes(coarse, nodes * block, weights, BLOCKS * nodes).reshape(BLOCKS, nodes)
    if weights is not None and chains.weights is not None:
        squares = _on_nodes(coarse, 0, weights**2, nodes)
    return Counts._make([pooled, left_out, blocks, squares])
