"""The variance of a mean along chains, from blocks of time; and a run's two halves."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._core.numerics import column_sums, divide, matmul, outer, root, take
from jaxkde._core.types import Numbers

BATCHES = 32  # blocks, for a mean over all the rows of a run


def long_run_variance(parts: Array, window: Array | None = None) -> Array:
    """For each column of centred `parts`, which are `(block, column)`.

    `window` weighs each pair of blocks. Without it they are independent, as in batch means.
    """
    return column_sums(parts * (parts if window is None else matmul(window, parts)))


def neighbours_window(follows: Array, dtype: np.dtype) -> Array:
    """Bartlett's window of one lag, for blocks that each may follow the last in its chain."""
    halves = follows.astype(dtype) / 2
    return jnp.eye(len(follows) + 1, dtype=dtype) + jnp.diag(halves, 1) + jnp.diag(halves, -1)


def slow_waves(
    residuals: Array, share: Array, block_chain: Array, freedom: Array
) -> tuple[Array, Array]:
    """The blocks' residuals along each chain's slowest cosines, and their degrees of freedom.

    This is the orthonormal series estimator of a long-run variance. It is like batch means, with a
    smaller bias for as many degrees of freedom. Differences between the chains always count.
    """
    same_chain = (block_chain[:, None] == block_chain[None]) & (block_chain >= 0)[None]
    same_chain = same_chain.astype(share.dtype)
    each = same_chain[0].sum()
    time = jnp.arange(len(share), dtype=share.dtype) % each  # and also each row's frequency
    waves = same_chain * jnp.cos(outer(time, time + 0.5) * (np.pi / each))
    chains = 1 / matmul(share, matmul(same_chain, share))  # fewer, if their lengths are unequal
    kept = jnp.clip((freedom + 1) / chains, 1, each)
    weights = jnp.where(time == 0, 1, 2 * jnp.clip(kept - time, 0, 1))
    weights = divide(weights, kept - 1 / chains)  # one is lost to the pooled histogram
    return root(weights)[:, None] * matmul(waves, residuals), jnp.maximum(kept * chains - 1, 1)


def time_blocks(present: Array, independent: Array) -> list[Array]:
    """Each row's block, along the chains and across them. Independent rows are dealt out."""
    along = jnp.cumsum(present.ravel()) - 1
    across = jnp.cumsum(present.T.ravel()).reshape(present.shape[::-1]).T.ravel() - 1
    per_row = BATCHES / jnp.maximum(present.sum(), 1)
    stretches = (
        (rank * per_row).astype(jnp.int32).clip(0, BATCHES - 1) for rank in (along, across)
    )
    return [jnp.where(independent, along % BATCHES, stretch) for stretch in stretches]


def variance_of_sums(centred: Array, blocks: Array) -> Array:
    """The variance of each column's sum, for centred terms `(row, column)`.

    `blocks` holds `time_blocks` for these rows. The variance is by whichever kind gives the
    greater. Short blocks are correlated with their neighbours, which counts where it adds to the
    variance.
    """
    parts = jax.vmap(lambda block: jax.ops.segment_sum(centred, block, BATCHES), out_axes=1)(blocks)
    columns = parts.reshape(BATCHES, -1)
    window = neighbours_window(jnp.ones(BATCHES - 1), centred.dtype)
    variances = jnp.maximum(long_run_variance(columns), long_run_variance(columns, window))
    return variances.reshape(len(blocks), -1).max(axis=0) * BATCHES / (BATCHES - 1)


def mean_and_variance(values: Array, share: Array, blocks: Array) -> tuple[Array, Array]:
    """The weighted mean of each column of `(row, column)`, and the variance of that mean."""
    mean = matmul(share, values)
    return mean, variance_of_sums((values - mean[None]) * share[:, None], blocks)


# Cutting a run into two halves and into blocks, so that no draw is in two of them. What is fitted
# to one half can then be judged on the other. Every copy of a draw goes with its first copy,
# wherever resampling or a shared seed has put it. So the blocks' variance counts the repeats.

_SHORT_CHAIN = 200  # draws; the two ends of a shorter one may be too much alike


