"""One variable's running counts, which take draws one by one and never grow.

Each chain fills its blocks in turn. When they are full, neighbours are joined in pairs, and
blocks become twice as long.
"""

from collections.abc import Sequence
from functools import partial, reduce
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._base import Status, flag, is_traced
from jaxkde._dependence import along_or_across, mixing_flags
from jaxkde._histogram import (
    BLOCKS,
    CELLS,
    COARSENING,
    LEAST_WALKERS,
    STRETCHES,
    Binning,
    Counts,
    Plan,
    blocks_per_chain,
    in_support,
    is_finite,
    locate,
)

# The entries of `Tally.pooled` that count the draws that were left out.
_NOT_FINITE, _OUT_OF_BOUNDS, _OUT_OF_RANGE = CELLS, CELLS + 1, CELLS + 2


class Bins(NamedTuple):
    """A table for linear binning, with integer counts, since float32 stops counting at 2^24."""

    draws: Array
    lean: Array  # the sum of the draws' distances to the right of the cell's middle

    @classmethod
    def empty(cls, shape: tuple[int, ...], dtype: np.dtype) -> "Bins":
        return cls(jnp.zeros(shape, jnp.int32), jnp.zeros(shape, dtype))

    def add(self, index: tuple[Array, ...], u: Array) -> "Bins":
        """Count draws at these entries. `u` is each one's place in cells."""
        return Bins(
            self.draws.at[index].add(1, mode="drop"),
            self.lean.at[index].add(u - jnp.floor(u) - 0.5, mode="drop"),
        )

    def table(self) -> Array:
        """Convert to the complex table that `deposit` would have filled."""
        count = self.draws.astype(self.lean.dtype)
        return lax.complex(count, jnp.clip(count / 2 + self.lean, 0, count))


