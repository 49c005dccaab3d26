"""The normalised histogram of one scalar, from which every binned estimate is made."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxkde._base import Numbers, Status, divide, flag, kish_size, running_sum, sums, take
from jaxkde._histogram.binning import Counts
from jaxkde._histogram.coordinate import Coordinate
from jaxkde._histogram.grid import Grid
from jaxkde._histogram.plan import Plan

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
