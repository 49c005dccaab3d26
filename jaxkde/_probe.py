"""A first look at one variable: its extremes and a small sample that keeps time order.

The grid is laid out from this sample, so the draws themselves are never sorted.
"""

from functools import cache, lru_cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._arrays import namespace, on_host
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


@cache
def _largest(dtype: np.dtype) -> float:
    return float(np.finfo(dtype).max) / 256  # leaves room for a grid's margins


def is_finite(values: Array) -> Array:
    return abs(values) < _largest(values.dtype)


def in_support(values: Array, support: Array, periodic: bool) -> Array:
    finite = is_finite(values)
    return finite if periodic else finite & (values >= support[0]) & (values <= support[1])


def usable(chains: Chains, periodic: bool) -> Array:
    """Which entries are draws that count."""
    time = namespace(chains.values).arange(chains.values.shape[1], dtype=np.int32)[None]
    keep = (time < chains.lengths[:, None]) & in_support(chains.values, chains.support, periodic)
    return keep if chains.weights is None else keep & (chains.weights > 0)


def wrap(values: Array, low: Array, high: Array) -> Array:
    """Angles moved by whole turns into [low, high); those inside are untouched."""
    return values - (high - low) * namespace(values).floor((values - low) / (high - low))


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


def in_value_order(chains: Chains) -> Chains:
    """One sorted chain: the form of independent draws in which row order has no trace."""
    return _sorted_on_host(chains) if on_host(chains.values) else _sorted(chains)


@cache
def _times(chains: int, dtype: np.dtype) -> np.ndarray:
    """Relative times, jittered because an even stride sees only one phase of a periodic chain."""
    steps = np.arange(max(SAMPLE_SIZE // chains, 4))[None]
    return ((steps + steps * _GOLDEN % 1) / steps.size).astype(dtype)


def _even_rows(lengths: Array, times: np.ndarray) -> Array:
    xp = namespace(lengths)
    rows = xp.minimum((times * lengths.astype(times.dtype)).astype(np.int32), lengths - 1)
    return xp.where(lengths > times.size, rows, np.arange(times.size, dtype=np.int32)[None])


def _probe(chains: Chains, periodic: bool) -> Probe:
    xp = namespace(chains.values)
    chains = xp.stop_gradient(chains)
    values, lengths = chains.values, chains.lengths[:, None]
    keep, times = usable(chains, periodic), _times(len(values), values.dtype)
    if chains.weights is None:
        rows = _even_rows(lengths, times)
    else:
        # NumPy adds in sequence, and needs float64 for it.
        mass = xp.cumsum(xp.where(keep, chains.weights, 0).astype(float), axis=1)
        shares = xp.divide(mass, mass[:, -1:])
        rows = xp.each(lambda s: s.searchsorted(times[0], side="right"), shares).astype(np.int32)
    sample = xp.take_along_axis(values, xp.minimum(rows, values.shape[1] - 1), axis=1)
    present = (rows < lengths) & in_support(sample, chains.support, periodic)
    return Probe(
        sample=xp.where(present, sample, np.nan),
        rows=rows,
        low=xp.where(keep, values, np.inf).min(axis=1),
        high=xp.where(keep, values, -np.inf).max(axis=1),
        lengths=chains.lengths,
    )


_compiled_probe = stage("periodic")(_probe)


@lru_cache(maxsize=16)
def _rows_of_whole_chains(chains: int, length: int, dtype: np.dtype) -> Any:
    return _even_rows(np.full((chains, 1), length, np.int32), _times(chains, dtype))  # type: ignore[arg-type]


def probe(chains: Chains, periodic: bool) -> Probe:
    """Sample each chain at the same relative times, so that their order does not matter."""
    if not on_host(chains.values):
        return _compiled_probe(chains, periodic)
    values, length = chains.values, chains.values.shape[1]
    if chains.weights is None and chains.lengths.min() == length:
        low, high = values.min(axis=1), values.max(axis=1)
        least, most = low.min(), high.max()
        if in_support(least, chains.support, periodic) & in_support(most, chains.support, periodic):
            # Every draw counts, so no mask is needed.
            rows = _rows_of_whole_chains(*values.shape, values.dtype)
            sample: Any = values.take(rows[0], axis=1, mode="clip")
            sample[:, length:] = np.nan
            return Probe(sample, rows, low, high, chains.lengths)
    return _probe(chains, periodic)
