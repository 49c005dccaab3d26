"""One pass over the draws, to the histogram from which every binned estimate is made."""

from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._binning.chains import (
    BLOCKS,
    LEAST_WALKERS,
    STRETCHES,
    Chains,
    block_of,
    blocks_per_chain,
    chain_of_each_block,
    first_blocks,
    in_support,
    is_finite,
    stretch_of,
)
from jaxkde._binning.coordinate import Coordinate, wrap
from jaxkde._binning.grid import Grid, Reach
from jaxkde._binning.plan import Plan, Transform
from jaxkde._core.numerics import (
    computed_once,
    divide,
    golden_jitter,
    kish_size,
    matmul,
    running_sum,
    sums,
    take,
)
from jaxkde._core.status import Status, flag
from jaxkde._core.types import Numbers

# The one pass over the draws: linear binning into tables of a fixed shape, which add up. A draw
# adds one complex number to its cell. The real part is its weight, and the imaginary part is the
# share of that weight which belongs to the cell's right node.

COARSENING = 8  # the number of the pooled histogram's cells in one cell of a block's histogram
# How many draws are binned at a time: few enough for a CPU's cache, or enough to keep an
# accelerator busy.
_CPU_SLICE, _ACCELERATOR_SLICE = 2**16, 2**22
# With fewer draws than this, the logarithms take 0.1 ms, and a branch that skips them would take
# 0.5 s to compile.
_WORTH_A_BRANCH = 2**14
FEW_DRAWS = 2 * _CPU_SLICE  # Up to this many draws are binned in one go.


class Counts(NamedTuple):
    """The binned draws of one scalar: the weight on each node, in all and in each time block."""

    pooled: Array  # (cells + 1,)
    left_out: Array  # (2,): draws that are not finite, and draws out of bounds
    blocks: Array | None  # (block, coarse node), by time; None for independent draws
    squares: Array | None  # (coarse node,): squared weights, if there are weights
    block_chain: Array  # (block,): see `chain_of_each_block`
    pooled_in_time: Array  # whether the blocks are stretches of the whole population

    @classmethod
    def of(cls, pooled: Array, blocks: Array | None, squares: Array | None, each: int) -> "Counts":
        """Build counts from `deposit`'s tables, for chains of `each` blocks.

        `pooled` ends with the two counts of what was left out.
        """
        blocks, squares = jax.tree.map(on_nodes, (blocks, squares))
        block_chain = jnp.asarray(chain_of_each_block(each))
        left_out = pooled[-2:].real
        return cls(on_nodes(pooled[:-2]), left_out, blocks, squares, block_chain, jnp.array(False))


def on_nodes(table: Array) -> Array:
    """Convert a complex table of cells, as `deposit` fills it, to the weight on each node."""
    keep = [(0, 0)] * (table.ndim - 1)
    return jnp.pad(table.real - table.imag, [*keep, (0, 1)]) + jnp.pad(table.imag, [*keep, (1, 0)])


class Binning(NamedTuple):
    """The static options that planning and counting are compiled for."""

    cells: int
    periodic: bool
    independent: bool
    transform: Transform
    reach: Reach = "local"

    @property
    def warped(self) -> bool:
        """Whether the plan's coordinate may be other than linear."""
        return self.transform != "linear"

    def for_counting(self) -> "Binning":
        """Drop what only planning depends on, so that more fits share the count's program."""
        return Binning(*self[:3], "auto" if self.warped else "linear")


def locate(plan: Plan, values: Array, serial: Array, binning: Binning) -> Array:
    """Find each finite value's place on the grid, from 0 to just under the number of cells.

    `serial` numbers the draws. It sets the jitter that spreads out those rounded onto a pole.
    """
    grid = plan.grid
    if binning.warped:
        values = plan.coordinate.forward(values, golden_jitter(serial, values.dtype))
    y = values - grid.origin
    u = grid.to_cells(wrap(y, *grid.extent) if binning.periodic else y, many=True)
    top = np.nextafter(binning.cells, 0, dtype=u.dtype)
    return jnp.where(u > 0, jnp.where(u < top, u, top), 0)


