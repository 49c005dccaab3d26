"""The one pass over the draws. Its result has a fixed shape, and its histograms add up."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._grid import Grid
from jaxkde._numerics import divide
from jaxkde._plan import BLOCKS, Plan, blocks_per_chain
from jaxkde._probe import Chains, in_support, wrap
from jaxkde._status import Status, flag

COARSENING = 8  # cells of the pooled histogram in one cell of a block's
_SLICE = 2**16  # draws binned at a time, so that temporaries stay small


class Summary(NamedTuple):
    """All that the estimators know of one variable."""

    grid: Grid
    support: Array
    extremes: Array
    step: Array
    pooled: Array  # (cells + 1,): linearly binned weight
    blocks: Array | None  # (block, coarse cells + 1), by time; None for independent draws
    block_chain: Array
    squares: Array | None  # (coarse cells + 1,): squared weights of independent draws
    size: Array  # the paper's n: draws, repeat counts, or Kish's size for other weights
    status: Array

    @property
    def cells(self) -> int:
        return self.pooled.shape[-1] - 1

    @property
    def mass(self) -> Array:
        """The share of the draws at each node."""
        return divide(self.pooled, self.pooled.sum(), 1 / (self.cells + 1))


def locate(grid: Grid, values: Array, cells: int, periodic: bool) -> tuple[Array, Array]:
    """The cell of each finite value, and how far through that cell it lies."""
    x = values - grid.origin
    u = grid.to_cells(wrap(x, *grid.extent) if periodic else x)
    u = jnp.where(u > 0, jnp.where(u < cells, u, cells), 0)
    cell = jnp.minimum(u.astype(jnp.int32), cells - 1)
    return cell, u - cell.astype(u.dtype)


def _join(left: Array, right: Array) -> Array:
    """Weight on nodes, from what each cell gives its left and its right node."""
    keep = [(0, 0)] * (left.ndim - 1)
    return jnp.pad(left, [*keep, (0, 1)]) + jnp.pad(right, [*keep, (1, 0)])


def _coarse_cells(table: Array) -> Array:
    """Rebin `total + 1j * right share` by cell; the same as binning the draws coarsely."""
    groups = table.reshape(*table.shape[:-1], -1, COARSENING)
    offset = lax.broadcasted_iota(table.real.dtype, groups.shape, groups.ndim - 1)
    total = groups.real.sum(axis=-1)
    right = (groups.real * offset + groups.imag).sum(axis=-1) / COARSENING
    return _join(total - right, right)


def coarsen(nodes: Array) -> Array:
    """A histogram on the blocks' grid, from one on the pooled grid."""
    return _coarse_cells(nodes[:-1] + 0j).at[-1].add(nodes[-1])


def thinned(chains: Chains, step: int) -> Chains:
    """Every `step`-th draw; rows with repeat counts are thinned as if written out."""
    if chains.weights is None:
        return chains._replace(values=chains.values[:, ::step], lengths=-(-chains.lengths // step))
    counted = chains.repeats > 0
    counts = jnp.where(counted, jnp.round(chains.weights * chains.repeats), 1).astype(jnp.int32)
    through = jnp.cumsum(counts % step, axis=1) + step - 1
    kept = counts // step + through // step - (through - counts % step) // step
    unit = jnp.where(counted, 1 / jnp.maximum(chains.repeats, 1), chains.weights)
    return chains._replace(weights=kept.astype(unit.dtype) * unit)


def _bin(chains: Chains, plan: Plan, cells: int, periodic: bool, blocks: int) -> list[Array]:
    """Scatter the draws into (block, cell) tables: one of weights, one of their squares if given.

    Each draw adds one complex number, which holds its weight and the share for its right node.
    Two extra entries count the draws that are not finite and those out of bounds.
    """
    count, length = chains.values.shape
    dtype = chains.values.dtype
    width = min(length, max(_SLICE // count, 1))
    each = blocks_per_chain(count)
    rate = jnp.minimum(each / jnp.maximum(chains.lengths, 1).astype(dtype), 1)[:, None]

    def add_slice(tables: list[Array], start: Array) -> tuple[list[Array], None]:
        # The last slice steps back to fit, and skips the draws that it sees again.
        begin = jnp.minimum(start, length - width)
        time = begin + lax.broadcasted_iota(jnp.int32, (count, width), 1)
        values = lax.dynamic_slice_in_dim(chains.values, begin, width, axis=1)
        weight = ((time >= start) & (time < chains.lengths[:, None])).astype(dtype)
        if chains.weights is not None:
            weight *= lax.dynamic_slice_in_dim(chains.weights, begin, width, axis=1)
        inside = in_support(values, chains.support, periodic)
        cell, share = locate(plan.grid, jnp.where(inside, values, 0), cells, periodic)
        block = jnp.minimum(((time.astype(dtype) + 0.5) * rate).astype(jnp.int32), each - 1)
        if blocks > 1:
            cell += (plan.first_block[:, None] + block) * cells
        else:  # sorted rows: deal them round, so that no float32 count grows too large
            cell += time % BLOCKS * cells
        index = jnp.where(inside, cell, BLOCKS * cells + jnp.isfinite(values))
        return [
            table.at[index].add(lax.complex(w, w * share), mode="promise_in_bounds")
            for table, w in zip(tables, (weight, weight**2), strict=False)
        ], None

    empty = jnp.zeros(BLOCKS * cells + 2, jnp.result_type(dtype, jnp.complex64))
    tables = [empty] if chains.weights is None else [empty, empty]
    if width == length:
        return add_slice(tables, jnp.int32(0))[0]
    return lax.scan(add_slice, tables, np.arange(0, length, width, dtype=np.int32))[0]


def summarise(
    chains: Chains, plan: Plan, *, cells: int, periodic: bool, independent: bool
) -> Summary:
    table, *squared = _bin(chains, plan, cells, periodic, 1 if independent else BLOCKS)
    by_block = table[:-2].reshape(BLOCKS, cells)
    by_cell = by_block.sum(axis=0)
    size = total = by_cell.real.sum()
    status = (
        plan.status
        | flag(table[-2].real > 0, Status.NONFINITE)
        | flag(table[-1].real > 0, Status.OUT_OF_BOUNDS)
    )
    squares = None
    if chains.weights is not None:
        squares = _coarse_cells(squared[0][:-2].reshape(BLOCKS, cells).sum(axis=0))
        kish = divide(total**2, squares.sum())
        size = jnp.where(chains.repeats > 0, total * chains.repeats, kish)
        uneven = (kish < 50) & (4 * kish < chains.lengths.sum())
        status |= flag(uneven & (total > 0), Status.UNEVEN_WEIGHTS)
        status |= flag(~(chains.weights > 0).any(), Status.BAD_WEIGHTS)
    return Summary(
        grid=plan.grid,
        support=plan.support,
        extremes=plan.extremes,
        step=plan.step,
        pooled=_join(by_cell.real - by_cell.imag, by_cell.imag),
        blocks=None if independent else _coarse_cells(by_block),
        block_chain=plan.block_chain,
        squares=squares if independent else None,
        size=size,
        status=status | flag(~(total > 0), Status.NO_DRAWS),
    )


def quantile_cells(mass: Array, probabilities: np.ndarray) -> Array:
    """Quantiles of a histogram, in cell numbers, with each node's mass spread over its cell."""
    before = jnp.cumsum(mass) - mass
    p = jnp.asarray(probabilities, mass.dtype)[:, None]
    passed = divide(p - before[None], mass[None], p > before[None])
    return jnp.clip(passed, 0, 1).sum(axis=1) - 0.5