class Tally(NamedTuple):
    """The running counts of one scalar in a stream, with the plan by which it is binned."""

    plan: Plan
    origin: Array  # (2,), taken off the draws before the plan's own
    support: Array  # (2,), less `origin`, as are the next two
    limits: Array  # (2,): the range that is counted
    extremes: Array  # (2,): the least and the greatest draw that has been counted
    pooled: Bins  # (cells + 3,): the last three count what was left out
    blocks: Bins  # (chain, block, coarse cell)
    # These two are None in a stream that was stored in format 2 or earlier.
    population: Bins | None = (
        None  # (stretch, coarse cell); stretches double in length as blocks do
    )
    trace: Array | None = None  # (chain, stretch): the first draw of each stretch, in cells

    @classmethod
    def empty(
        cls, plan: Plan, origin: Array, support: Array, limits: Array, chains: int
    ) -> "Tally":
        dtype, shape = limits.dtype, (chains, blocks_for(chains), CELLS // COARSENING)
        none = jnp.array([np.inf, -np.inf], dtype)
        bins = Bins.empty((CELLS + 3,), dtype), Bins.empty(shape, dtype)
        population = Bins.empty((STRETCHES, CELLS // COARSENING), dtype)
        trace = jnp.full((chains, STRETCHES), np.nan, dtype)
        return cls(plan, origin, support, limits, none, *bins, population, trace)

    @property
    def out_of_range(self) -> Array:
        return self.pooled.draws[..., _OUT_OF_RANGE]

    def add(self, values: Array, time: Array, span: Array, periodic: bool) -> "Tally":
        """Count new draws.

        `values` and `time` have shape `(chain, draw)`, and `span` is each chain's block length.
        """
        allowed = in_support(values, self.support, periodic)
        kept = allowed & in_support(values, self.limits, periodic)
        binning = Binning(CELLS, periodic, independent=False, warped=not periodic)
        u = locate(self.plan, jnp.where(kept, values, 0), time, binning)
        cell = jnp.where(kept, u.astype(jnp.int32), _NOT_FINITE + is_finite(values) + allowed)
        chain = lax.broadcasted_iota(jnp.int32, values.shape, 0)
        low = jnp.minimum(self.extremes[0], jnp.where(kept, values, jnp.inf).min())
        high = jnp.maximum(self.extremes[1], jnp.where(kept, values, -jnp.inf).max())
        return self._across_chains(jnp.where(kept, u, np.nan), time)._replace(
            extremes=jnp.stack([low, high]),
            pooled=self.pooled.add((cell,), u),
            blocks=self.blocks.add(
                (chain, time // span[:, None], cell // COARSENING), u / COARSENING
            ),
        )

    def coarser(self, doublings: Array) -> "Tally":
        """Join the stretches of time in pairs, `doublings` times over, to make room for more."""

        def joined_once(_: int, tally: Tally) -> Tally:
            assert tally.trace is not None
            absent = jnp.full_like(tally.trace, np.nan)
            trace = jnp.concatenate([tally.trace, absent], axis=-1)[..., ::2]
            return tally._replace(population=jax.tree.map(_packed, tally.population), trace=trace)

        return self if self.trace is None else lax.fori_loop(0, doublings, joined_once, self)

    def _across_chains(self, u: Array, time: Array) -> "Tally":
        """Add draws to the population and the trace. `coarser` must already have made room."""
        if self.population is None or self.trace is None:
            return self
        stretch, offset = jnp.divmod(time, 1 << doublings_for(time.max() + 1))
        cell = jnp.where(jnp.isnan(u), CELLS, u).astype(jnp.int32) // COARSENING
        chain = lax.broadcasted_iota(jnp.int32, u.shape, 0)
        return self._replace(
            population=self.population.add((stretch, cell), u / COARSENING),
            trace=self.trace.at[chain, jnp.where(offset == 0, stretch, STRETCHES)].set(
                u, mode="drop"
            ),
        )

    def settle(self) -> tuple[Plan, Counts]:
        """Convert to the plan and counts that binning the same draws in one pass would give."""
        chains, each, cells = self.blocks.draws.shape
        rows = self.blocks.table().reshape(chains * each, cells)
        blocks = jnp.pad(rows, [(0, -len(rows) % BLOCKS), (0, 0)]).reshape(-1, BLOCKS, cells).sum(0)
        low, high = self.extremes
        plan = self.plan._replace(
            extremes=jnp.where(low <= high, self.extremes - self.plan.grid.origin, 0),
            status=self.plan.status
            | flag(low == high, Status.CONSTANT)
            | flag(self.out_of_range > 0, Status.OUT_OF_RANGE),
        )
        if self.trace is not None:
            flags = mixing_flags(self.trace, self.trace.ravel())
            plan = plan._replace(status=plan.status | jnp.where(low < high, flags, 0))
        population = (
            self.population.table() if self.population and chains >= LEAST_WALKERS else None
        )
        counts = Counts.of(self.pooled.table()[:-1], blocks, None, each)
        return plan, along_or_across(counts, population)


def blocks_for(chains: int) -> int:
    """The number of blocks for each of a stream's chains.

    It is a power of two, so that the blocks of merged streams can be joined to fit.
    """
    return 1 << blocks_per_chain(chains).bit_length() - 1


def joined(blocks: Array, factor: int) -> Array:
    """Sum blocks `(..., block, cell)` in consecutive groups of `factor`."""
    *leading, count, cells = blocks.shape
    return blocks.reshape(*leading, count // factor, factor, cells).sum(-2, dtype=blocks.dtype)


def doublings_for(length: Array) -> Array:
    """How often `STRETCHES` stretches of one draw must double, to hold `length` draws."""
    return 32 - lax.clz(jnp.maximum(length - 1, 0).astype(jnp.int32) // STRETCHES)


def _packed(blocks: Array) -> Array:
    """Join blocks in pairs, leaving the second half of them empty."""
    return joined(jnp.concatenate([blocks, jnp.zeros_like(blocks)], axis=-2), 2)


def halved(blocks: Array, full: Array) -> Array:
    """Make room in the chains that are `full`, by joining their blocks in pairs."""
    return jnp.where(full.reshape(1, -1, 1, 1), _packed(blocks), blocks)


def merged(tallies: Sequence[Tally], factors: Sequence[int]) -> Tally:
    """Merge the tallies of separate chains, joining each one's blocks by its entry in `factors`.

    Each tally has a leading axis of elements. Tallies whose grids differ raise an error, or are
    flagged `BAD_OPTION` if they are traced.
    """
    first = tallies[0]
    starts = jax.tree.map(
        lambda *a: jnp.stack(a), *((t.plan.coordinate, t.plan.grid, t.origin) for t in tallies)
    )
    differences = ((a != a[:1]).reshape(*a.shape[:2], -1) for a in jax.tree.leaves(starts))
    differ = jnp.concatenate(list(differences), axis=-1).any(axis=(0, 2))
    if not is_traced(differ) and differ.any():
        raise ValueError("streams must have one range to merge: start them from the same stream")
    blocks = [
        jax.tree.map(partial(joined, factor=k), t.blocks)
        for t, k in zip(tallies, factors, strict=True)
    ]
    extremes = jnp.stack([tally.extremes for tally in tallies])
    status = reduce(jnp.bitwise_or, (tally.plan.status for tally in tallies))
    if any(tally.trace is None for tally in tallies):
        first = first._replace(population=None, trace=None)
    else:
        first = first._replace(
            population=jax.tree.map(lambda *parts: sum(parts), *(t.population for t in tallies)),
            trace=jnp.concatenate([cast(Array, tally.trace) for tally in tallies], axis=1),
        )
    return first._replace(
        plan=first.plan._replace(status=status | flag(differ, Status.BAD_OPTION)),
        extremes=jnp.stack([extremes[..., 0].min(axis=0), extremes[..., 1].max(axis=0)], axis=-1),
        pooled=jax.tree.map(lambda *parts: sum(parts), *(tally.pooled for tally in tallies)),
        blocks=jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=1), *blocks),
    )