class Halves(NamedTuple):
    """Which rows of a run are in each half."""

    rows: Array  # (2, row): positions among the flattened (chain, draw)
    weights: Array  # (2, row); 0 for a place that is not filled
    blocks: Array  # (2, chain, draw): each row's block along the chains, and across them

    @property
    def shares(self) -> Array:
        """The weights, scaled to sum to 1 in each half."""
        return divide(self.weights, self.weights.sum(axis=1, keepdims=True))

    @property
    def own_blocks(self) -> Array:
        """`(2, 2, row)`: the two kinds of block, laid out like `rows`."""
        return jax.vmap(take, (0, None))(self.blocks.reshape(2, -1), self.rows)

    def gathered(self, table: Numbers) -> Array:
        """A table `(chain, draw, ...)` as `(2, row, ...)`, with 0 in rows of no weight."""
        found = take(jnp.reshape(table, (-1, *table.shape[2:])), self.rows)
        return jnp.where((self.weights > 0).reshape(2, -1, *[1] * (found.ndim - 2)), found, 0)

    def scattered(self, table: Array) -> Array:
        """The reverse of `gathered`, with NaN for a draw that is in neither half."""
        size, rest = self.blocks[0].size, table.shape[2:]
        rows = jnp.where(self.weights > 0, self.rows, size)
        whole = jnp.full((size, *rest), np.nan, table.dtype).at[rows].set(table, mode="drop")
        return whole.reshape(*self.blocks.shape[1:], *rest)


def _hashes(rows: Array) -> Array:
    """One integer for each row, which two different rows share only by rare luck."""
    bits = lax.bitcast_convert_type(rows, jnp.uint32).reshape(len(rows), -1)
    odd = 2 * np.random.default_rng(0).integers(2**31, size=bits.shape[1], dtype=np.uint32) + 1
    return ((bits ^ (bits >> 15)) * odd[None]).sum(axis=1, dtype=jnp.uint32)


def _first_copies(rows: Array, turn: Array) -> Array:
    """For each row, the position of its copy whose turn comes first."""
    places = jnp.arange(len(rows), dtype=jnp.int32)
    hashes, _, order = lax.sort((_hashes(rows), turn, places), num_keys=2)
    starts = jnp.append(True, hashes[1:] != hashes[:-1])
    return places.at[order].set(take(order, lax.cummax(jnp.where(starts, places, 0))))


def _turns(present: Array, independent: Array) -> Array:
    """The order in which rows fill the halves, with absent rows last.

    It is by time, or chain by chain if they are short. Independent rows may be in order of
    likelihood, so the even ones come first.
    """
    chains, length = present.shape
    chain, time = (lax.broadcasted_iota(jnp.int32, present.shape, axis) for axis in (0, 1))
    is_long = present.sum() >= _SHORT_CHAIN * chains
    turn = jnp.where(is_long, time * chains + chain, chain * length + time)
    turn += jnp.where(independent, time % 2, 0) * present.size
    return jnp.where(present, turn, 2 * present.size).ravel()


def split_in_halves(draws: Array, weights: Array, independent: Array) -> Halves:
    """Halve draws `(chain, draw, scalar)`, whose padding has a weight of 0."""
    present, size = weights > 0, weights.size
    places, turn = jnp.arange(size, dtype=jnp.int32), _turns(present, independent)
    first = _first_copies(lax.stop_gradient(draws).reshape(size, -1), turn)
    is_distinct = present & (first == places).reshape(present.shape)
    blocks = [take(each, first) for each in time_blocks(is_distinct, independent)]

    turn, order = lax.sort(
        (jnp.where(present.ravel(), take(turn, first), turn), places), num_keys=1
    )
    count = present.sum(dtype=jnp.int32)
    cut = (turn < take(turn, count // 2)).sum(dtype=jnp.int32)  # before that draw's first copy
    ranks = jnp.stack([0, cut])[:, None] + places[None, : size // 2]
    rows = take(order, ranks)
    filled = ranks < jnp.stack([cut, count])[:, None]
    own = jnp.where(filled, take(weights.ravel(), rows), 0)
    return Halves(rows, own, jnp.stack(blocks).reshape(2, *present.shape))
