"""A first look at one variable: its extremes and a small sample that keeps time order.

The grid is laid out from this sample, so the draws themselves are never sorted.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._numerics import divide

SAMPLE_SIZE = 1024
_GOLDEN = (5**0.5 - 1) / 2


class Chains(NamedTuple):
    """The draws of one scalar variable."""

    values: Array  # (chain, draw), padded on the right
    lengths: Array  # (chain,)
    weights: Array | None  # (chain, draw), at most 1
    repeats: Array  # draws that a weight of 1 stands for; 0 unless the weights are counts
    support: Array  # (2,): the bounds or the period


class Probe(NamedTuple):
    sample: Array  # (chain, k), NaN where a draw is unusable
    rows: Array  # (chain, k): where each came from
    low: Array  # (chain,)
    high: Array  # (chain,)
    lengths: Array


def in_support(values: Array, support: Array, periodic: bool) -> Array:
    finite = jnp.isfinite(values)
    return finite if periodic else finite & (values >= support[0]) & (values <= support[1])


def usable(chains: Chains, periodic: bool) -> Array:
    """Which entries are draws that count."""
    time = lax.broadcasted_iota(jnp.int32, chains.values.shape, 1)
    keep = (time < chains.lengths[:, None]) & in_support(chains.values, chains.support, periodic)
    return keep if chains.weights is None else keep & (chains.weights > 0)


def wrap(values: Array, low: Array, high: Array) -> Array:
    """Angles moved by whole turns into [low, high); those inside are untouched."""
    return values - (high - low) * jnp.floor((values - low) / (high - low))


def in_value_order(chains: Chains) -> Chains:
    """One sorted chain: the form of independent draws in which row order has no trace."""
    time = lax.broadcasted_iota(jnp.int32, chains.values.shape, 1)
    values = jnp.where(time < chains.lengths[:, None], chains.values, jnp.nan).reshape(1, -1)
    lengths = chains.lengths.sum(keepdims=True)
    if chains.weights is None:
        return chains._replace(values=lax.sort(values), lengths=lengths)
    values, weights = lax.sort((values, chains.weights.reshape(1, -1)))
    return chains._replace(values=values, lengths=lengths, weights=weights)


def probe(chains: Chains, periodic: bool) -> Probe:
    """Sample each chain at the same relative times, so that their order does not matter."""
    values, lengths = chains.values, chains.lengths[:, None]
    keep = usable(chains, periodic)
    k = max(SAMPLE_SIZE // values.shape[0], 4)
    steps = np.arange(k)[None]
    # An even stride would see only one phase of a periodic chain.
    times = jnp.asarray((steps + steps * _GOLDEN % 1) / k, values.dtype)
    if chains.weights is None:
        rows = jnp.minimum((times * lengths).astype(jnp.int32), lengths - 1)
        rows = jnp.where(lengths > k, rows, steps.astype(np.int32))
    else:
        mass = jnp.cumsum(jnp.where(keep, chains.weights, 0), axis=1)
        search = jnp.vectorize(
            lambda share, at: jnp.searchsorted(share, at, side="right"), signature="(n),(k)->(k)"
        )
        rows = search(divide(mass, mass[:, -1:]), times).astype(jnp.int32)
    sample = jnp.take_along_axis(values, rows, axis=1, mode="clip")
    present = (rows < lengths) & in_support(sample, chains.support, periodic)
    return Probe(
        sample=jnp.where(present, sample, jnp.nan),
        rows=rows,
        low=jnp.where(keep, values, jnp.inf).min(axis=1),
        high=jnp.where(keep, values, -jnp.inf).max(axis=1),
        lengths=chains.lengths,
    )
