"""The fast path's measure of dependence: how much the time blocks' histograms vary.

Widths are in cells of the pooled grid throughout.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._autocorr import TAU_FLOOR
from jaxkde._numerics import divide, matmul
from jaxkde._summary import COARSENING, Summary, coarsen


def _circular(nodes: Array) -> Array:
    """The spectrum with the two end nodes joined. Only ratios use it, so it needs no padding."""
    return jnp.fft.rfft(nodes[..., :-1].at[..., 0].add(nodes[..., -1]))


def _frequencies(spectrum: Array) -> Array:
    return jnp.asarray(np.linspace(0, np.pi, spectrum.shape[-1]), spectrum.real.dtype)


def _blur(spectrum: Array, width: Array) -> Array:
    kernel = jnp.exp(-0.5 * (width * _frequencies(spectrum)) ** 2)
    return jnp.fft.irfft(spectrum * jnp.broadcast_to(kernel, spectrum.shape))


class Dependence(NamedTuple):
    pooled: Array  # the spectrum of the coarse histogram
    residuals: Array | None  # (block, frequency): each block's departure from it
    lagged: Array | None  # the same, summed over the lags that Geyer's rule keeps
    squares: Array | None  # the spectrum of independent draws' squared weights
    variance: Array  # n V(w), with V the long-run variance at each frequency
    baseline: Array  # the same for independent draws: 1 - P(w)

    def zeta(self, h: Array) -> Array:
        """The KDE's integrated variance over its value for independent draws."""
        w = _frequencies(self.variance)[1:]
        # Relative to the first frequency, so that a very wide kernel does not underflow.
        kernel = jnp.exp(-((h / COARSENING) ** 2) * (w**2 - w[0] ** 2))
        top, bottom = (jnp.stack([self.variance[1:], self.baseline[1:]]) * kernel[None]).sum(axis=1)
        return jnp.maximum(divide(top, bottom, 1.0), TAU_FLOOR)

    def inflation(self, count: int) -> Array:
        """V(w) over its value for independent draws, at `count` frequencies from 0 to pi."""
        index = np.arange(len(self.variance))
        near = np.abs(index[:, None] - index[None, :]) <= 2
        # The last row averages the top frequencies, and stands for all that the blocks cannot see.
        near[-1] = index > len(index) // 2
        sums = matmul(jnp.stack([self.variance, self.baseline]), near.T.astype(self.variance.dtype))
        ratio = jnp.maximum(divide(sums[0], sums[1], 1.0), TAU_FLOOR)
        return jnp.pad(jnp.repeat(ratio, 2), (0, count - 2 * len(ratio)), "edge")

    def profile(self, h: Array) -> Array:
        """tau(K_{h,x}) / zeta(h) at every node of the pooled grid."""
        cells = 2 * (len(self.pooled) - 1)
        width = jnp.maximum(h / COARSENING, 1.0)
        if self.residuals is not None and self.lagged is not None:
            actual = (_blur(self.residuals, width) * _blur(self.lagged, width)).sum(axis=0)
            height = _blur(self.pooled, width)
            expected = _blur(self.pooled, width / 2**0.5) / (2 * np.pi**0.5 * width) - height**2
        elif self.squares is not None:
            actual, expected = _blur(jnp.stack([self.squares, self.pooled]), width / 2**0.5)
        else:
            return jnp.ones(cells * COARSENING + 1, self.variance.dtype)
        both = jnp.maximum(jnp.stack([actual, expected]), 0)
        both = _blur(jnp.fft.rfft(divide(both, both.sum(axis=1, keepdims=True))), width)
        # Shrink to 1 where there are too few draws to tell.
        actual, expected = jnp.maximum(both, 0) + 0.02 / cells
        ratio = actual / expected
        blend = jnp.arange(COARSENING, dtype=ratio.dtype)[None] / COARSENING
        fine = ratio[:, None] * (1 - blend) + jnp.roll(ratio, -1)[:, None] * blend
        return jnp.append(fine.ravel(), ratio[0])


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
    upper = jnp.where(same_chain & (index[:, None] <= index[None, :]), gram, 0)
    covariance = jnp.pad(upper.ravel(), (0, count)).reshape(count, count + 1)[:, :-1].sum(axis=0)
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
        pooled = _circular(coarsen(summary.mass))
        squares = None if summary.squares is None else _circular(summary.squares)
        ones = jnp.ones(len(pooled), summary.pooled.dtype)
        return Dependence(pooled, None, None, squares, ones, ones)

    blocks = _circular(divide(summary.blocks, summary.pooled.sum()))
    pooled, share = blocks.sum(axis=0), blocks[:, 0].real
    residuals = blocks - share[:, None] * pooled[None]
    w = _frequencies(pooled)
    parts = jnp.concatenate([residuals.real, residuals.imag], axis=1)
    kernel = jnp.tile(jnp.exp(-0.5 * (width / COARSENING * w) ** 2), 2)
    window = _lag_window(lax.stop_gradient(parts * kernel[None]), summary.block_chain)

    real, imaginary = jnp.split(matmul(window, parts), 2, axis=1)
    # Centring on the pooled histogram takes this share of the variance away.
    lost = jnp.minimum((window * share[:, None] * share[None, :]).sum(), 0.5)
    variance = (residuals.real * real + residuals.imag * imaginary).sum(axis=0) / (1 - lost)
    binning = (2 + jnp.cos(w)) / 3  # the mean power of one linearly binned draw
    baseline = jnp.maximum(binning - pooled.real**2 - pooled.imag**2, 0)
    lagged = lax.complex(real, imaginary)
    return Dependence(pooled, residuals, lagged, None, summary.size * variance, baseline)
