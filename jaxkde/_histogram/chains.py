"""The draws of one scalar variable, and which of them count."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._execution import stage
from jaxkde._histogram.coordinate import OUTWARD

_ROUNDINGS = 4  # the number of rounding errors that a draw is allowed


def rounding_at(x: Array, grain: Array | None) -> Array:
    """How far a few operations could have moved a value of this size. See `Chains.grain`."""
    if grain is None:
        return jnp.zeros_like(x)
    return lax.stop_gradient(_ROUNDINGS * grain[0] * (abs(x) + grain[1]))


class Chains(NamedTuple):
    """The draws of one scalar variable."""

    values: Array  # (chain, draw), padded on the right
    lengths: Array  # (chain,)
    weights: Array | None  # (chain, draw), at most 1
    repeats: Array  # draws that a weight of 1 stands for; 0 unless the weights are counts
    support: Array  # (2,): the bounds or the period
    # (2,): the relative rounding error of the draws as they were given, and the size of the origin
    # that has since been subtracted. It is None if the draws are exact.
    grain: Array | None = None
    heavy_weights: Array | None = None  # whether the weights' Pareto k is too great

    def rounding(self, x: Array) -> Array:
        """How far rounding could have moved a draw of this size."""
        return rounding_at(x, self.grain)

    def limits(self) -> Array:
        """The support, widened to let in draws that rounding has put just past a bound."""
        typical = jnp.nan_to_num(abs(self.values[:, :8]).min(), posinf=0)
        size = jnp.where(jnp.isfinite(self.support), abs(self.support), 0).max()
        return self.support + OUTWARD * self.rounding(jnp.maximum(size, typical))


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
