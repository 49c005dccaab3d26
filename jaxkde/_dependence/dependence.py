"""The fast path's measure of dependence: how much the time blocks' histograms vary.

Widths are in cells of the pooled grid throughout.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._base import (
    GAUSSIAN,
    KERNELS,
    Numbers,
    Status,
    column_sums,
    decay,
    divide,
    has,
    matmul,
    outer,
    root,
    stretch,
    sums,
)
from jaxkde._dependence.autocorr import TAU_FLOOR
from jaxkde._dependence.lag_window import lag_window
from jaxkde._dependence.long_run import long_run_variance
from jaxkde._dependence.repeats import repeat_factor
from jaxkde._histogram import COARSENING, Histogram, binning_power, coarsened

_PROFILE_POINTS = 32
_PROFILE_PRIOR = 0.02  # of the variance: where there is less, too few draws tell, and tau is zeta
_ANTITHETIC_DRAWS = 20  # n draws cannot show a zeta below this over n
# Of all pairs of blocks: a chain that remembers more of the run is too short to show its variance.
_MOST_REMEMBERED = 0.3
# Sds added to a population's variance. On 32 to 128 slow, shuffled walkers, 90% bands cover 80% to
# 93% of a skewed density with none, and 89% to 97% with these.
_ALLOWED_SDS = 1.5


class Hidden(NamedTuple):
    """Dependence that the order along each chain does not show."""

    repeated: Array  # the factor by which repeats elsewhere in the run raise every variance
    pooled_in_time: Array  # whether chains interact, so that the population counts as one chain


def _gaussians(x: np.ndarray, centres: np.ndarray, width: Array) -> Array:
    squared = jnp.asarray((x[:, None] - centres[None]) ** 2 / 2, width.dtype)
    return jnp.exp(-jnp.minimum(squared * (1 / width**2), 25))


def _frequencies(count: int) -> np.ndarray:
    """The frequencies of a coarse histogram, in radians for each of its cells, short of pi."""
    return np.pi * np.arange(count) / count


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class BlockZeta:
    """The function zeta(h), from the variances of the time blocks at each frequency."""

    variances: Array  # as in `Dependence`
    floor: Array | float
    kernel: str = field(default=GAUSSIAN, metadata={"static": True})

    def __call__(self, h: Array) -> Array:
        """The KDE's integrated variance over its value for independent draws, at one h or many."""
        w = _frequencies(self.variances.shape[1])[1:] / COARSENING
        if self.kernel == GAUSSIAN:
            # Relative to the first frequency, so that a very wide kernel does not underflow.
            passed = decay(outer(h**2, jnp.asarray(w[0] ** 2 - w**2, h.dtype)))
        else:
            passed = KERNELS[self.kernel].transform(outer(h, jnp.asarray(w, h.dtype))) ** 2
        top, bottom = matmul(self.variances[:, 1:], passed.T)
        return jnp.maximum(divide(top, bottom, 1.0), self.floor)


