"""The fast path's measure of dependence: how much the time blocks' histograms vary.

Widths are in cells of the pooled grid throughout.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._autocorr import TAU_FLOOR
from jaxkde._binning import COARSENING
from jaxkde._numerics import column_sums, decay, divide, matmul, outer, stretch
from jaxkde._summary import Summary

_PROFILE_POINTS = 64


def _gaussians(x: np.ndarray, centres: np.ndarray, width: Array) -> Array:
    squared = jnp.asarray((x[:, None] - centres[None]) ** 2 / 2, width.dtype)
    return jnp.exp(-jnp.minimum(squared * (1 / width**2), 25))


def binning_power(w: np.ndarray, dtype: np.dtype) -> Array:
    """The mean power of one linearly binned draw."""
    return jnp.asarray((2 + np.cos(w)) / 3, dtype)


def _frequencies(count: int) -> np.ndarray:
    """Those of a coarse histogram, in radians for each of its cells, short of pi."""
    return np.pi * np.arange(count) / count


class Dependence(NamedTuple):
    pooled: Array  # the coarse histogram
    residuals: Array | None  # (block, node): each block's departure from it
    window: Array | None  # (block, block): the lags that Geyer's rule keeps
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
        steps = (self.residuals[1:] - self.residuals[:-1]).ravel()
        return matmul(steps, steps) / 2

    def profile(self, h: Array) -> Array:
        """tau(K_{h,x}) / zeta(h) at every node of the pooled grid."""
        cells = COARSENING * (len(self.pooled) - 1)
        spacing = cells / _PROFILE_POINTS
        points = (np.arange(_PROFILE_POINTS) + 0.5) * spacing
        width = jnp.maximum(h, COARSENING)
        kernels = _gaussians(np.arange(0, cells + 1, COARSENING), points, width)
        expected = matmul(self.pooled, kernels**2)
        if self.residuals is not None and self.window is not None:
            smoothed = matmul(self.residuals, kernels)
            actual = column_sums(smoothed * matmul(self.window, smoothed))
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


def _lag_window(features: Array, chain: Array) -> Array:
    """The weight of each pair of blocks in the long-run variance.

    This is Geyer's rule, softened: a pair of lags counts by how far it stands above its own
    noise. Blocks are mostly far longer than the chain's memory, and lags would add only noise.
    """
    count = len(chain)
    index = np.arange(count)
    same_chain = chain[:, None] == chain[None, :]
    gram = matmul(features, features.T)
    # Reshaping with one column more turns the diagonals into columns.
    upper = jnp.pad(jnp.where(same_chain, gram, 0).ravel(), (0, count)).reshape(count, count + 1)
    covariance = column_sums(upper * (index[:, None] + np.arange(count + 1) < count))[:-1]
    rho = divide(covariance, covariance[0])
    scatter = matmul(gram.ravel(), gram.ravel())
    noise = jnp.minimum(jnp.sqrt(divide(scatter, covariance[0] ** 2, 1.0) / count), 0.05)

    first = jnp.clip(jnp.abs(rho[1:2]) / noise / 3, 0.3, 1)
    kept = jnp.concatenate([first, jnp.clip((rho[2::2] + rho[3::2]) / noise - 1.5, 0, 1)])
    kept = jnp.where(np.tri(count // 2, dtype=bool), kept[None, :], 1).min(axis=1)
    by_lag = jnp.where(index > 0, jnp.repeat(kept, 2), 1)
    return jnp.where(same_chain, by_lag[np.abs(index[:, None] - index[None, :])], 0)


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

    pooled, share = column_sums(summary.blocks), summary.blocks.sum(axis=1)
    residuals = summary.blocks - outer(share, pooled)
    # The two end nodes are joined. Only ratios use these spectra, so they need no padding.
    both = jnp.concatenate([residuals, pooled[None]])
    both = jnp.fft.rfft(both[:, :-1] + both[:, -1:] * np.eye(1, len(pooled) - 1, dtype=bool))
    whole, spectra = both[-1, :-1], both[:-1, :-1]
    parts = jnp.stack([spectra.real, spectra.imag], axis=-1).reshape(len(spectra), -1)
    low = jnp.asarray(w[: 3 * len(w) // 8].repeat(2) / COARSENING, dtype)
    features = parts[:, : len(low)] * decay(-0.5 * (width * low) ** 2)[None]
    window = _lag_window(lax.stop_gradient(features), summary.block_chain)

    # Centring on the pooled histogram takes this share of the variance away.
    lost = jnp.minimum(matmul(share, matmul(window, share)), 0.5)
    by_part = column_sums(parts * matmul(window, parts))
    variance = (by_part[::2] + by_part[1::2]) * (summary.size / (1 - lost))
    baseline = jnp.maximum(binning_power(w, dtype) - whole.real**2 - whole.imag**2, 0)
    floor = jnp.clip(divide(20, summary.size), TAU_FLOOR, 1)  # a few draws cannot show antithesis
    return Dependence(pooled, residuals, window, None, jnp.stack([variance, baseline]), floor)
