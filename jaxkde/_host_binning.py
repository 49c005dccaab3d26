"""The counts of `_binning` for draws in host memory, with no program that depends on their shape.

NumPy bins a few draws alone. It prepares many a slice at a time, while XLA bins the slice before.
"""

from functools import lru_cache
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxkde._binning import COARSENING, FEW_DRAWS, Counts, block_of, deposit, fold, locate
from jaxkde._plan import BLOCKS, blocks_per_chain
from jaxkde._probe import in_support, is_finite
from jaxkde._staging import stage


def _screened(
    values: Any, weights: Any, support: Any, stand_in: Any, periodic: bool
) -> tuple[Any, Any, Any, np.ndarray]:
    """Values and weights in which no unusable draw counts, their ends, and what was left out."""
    ends, left_out = (values.min(), values.max()), np.zeros(2, values.dtype)
    if in_support(ends[0], support, periodic) and in_support(ends[1], support, periodic):
        return values, weights, ends, left_out
    weights = np.ones_like(values) if weights is None else weights
    finite, inside = is_finite(values), in_support(values, support, periodic)
    left_out[:] = weights[~finite].sum(), weights[finite & ~inside].sum()
    values = np.where(inside, values, stand_in)
    return values, weights * inside, (values.min(), values.max()), left_out


def _one_core(grid: Any, periodic: bool) -> bool:
    return not periodic and grid.cuts[1] == np.inf


def _locate(grid: Any, x: Any, ends: Any, cells: int, periodic: bool) -> Any:
    """`locate` for draws between `ends`. Most lie in a single core, where the map is linear."""
    if not _one_core(grid, periodic):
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


def _count_few(chains: Any, plan: Any, cells: int, periodic: bool, independent: bool) -> Counts:
    weights, lengths = chains.weights, tuple(chains.lengths.tolist())
    width, dtype, nodes = chains.values.shape[1], chains.values.dtype, cells // COARSENING + 1
    if min(lengths) < width:
        present = (np.arange(width) < chains.lengths[:, None]).astype(dtype)
        weights = present if weights is None else present * weights
    values, weights, ends, left_out = _screened(
        chains.values.ravel(),
        None if weights is None else weights.ravel(),
        chains.support,
        plan.grid.origin,
        periodic,
    )
    u = _locate(plan.grid, values, ends, cells, periodic)
    pooled, coarse = _on_nodes(u, None, weights, cells + 1), u * (1 / COARSENING)
    blocks = squares = None
    if not independent:
        starts = _row_starts(lengths, tuple(plan.first_block.tolist()), width, nodes, dtype)
        blocks = _on_nodes(coarse, starts, weights, BLOCKS * nodes).reshape(BLOCKS, nodes)
    if chains.weights is not None:
        squares = _on_nodes(coarse, None, weights**2, nodes)
    return Counts._make([pooled, left_out, blocks, squares])


def _blocks(lengths: np.ndarray, first: np.ndarray, width: int) -> np.ndarray:
    """Each entry's block, as `block_of` gives it, in one flat vector; padding has `BLOCKS`."""
    index = np.arange(blocks_per_chain(len(lengths)) + 1)
    span = np.maximum(lengths[:, None] / index[-1], 1)
    starts = np.minimum(np.ceil(index * span - 0.5).astype(int), lengths[:, None])
    labels = np.where(index < index[-1], first[:, None] + index, BLOCKS).astype(np.uint8)
    return labels.repeat(np.diff(starts, append=width).ravel())


@stage("cells", "periodic", hot_loop=True, donate="tables")
def _add_slice(
    tables: list[Any], at: Any, block: Any, weights: Any, grid: Any, cells: int, periodic: bool
) -> list[Any]:
    """`at` holds the draws, or their cell numbers if there is no `grid`."""
    u = at if grid is None else locate(grid, at, cells, periodic)
    index = block.astype(jnp.int32) * cells + u.astype(jnp.int32)
    weights = jnp.ones_like(u) if weights is None else weights
    return [deposit(t, index, u, w) for t, w in zip(tables, (weights, weights**2), strict=False)]


def _filled(part: Any, filler: int) -> Any:
    if part is None or len(part) == FEW_DRAWS:
        return part
    return np.concatenate([part, np.full(FEW_DRAWS - len(part), filler, part.dtype)])


def _count_many(chains: Any, plan: Any, cells: int, periodic: bool, independent: bool) -> Counts:
    values, dtype, width = chains.values.ravel(), chains.values.dtype, chains.values.shape[1]
    given = None if chains.weights is None else chains.weights.ravel()
    blocks, padded = _blocks(chains.lengths, plan.first_block, width), chains.lengths.min() < width
    grid = None if _one_core(plan.grid, periodic) else plan.grid  # XLA is quicker at a bent map
    shape = (1 if given is None else 2, BLOCKS * cells + 2)
    tables, left_out = list(np.zeros(shape, np.result_type(dtype, 1j))), np.zeros(2, dtype)
    for start in range(0, len(values), FEW_DRAWS):
        part = slice(start, start + FEW_DRAWS)
        block, weights = blocks[part], None if given is None else given[part]
        if padded:
            weights = (block < BLOCKS).astype(dtype) * (1 if weights is None else weights)
        at, weights, ends, missing = _screened(
            values[part], weights, chains.support, plan.grid.origin, periodic
        )
        at = _locate(plan.grid, at, ends, cells, periodic) if grid is None else at
        filled = _filled(at, 0), _filled(block, BLOCKS), _filled(weights, 0)
        tables, left_out = _add_slice(tables, *filled, grid, cells, periodic), left_out + missing
    return fold(tables, independent)._replace(left_out=left_out)  # type: ignore[arg-type]


def count_on_host(chains: Any, plan: Any, cells: int, periodic: bool, independent: bool) -> Counts:
    count = _count_many if chains.values.size > FEW_DRAWS else _count_few
    return count(chains, plan, cells, periodic, independent)
