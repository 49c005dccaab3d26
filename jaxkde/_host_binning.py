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
    cell, table = np.floor(u), np.zeros(nodes, u.dtype)
    index = (cell if row_start is None else cell + row_start).astype(np.intp)
    right = u - cell if weights is None else (u - cell) * weights
    np.add.at(table, index, (1 if weights is None else weights) - right)
    np.add.at(table[1:], index, right)
    return table


@lru_cache(maxsize=4)  # the variables of a run share their layout
def _row_starts(
    lengths: tuple[int, ...], first: tuple[int, ...], width: int, nodes: int, dtype: np.dtype
) -> Any:
    """Where each draw's block begins in the flat table of all blocks."""
    time: Any = np.arange(width, dtype=np.int32)[None]
    block = np.array(first)[:, None] + block_of(time, np.array(lengths), dtype)  # type: ignore[arg-type]
    return (nodes * block).astype(dtype).ravel()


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

    u, nodes = _locate(plan.grid, values.ravel(), ends, cells, periodic), cells // COARSENING + 1
    pooled, coarse = _on_nodes(u, None, weights, cells + 1), u * (1 / COARSENING)
    blocks = squares = None
    if not independent:
        starts = _row_starts(lengths, tuple(plan.first_block.tolist()), width, nodes, dtype)
        blocks = _on_nodes(coarse, starts, weights, BLOCKS * nodes).reshape(BLOCKS, nodes)
    if weights is not None and chains.weights is not None:
        squares = _on_nodes(coarse, None, weights**2, nodes)
    return Counts._make([pooled, left_out, blocks, squares])
