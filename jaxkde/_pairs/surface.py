"""A pair's histogram on its frame's grid, and the adaptive density that is made from it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._binning.histogram import binning_power, deposit, on_nodes
from jaxkde._binning.long_run import long_run_variance, neighbours_window
from jaxkde._core.numerics import (
    column_sums,
    decay,
    divide,
    even_steps,
    kish_size,
    matmul,
    outer,
    safe_log,
    sums,
)
from jaxkde._core.stages import stage
from jaxkde._density.smoothing import NARROWEST
from jaxkde._fitting.columns import TIME_BLOCKS, Rows
from jaxkde._pairs.frame import NODES, Frame

WAVES = 48  # cosines along each side, in which signal is told from noise
_BLOCK_WAVES = 24  # how many of those are used to compare the time blocks
# The frequencies at which dependence is measured, in radians per sd.
_BANDS = np.geomspace(0.7, 12, 6)
_LEAST_INFLATION = 0.5


class Plane(NamedTuple):
    """A pair's 2-D histogram, with the variance that its time blocks show."""

    mass: Array  # (NODES, NODES), summing to 1
    size: Array  # the number of draws, as in `Histogram`, allowing for repeated rows
    block_variance: Array  # (_BLOCK_WAVES, _BLOCK_WAVES): of the cosine coefficients
    independent: Array


def _cosines(count: int, dtype: np.dtype) -> np.ndarray:
    """Return the first `count` orthonormal cosines on the nodes, as `(count, NODES)`."""
    waves = np.cos(np.pi * np.arange(count)[:, None] * (np.arange(NODES) + 0.5)[None] / NODES)
    return (waves / np.linalg.norm(waves, axis=1, keepdims=True)).astype(dtype)


def _coefficients(tables: Array, waves: np.ndarray) -> Array:
    """Project the last two axes of `tables` onto `waves`."""
    return matmul(matmul(tables, waves.T).swapaxes(-1, -2), waves.T).swapaxes(-1, -2)


@stage(hot_loop=True)
def count_pair(z1: Array, z2: Array, frame: Frame, rows: Rows) -> Plane:
    """Bin a pair's draws linearly on the frame's grid, and measure the noise between time blocks.

    A draw beyond the grid is put on its edge, so that no mass is lost.
    """
    present = ~(jnp.isnan(z1) | jnp.isnan(z2))
    weights = jnp.where(present, rows.weights, 0)
    z1, z2 = frame.ordered(jnp.where(present, z1, 0.5), jnp.where(present, z2, 0.5))
    i, j = (jnp.clip(u, 0, NODES - 1.001) for u in frame.to_nodes(z1, z2)[:2])
    row, column = i.astype(jnp.int32), j.astype(jnp.int32)
    index, down = (
        (rows.blocks(jnp.stack([z1, z2], axis=1)) * NODES + row) * NODES + column,
        i - row.astype(i.dtype),
    )
    table = jnp.zeros(TIME_BLOCKS * NODES**2, jnp.result_type(i.dtype, jnp.complex64))
    table = deposit(
        deposit(table, index, j, weights * (1 - down)), index + NODES, j, weights * down
    )
    blocks = on_nodes(table.reshape(TIME_BLOCKS, NODES, NODES))[..., :-1]

    total, squares = sums(weights, weights**2)
    mass = divide(column_sums(blocks.reshape(TIME_BLOCKS, -1)), total, 1 / NODES**2)
    spectra = _coefficients(blocks, _cosines(_BLOCK_WAVES, i.dtype)).reshape(
        TIME_BLOCKS, -1
    ) * divide(1, total)
    shares = spectra[:, 0] * NODES
    residuals = spectra - outer(shares, column_sums(spectra))
    variance = long_run_variance(residuals, neighbours_window(rows.follows, i.dtype))
    variance *= rows.repeated / jnp.maximum(1 - 2 * matmul(shares, shares), 0.5)
    size = kish_size(total, squares, rows.repeats) / rows.repeated
    return Plane(
        mass.reshape(NODES, NODES), size, variance.reshape(_BLOCK_WAVES, -1), rows.independent
    )


class Spectrum(NamedTuple):
    """A pair's cosine power spectrum and its noise. Each table is `(WAVES, WAVES)`."""

    squared_frequency: Array  # in radians per sd
    power: Array
    noise: Array  # the part of the power that is chance
    inflation: Array  # the noise over that of independent draws


