"""One scalar's draws: which of them count, their blocks of time, and samples of their rows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._binning.coordinate import OUTWARD
from jaxkde._core.numerics import divide, take
from jaxkde._core.stages import stage

_ROUNDINGS = 4  # the number of rounding errors that a draw is allowed


class Rounding(NamedTuple):
    """How coarse some draws were as they were given."""

    epsilon: Array  # their relative rounding error
    origin: Array  # the size of what has since been subtracted from them


def rounding_at(x: Array, rounding: Rounding | None) -> Array:
    """How far a few operations could have moved a value of this size."""
    if rounding is None:
        return jnp.zeros_like(x)
    return lax.stop_gradient(_ROUNDINGS * rounding.epsilon * (abs(x) + rounding.origin))


class Chains(NamedTuple):
    """The draws of one scalar variable."""

    values: Array  # (chain, draw), padded on the right
    lengths: Array  # (chain,)
    weights: Array | None  # (chain, draw), at most 1
    repeats: Array  # draws that a weight of 1 stands for; 0 unless the weights are counts
    support: Array  # (2,): the bounds or the period
    rounding: Rounding | None = None  # None if the draws are exact
    heavy_weights: Array | None = None  # whether the weights' Pareto k is too great

    def limits(self) -> Array:
        """The support, widened to let in draws that rounding has put just past a bound."""
        typical = jnp.nan_to_num(abs(self.values[:, :8]).min(), posinf=0)
        size = jnp.where(jnp.isfinite(self.support), abs(self.support), 0).max()
        return self.support + OUTWARD * rounding_at(jnp.maximum(size, typical), self.rounding)


def is_finite(values: Array) -> Array:
    """Test whether values are finite, and small enough to leave room for a grid's margins."""
    return abs(values) < float(np.finfo(values.dtype).max) / 256


def in_support(values: Array, support: Array, periodic: bool) -> Array:
    """Test whether values are finite and within the bounds. Any finite angle passes."""
    finite = is_finite(values)
    return finite if periodic else finite & (values >= support[0]) & (values <= support[1])


def usable(chains: Chains, periodic: bool) -> Array:
    """Mark the draws that count: those that are finite, in bounds, not padding, and have weight."""
    time = lax.broadcasted_iota(jnp.int32, chains.values.shape, 1)
    keep = (time < chains.lengths[:, None]) & in_support(chains.values, chains.limits(), periodic)
    return keep if chains.weights is None else keep & (chains.weights > 0)


@stage()
def in_value_order(chains: Chains) -> Chains:
    """Sort independent draws into one chain, so that their order cannot affect the result."""
    time = lax.broadcasted_iota(jnp.int32, chains.values.shape, 1)
    values = jnp.where(time < chains.lengths[:, None], chains.values, jnp.nan).reshape(1, -1)
    lengths = chains.lengths.sum(keepdims=True, dtype=jnp.int32)
    if chains.weights is None:
        return chains._replace(values=lax.sort(values), lengths=lengths)
    values, weights = lax.sort((values, chains.weights.reshape(1, -1)))
    return chains._replace(values=values, lengths=lengths, weights=weights)


@stage("stride")
def thinned(chains: Chains, stride: int) -> Chains:
    """Keep every `stride`-th draw. Rows with repeat counts are thinned as if written out."""
    if chains.weights is None:
        return chains._replace(
            values=chains.values[:, ::stride], lengths=-(-chains.lengths // stride)
        )
    counted = chains.repeats > 0
    counts = jnp.where(counted, jnp.round(chains.weights * chains.repeats), 1).astype(np.int32)
    through = jnp.cumsum(counts % stride, axis=1) + stride - 1
    kept = counts // stride + through // stride - (through - counts % stride) // stride
    unit = jnp.where(counted, 1 / jnp.maximum(chains.repeats, 1), chains.weights)
    return chains._replace(weights=kept.astype(unit.dtype) * unit)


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


_GOLDEN = (5**0.5 - 1) / 2


def sample_rows(
    lengths: Array, weights: Array | None, size: int, dtype: np.dtype, least: int = 4
) -> Array:
    """Choose about `size` rows in all, each standing for an equal share of its chain's weight.

    The result has shape `(chain, row)`, with at least `least` rows for each chain.

    Every chain is read at the same relative times, so the chains' order has no say. The times are
    jittered, since an even stride would see only one phase of a periodic chain. A chain that is too
    short gives each of its rows once, and then rows past its end.
    """
    steps = np.arange(max(size // len(lengths), least), dtype=np.int32)
    times = ((steps + steps * _GOLDEN % 1) / steps.size).astype(dtype)
    if weights is not None:
        mass = jnp.cumsum(lax.stop_gradient(weights), axis=1)
        shares = divide(mass, mass[:, -1:])
        return jax.vmap(lambda row: row.searchsorted(times, side="right"))(shares).astype(jnp.int32)
    lengths = lengths[:, None]
    spread = jnp.minimum((times[None] * lengths.astype(dtype)).astype(jnp.int32), lengths - 1)
    return jnp.where(lengths > len(times), spread, steps[None])


def evenly_spread_rows(count: int, most: int) -> np.ndarray:
    """Choose at most `most` of `count` rows, spread evenly.

    They are jittered, since an even stride would see only one phase of a periodic chain.
    """
    if count <= most:
        return np.arange(count, dtype=np.int32)
    return ((np.arange(most) + np.arange(most) * 0.618034 % 1) * count / most).astype(np.int32)
