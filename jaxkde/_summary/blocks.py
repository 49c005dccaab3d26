"""Cutting chains into `BLOCKS` stretches of time, whose histograms show the dependence."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

BLOCKS = 128


def blocks_per_chain(chains: int) -> int:
    return max(BLOCKS // chains, 1)


def chain_of_each_block(each: int) -> np.ndarray:
    """For chains of `each` blocks. Blocks that are left over are marked -1."""
    chain = np.arange(BLOCKS, dtype=np.int32) // each
    return np.where(chain < BLOCKS // each, chain, -1).astype(np.int32)


def first_blocks(values: Array, lengths: Array) -> Array:
    """Each chain's first block. With more chains than blocks, a block is a group of chains."""
    chains = len(values)
    if chains <= BLOCKS:
        return jnp.arange(chains, dtype=jnp.int32) * blocks_per_chain(chains)
    dealt = jnp.asarray(np.random.default_rng(0).permutation(chains) % BLOCKS, jnp.int32)
    # Chains are dealt by their content, so that their order has no say.
    last = jnp.take_along_axis(values, lengths[:, None] - 1, axis=1, mode="clip")[:, 0]
    return dealt[lax.stop_gradient(abs(last - values[:, 0])).argsort(stable=True).argsort()]


def block_of(time: Array, lengths: Array, dtype: np.dtype) -> Array:
    """Which of its chain's blocks each time falls in."""
    each = blocks_per_chain(len(lengths))
    rate = jnp.minimum(each / jnp.maximum(lengths, 1).astype(dtype), 1)[:, None]
    return jnp.minimum(((time.astype(dtype) + 0.5) * rate).astype(np.int32), each - 1)
