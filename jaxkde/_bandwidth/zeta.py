"""The paper's zeta from the draws themselves: tau(K_{h,x}), averaged under the KDE."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._bandwidth.kernels import GAUSSIAN, KERNELS
from jaxkde._binning.chains import Chains, usable
from jaxkde._binning.dependence import TAU_FLOOR, Dependence, zeta_of_blocks
from jaxkde._binning.histogram import Histogram, quantile_cells
from jaxkde._core.numerics import divide, kish_size, matmul

# Autocorrelation times from the draws themselves, by Geyer's initial monotone sequence. This is the
# exact path's measure of dependence: no blocks and no bins.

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


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class BlockZeta:
    """The function zeta(h), from the variances of the time blocks at each frequency."""

    variances: Array  # as in `Dependence`
    floor: Array | float
    kernel: str = field(default=GAUSSIAN, metadata={"static": True})

    def __call__(self, h: Array) -> Array:
        transform = None if self.kernel == GAUSSIAN else KERNELS[self.kernel].transform
        return zeta_of_blocks(self.variances, self.floor, h, transform)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ExactZeta:
    """The function zeta(h), for one h in cells, from the kernel's autocorrelations."""

    series: Series
    points: Array
    spacing: Array  # of the points, in cells
    by_mass: Array  # whether they have equal shares of the draws between them instead
    cell: Array
    period: Array | None
    repeated: Array  # the factor for repeats, which the first lags along a chain do not show
    # Where chains interact or have a season, those lags are no guide, and the blocks' value stands.
    lags_mislead: Array
    of_blocks: BlockZeta

    @classmethod
    def of(
        cls,
        series: Series,
        histogram: Histogram,
        dependence: Dependence,
        periodic: bool,
        kernel: str,
    ) -> "ExactZeta":
        """Choose the points across the draws' range."""
        grid, cell, hidden = histogram.grid, histogram.grid.cell[0], dependence.hidden
        ends = grid.to_cells(histogram.coordinate.forward(histogram.extremes))
        low, high = lax.stop_gradient(ends)
        even = jnp.linspace(low, high, ZETA_POINTS, endpoint=not periodic)
        # Where the draws crowd into a small part of their range, put the points where they are.
        levels = (np.arange(ZETA_POINTS) + 0.5) / ZETA_POINTS
        crowded = lax.stop_gradient(quantile_cells(histogram.mass, levels))
        sparse = jnp.median(jnp.diff(crowded)) * 12 < even[1] - even[0]
        points, widths = grid.from_cells(jnp.where(sparse, crowded, even))
        return cls(
            series=series._replace(values=series.values - grid.origin),
            points=points,
            spacing=widths / cell,
            by_mass=sparse,
            cell=cell,
            period=grid.extent[1] - grid.extent[0] if periodic else None,
            repeated=hidden.repeated,
            lags_mislead=hidden.pooled_in_time | dependence.cyclic,
            of_blocks=BlockZeta(dependence.variances, dependence.floor, kernel),
        )

    def __call__(self, h: Array) -> Array:
        kernel = self.of_blocks.kernel
        tau, height = kernel_time(self.series, self.points, h * self.cell, self.period, kernel)
        shares = jax.nn.softmax(jnp.where(self.by_mass, 0, height + jnp.log(self.spacing)))
        return jnp.where(self.lags_mislead, self.of_blocks(h), (tau * shares).sum() * self.repeated)


# The blocks' zeta is within a few percent of the paper's. On a slow chain the objective is so flat
# that this moves its minimum far, so there the paper's own is tabulated, at these multiples of the
# interquartile range.
TABLE_WIDTHS = np.geomspace(1 / 200, 3, 70)
MOST_TABULATED = 2**17  # draws with their padding; a longer run has blocks enough
# A chain is slow if zeta is this large for a wide kernel; and either grows so much from a narrow
# one, or leaves fewer effective draws than this.
_SLOW, _SLOW_GROWTH, _FEW_EFFECTIVE = 2.5, 2.2, 500
_NARROW, _WIDE = 0.05, 0.4  # interquartile ranges


def is_slow(zeta: Callable[[Array], Array], iqr: Array, n: Array) -> Array:
    """Whether a run needs the paper's own zeta, judging by that of its blocks."""
    narrow, wide = zeta(iqr * _NARROW), zeta(iqr * _WIDE)
    return (wide > _SLOW) & ((wide > _SLOW_GROWTH * narrow) | (n < _FEW_EFFECTIVE * wide))


def cubic_through(table: Array, place: Array) -> Array:
    """Read a table between its entries by Catmull and Rom's cubic, whose slope is continuous."""
    knots = lax.broadcast(jnp.arange(-1, len(table) + 1, dtype=place.dtype), place.shape)
    t = abs(jnp.clip(place, 0, len(table) - 1)[..., None] - knots)
    near, far = 1 + t**2 * (1.5 * t - 2.5), (1 - t) * jnp.maximum(2 - t, 0) ** 2 / 2
    return matmul(jnp.where(t < 1, near, far), jnp.pad(table, 1, "edge"))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TabulatedZeta:
    """The function zeta(h), as a cubic in log h through a table; or that of the blocks, without."""

    logs: Array  # of zeta at `TABLE_WIDTHS`; all 0 if there is no table
    iqr: Array
    of_blocks: Callable[[Array], Array]

    def __call__(self, h: Array) -> Array:
        first, second = np.log(TABLE_WIDTHS[:2]).tolist()
        logs = cubic_through(self.logs, (jnp.log(h / self.iqr) - first) / (second - first))
        return jnp.where(self.logs.any(), jnp.exp(logs), self.of_blocks(h))
