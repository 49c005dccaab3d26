"""A first look at one variable: its extremes and a small sample that keeps time order.

The grid is laid out from this sample, so the draws themselves are never sorted.
"""

from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._numerics import divide
from jaxkde._staging import stage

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


def _largest(dtype: np.dtype) -> float:
    return float(np.finfo(dtype).max) / 256  # leaves room for a grid's margins


def is_finite(values: Array) -> Array:
    return jnp.abs(values) < _largest(values.dtype)


def in_support(values: Array, support: Array, periodic: bool) -> Array:
    finite = is_finite(values)
    return finite if periodic else finite & (values >= support[0]) & (values <= support[1])


def usable(chains: Chains, periodic: bool) -> Array:
    """Which entries are draws that count."""
    time = lax.broadcasted_iota(jnp.int32, chains.values.shape, 1)
    keep = (time < chains.lengths[:, None]) & in_support(chains.values, chains.support, periodic)
    return keep if chains.weights is None else keep & (chains.weights > 0)


def wrap(values: Array, low: Array, high: Array) -> Array:
    """Angles moved by whole turns into [low, high); those inside are untouched."""
    return values - (high - low) * jnp.floor((values - low) / (high - low))


def _sorted_on_host(chains: Chains) -> Chains:
    present = np.arange(chains.values.shape[1]) < chains.lengths[:, None]
    values, lengths = chains.values[present][None], chains.lengths.sum(keepdims=True, dtype="i4")
    if chains.weights is None:
        return chains._replace(values=np.sort(values), lengths=lengths)  # type: ignore[arg-type]
    order = np.argsort(values[0])
    weights = chains.weights[present][None, order]
    return chains._replace(values=values[:, order], lengths=lengths, weights=weights)


@stage()
def _sorted(chains: Chains) -> Chains:
    time = lax.broadcasted_iota(jnp.int32, chains.values.shape, 1)
    values = jnp.where(time < chains.lengths[:, None], chains.values, jnp.nan).reshape(1, -1)
    lengths = chains.lengths.sum(keepdims=True, dtype=jnp.int32)
    if chains.weights is None:
        return chains._replace(values=lax.sort(values), lengths=lengths)
    values, weights = lax.sort((values, chains.weights.reshape(1, -1)))
    return chains._replace(values=values, lengths=lengths, weights=weights)


def on_host(chains: Chains) -> bool:
    """Whether NumPy can do the work, which spares a compilation for each shape of draws."""
    return all(isinstance(part, np.ndarray | np.generic | None) for part in chains)


def in_value_order(chains: Chains) -> Chains:
    """One sorted chain: the form of independent draws in which row order has no trace."""
    return _sorted_on_host(chains) if on_host(chains) else _sorted(chains)


@cache
def _times(chains: int, dtype: np.dtype) -> np.ndarray:
    """Relative times, jittered because an even stride sees only one phase of a periodic chain."""
    steps = np.arange(max(SAMPLE_SIZE // chains, 4))[None]
    return ((steps + steps * _GOLDEN % 1) / steps.size).astype(dtype)


def _rows(xp: Any, times: np.ndarray, lengths: Any) -> Any:
    rows = xp.minimum((times * lengths.astype(times.dtype)).astype(np.int32), lengths - 1)
    return xp.where(lengths > times.size, rows, np.arange(times.size, dtype=np.int32)[None])


@stage("periodic")
def _probe(chains: Chains, periodic: bool) -> Probe:
    chains = lax.stop_gradient(chains)
    values, lengths = chains.values, chains.lengths[:, None]
    keep, times = usable(chains, periodic), _times(len(values), values.dtype)
    if chains.weights is None:
        rows = _rows(jnp, times, lengths)
    else:
        mass = jnp.cumsum(jnp.where(keep, chains.weights, 0), axis=1)
        search = jax.vmap(lambda share: jnp.searchsorted(share, times[0], side="right"))
        rows = search(divide(mass, mass[:, -1:])).astype(jnp.int32)
    sample = jnp.take_along_axis(values, rows, axis=1, mode="clip")
    present = (rows < lengths) & in_support(sample, chains.support, periodic)
    return Probe(
        sample=jnp.where(present, sample, jnp.nan),
        rows=rows,
        low=jnp.where(keep, values, jnp.inf).min(axis=1),
        high=jnp.where(keep, values, -jnp.inf).max(axis=1),
        lengths=chains.lengths,
    )


def probe(chains: Chains, periodic: bool) -> Probe:
    """Sample each chain at the same relative times, so that their order does not matter."""
    values, lengths = chains.values, chains.lengths[:, None]
    if on_host(chains) and chains.weights is None and lengths.min() == values.shape[1]:
        low, high = values.min(axis=1), values.max(axis=1)
        least, most = float(low.min()), float(high.max())
        finite = max(-least, most) < _largest(values.dtype)
        if finite and chains.support[0] <= least <= most <= chains.support[1]:
            rows = _rows(np, _times(len(values), values.dtype), lengths)
            sample: Any = values.take(rows + values.shape[1] * np.c_[: len(values)], mode="clip")
            sample[rows >= lengths] = np.nan
            return Probe(sample, rows, low, high, chains.lengths)
    return _probe(chains, periodic)