def spectrum_of(plane: Plane, step: Array) -> Spectrum:
    """Compute a histogram's power spectrum, and how much of it is noise.

    The noise is that of independent draws, times an inflation that the time blocks give in each of
    a few bands of frequency. `step` is the distance between nodes along each side, in sds.
    """
    dtype, waves = plane.mass.dtype, _cosines(WAVES, plane.mass.dtype)
    per_node = np.pi * np.arange(WAVES) / NODES
    along, across = outer(1 / step, per_node.astype(dtype)) ** 2
    squared = along[:, None] + across[None]
    power = _coefficients(plane.mass, waves) ** 2
    binning = outer(*[binning_power(per_node, dtype)] * 2)
    baseline = jnp.maximum(_coefficients(plane.mass, waves**2) * binning - power, 0) / jnp.maximum(
        plane.size, 1
    )

    # Find each band's weight at each frequency. The outer bands stand for all beyond them.
    centres = np.log(_BANDS).astype(dtype)
    place = jnp.clip(safe_log(squared) / 2, centres[0], centres[-1])
    bands = jnp.maximum(
        1 - abs(place[None] - centres[:, None, None]) / (centres[1] - centres[0]), 0
    )
    seen = (bands[:, :_BLOCK_WAVES, :_BLOCK_WAVES] + 1e-4).reshape(len(centres), -1)
    actual = matmul(seen, plane.block_variance.ravel())
    expected = matmul(seen, baseline[:_BLOCK_WAVES, :_BLOCK_WAVES].ravel())
    ratio = jnp.where(
        plane.independent, 1, jnp.maximum(divide(actual, expected, 1.0), _LEAST_INFLATION)
    )
    inflation = matmul(ratio, bands.reshape(len(centres), -1)).reshape(squared.shape)
    return Spectrum(squared, power, baseline * inflation, inflation)


# The adaptive density of a pair on its frame's grid. Widths are in the frame's sds. Two bias-
# corrected estimators are computed at a ladder of widths, and averaged at each point by their
# estimated risks. Every smoothing is a matrix product along each side.

_RUNGS = 5
_NARROWEST_RUNG, _WIDEST_RUNG = 0.9, 8  # in pilot widths
_WIDEST = 3.0  # sds
_SEARCH = 16, 1.2  # how many widths are tried for the pilot, and the widest of them
_SIGNAL_THRESHOLD = 2.0  # power counts as signal for the pilot only above this many times the noise
_INVERSE_TEMPERATURE = 10  # a candidate's share goes as its risk to minus this power
_WINDOW = 0.8  # risks are averaged over this many sds
_PATCHES = 20  # along each side: where risks are compared
# A local normal fit has at least this variance, in squared kernel widths, and at most this
# correlation, so that it cannot collapse to a point or a line.
_LEAST_VARIANCE, _MOST_CORRELATION = 0.04, 0.95
# The log-quadratic estimator's share of the pilot density. It spills less into empty places.
_QUADRATIC_SHARE = 0.85
_FLOOR = 1e-7  # of the peak


class _Kernels(NamedTuple):
    """Smoothing matrices `(width, node, node)` for one side of the grid.

    They hold the Gaussian kernel times 1, t and t^2, where t is the distance in kernel widths.
    """

    plain: Array
    first: Array
    second: Array


def _width_ladder(low: Array, high: Array, rungs: int) -> Array:
    return low * (jnp.maximum(high, low) / low) ** even_steps(rungs, 1, low.dtype)


def _kernels(widths: Array, step: Array, wraps: Array, periodic: bool) -> _Kernels:
    """Build one side's smoothing matrices at each width. They go round the circle if it `wraps`."""
    # A kernel wider than a third of the circle would need more images, and is level already.
    nodes = jnp.clip(widths / step, NARROWEST, jnp.where(wraps, NODES / 3, np.inf))
    index = np.arange(NODES)
    images = np.array([0, -1, 1] if periodic else [0]) * (NODES - 1)
    apart = (index[None, :] - index[:, None])[None] + images[:, None, None]
    t = outer(1 / nodes, apart.astype(widths.dtype))
    counted = jnp.where((images == 0) | wraps, 1, 0)[None, :, None, None]
    gaussian = counted * decay(-(t**2) / 2) / (nodes * (2 * np.pi) ** 0.5)[:, None, None, None]
    return _Kernels(gaussian.sum(axis=1), (gaussian * t).sum(axis=1), (gaussian * t**2).sum(axis=1))


def node_areas(dtype: np.dtype) -> np.ndarray:
    """Return the area that each node stands for, in cells: the trapezium rule's weights."""
    lengths = np.r_[0.5, np.ones(NODES - 2), 0.5]
    return np.outer(lengths, lengths).astype(dtype)


def _candidates(mass: Array, along: _Kernels, across: _Kernels) -> Array:
    """Compute the multiplicatively corrected and the log-quadratic estimates at one width.

    The result is `(2, node, node)`, and each estimate has unit mass.
    """
    level, sloped, bent = (matmul(kernel, mass) for kernel in along)
    plain = matmul(level, across.plain.T)
    floor = _FLOOR * lax.stop_gradient(plain.max())
    inverse = 1 / (plain + floor)
    missed = matmul(matmul(along.plain, mass * inverse), across.plain.T)

    # Local log-quadratic likelihood: the normal density that has these local moments.
    a, b = matmul(sloped, across.plain.T) * inverse, matmul(level, across.first.T) * inverse
    aa = (matmul(bent, across.plain.T) + floor) * inverse - a**2
    bb = (matmul(level, across.second.T) + floor) * inverse - b**2
    aa, bb = jnp.clip(aa, _LEAST_VARIANCE, 20), jnp.clip(bb, _LEAST_VARIANCE, 20)
    limit = _MOST_CORRELATION * jnp.sqrt(aa * bb)
    ab = jnp.clip(matmul(sloped, across.first.T) * inverse - a * b, -limit, limit)
    determinant = aa * bb - ab**2
    distance = (bb * a**2 - 2 * ab * a * b + aa * b**2) / determinant
    both = plain[None] * jnp.stack([missed, decay(-distance / 2) * lax.rsqrt(determinant)])
    return (
        both * divide(1, matmul(both.reshape(2, -1), node_areas(mass.dtype).ravel()))[:, None, None]
    )


