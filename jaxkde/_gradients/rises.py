"""What the gradients say of a curve's error: how its logarithm rises across each of some bins.

A *miss* is a reading of the slope of the log density, less the default curve's own slope there. In
each bin a line is fitted to the misses. Its height gives the rise, and its tilt the bulge in the
bin's middle. Lengths are in cells.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._base import (
    column_sums,
    divide,
    even_steps,
    matmul,
    running_sum,
    safe_log,
    smoothstep,
    t_as_normal,
    take,
)
from jaxkde._dependence import variance_of_sums
from jaxkde._execution import stage
from jaxkde._histogram import CELLS, Binning, Chains, Plan, cell_widths, locate, usable

BINS = 64
_BY_MASS = 0.5  # of the bins are spaced by the curve's mass, so that a heavy tail does not take all
PARTS = 8  # groups of bins, in each of which dependence is measured
_SLOW_WAVES = 3
_LAST_DRAWS = 1
_NEAR, _WIDE = 2.0, 8.0  # bins, over which the readings' variance is averaged
_PRIOR_READINGS = 20  # with fewer near by, the variance is taken to be no less than the wide one
_SURE_TILT = 3  # as a normal score; a lesser tilt is taken to be noise
_LEAST_FOR_TILT = 6  # readings in a bin
_SPARSE, _FULL = 8, 32  # readings, between which a bin comes to be judged by its own line


class Rises(NamedTuple):
    """The error of a curve's logarithm, as the readings show it bin by bin."""

    edges: Array  # (BINS + 1,)
    rise: Array  # (BINS,): from each edge to the next
    variance: Array  # (BINS,): of the rise; infinite where there is no reading
    bulge: Array  # (BINS,): how far the middle lies above the line between the edges


class _Binned(NamedTuple):
    """The draws' readings, placed in their bins. Each field has an entry for each draw."""

    bin: Array
    place: Array  # from -0.5 to 0.5 across its bin
    weight: Array  # 0 for a draw that gives no reading

    def totals(self, *terms: Array) -> Array:
        return jax.ops.segment_sum(jnp.stack(terms, axis=1), self.bin, BINS).T


def _blur(width: float, dtype: np.dtype) -> np.ndarray:
    return np.exp(
        -np.minimum(np.subtract.outer(*[np.arange(BINS)] * 2) ** 2 / width**2 / 2, 40)
    ).astype(dtype)


def _misses(readings: Array, u: Array, plan: Plan, density: Array) -> Array:
    """Each reading of the slope of the log density, less the curve's own, for each cell."""
    log_widths = cell_widths(plan.grid, plan.coordinate, CELLS)[1] + jnp.log(plan.grid.cell[0])
    slopes = jnp.diff(safe_log(density) - log_widths)
    cell, along = u.astype(jnp.int32), u - jnp.floor(u)
    width = jnp.exp(take(log_widths, cell) + along * take(jnp.diff(log_widths), cell))
    return readings * width - take(slopes, cell)


def _edges(density: Array, low: Array, high: Array) -> Array:
    """The bins' edges from `low` to `high`, which are closer where the curve has its mass."""
    nodes, below = even_steps(CELLS + 1, CELLS, density.dtype), running_sum(density)
    progress = _BY_MASS * below / below[-1] + (1 - _BY_MASS) * nodes / (high - low)
    first, last = jnp.interp(jnp.stack([low, high]), nodes, progress)
    return jnp.interp(
        first + (last - first) * even_steps(BINS + 1, 1, nodes.dtype), progress, nodes
    )


def _lines(binned: _Binned, miss: Array) -> tuple[Array, Array]:
    """The misses' height in the middle of each bin, and their tilt across it if that is clear."""
    w, x = binned.weight, binned.place
    size, count, *sums = binned.totals(
        w, jnp.sign(w), w * x, w * miss, w * x * x, w * x * miss, w * miss**2
    )
    mean_x, mean, xx, xy, yy = (divide(each, size) for each in sums)
    spread, covariance = xx - mean_x**2, xy - mean_x * mean
    tilt = divide(covariance, spread)
    left = jnp.maximum(yy - mean**2 - tilt * covariance, 0)
    t_squared = divide(tilt * covariance * (count - 2), left + 1e-6 * yy)
    is_known = (count >= _LEAST_FOR_TILT) & (spread > 0.02)
    # With few readings, a great t comes often by chance, and would put a bump on the curve.
    score = t_as_normal(t_squared, jnp.maximum(count - 2, 1))
    tilt *= jnp.where(is_known, jnp.maximum(1 - divide(_SURE_TILT**2, score**2, 1.0), 0), 0)
    return mean - tilt * mean_x, tilt


