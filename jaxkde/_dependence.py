"""The fast path's measure of dependence: how much the time blocks' histograms vary.

Widths are in cells of the pooled grid throughout.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._autocorr import TAU_FLOOR
from jaxkde._binning import COARSENING
from jaxkde._numerics import column_sums, decay, divide, matmul, outer, stretch, take
from jaxkde._plan import BLOCKS
from jaxkde._summary import Summary

_PROFILE_POINTS = 32


def _gaussians(x: np.ndarray, centres: np.ndarray, width: Array) -> Array:
    squared = jnp.asarray((x[:, None] - centres[None]) ** 2 / 2, width.dtype)
    return jnp.exp(-jnp.minimum(squared * (1 / width**2), 25))


def binning_power(w: np.ndarray, dtype: np.dtype) -> Array:
    """The mean power of one linearly binned draw."""
    return jnp.asarray((2 + np.cos(w)) / 3, dtype)


def _frequencies(count: int) -> np.ndarray:
    """Those of a coarse histogram, in radians for each of its cells, short of pi."""
    return np.pi * np.arange(count) / count


def _long_run(window: Array, series: Array) -> Array:
    """The variance of the sum over blocks and chains, for each entry of the last axis."""
    neighbours = matmul(window, series.reshape(len(window), -1)).reshape(series.shape)
    return column_sums((series * neighbours).reshape(-1, series.shape[-1]))


class Dependence(NamedTuple):
    pooled: Array  # the coarse histogram
    residuals: Array | None  # (block, chain, node): each block's departure from it
    window: Array | None  # (block, block): the lags along a chain that Geyer's rule keeps
    squares: Array | None  # independent draws' squared weights
    # (2, frequency): n V(w), with V the long-run variance, and the same for independent draws
    variances: Array
    floor: Array | float = TAU_FLOOR

    def zeta(self, h: Array) -> Array:
        """The KDE's integrated variance over its value for independent draws, at one h or many."""
        w = _frequencies(self.variances.shape[1])[1:] / COARSENING
        # Relative to the first frequency, so that a very wide kernel does not underflow.
        kernel = decay(outer(h**2, jnp.asarray(w[0] ** 2 - w**2, h.dtype)))
        top, bottom = matmul(self.variances[:, 1:], kernel.T)
        return jnp.maximum(divide(top, bottom, 1.0), self.floor)

    def inflation(self, count: int) -> Array:
        """V(w) over its value for independent draws, at `count` frequencies from 0 to pi."""
        index = np.arange(self.variances.shape[1])
        near = np.abs(index[:, None] - index[None, :]) <= 2
        # The last row averages the top frequencies, and stands for all that the blocks cannot see.
        near[-1] = index > len(index) // 2
        both = matmul(self.variances, near.T.astype(self.variances.dtype))
        ratio = jnp.maximum(divide(both[0], both[1], 1.0), self.floor)
        return jnp.pad(jnp.repeat(ratio, 2), (0, count - 2 * len(ratio)), "edge")

    def block_to_block(self) -> Array | float:
        """The noise power that neighbouring blocks show, which leaves out all slow change."""
        if self.residuals is None:
            return np.inf
        in_order = self.residuals.swapaxes(0, 1).reshape(-1, len(self.pooled))
        return column_sums((in_order[1:] - in_order[:-1]) ** 2).sum() / 2

    def profile(self, h: Array) -> Array:
        """tau(K_{h,x}) / zeta(h) at every node of the pooled grid."""
        cells = COARSENING * (len(self.pooled) - 1)
        spacing = cells / _PROFILE_POINTS
        points = (np.arange(_PROFILE_POINTS) + 0.5) * spacing
        width = jnp.maximum(h, spacing / 2)
        kernels = _gaussians(np.arange(0, cells + 1, COARSENING), points, width)
        expected = matmul(self.pooled, kernels**2)
        if self.residuals is not None and self.window is not None:
            actual = _long_run(self.window, matmul(self.residuals, kernels))
            expected -= matmul(self.pooled, kernels) ** 2
        elif self.squares is not None:
            actual = matmul(self.squares, kernels**2)
        else:
            return jnp.ones(cells + 1, h.dtype)
        blur = _gaussians(points, points, width)
        both = matmul(jnp.maximum(jnp.stack([actual, expected]), 0), blur)
        # Shrink to 1 where there are too few draws to tell.
        actual, expected = divide(both, both.sum(axis=1, keepdims=True)) + 0.02 / _PROFILE_POINTS
        return stretch(actual / expected, cells)