def _pilot_width(spectrum: Spectrum, least: Array) -> Array:
    """Find the width at which the multiplicative estimator has the least estimated error."""
    widths = _width_ladder(least, jnp.full_like(least, _SEARCH[1]), _SEARCH[0])
    lost = (1 - decay(outer(widths**2, -spectrum.squared_frequency.ravel() / 2))) ** 2
    noise = spectrum.noise.ravel()
    variance = matmul((1 - lost) ** 2, noise)
    total = matmul(lost**2, spectrum.power.ravel() - _SIGNAL_THRESHOLD * noise) + variance
    # A soft minimum lies between the rungs, and is smooth in the draws.
    loss = (total - total.min()) / (0.2 * variance[total.argmin()] + 1e-20)
    return jnp.exp(matmul(jax.nn.softmax(-loss), jnp.log(widths)))


def _variances(spectrum: Spectrum, widths: Array) -> Array:
    """Estimate each candidate's variance divided by the density, as `(width, 2)`.

    It comes from the estimator's first-order response to each frequency.
    """
    exponent = outer(widths**2, spectrum.squared_frequency.ravel() / 2)
    kernel = decay(-exponent)
    responses = kernel[:, None] * jnp.stack([2 - kernel, 1 + exponent], axis=1)
    return matmul(responses**2, spectrum.noise.ravel())


def _shares(risk: Array, step: Array) -> Array:
    """Turn risks `(candidate, node, node)` into each candidate's share at each node."""
    nodes, patches = np.arange(NODES), np.linspace(0, NODES - 1, _PATCHES)
    apart = (patches[:, None] - nodes[None]).astype(risk.dtype)
    along, across = jnp.exp(-jnp.minimum(outer(step / _WINDOW, apart) ** 2 / 2, 25))
    risk = matmul(along, matmul(risk / risk.max(), across.T))
    shares = jax.nn.softmax(-_INVERSE_TEMPERATURE * jnp.log(risk + 1e-15), axis=0)
    tents = np.maximum(1 - abs(apart) / patches[1], 0).astype(risk.dtype)
    return matmul(tents.T, matmul(shares, tents))


class Smoothed2D(NamedTuple):
    """A pair's density on its frame's grid."""

    density: Array  # (NODES, NODES), per unit of node numbers
    ess: Array
    error: Array  # its estimated squared error, summed over the nodes
    gain: Array | None = None  # the factor by which gradients have cut that, if they were tried


@stage("periodic", hot_loop=True)
def smooth_plane(plane: Plane, frame: Frame, periodic: bool) -> Smoothed2D:
    """Smooth a pair's histogram by blending candidates according to their local risks.

    A candidate's risk is the squared bias that it would give a pilot density, plus its variance.
    """
    spectrum, least = spectrum_of(plane, frame.lengths), NARROWEST * frame.lengths.min()
    pilot = _pilot_width(spectrum, least)
    narrowest = jnp.maximum(_NARROWEST_RUNG * pilot, least)
    widths = _width_ladder(narrowest, jnp.minimum(_WIDEST, _WIDEST_RUNG * pilot), _RUNGS)
    kernels = [
        _kernels(jnp.append(widths, pilot), frame.lengths[k], frame.wraps[k], periodic)
        for k in (0, 1)
    ]
    at_each_width = jax.vmap(_candidates, (None, 0, 0))

    estimates = at_each_width(plane.mass, *kernels)
    guide, estimates = (
        (1 - _QUADRATIC_SHARE) * estimates[-1, 0] + _QUADRATIC_SHARE * estimates[-1, 1],
        estimates[:-1].reshape(-1, NODES, NODES),
    )
    rungs = jax.tree.map(lambda table: table[:-1], kernels)
    smoothed = at_each_width(guide * node_areas(guide.dtype), *rungs).reshape(estimates.shape)
    variance = _variances(spectrum, widths).ravel()
    risk = (smoothed - guide[None]) ** 2 + outer(variance, guide)
    shares = _shares(risk, frame.lengths)
    density = (shares * estimates).sum(axis=0)

    seen = decay(-(pilot**2) * spectrum.squared_frequency / 2) * spectrum.noise
    ess = plane.size * divide((seen / spectrum.inflation).sum(), seen.sum(), 1.0)
    return Smoothed2D(density, ess, lax.stop_gradient((shares * risk).sum()))
