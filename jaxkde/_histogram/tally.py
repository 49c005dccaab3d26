"""One variable's running counts, which take draws one by one and never grow.

Each chain fills its blocks in turn. When they are full, neighbours are joined in pairs, and
blocks become twice as long.
"""

from collections.abc import Sequence
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._base import Status, flag, is_traced
from jaxkde._histogram.binning import COARSENING, Binning, Counts, locate
from jaxkde._histogram.blocks import BLOCKS, blocks_per_chain
from jaxkde._histogram.chains import in_support, is_finite
from jaxkde._histogram.grid import CELLS
from jaxkde._histogram.plan import Plan

_NOT_FINITE, _OUT_OF_BOUNDS, _OUT_OF_RANGE = CELLS, CELLS + 1, CELLS + 2


class Bins(NamedTuple):
    """Linear binning in which, unlike in float32, a count goes on growing past 2^24."""

    draws: Array
    lean: Array  # the sum of the draws' distances to the right of the cell's middle

    @classmethod
    def empty(cls, shape: tuple[int, ...], dtype: np.dtype) -> "Bins":
        return cls(jnp.zeros(shape, jnp.int32), jnp.zeros(shape, dtype))

    def add(self, index: tuple[Array, ...], u: Array) -> "Bins":
        return Bins(
            self.draws.at[index].add(1, mode="drop"),
            self.lean.at[index].add(u - jnp.floor(u) - 0.5, mode="drop"),
        )

    def table(self) -> Array:
        count = self.draws.astype(self.lean.dtype)
        return lax.complex(count, jnp.clip(count / 2 + self.lean, 0, count))


class Tally(NamedTuple):
    plan: Plan
    origin: Array  # (2,), taken off the draws before the plan's own
    support: Array  # (2,), less `origin`, as are the next two
    limits: Array
    extremes: Array
    pooled: Bins  # (cells + 3,): the last three count what was left out
    blocks: Bins  # (chain, block, coarse cell)

    @classmethod
    def empty(
        cls, plan: Plan, origin: Array, support: Array, limits: Array, chains: int
    ) -> "Tally":
        dtype, shape = limits.dtype, (chains, blocks_for(chains), CELLS // COARSENING)
        none = jnp.array([np.inf, -np.inf], dtype)
        bins = Bins.empty((CELLS + 3,), dtype), Bins.empty(shape, dtype)
        return cls(plan, origin, support, limits, none, *bins)

    @property
    def out_of_range(self) -> Array:
        return self.pooled.draws[..., _OUT_OF_RANGE]

    def add(self, values: Array, time: Array, span: Array, periodic: bool) -> "Tally":
        """`values` and `time` have shape `(chain, draw)`; `span` is each chain's block length."""
        allowed = in_support(values, self.support, periodic)
        kept = allowed & in_support(values, self.limits, periodic)
        binning = Binning(CELLS, periodic, independent=False, warped=not periodic)
        u = locate(self.plan, jnp.where(kept, values, 0), time, binning)
        cell = jnp.where(kept, u.astype(jnp.int32), _NOT_FINITE + is_finite(values) + allowed)
        chain = lax.broadcasted_iota(jnp.int32, values.shape, 0)
        low = jnp.minimum(self.extremes[0], jnp.where(kept, values, jnp.inf).min())
        high = jnp.maximum(self.extremes[1], jnp.where(kept, values, -jnp.inf).max())
        return self._replace(
            extremes=jnp.stack([low, high]),
            pooled=self.pooled.add((cell,), u),
            blocks=self.blocks.add(
                (chain, time // span[:, None], cell // COARSENING), u / COARSENING
            ),
        )

    def settle(self) -> tuple[Plan, Counts]:
        """What binning the same draws in one pass would have given."""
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
        return plan, Counts.of(self.pooled.table()[:-1], blocks, None, each)


def blocks_for(chains: int) -> int:
    """A power of two, so that the blocks of merged streams can be joined to fit."""
    return 1 << blocks_per_chain(chains).bit_length() - 1


def joined(blocks: Array, factor: int) -> Array:
    """Blocks `(..., block, cell)` that are `factor` times as long, and so fewer."""
    *leading, count, cells = blocks.shape
    return blocks.reshape(*leading, count // factor, factor, cells).sum(-2, dtype=blocks.dtype)


def halved(blocks: Array, full: Array) -> Array:
    """Room made in the chains that are `full`, by joining their blocks in pairs."""
    packed = joined(jnp.concatenate([blocks, jnp.zeros_like(blocks)], axis=-2), 2)
    return jnp.where(full.reshape(1, -1, 1, 1), packed, blocks)


def merged(tallies: Sequence[Tally], factors: Sequence[int]) -> Tally:
    """Tallies of separate chains as one, with blocks joined by `factors`; each is a batch."""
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
    return first._replace(
        plan=first.plan._replace(status=status | flag(differ, Status.BAD_OPTION)),
        extremes=jnp.stack([extremes[..., 0].min(axis=0), extremes[..., 1].max(axis=0)], axis=-1),
        pooled=jax.tree.map(lambda *parts: sum(parts), *(tally.pooled for tally in tallies)),
        blocks=jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=1), *blocks),
    )