def deposit(table: Array, index: Array, u: Array, weight: Array) -> Array:
    """Add weighted draws to a complex table by linear binning.

    `index` is each draw's entry in the table, and `u` its place in cells, whose fractional part is
    the right node's share. An index outside the table is dropped.
    """
    to_the_right = weight * (u - lax.stop_gradient(jnp.floor(u)))

    def added(table: Array, entries: Array) -> Array:
        return table.at[index].add(entries, mode="drop", wrap_negative_indices=False)

    def together() -> Array:  # A CPU then goes through the draws once.
        return added(table, lax.complex(weight, to_the_right))

    def apart() -> Array:  # A GPU has an atomic addition for real numbers only.
        return lax.complex(added(table.real, weight), added(table.imag, to_the_right))

    return cast(Array, lax.platform_dependent(cpu=together, default=apart))


class _Slice(NamedTuple):
    """Some consecutive draws of every chain. Each field has the shape `(chain, draw)`."""

    time: Array
    values: Array
    weight: Array  # 0 for padding
    inside: Array  # whether a draw is finite and in bounds

    @classmethod
    def of(cls, chains: Chains, begin: Array | int, width: int, periodic: bool) -> "_Slice":
        """Take `width` draws of every chain, from time `begin`."""
        (count, length), dtype = chains.values.shape, chains.values.dtype
        # The last slice steps back to fit, and skips the draws that it sees again.
        start = jnp.minimum(begin, length - width).astype(jnp.int32)
        time = start + lax.broadcasted_iota(jnp.int32, (count, width), 1)
        values = lax.dynamic_slice_in_dim(chains.values, start, width, axis=1)
        weight = ((time >= begin) & (time < chains.lengths[:, None])).astype(dtype)
        if chains.weights is not None:
            weight *= lax.dynamic_slice_in_dim(chains.weights, start, width, axis=1)
        return cls(time, values, weight, in_support(values, chains.limits(), periodic))

    def blocks(self, chains: Chains) -> Array:
        """The time block of each draw."""
        first = first_blocks(chains.values, chains.lengths)[:, None]
        return first + block_of(self.time, chains.lengths, self.values.dtype)

    def by_stretch(self, chains: Chains, table: Array, u: Array) -> Array:
        """Add these draws to the flat table `(stretch, coarse cell)` of all the chains together."""
        stretch = stretch_of(self.time, chains.lengths, u.dtype, STRETCHES)
        index = stretch * (len(table) // STRETCHES) + (u / COARSENING).astype(jnp.int32)
        return deposit(table, index, u / COARSENING, jnp.where(self.inside, self.weight, 0))

    def or_left_out(self, index: Array, size: int) -> Array:
        """Send unusable draws to the two entries that follow a table of this size.

        The first counts draws that are not finite, and the second those out of bounds.
        """
        return jnp.where(self.inside, index, size + is_finite(self.values))


def _located(chains: Chains, begin: Array | int, width: int, plan: Plan, binning: Binning) -> Array:
    """The cell number of each draw in a slice."""

    def within(binning: Binning) -> Array:
        # Each branch takes its own slice, since its inputs must first be written to memory.
        draws = _Slice.of(chains, begin, width, binning.periodic)
        return locate(plan, jnp.where(draws.inside, draws.values, 0), draws.time, binning)

    if not binning.warped or chains.values.size < _WORTH_A_BRANCH:
        return within(binning)
    # Most plans turn out linear, and can skip the logarithms.
    linear = binning._replace(transform="linear")
    return lax.cond(plan.coordinate.is_linear, partial(within, linear), partial(within, binning))


def _empty(size: int, like: Array) -> Array:
    return jnp.zeros(size, jnp.result_type(like.dtype, jnp.complex64))


def _no_population(chains: Chains, binning: Binning) -> Array | None:
    """Make an empty table for `by_stretch`, or None if the draws are no ensemble of chains."""
    if binning.independent or len(chains.values) < LEAST_WALKERS:
        return None
    return _empty(STRETCHES * binning.cells // COARSENING, chains.values)


def _count_few(chains: Chains, plan: Plan, binning: Binning) -> tuple[Counts, Array | None]:
    """Bin a short run in one go, with a separate scatter into each small table."""
    cells, length = binning.cells, chains.values.shape[1]
    draws = _Slice.of(chains, 0, length, binning.periodic)
    u = computed_once(_located(chains, 0, length, plan, binning))
    index = draws.or_left_out(u.astype(jnp.int32), cells)
    pooled = deposit(_empty(cells + 2, u), index, u, draws.weight)
    if (population := _no_population(chains, binning)) is not None:
        population = draws.by_stretch(chains, population, u).reshape(STRETCHES, -1)
    cells, u, weight = cells // COARSENING, u / COARSENING, jnp.where(draws.inside, draws.weight, 0)
    index, blocks, squares = u.astype(jnp.int32), None, None
    if not binning.independent:
        blocks = deposit(_empty(BLOCKS * cells, u), draws.blocks(chains) * cells + index, u, weight)
        blocks = blocks.reshape(BLOCKS, cells)
    if chains.weights is not None:
        squares = deposit(_empty(cells, u), index, u, weight**2)
    return Counts.of(pooled, blocks, squares, blocks_per_chain(len(chains.values))), population


# The tables of the weights and of their squares, and the table for `by_stretch`.
_Tables = tuple[list[Array], Array | None]


def _count_many(chains: Chains, plan: Plan, binning: Binning, at_once: int) -> _Tables:
    """Bin a long run, about `at_once` draws at a time, into a fine table for every block.

    That takes one scatter, and it keeps each count small enough for float32.
    """
    (count, length), cells = chains.values.shape, binning.cells
    width = min(length, max(at_once // count, 1))

    def add_slice(counted: _Tables, begin: Array) -> tuple[_Tables, None]:
        tables, population = counted
        draws = _Slice.of(chains, begin, width, binning.periodic)
        u = _located(chains, begin, width, plan, binning)
        index = draws.or_left_out(
            draws.blocks(chains) * cells + u.astype(jnp.int32), BLOCKS * cells
        )
        weights = (draws.weight, draws.weight**2)
        tables = [deposit(t, index, u, w) for t, w in zip(tables, weights, strict=False)]
        return (
            tables,
            None if population is None else draws.by_stretch(chains, population, u),
        ), None

    tables = [_empty(BLOCKS * cells + 2, chains.values)] * (1 if chains.weights is None else 2)
    empty = tables, _no_population(chains, binning)
    return lax.scan(add_slice, empty, jnp.arange(0, length, width, dtype=jnp.int32))[0]


def _coarsened(table: Array) -> Array:
    """Merge a complex table's cells, giving what binning in coarse cells would have given."""
    groups = table.reshape(*table.shape[:-1], -1, COARSENING)
    parts = [groups[..., offset] for offset in range(COARSENING)]
    right = sum(part.real * offset + part.imag for offset, part in enumerate(parts)) / COARSENING
    return lax.complex(sum(part.real for part in parts), right)


def _folded(tables: list[Array], each: int, independent: bool) -> Counts:
    """Make `Counts` from flat tables `(block, cell)`, which end with what was left out."""
    by_block, *squares = (table[:-2].reshape(BLOCKS, -1) for table in tables)
    return Counts.of(
        pooled=jnp.concatenate([by_block.sum(axis=0), tables[0][-2:]]),
        blocks=None if independent else _coarsened(by_block),
        squares=_coarsened(squares[0].sum(axis=0)) if squares else None,
        each=each,
    )


def bin_draws(chains: Chains, plan: Plan, binning: Binning) -> tuple[Counts, Array | None]:
    """Bin a variable's draws, with blocks of time along each chain.

    Also returns the table `(stretch, coarse cell)` of all the chains together in each stretch of
    time, or None if the chains are too few to be an ensemble.
    """
    if chains.values.size <= FEW_DRAWS:
        return _count_few(chains, plan, binning)
    many = partial(_count_many, chains, plan, binning)
    counted: _Tables = lax.platform_dependent(
        cpu=partial(many, _CPU_SLICE), default=partial(many, _ACCELERATOR_SLICE)
    )
    tables, population = counted
    counts = _folded(tables, blocks_per_chain(len(chains.values)), binning.independent)
    return counts, None if population is None else population.reshape(STRETCHES, -1)


def binning_power(w: np.ndarray, dtype: np.dtype) -> Array:
    """The mean power spectrum of one linearly binned draw, at `w` radians per cell."""
    return jnp.asarray((2 + np.cos(w)) / 3, dtype)


def coarsened(mass: Array, stride: int = COARSENING) -> Array:
    """Bin the masses at the nodes again, linearly, onto every `stride`-th node."""
    along = np.arange(stride, dtype=mass.dtype) / stride
    left, right = matmul(np.stack([1 - along, along]), mass[:-1].reshape(-1, stride).T)
    return jnp.append(left, mass[-1]) + jnp.pad(right, (1, 0))


LEAST_ESS = 50  # with fewer effective draws, a curve is not to be trusted


class Nodes(NamedTuple):
    """Where a grid's nodes lie. Many steps of a fit need this, and it is slow to compile."""

    y: Array
    widths: Array  # of a cell, in y
    x: Array
    log_slopes: Array  # log(dy/dx)

    @classmethod
    def of(cls, grid: Grid, coordinate: Coordinate, cells: int) -> "Nodes":
        y, widths = grid.nodes(cells)
        return cls(y, widths, coordinate.inverse(y), coordinate.log_slope(y))

    def log_widths(self, unit: Array) -> tuple[Array, Array]:
        """The log of each node's cell over `unit`, in y and in x."""
        in_y = jnp.log(self.widths / unit)
        return in_y, in_y - self.log_slopes


class Histogram(NamedTuple):
    """One scalar's binned draws, as shares of their total weight.

    It is all that the estimators know of the draws, and its shape does not depend on theirs. The
    first five fields are those of the `Plan`.
    """

    coordinate: Coordinate
    grid: Grid
    support: Array
    extremes: Array
    step: Array
    mass: Array  # (cells + 1,): the share of the draws at each node
    blocks: Array | None  # (block, coarse cells + 1): the same, by time
    block_chain: Array  # (block,): see `chain_of_each_block`
    squares: Array | None  # (coarse cells + 1,): squared shares of weighted, independent draws
    size: Array  # the paper's n: draws, repeat counts, or Kish's size for other weights
    status: Array
    pooled_in_time: Array  # whether the blocks are stretches of the whole population
    nodes: Nodes

    @property
    def cells(self) -> int:
        return len(self.mass) - 1


def cell_widths(grid: Grid, coordinate: Coordinate, cells: int) -> tuple[Array, Array]:
    """The log of each node's cell, in y and in x, over the first core's cell in y."""
    return Nodes.of(grid, coordinate, cells).log_widths(grid.cell[0])


class Binned(NamedTuple):
    """A scalar's counts, with all else that `make_histogram` needs."""

    plan: Plan
    counts: Counts
    repeats: Array


def make_histogram(plan: Plan, counts: Counts, repeats: Array) -> Histogram:
    """Normalise the counts, find their sample size, and flag bad draws or weights.

    `repeats` is how many draws a weight of 1 stands for, or 0 if the weights are not counts.
    """
    not_finite, outside = counts.left_out
    size = total = sums(counts.pooled)[0]
    status = (
        plan.status
        | flag(not_finite > 0, Status.NONFINITE)
        | flag(outside > 0, Status.OUT_OF_BOUNDS)
        | flag(~(total > 0), Status.NO_DRAWS)
    )
    squares = None
    if counts.squares is not None:
        squares = divide(counts.squares, total**2)
        kish, size = (kish_size(total, counts.squares.sum(), each) for each in (0, repeats))
        uneven = (kish < LEAST_ESS) & (4 * kish < plan.rows) & (total > 0)
        status |= flag(uneven, Status.UNEVEN_WEIGHTS)
        status |= flag(total + not_finite + outside == 0, Status.BAD_WEIGHTS)
    return Histogram(
        coordinate=plan.coordinate,
        grid=plan.grid,
        support=plan.support,
        extremes=plan.extremes,
        step=plan.step,
        mass=divide(counts.pooled, total, 1 / len(counts.pooled)),
        blocks=None if counts.blocks is None else counts.blocks * divide(1, total),
        block_chain=counts.block_chain,
        squares=squares if counts.blocks is None else None,
        size=size,
        status=status,
        pooled_in_time=counts.pooled_in_time,
        nodes=Nodes.of(plan.grid, plan.coordinate, len(counts.pooled) - 1),
    )


def quantile_cells(mass: Array, probabilities: Numbers) -> Array:
    """Find a histogram's quantiles in cell numbers, with each node's mass spread over its cell."""
    through = running_sum(mass)
    p = jnp.asarray(probabilities, mass.dtype)
    node = (through[None] < p[:, None]).sum(axis=1, dtype=jnp.int32)
    return node.astype(mass.dtype) + 0.5 - divide(take(through, node) - p, take(mass, node))
