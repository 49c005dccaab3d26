"""Dependence across chains, as between an ensemble's walkers, which may be shuffled at each step.

The histogram of the whole population in each stretch of time shows it, whatever the walkers'
labels. Where that varies clearly more than the chains' own blocks allow, it takes their place, as
if the population were one chain.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkde._base import column_sums, divide, matmul, outer, running_sum
from jaxkde._histogram.blocks import BLOCKS
from jaxkde._histogram.long_run import slow_waves

LEAST_WALKERS = 5  # fewer chains are no ensemble
STRETCHES = 64
_ORDERS = np.arange(1, 5)  # cosines of the rank: location, scale, skew and tails
# The two long-run variances are compared at the lowest 12 frequencies. For independent chains their
# ratio passed this in under 1% of runs, from 8 x 500 to 4,096 x 25.
_FREQUENCIES, _CLEARLY_MORE = 12, 2.0


def _variances(blocks: Array, block_chain: Array, scores: Array, freedom: Array) -> Array:
    share, sums = blocks.sum(axis=1), matmul(blocks, scores)
    residuals = sums - outer(share, column_sums(sums))
    return column_sums(slow_waves(residuals, share, block_chain, freedom)[0] ** 2)


def along_or_across(
    blocks: Array, block_chain: Array, population: Array
) -> tuple[Array, Array, Array]:
    """The blocks to measure dependence by, their chains, and whether they are the population's."""
    population = jnp.pad(population, [(0, BLOCKS - len(population)), (0, 0)])
    index = np.arange(BLOCKS, dtype=np.int32)
    filled = index <= jnp.where(population.sum(axis=1) > 0, index, 0).max()
    one_chain = jnp.where(filled, 0, -1).astype(jnp.int32)

    unit = divide(1, blocks.sum())
    pooled = column_sums(blocks) * unit
    rank = running_sum(pooled) - pooled / 2
    scores = jnp.cos(outer(rank, (np.pi * _ORDERS).astype(rank.dtype)))
    chains = (block_chain.max() + 1).astype(rank.dtype)
    along = _variances(blocks * unit, block_chain, scores, chains * (_FREQUENCIES + 1) - 1)
    across = _variances(population * unit, one_chain, scores, jnp.full_like(chains, _FREQUENCIES))
    interacting = divide(across, along).mean() > _CLEARLY_MORE
    return (
        jnp.where(interacting, population, blocks),
        jnp.where(interacting, one_chain, block_chain),
        interacting,
    )