def _noise(binned: _Binned, miss: Array, height: Array, tilt: Array) -> Array:
    """Each miss's weighted departure from its bin's line, or from the mean of the bins near by.

    A sparse bin's own line would hide its noise. At a steep edge the bins near by would add to it.
    """
    w, near = binned.weight, _blur(_NEAR, miss.dtype)
    size, count, total = binned.totals(w, jnp.sign(w), w * miss)
    nearby = divide(matmul(near, total), matmul(near, size))
    own = smoothstep((count - _SPARSE) / (_FULL - _SPARSE))
    unbiasing = lax.rsqrt(1 - divide(own, count))
    level, slope, factor = (
        take(each, binned.bin) for each in (nearby + own * (height - nearby), own * tilt, unbiasing)
    )
    return w * factor * (miss - level - slope * binned.place)


def _variances(binned: _Binned, noise: Array) -> Array:
    """The variance of one reading in each bin, from their weighted noise."""
    squares, spread, count = binned.totals(binned.weight**2, noise**2, jnp.sign(binned.weight))
    near, wide = _blur(_NEAR, noise.dtype), _blur(_WIDE, noise.dtype)
    local, broad = (divide(matmul(blur, spread), matmul(blur, squares)) for blur in (near, wide))
    seen = matmul(near, count)
    return (seen * local + _PRIOR_READINGS * jnp.maximum(local, broad)) / (seen + _PRIOR_READINGS)


def variance_inflation(standard: Array, part: Array, blocks: Array) -> Array:
    """The factor by which sums of standardised noise vary more than their terms' squares suggest.

    `part` numbers the region of each draw, below `PARTS`. Dependence is measured on each region's
    sum, and on the slowest waves across the regions, where a slow chain's noise adds up most.
    """
    by_part = standard[:, None] * (part[:, None] == np.arange(PARTS)[None])
    waves = np.cos(np.pi * np.outer(np.arange(PARTS) + 0.5, np.arange(_SLOW_WAVES)) / PARTS)
    sums = jnp.concatenate([by_part, matmul(by_part, waves.astype(standard.dtype))], axis=1)
    long_run, if_independent = variance_of_sums(sums, blocks.reshape(2, -1)), column_sums(sums**2)
    of_parts = divide(long_run[:PARTS].sum(), if_independent[:PARTS].sum())
    of_waves = divide(long_run[PARTS:].sum(), if_independent[PARTS:].sum())
    return jnp.maximum(jnp.maximum(of_parts, of_waves), 1)


@stage("binning", hot_loop=True)
def bin_rises(
    chains: Chains, readings: Array, blocks: Array, plan: Plan, density: Array, binning: Binning
) -> Rises:
    """Bin one variable's readings `(chain, draw)` against its default curve on the cells."""
    chains, readings, plan, density = lax.stop_gradient((chains, readings, plan, density))
    keep = usable(chains, binning.periodic)
    time = lax.broadcasted_iota(jnp.int32, keep.shape, 1)
    u = locate(plan, jnp.where(keep, chains.values, 0), time, binning).ravel()
    miss = _misses(readings.ravel(), u, plan, density)

    # At the last draw or two the curve may be plunging to 0, and its slope is no small error.
    below = running_sum(density)
    rank = take(below, u.astype(jnp.int32)) / below[-1] * keep.sum()
    keep = keep.ravel() & (abs(miss) < 1e3) & (jnp.minimum(rank, keep.sum() - rank) > _LAST_DRAWS)
    miss = jnp.where(keep, miss, 0)
    weight = jnp.where(keep, 1 if chains.weights is None else chains.weights.ravel(), 0)

    low = jnp.where(keep, u, CELLS - 1).min()
    edges = _edges(density, low, jnp.maximum(jnp.where(keep, u, 0).max(), low + 1))
    lengths = jnp.diff(edges)
    index = (u[:, None] >= edges[None, 1:-1]).sum(axis=1, dtype=jnp.int32)
    place = divide(u - take(edges, index), take(lengths, index)) - 0.5
    binned = _Binned(index, jnp.clip(place, -0.5, 0.5), weight.astype(u.dtype))

    height, tilt = _lines(binned, miss)
    size, squares = binned.totals(binned.weight, binned.weight**2)
    noise = _noise(binned, miss, height, tilt)
    variance = _variances(binned, noise)
    part = ((jnp.cumsum(size) - size / 2) * divide(PARTS, size.sum())).astype(jnp.int32)
    standard = noise * take(lax.rsqrt(variance + 1e-30), index)
    tau = variance_inflation(standard, take(part, index), blocks)
    of_mean = divide(tau * variance * squares, size**2, np.inf)
    return Rises(edges, height * lengths, of_mean * lengths**2, -tilt * lengths / 8)
