"""The fast path's measure of dependence: how much the time blocks' histograms vary.

Widths are in cells of the pooled grid throughout.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._autocorr import TAU_FLOOR
from jaxkde._binning import COARSENING, coarsened
from jaxkde._numerics import column_sums, divide, matmul, stretch, sums
from jaxkde._summary import Summary, on_nodes

_PROFILE_POINTS = 64


def _frequencies(spectrum: Array) -> Array:
    return jnp.asarray(np.linspace(0, np.pi, spectrum.shape[-1]), spectrum.real.dtype)


def _gaussians(x: np.ndarray, centres: np.ndarray, width: Array) -> Array:
    squared = jnp.asarray((x[:, None] - centres[None]) ** 2 / 2, width.dtype)
    return jnp.exp(-jnp.minimum(squared * (1 / width**2), 25))


class Dependence(NamedTuple):
    pooled: Array  # the coarse histogram
    residuals: Array | None  # (block, node): each block's departure from it
    window: Array | None  # (block, block): the lags that Geyer's rule keeps
    squares: Array | None  # independent draws' squared weights
    variance: Array  # n V(w), with V the long-run variance at each frequency
    baseline: Array  # the same for independent draws: 1 - P(w)
    floor: Array | float = TAU_FLOOR

    def zeta(self, h: Array) -> Array:
        """The KDE's integrated variance over its value for independent draws."""
        w = _frequencies(self.variance)[1:]
        # Relative to the first frequency, so that a very wide kernel does not underflow.
        kernel = jnp.exp(-((h / COARSENING) ** 2) * (w**2 - w[0] ** 2))
        top, bottom = sums(self.variance[1:] * kernel, self.baseline[1:] * kernel)
        return jnp.maximum(divide(top, bottom, 1.0), self.floor)

    def inflation(self, count: int) -> Array:
        """V(w) over its value for independent draws, at `count` frequencies from 0 to pi."""
        index = np.arange(len(self.variance))
        near = np.abs(index[:, None] - index[None, :]) <= 2
        # The last row averages the top frequencies, and stands for all that the blocks cannot see.
        near[-1] = index > len(index) // 2
        both = matmul(jnp.stack([self.variance, self.baseline]), near.T.astype(self.variance.dtype))
        ratio = jnp.maximum(divide(both[0], both[1], 1.0), self.floor)
        return jnp.pad(jnp.repeat(ratio, 2), (0, count - 2 * len(ratio)), "edge")

    def block_to_block(self) -> Array | float:
        """The noise power that neighbouring blocks show, which leaves out all slow change."""
        if self.residuals is None:
            return np.inf
        return (jnp.diff(self.residuals, axis=0) ** 2).sum() / 2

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
            return jnp.ones(cells + 1, self.variance.dtype)
        both = matmul(
            jnp.maximum(jnp.stack([actual, expected]), 0), _gaussians(points, points, width)
        )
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
    noise = jnp.sqrt(divide((gram**2).sum(), covariance[0] ** 2, 1.0) / count)
    noise = jnp.minimum(noise, 0.05)

    pairs = rho.reshape(-1, 2).sum(axis=1)
    kept = (
        jnp.clip(pairs / noise - 1.5, 0, 1).at[0].set(jnp.clip(jnp.abs(rho[1]) / noise / 3, 0.3, 1))
    )
    kept = jnp.where(np.tri(count // 2, dtype=bool), kept[None, :], 1).min(axis=1)
    by_lag = jnp.repeat(kept, 2).at[0].set(1)
    return jnp.where(same_chain, by_lag[np.abs(index[:, None] - index[None, :])], 0)


def measure(summary: Summary, width: Array) -> Dependence:
    """Measure dependence, with lags cut once for a kernel of this width so that h stays smooth."""
    if summary.blocks is None:
        pooled = on_nodes(coarsened(summary.mass[:-1] + 0j)).at[-1].add(summary.mass[-1])
        ones = jnp.ones(len(pooled) // 2 + 1, pooled.dtype)
        return Dependence(pooled, None, None, summary.squares, ones, ones)

    pooled, share = column_sums(summary.blocks), summary.blocks.sum(axis=1)
    residuals = summary.blocks - share[:, None] * pooled[None]
    # The two end nodes are joined. Only ratios use these spectra, so they need no padding.
    both = jnp.concatenate([residuals, pooled[None]])
    spectra = jnp.fft.rfft(both[:, :-1] + both[:, -1:] * np.eye(1, len(pooled) - 1, dtype=bool))
    real, imaginary, w = spectra[:-1].real, spectra[:-1].imag, _frequencies(spectra)
    low = 3 * len(w) // 8
    kernel = jnp.exp(-0.5 * (width / COARSENING * w[None, :low]) ** 2)
    features = jnp.concatenate([real[:, :low] * kernel, imaginary[:, :low] * kernel], axis=1)
    window = _lag_window(lax.stop_gradient(features), summary.block_chain)

    # Centring on the pooled histogram takes this share of the variance away.
    lost = jnp.minimum(matmul(share, matmul(window, share)), 0.5)
    variance = column_sums(real * matmul(window, real) + imaginary * matmul(window, imaginary))
    binning = (2 + jnp.cos(w)) / 3  # the mean power of one linearly binned draw
    baseline = jnp.maximum(binning - spectra[-1].real ** 2 - spectra[-1].imag ** 2, 0)
    floor = jnp.clip(divide(20, summary.size), TAU_FLOOR, 1)  # a few draws cannot show antithesis
    return Dependence(
        pooled, residuals, window, None, summary.size * variance / (1 - lost), baseline, floor
    )
