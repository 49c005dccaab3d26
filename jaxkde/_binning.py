"""The one pass over the draws: linear binning into tables of a fixed shape, which add up.

A draw adds one complex number to its cell. The real part is its weight, and the imaginary part is
the share of that weight which belongs to the cell's right node.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._grid import Grid
from jaxkde._plan import BLOCKS, Plan, blocks_per_chain
from jaxkde._probe import Chains, in_support, is_finite, on_host, wrap
from jaxkde._staging import stage

COARSENING = 8  # cells of the pooled histogram in one cell of a block's
_SLICE = 2**16  # draws binned at a time, so that temporaries stay small
_PAD_BELOW = 2**15  # draws: short chains are padded a little, so that near lengths share a program


class Counts(NamedTuple):
    pooled: Array  # (cells + 2,): the last two count draws not finite, and out of bounds
    blocks: Array | None  # (block, coarse cell), by time; None for independent draws
    squares: Array | None  # (coarse cell,): squared weights, if there are weights


def locate(grid: Grid, values: Array, cells: int, periodic: bool) -> Array:
    """The cell number of each finite value, from 0 to just under `cells`."""
    x = values - grid.origin
    u = grid.to_cells(wrap(x, *grid.extent) if periodic else x)
    top = np.nextafter(cells, 0, dtype=u.dtype)
    return jnp.where(u > 0, jnp.where(u < top, u, top), 0)


def deposit(table: Array, index: Array, u: Array, weight: Array) -> Array:
    entries = lax.complex(weight, weight * (u - lax.stop_gradient(jnp.floor(u))))
    return table.at[index].add(entries, mode="drop", wrap_negative_indices=False)


def _placed(
    chains: Chains, plan: Plan, begin: Array | int, width: int, cells: int, periodic: bool
) -> tuple[Array, Array, Array, Array, Array]:
    """For a slice of time: each draw's cell number, block, weight, usability and finiteness."""
    count, dtype = len(chains.values), chains.values.dtype
    each = blocks_per_chain(count)
    rate = jnp.minimum(each / jnp.maximum(chains.lengths, 1).astype(dtype), 1)[:, None]
    # The last slice steps back to fit, and skips the draws that it sees again.
    start = jnp.minimum(begin, chains.values.shape[1] - width).astype(jnp.int32)
    time = start + lax.broadcasted_iota(jnp.int32, (count, width), 1)
    values = lax.dynamic_slice_in_dim(chains.values, start, width, axis=1)
    weight = ((time >= begin) & (time < chains.lengths[:, None])).astype(dtype)
    if chains.weights is not None:
        weight *= lax.dynamic_slice_in_dim(chains.weights, start, width, axis=1)
    inside = in_support(values, chains.support, periodic)
    u = locate(plan.grid, jnp.where(inside, values, 0), cells, periodic)
    block = jnp.minimum(((time.astype(dtype) + 0.5) * rate).astype(jnp.int32), each - 1)
    return u, plan.first_block[:, None] + block, weight, inside, is_finite(values)


def _empty(size: int, like: Array) -> Array:
    return jnp.zeros(size, jnp.result_type(like.dtype, jnp.complex64))


@stage("cells", "periodic", "independent", hot_loop=True)
def _count_few(chains: Chains, plan: Plan, cells: int, periodic: bool, independent: bool) -> Counts:
    """One scatter for each table: the tables are small, and the draws are few."""
    u, block, weight, inside, finite = _placed(
        chains, plan, 0, chains.values.shape[1], cells, periodic
    )
    index = jnp.where(inside, u.astype(jnp.int32), cells + finite)
    pooled = deposit(_empty(cells + 2, u), index, u, weight)
    cells, u, weight = cells // COARSENING, u / COARSENING, jnp.where(inside, weight, 0)
    index, blocks, squares = u.astype(jnp.int32), None, None
    if not independent:
        blocks = deposit(_empty(BLOCKS * cells, u), block * cells + index, u, weight)
        blocks = blocks.reshape(BLOCKS, cells)
    if chains.weights is not None:
        squares = deposit(_empty(cells, u), index, u, weight**2)
    return Counts(pooled, blocks, squares)


@stage("cells", "periodic", hot_loop=True)
def _count_many(chains: Chains, plan: Plan, cells: int, periodic: bool) -> list[Array]:
    """One scatter into a fine table for every block, which also keeps float32 counts small."""
    count, length = chains.values.shape
    width = min(length, max(_SLICE // count, 1))

    def add_slice(tables: list[Array], begin: Array) -> tuple[list[Array], None]:
        u, block, weight, inside, finite = _placed(chains, plan, begin, width, cells, periodic)
        index = jnp.where(inside, block * cells + u.astype(jnp.int32), BLOCKS * cells + finite)
        weights = (weight, weight**2)
        return [deposit(t, index, u, w) for t, w in zip(tables, weights, strict=False)], None

    tables = [_empty(BLOCKS * cells + 2, chains.values)] * (1 if chains.weights is None else 2)
    return lax.scan(add_slice, tables, jnp.arange(0, length, width, dtype=jnp.int32))[0]


def coarsened(table: Array) -> Array:
    """The table that binning the same draws in coarse cells would give."""
    groups = table.reshape(*table.shape[:-1], -1, COARSENING)
    parts = [groups[..., offset] for offset in range(COARSENING)]
    right = sum(part.real * offset + part.imag for offset, part in enumerate(parts)) / COARSENING
    return lax.complex(sum(part.real for part in parts), right)


@stage("independent", hot_loop=True)
def _fold(tables: list[Array], independent: bool) -> Counts:
    by_block, *squares = (table[:-2].reshape(BLOCKS, -1) for table in tables)
    return Counts(
        pooled=jnp.concatenate([by_block.sum(axis=0), tables[0][-2:]]),
        blocks=None if independent else coarsened(by_block),
        squares=coarsened(squares[0].sum(axis=0)) if squares else None,
    )


def _padded(chains: Chains) -> Chains:
    count, length = chains.values.shape

    unit = max(1 << max((length - 1).bit_length() - 3, 0), 1024 // count, 1)

    def pad(array: Array) -> np.ndarray:
        result = np.zeros((count, length + -length % unit), array.dtype)
        result[:, :length] = array
        return result

    values, weights = jax.tree.map(pad, (chains.values, chains.weights))
    return chains._replace(values=values, weights=weights)


def count(chains: Chains, plan: Plan, *, cells: int, periodic: bool, independent: bool) -> Counts:
    """This and the probe are all that is compiled again for a new number of draws."""
    if chains.values.size > 2 * _SLICE:
        return _fold(_count_many(chains, plan, cells, periodic), independent)
    if chains.values.size <= _PAD_BELOW and on_host(chains):
        chains = _padded(chains)
    return _count_few(chains, plan, cells, periodic, independent)


@stage("step", hot_loop=True)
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