class Dependence(NamedTuple):
    """How much dependence inflates the variance of anything that is read off a histogram."""

    pooled: Array  # the coarse histogram
    residuals: Array | None  # (block, node): each block's departure from it
    window: Array | None  # (block, block): the pairs, along a chain, that Geyer's rule keeps
    squares: Array | None  # independent draws' squared weights
    # (2, frequency): n V(w), with V the long-run variance, and the same for independent draws
    variances: Array
    hidden: Hidden
    floor: Array | float = TAU_FLOOR
    # `variances` as neighbouring blocks alone show them, which leaves out all slow change.
    short_run: Array | None = None
    unresolved: Array | bool = False  # whether the run is too short for the variance to be known
    cyclic: Array | bool = False  # whether a season was looked past
    allowance: Array | float = 1.0  # the factor on a curve's error, for an uncertain variance
    kept: Array | float = 1.0  # the share of a variance that centring leaves in the residuals

    def zeta(self, h: Array) -> Array:
        """Zeta for a Gaussian kernel, at one h or many."""
        return BlockZeta(self.variances, self.floor)(h)

    def inflation(self, count: int) -> Array:
        """V(w) over its value for independent draws, at `count` frequencies from 0 to pi."""
        index = np.arange(self.variances.shape[1])
        near = np.abs(index[:, None] - index[None, :]) <= 2
        # The last row averages the top frequencies, and stands for all that the blocks cannot see.
        near[-1] = index > len(index) // 2
        both = matmul(self.variances, near.T.astype(self.variances.dtype))
        ratio = jnp.maximum(divide(both[0], both[1], 1.0), self.floor)
        return jnp.pad(jnp.repeat(ratio, 2), (0, count - 2 * len(ratio)), "edge")

    def local_variances(self, kernels: Numbers, n: Array) -> tuple[Array, Array]:
        """For kernels `(coarse node, point)`: n times the variance of their means over the draws,
        and what it would be if the draws were independent."""
        expected = matmul(self.pooled, kernels**2)
        if self.residuals is not None and self.window is not None:
            actual = n * long_run_variance(matmul(self.residuals, kernels), self.window)
            return actual, expected - matmul(self.pooled, kernels) ** 2
        assert self.squares is not None
        return n * matmul(self.squares, kernels**2), expected

    def covariance_of_means(self, functions: Array) -> Array:
        """The covariance of the means over the draws of centred functions `(coarse node, k)`."""
        if self.residuals is None or self.window is None:
            assert self.squares is not None
            return matmul(functions.T * self.squares[None], functions)
        parts = matmul(self.residuals, functions)
        return matmul(parts.T, matmul(self.window, parts)) * (self.allowance**2 / self.kept)

    def profile(self, h: Array) -> Array:
        """tau(K_{h,x}) / zeta(h) at every node of the pooled grid."""
        cells = COARSENING * (len(self.pooled) - 1)
        spacing = cells / _PROFILE_POINTS
        points = (np.arange(_PROFILE_POINTS) + 0.5) * spacing
        width = jnp.maximum(h, spacing / 2)
        kernels = _gaussians(np.arange(0, cells + 1, COARSENING), points, width)
        actual, expected = self.local_variances(kernels, jnp.ones_like(h))
        blur = _gaussians(points, points, width)
        both = matmul(jnp.maximum(jnp.stack([actual, expected]), 0), blur)
        actual, expected = (
            divide(both, both.sum(axis=1, keepdims=True)) + _PROFILE_PRIOR / _PROFILE_POINTS
        )
        return stretch(actual / expected, cells)


