"""How far dependence inflates a histogram's variance, from its blocks of time and its repeats."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._binning.chains import BLOCKS
from jaxkde._binning.histogram import COARSENING, Histogram, binning_power, coarsened
from jaxkde._binning.long_run import long_run_variance
from jaxkde._core.numerics import (
    column_sums,
    decay,
    divide,
    matmul,
    outer,
    rfft,
    root,
    safe_log,
    smoothstep,
    stretch,
    sums,
    take,
)
from jaxkde._core.status import Status, has
from jaxkde._core.types import Numbers

# Draws that repeat, wherever they lie in the run: resampled, shuffled, or from a shared seed. A
# value that comes k times is one draw of weight k. So from each node to the next, where a density
# is smooth, the histogram is as noisy as Kish's size of those weights makes it.

# The finest noise over what the blocks explain. Distinct draws give 1, with an sd of about 0.1.
_CHANCE, _SURELY_REPEATED = 1.3, 1.6
_PEAKS = 12  # nodes at which the density itself may be sharp: a few spikes or edges
_ROOM = 1.5  # times the next sharpest; clipped there, distinct draws give 0.99


def _fine_inflation(mass: Array, size: Array) -> Array:
    """A histogram's noise at the finest scales, over that of `size` distinct draws."""
    bends = mass[:-2] - 2 * mass[1:-1] + mass[2:]
    most = _ROOM * lax.top_k(abs(bends), _PEAKS)[0][-1]
    spectrum = rfft(jnp.pad(jnp.clip(bends, -most, most), (0, 1)))
    w = np.linspace(0, np.pi, len(spectrum))
    fine = slice(len(w) // 4, -1)
    expected = ((2 - 2 * np.cos(w)) ** 2 * (2 + np.cos(w)) / 3)[fine].astype(mass.dtype)
    power = (spectrum.real**2 + spectrum.imag**2)[fine] * size
    # A mean of logarithms ignores a few strong frequencies. For noise, it is less than the
    # logarithm of the mean by Euler's constant.
    return jnp.exp(safe_log(power / expected).mean() + np.euler_gamma)


def repeat_factor(mass: Array, size: Array, explained: Array | float, by_chance: Array) -> Array:
    """The factor on every variance from repeats that the order along the chains does not show.

    Args:
        mass: a linearly binned histogram, which sums to 1.
        size: the number of draws in it.
        explained: the inflation at the finest scale that the order does show.
        by_chance: whether the draws are rounded or discrete. They then repeat, and lose nothing.
    """
    mass, size, explained = lax.stop_gradient((mass, size, explained))
    ratio = jnp.where(by_chance, 1, _fine_inflation(mass, size)) / jnp.maximum(explained, 1)
    evidence = smoothstep((ratio - _CHANCE) / (_SURELY_REPEATED - _CHANCE))
    return 1 + evidence * (ratio - 1)


_MOST_LAG_NOISE = 0.05  # the sd of a lag's correlation, however few features there are


# Bands of the lowest frequencies, by their upper ends, in half turns over all the blocks.
_BANDS = np.geomspace(3, BLOCKS, 24)
# Twice the log likelihood ratio at which a band's low variance starts to count, and counts fully.
_LEAST_DEVIANCE, _SURE_DEVIANCE = 12, 20
_LEAST_DROP = 2  # and the band's variance must be this many times below Geyer's


def _lag_correlations(features: Array, same_chain: Array) -> tuple[Array, Array]:
    """The correlation of features `(block, feature)` at each lag; and how many of them differ."""
    products, index = jnp.where(same_chain, matmul(features, features.T), 0), np.arange(BLOCKS)
    # Reshaping with one column more turns the diagonals into columns.
    skewed = jnp.pad(products.ravel(), (0, BLOCKS)).reshape(BLOCKS, BLOCKS + 1)[:, :-1]
    covariance = column_sums(skewed * (index[:, None] + index[None] < BLOCKS))
    across = matmul(features.T, features).ravel()
    distinct = divide(covariance[0] ** 2, matmul(across, across), 1.0)
    return divide(covariance, covariance[0]), distinct


def _geyer_weights(rho: Array, distinct_features: Array) -> Array:
    """Each lag's weight by Geyer's rule, softened: a pair counts by how far it is above its noise.

    Blocks are mostly far longer than the chain's memory, and further lags would add only noise.
    """
    noise = jnp.minimum(lax.rsqrt(distinct_features * BLOCKS), _MOST_LAG_NOISE)
    # Lag 1 always counts a little, and fully at 3 sds. Later pairs count from 1.5 to 2.5 sds.
    first = jnp.clip(jnp.abs(rho[1:2]) / noise / 3, 0.3, 1)
    kept = jnp.concatenate([first, jnp.clip((rho[2::2] + rho[3::2]) / noise - 1.5, 0, 1)])
    return jnp.repeat(lax.cummin(kept), 2).at[0].set(1)


def _past_any_cycle(by_lag: Array, rho: Array, distinct_features: Array) -> tuple[Array, Array]:
    """The lags' weights, changed to look past a season if there is one; and how sure that is.

    Geyer's rule is for a Markov chain, whose spectrum falls from frequency 0. A season is a peak
    further up. It cancels over each cycle, but the rule stops at the first negative lag, and takes
    it for slow mixing. So if a band of the lowest frequencies clearly holds less variance than both
    a wider band and Geyer's sum, that band's mean is the long-run variance. Its lag weights are a
    sinc function (Daniell's window).
    """
    lags, bands = np.arange(BLOCKS), _BANDS.astype(rho.dtype)
    daniell = np.sinc(np.outer(_BANDS, lags) / BLOCKS).astype(rho.dtype)
    both_ways = rho * np.where(lags == 0, 1, 2).astype(rho.dtype)
    in_band = matmul(daniell / (1 - 1 / bands[:, None]), both_ways)  # centring takes one away
    in_wider = jnp.where(np.tri(len(bands), dtype=bool).T, in_band[None], 0).max(axis=1)
    expected = jnp.minimum(matmul(by_lag, both_ways), in_wider)

    ratio = jnp.clip(divide(in_band, expected, 1.0), 1e-3, 1)
    deviance = distinct_features * (bands - 1) * (ratio - 1 - jnp.log(ratio))
    deviance = jnp.where(ratio * _LEAST_DROP < 1, deviance, 0)
    sure = smoothstep((deviance.max() - _LEAST_DEVIANCE) / (_SURE_DEVIANCE - _LEAST_DEVIANCE))
    return by_lag + sure * (take(jnp.asarray(daniell), deviance.argmax()) - by_lag), sure


def lag_window(features: Array, block_chain: Array) -> tuple[Array, Array]:
    """Weigh each pair of blocks for a long-run variance. Blocks of different chains get 0.

    Also returns how sure it is, from 0 to 1, that the run has a cycle.
    """
    same_chain = block_chain[:, None] == block_chain[None]
    rho, distinct_features = _lag_correlations(features, same_chain)
    by_lag, cyclic = _past_any_cycle(_geyer_weights(rho, distinct_features), rho, distinct_features)
    return jnp.where(same_chain, _toeplitz(by_lag), 0), cyclic


def _toeplitz(by_lag: Array) -> Array:
    """The table of by_lag[|i - j|], made without a gather, which is slow.

    The lags are written out forwards and then backwards, over and over. Cut into rows that are one
    entry shorter than that cycle, each row is the one above it moved one place to the right.
    """
    count = len(by_lag)
    cycle = jnp.concatenate([by_lag, by_lag[:1], by_lag[:0:-1]])
    return jnp.tile(cycle, count)[: count * (2 * count - 1)].reshape(count, -1)[:, :count]


# The fast path's measure of dependence: how much the time blocks' histograms vary. Widths are in
# cells of the pooled grid throughout.

TAU_FLOOR = 0.01

_PROFILE_POINTS = 32
_PROFILE_PRIOR = 0.02  # of the variance: where there is less, too few draws tell, and tau is zeta
_ANTITHETIC_DRAWS = 20  # n draws cannot show a zeta below this over n
# Of all pairs of blocks: a chain that remembers more of the run is too short to show its variance.
_MOST_REMEMBERED = 0.3
# Sds added to a population's variance. On 32 to 128 slow, shuffled walkers, 90% bands cover 80% to
# 93% of a skewed density with none, and 89% to 97% with these.
_ALLOWED_SDS = 1.5


class HiddenDependence(NamedTuple):
    """Dependence that the order along each chain does not show."""

    repeated: Array  # the factor by which repeats elsewhere in the run raise every variance
    pooled_in_time: Array  # whether chains interact, so that the population counts as one chain


def _gaussians(x: np.ndarray, centres: np.ndarray, width: Array) -> Array:
    squared = jnp.asarray((x[:, None] - centres[None]) ** 2 / 2, width.dtype)
    return jnp.exp(-jnp.minimum(squared * (1 / width**2), 25))


def _frequencies(count: int) -> np.ndarray:
    """The frequencies of a coarse histogram, in radians for each of its cells, short of pi."""
    return np.pi * np.arange(count) / count


def zeta_of_blocks(
    variances: Array,
    floor: Array | float,
    h: Array,
    transform: Callable[[Array], Array] | None = None,
) -> Array:
    """A KDE's integrated variance over its value for independent draws, at one h or many.

    `variances` are as in `Dependence`. The kernel is Gaussian, unless its `transform` is given.
    """
    w = _frequencies(variances.shape[1])[1:] / COARSENING
    if transform is None:
        # Relative to the first frequency, so that a very wide kernel does not underflow.
        passed = decay(outer(h**2, jnp.asarray(w[0] ** 2 - w**2, h.dtype)))
    else:
        passed = transform(outer(h, jnp.asarray(w, h.dtype))) ** 2
    top, bottom = matmul(variances[:, 1:], passed.T)
    return jnp.maximum(divide(top, bottom, 1.0), floor)


class Dependence(NamedTuple):
    """How much dependence inflates the variance of anything that is read off a histogram."""

    pooled: Array  # the coarse histogram
    residuals: Array | None  # (block, node): each block's departure from it
    window: Array | None  # (block, block): the pairs, along a chain, that Geyer's rule keeps
    squares: Array | None  # independent draws' squared weights
    # (2, frequency): n V(w), with V the long-run variance, and the same for independent draws
    variances: Array
    hidden: HiddenDependence
    floor: Array | float = TAU_FLOOR
    # `variances` as neighbouring blocks alone show them, which leaves out all slow change.
    short_run: Array | None = None
    unresolved: Array | bool = False  # whether the run is too short for the variance to be known
    cyclic: Array | bool = False  # whether a season was looked past
    allowance: Array | float = 1.0  # the factor on a curve's error, for an uncertain variance
    kept: Array | float = 1.0  # the share of a variance that centring leaves in the residuals

    def zeta(self, h: Array) -> Array:
        """Zeta for a Gaussian kernel, at one h or many."""
        return zeta_of_blocks(self.variances, self.floor, h)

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


def _hidden(histogram: Histogram, explained: Array | float) -> HiddenDependence:
    """Count the repeats, given the inflation that the blocks show at their finest scale."""
    by_chance = (histogram.step > 0) | has(histogram.status, Status.DISCRETE | Status.CONSTANT)
    repeated = repeat_factor(histogram.mass, histogram.size, explained, by_chance)
    return HiddenDependence(repeated, histogram.pooled_in_time)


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
