"""Cutting the chains into `BLOCKS` blocks of time in all, whose histograms show the dependence."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._base import take

BLOCKS = 128
LEAST_WALKERS = 5  # Fewer chains than this are not treated as an ensemble.
STRETCHES = 64  # the number of stretches of time in which all the chains are binned together


def blocks_per_chain(chains: int, blocks: int = BLOCKS) -> int:
    """The number of blocks that each chain is cut into, which is at least 1."""
    return max(blocks // chains, 1)


def chain_of_each_block(each: int) -> np.ndarray:
    """The chain that each block belongs to, if a chain has `each` blocks; -1 for a spare block."""
    chain = np.arange(BLOCKS, dtype=np.int32) // each
    return np.where(chain < BLOCKS // each, chain, -1).astype(np.int32)


def first_blocks(values: Array, lengths: Array, blocks: int = BLOCKS) -> Array:
    """The index of each chain's first block, given draws `(chain, draw, ...)`.

    With more chains than blocks, a block is a group of chains. They are dealt out by how far they
    have travelled, so that their order has no say.
    """
    chains = len(values)
    if chains <= blocks:
        return jnp.arange(chains, dtype=jnp.int32) * blocks_per_chain(chains, blocks)
    dealt = jnp.asarray(np.random.default_rng(0).permutation(chains) % blocks, jnp.int32)
    last = jax.vmap(take)(values, jnp.maximum(lengths - 1, 0))
    travelled = abs(last - values[:, 0]).reshape(chains, -1).sum(axis=1)
    return dealt[lax.stop_gradient(travelled).argsort(stable=True).argsort()]


def stretch_of(time: Array, lengths: Array, dtype: np.dtype, count: int = BLOCKS) -> Array:
    """Cut each chain into `count` equal stretches, and find the one that each time falls in."""
    rate = jnp.minimum(count / jnp.maximum(lengths, 1).astype(dtype), 1)[:, None]
    return jnp.minimum(((time.astype(dtype) + 0.5) * rate).astype(np.int32), count - 1)


def block_of(time: Array, lengths: Array, dtype: np.dtype, blocks: int = BLOCKS) -> Array:
    """Find the block that each time falls in, counted from its chain's first block."""
    return stretch_of(time, lengths, dtype, blocks_per_chain(len(lengths), blocks))
