"""Dependence across chains, as between an ensemble's walkers, which may be shuffled at each step.

The histogram of the whole population in each stretch of time shows it, whatever the walkers'
labels. Where that varies clearly more than the chains' own blocks allow, it takes their place, as
if the population were one chain.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkde._base import column_sums, divide, matmul, outer, running_sum
from jaxkde._dependence.long_run import slow_waves
from jaxkde._histogram import BLOCKS, Counts, on_nodes

_ORDERS = np.arange(1, 5)  # cosines of the rank: location, scale, skew and tails
# The two long-run variances are compared at the lowest 12 frequencies. For independent chains their
# ratio passed this in under 1% of runs, from 8 x 500 to 4,096 x 25.
_FREQUENCIES, CLEARLY_MORE = 12, 2.0


def _variances(blocks: Array, block_chain: Array, scores: Array, freedom: Array) -> Array:
    share, sums = blocks.sum(axis=1), matmul(blocks, scores)
    residuals = sums - outer(share, column_sums(sums))
    return column_sums(slow_waves(residuals, share, block_chain, freedom)[0] ** 2)


def across_over_along(blocks: Array, block_chain: Array, population: Array) -> Array:
    """The long-run variance that the whole population shows, over what separate chains show.

    Both tables are histograms `(BLOCKS, node)`: of the chains' blocks, and of stretches of time.
    """
    unit = divide(1, blocks.sum())
    pooled = column_sums(blocks) * unit
    rank = running_sum(pooled) - pooled / 2
    scores = jnp.cos(outer(rank, (np.pi * _ORDERS).astype(rank.dtype)))
    chains = (block_chain.max() + 1).astype(rank.dtype)
    along = _variances(blocks * unit, block_chain, scores, chains * (_FREQUENCIES + 1) - 1)
    freedom = jnp.full_like(chains, _FREQUENCIES)
    across = _variances(population * unit, _as_one_chain(population), scores, freedom)
    return divide(across, along).mean()


def _as_one_chain(population: Array) -> Array:
    """A `block_chain` in which the stretches, up to the last that holds a draw, are one chain."""
    index = np.arange(BLOCKS, dtype=np.int32)
    filled = index <= jnp.where(population.sum(axis=1) > 0, index, 0).max()
    return jnp.where(filled, 0, -1).astype(jnp.int32)


def along_or_across(counts: Counts, population: Array | None) -> Counts:
    """The counts, with the population's stretches as their blocks if the chains interact."""
    if counts.blocks is None or population is None:
        return counts
    population = jnp.pad(on_nodes(population), [(0, BLOCKS - len(population)), (0, 0)])
    interacting = across_over_along(counts.blocks, counts.block_chain, population) > CLEARLY_MORE
    return counts._replace(
        blocks=jnp.where(interacting, population, counts.blocks),
        block_chain=jnp.where(interacting, _as_one_chain(population), counts.block_chain),
        pooled_in_time=interacting,
    )