def _lag_window(features: Array) -> Array:
    """The weight of each pair of a chain's blocks, from features `(block, chain, feature)`.

    This is Geyer's rule, softened: a pair of lags counts by how far it stands above its own
    noise. Blocks are mostly far longer than the chain's memory, and lags would add only noise.
    """
    count, index = len(features), np.arange(len(features))
    if count == 1:
        return jnp.ones((1, 1), features.dtype)
    in_time, pooled = features.reshape(count, -1), features.reshape(-1, features.shape[-1])
    # Reshaping with one column more turns the diagonals into columns.
    upper = jnp.pad(matmul(in_time, in_time.T).ravel(), (0, count)).reshape(count, count + 1)
    covariance = column_sums(upper * (index[:, None] + np.arange(count + 1) < count))
    rho = divide(covariance, covariance[0])[: count + count % 2]
    products = matmul(pooled.T, pooled).ravel()
    scatter = divide(matmul(products, products), covariance[0] ** 2, 1.0)
    noise = jnp.minimum(jnp.sqrt(scatter / BLOCKS), 0.05)

    first = jnp.clip(jnp.abs(rho[1:2]) / noise / 3, 0.3, 1)
    kept = jnp.concatenate([first, jnp.clip((rho[2::2] + rho[3::2]) / noise - 1.5, 0, 1)])
    lag = np.abs(index[:, None] - index[None, :])
    return jnp.where(lag > 0, take(lax.cummin(kept), lag // 2), 1)


def _coarsened(mass: Array) -> Array:
    along = np.arange(COARSENING, dtype=mass.dtype) / COARSENING
    left, right = matmul(np.stack([1 - along, along]), mass[:-1].reshape(-1, COARSENING).T)
    return jnp.append(left, mass[-1]) + jnp.pad(right, (1, 0))


def measure(summary: Summary, width: Array) -> Dependence:
    """Measure dependence, with lags cut once for a kernel of this width so that h stays smooth."""
    dtype, w = summary.mass.dtype, _frequencies(summary.cells // COARSENING // 2)
    if summary.blocks is None:
        ones = jnp.ones((2, len(w)), dtype)
        return Dependence(_coarsened(summary.mass), None, None, summary.squares, ones)

    blocks = summary.blocks.swapaxes(0, 1)
    rows = blocks.reshape(-1, blocks.shape[-1])
    pooled, share = column_sums(rows), rows.sum(axis=1)
    residuals = rows - outer(share, pooled)
    # The two end nodes are joined. Only ratios use these spectra, so they need no padding.
    both = jnp.concatenate([residuals, pooled[None]])
    both = jnp.fft.rfft(both[:, :-1] + both[:, -1:] * np.eye(1, len(pooled) - 1, dtype=bool))
    whole, spectra = both[-1, :-1], both[:-1, :-1]
    parts = jnp.stack([spectra.real, spectra.imag], axis=-1).reshape(*blocks.shape[:2], -1)
    low = jnp.asarray(w[None, None, : 3 * len(w) // 8].repeat(2, axis=2) / COARSENING, dtype)
    features = parts[..., : low.size] * decay(-0.5 * (width * low) ** 2)
    window = _lag_window(lax.stop_gradient(features))

    # Centring on the pooled histogram takes this share of the variance away.
    lost = jnp.minimum(_long_run(window, share.reshape(len(window), -1, 1))[0], 0.5)
    by_part = _long_run(window, parts)
    variance = (by_part[::2] + by_part[1::2]) * (summary.size / (1 - lost))
    baseline = jnp.maximum(binning_power(w, dtype) - whole.real**2 - whole.imag**2, 0)
    floor = jnp.clip(divide(20, summary.size), TAU_FLOOR, 1)  # a few draws cannot show antithesis
    variances = jnp.stack([variance, baseline])
    return Dependence(pooled, residuals.reshape(blocks.shape), window, None, variances, floor)
