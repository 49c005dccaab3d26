"""Autocorrelation times from the draws themselves, by Geyer's initial monotone sequence.

This is the exact path's measure of dependence: no blocks and no bins.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxkde._base import GAUSSIAN, KERNELS, divide, kish_size
from jaxkde._histogram import Chains, usable

TAU_FLOOR = 0.01
ZETA_POINTS = 64
_BUDGET = 2**19  # kernel values held at once


class Series(NamedTuple):
    """Chains with a weight of 0 on every entry that does not count."""

    values: Array
    weights: Array
    length: Array  # of a typical chain
    size: Array  # as in `Histogram`

    @classmethod
    def of(cls, chains: Chains, periodic: bool = False) -> "Series":
        keep = usable(chains, periodic)
        dtype = chains.values.dtype
        weights = jnp.where(keep, 1 if chains.weights is None else chains.weights, 0).astype(dtype)
        total = weights.sum()
        lengths = chains.lengths.astype(dtype)
        return cls(
            values=jnp.where(keep, chains.values, 0),
            weights=divide(weights, total),
            length=(lengths**2).sum() / lengths.sum(),
            size=kish_size(total, (weights**2).sum(), chains.repeats),
        )


def _fft_length(least: int) -> int:
    return min(odd << (-(-least // odd) - 1).bit_length() for odd in (1, 3, 5))


def geyer_time(series: Series, y: Array) -> Array:
    """The integrated autocorrelation time of y = g(draws); 1 where y is constant."""
    draws = y.shape[1]
    centred = y - (series.weights * y).sum()
    centred = divide(centred, lax.stop_gradient(jnp.abs(centred * (series.weights > 0)).max()))
    padded = _fft_length(2 * draws)
    spectrum = jnp.fft.rfft(series.size * series.weights * centred, padded)
    power = (spectrum.real**2 + spectrum.imag**2).sum(axis=0)
    lags = jnp.arange(draws + draws % 2, dtype=y.dtype)
    covariance = jnp.fft.irfft(power, padded)[: len(lags)]
    covariance *= jnp.maximum(1 - lags / series.length, 0)
    pairs = covariance.reshape(-1, 2).sum(axis=1)
    # The running minimum, taken by index so that `grad` need not pass through the scan.
    fixed = lax.stop_gradient(pairs)
    lowest = lax.cummax(jnp.where(fixed <= lax.cummin(fixed), jnp.arange(len(pairs)), 0))
    long_run = 2 * jnp.maximum(pairs[lowest], 0).sum() - covariance[0]
    tau = divide(long_run, series.size * (series.weights * centred**2).sum(), 1.0)
    return jnp.maximum(tau, TAU_FLOOR)


def kernel_time(
    series: Series, x: Array, h: Array, period: Array | None = None, kernel: str = GAUSSIAN
) -> tuple[Array, Array]:
    """tau(K_{h,x}) and the log of the KDE (up to a constant), at the points x."""

    @jax.checkpoint
    def at(point: tuple[Array, Array]) -> tuple[Array, Array]:
        distance = series.values - point[0]
        if period is not None:
            distance -= period * jnp.round(distance / period)
        exponent = KERNELS[kernel].log_height(jnp.clip(distance / point[1], -1e15, 1e15))
        exponent = jnp.where(series.weights > 0, exponent, -1e31)
        # Correlations ignore scale, so far from every draw the kernel need not underflow.
        top = lax.stop_gradient(exponent.max())
        values = jnp.exp(exponent - top)
        height = jnp.log(jnp.maximum((series.weights * values).sum(), 1e-30)) + top
        return geyer_time(series, values), height

    at_once = max(min(_BUDGET // series.values.size, len(x)), 1)
    return lax.map(at, (x, jnp.broadcast_to(h, x.shape)), batch_size=1 << at_once.bit_length() - 1)
