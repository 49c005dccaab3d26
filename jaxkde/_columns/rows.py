"""All of a run's rows as one flat series, with their weights, folds and time blocks."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._base import Numbers, divide, golden_jitter
from jaxkde._execution import stage
from jaxkde._histogram import block_of, blocks_per_chain, first_blocks, sample_rows, stretch_of

TIME_BLOCKS = 32
SAMPLED_ROWS = 4096
FOLDS = 3


class Rows(NamedTuple):
    """What all the columns of a run share: each row's weight and fold, and a sample of rows.

    A row is one draw of every scalar. The chains are padded to one length and laid end to end.
    """

    weights: Array  # (row,): chain after chain, and 0 on padding
    lengths: Array  # (chain,)
    fold: Array  # (row,): its fold for cross-validation, usually a stretch of its chain
    follows: Array  # (block - 1,): whether the next block continues the same chain
    sampled: Array  # the indices of a sample of at least `SAMPLED_ROWS` rows
    sampled_weights: Array  # the weight that each of those stands for, which may be 0
    repeats: Array  # as in `Chains`
    independent: Array
    # The last two fields are the hidden dependence that the scalars' fits found: see `Hidden`.
    repeated: Array
    pooled_in_time: Array

    def by_chain(self, flat: Array) -> Array:
        """Reshape an array `(row, ...)` to `(chain, draw, ...)`."""
        return flat.reshape(len(self.lengths), -1, *flat.shape[1:])

    def blocks(self, values: Array) -> Array:
        """The time block of each row.

        `values` has shape `(row, scalar)`. It decides which chains share a block when there are
        more chains than blocks.
        """
        values = self.by_chain(values)
        time = lax.broadcasted_iota(jnp.int32, values.shape[:2], 1)
        first = first_blocks(values, self.lengths, TIME_BLOCKS)[:, None]
        along = first + block_of(time, self.lengths, values.dtype, TIME_BLOCKS)
        across = stretch_of(time, self.lengths, values.dtype, TIME_BLOCKS)
        return jnp.where(self.pooled_in_time, across, along).ravel()


@stage()
def flat_rows(
    weights: Numbers,
    lengths: Numbers,
    repeats: Numbers,
    independent: Numbers,
    repeated: Numbers,
    pooled_in_time: Numbers,
) -> Rows:
    """Build a run's `Rows` from its weights `(chain, draw)`.

    Weights past a chain's length are ignored. The other arguments are the fields of those names.
    """
    (chains, room), dtype, lengths = weights.shape, weights.dtype, jnp.asarray(lengths)
    time = lax.broadcasted_iota(jnp.int32, weights.shape, 1)
    weights = jnp.where(time < lengths[:, None], weights, 0)
    progress = time.astype(dtype) / lengths[:, None].astype(dtype)
    # Independent rows may be in order of likelihood, which must not decide their fold.
    fold = (jnp.where(independent, golden_jitter(time, dtype), progress) * FOLDS).astype(jnp.int32)

    equal = ((weights == 1) == (time < lengths[:, None])).all()
    by_time, by_weight = (sample_rows(lengths, w, SAMPLED_ROWS, dtype) for w in (None, weights))
    times = jnp.where(equal, by_time, by_weight)
    present = (times < lengths[:, None]).astype(dtype)
    stands_for = present * divide(weights.sum(axis=1), present.sum(axis=1))[:, None]
    sampled = jnp.where(present > 0, times, 0) + room * np.arange(chains, dtype=np.int32)[:, None]
    spare = (0, max(SAMPLED_ROWS - sampled.size, 0))
    follows = np.arange(1, TIME_BLOCKS) % blocks_per_chain(chains, TIME_BLOCKS) > 0
    return Rows(
        weights=weights.ravel(),
        lengths=lengths,
        fold=jnp.minimum(fold, FOLDS - 1).ravel(),
        follows=jnp.logical_or(follows, pooled_in_time),
        sampled=jnp.pad(sampled.ravel(), spare),
        sampled_weights=lax.stop_gradient(jnp.pad(stands_for.ravel(), spare)),
        repeats=jnp.asarray(repeats, dtype),
        independent=jnp.asarray(independent),
        repeated=jnp.asarray(repeated, dtype),
        pooled_in_time=jnp.asarray(pooled_in_time),
    )