def _spectra(histograms: Array) -> Array:
    """Each row's Fourier coefficients at `_frequencies`, real and imaginary parts in turn.

    Only ratios use these, so they need no padding. At this size a product is as quick as an FFT.
    """
    nodes = histograms.shape[1]
    angle = np.arange(nodes)[:, None] * _frequencies((nodes - 1) // 2)[None]
    waves = np.stack([np.cos(angle), -np.sin(angle)], axis=-1).reshape(nodes, -1)
    return matmul(histograms, waves.astype(histograms.dtype))


def _from_neighbours(series: Array, share: Array, block_chain: Array, otherwise: Array) -> Array:
    """The variance of each column's sum, from the differences between successive blocks."""
    paired = (block_chain[1:] == block_chain[:-1]) & (share[1:] > 0) & (share[:-1] > 0)
    pairs, blocks = sums(jnp.append(paired, False), share > 0)
    squares = matmul(paired.astype(share.dtype), (series[1:] - series[:-1]) ** 2)
    return divide(squares * blocks.astype(share.dtype), 2 * pairs.astype(share.dtype), otherwise)


def _hidden(histogram: Histogram, explained: Array | float) -> Hidden:
    """Count the repeats, given the inflation that the blocks show at their finest scale."""
    by_chance = (histogram.step > 0) | has(histogram.status, Status.DISCRETE | Status.CONSTANT)
    repeated = repeat_factor(histogram.mass, histogram.size, explained, by_chance)
    return Hidden(repeated, histogram.pooled_in_time)


def _of_independent_rows(histogram: Histogram, frequencies: int) -> Dependence:
    """Rows in no order have no blocks. Only their weights and their repeats inflate a variance."""
    pooled, hidden = coarsened(histogram.mass), _hidden(histogram, 1.0)
    squares = divide(pooled, histogram.size) if histogram.squares is None else histogram.squares
    level = jnp.array([[hidden.repeated], [1]], pooled.dtype)
    variances = jnp.broadcast_to(level, (2, frequencies))
    return Dependence(pooled, None, None, squares * hidden.repeated, variances, hidden)


def _seen_by_kernel(spectra: Array, w: np.ndarray, width: Array) -> Array:
    """The blocks' lowest Fourier coefficients, as a kernel of this width would damp them."""
    low = jnp.asarray(w[None, : 3 * len(w) // 8].repeat(2, axis=1) / COARSENING, spectra.dtype)
    return spectra[:, : low.size] * decay(-0.5 * (width * low) ** 2)


def _by_frequency(parts: Array) -> Array:
    """The sum of the real and the imaginary part's entries, at each frequency."""
    return parts[::2] + parts[1::2]


def _allowance(remembered: Array, pooled_in_time: Array) -> Array:
    """The factor on a standard error whose variance was measured on a population as one chain.

    That one chain gives the variance only about 1 / `remembered` degrees of freedom, so it is taken
    some sds above its estimate.
    """
    one_sd = root(2 * lax.stop_gradient(jnp.minimum(remembered, 0.5)))
    return jnp.where(pooled_in_time, jnp.sqrt(1 + _ALLOWED_SDS * one_sd), 1)


def measure_dependence(histogram: Histogram, width: Array) -> Dependence:
    """Measure the long-run variance of a histogram at each of its frequencies.

    The lags are cut once, for a kernel of this width, so that zeta is smooth in h.
    """
    dtype, w = histogram.mass.dtype, _frequencies(histogram.cells // COARSENING // 2)
    if histogram.blocks is None:
        return _of_independent_rows(histogram, len(w))

    pooled, share = column_sums(histogram.blocks), histogram.blocks.sum(axis=1)
    residuals = histogram.blocks - outer(share, pooled)
    spectra = _spectra(jnp.concatenate([residuals, pooled[None]]))
    whole, parts = spectra[-1], spectra[:-1]
    features = lax.stop_gradient(_seen_by_kernel(parts, w, width))
    window, cyclic = lag_window(features, histogram.block_chain)

    # Centring on the pooled histogram takes this share of the variance away.
    remembered = matmul(share, matmul(window, share))
    by_part = long_run_variance(parts, window)
    kept = 1 - jnp.minimum(remembered, 0.5)
    variance = _by_frequency(by_part) * (histogram.size / kept)
    if_independent = jnp.maximum(binning_power(w, dtype) - whole[::2] ** 2 - whole[1::2] ** 2, 0)
    from_neighbours = _from_neighbours(parts, share, histogram.block_chain, by_part)
    short_run = _by_frequency(from_neighbours) * histogram.size

    finest = (np.arange(len(w)) >= len(w) // 2).astype(dtype)
    hidden = _hidden(histogram, divide(matmul(finest, variance), matmul(finest, if_independent)))
    return Dependence(
        pooled=pooled,
        residuals=residuals * jnp.sqrt(hidden.repeated),
        window=window,
        squares=None,
        variances=jnp.stack([variance * hidden.repeated, if_independent]),
        hidden=hidden,
        floor=jnp.clip(divide(_ANTITHETIC_DRAWS, histogram.size), TAU_FLOOR, 1),
        short_run=jnp.stack([short_run * hidden.repeated, if_independent]),
        unresolved=remembered > _MOST_REMEMBERED,
        cyclic=cyclic > 0.5,
        allowance=_allowance(remembered, histogram.pooled_in_time),
        kept=kept,
    )
