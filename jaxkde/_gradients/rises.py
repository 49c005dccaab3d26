"""What the gradients say of a curve's error: how its logarithm rises across each of some bins.

Lengths are in cells.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._base import divide, even_steps, matmul, running_sum, safe_log, take
from jaxkde._dependence import long_run_variance
from jaxkde._execution import stage
from jaxkde._histogram import CELLS, Binning, Chains, Plan, cell_widths, locate, usable

BINS = 64
_BLOCKS, _PARTS = 32, 8  # stretches of the run, and of the bins, in which dependence is measured
_LAST_DRAWS = 1
_NEAR, _WIDE = 2.0, 8.0  # bins, over which the readings' variance is averaged
_PRIOR_READINGS = 20  # with fewer near by, the variance is taken to be no less than the wide one


class Rises(NamedTuple):
    edges: Array  # (BINS + 1,)
    rise: Array  # (BINS,)
    variance: Array  # (BINS,): infinite where there is no reading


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


@stage("binning", hot_loop=True)
def bin_rises(
    chains: Chains, readings: Array, plan: Plan, density: Array, binning: Binning
) -> Rises:
    chains, readings, plan, density = lax.stop_gradient((chains, readings, plan, density))
    keep, dtype = usable(chains, binning.periodic), density.dtype
    time = lax.broadcasted_iota(jnp.int32, keep.shape, 1)
    u = locate(plan, jnp.where(keep, chains.values, 0), time, binning).ravel()
    miss = _misses(readings.ravel(), u, plan, density)
    # At the last draw or two the curve may be plunging to 0, and its slope is no small error.
    below = running_sum(density)
    rank = take(below, u.astype(jnp.int32)) / below[-1] * keep.sum()
    keep = keep.ravel() & (abs(miss) < 1e3) & (jnp.minimum(rank, keep.sum() - rank) > _LAST_DRAWS)
    miss = jnp.where(keep, miss, 0)
    weight = jnp.where(keep, 1 if chains.weights is None else chains.weights.ravel(), 0).astype(
        dtype
    )

    low, high = jnp.where(keep, u, CELLS).min(), jnp.where(keep, u, 0).max()
    length = jnp.maximum(high - low, 1) / BINS
    index = ((u - low) / length).astype(jnp.int32).clip(0, BINS - 1)

    def totals(*terms: Array) -> Array:
        return jax.ops.segment_sum(jnp.stack(terms, axis=1), index, BINS).T

    size, total, count = totals(weight, weight * miss, keep.astype(dtype))
    near, wide = _blur(_NEAR, dtype), _blur(_WIDE, dtype)
    noise = weight * (miss - take(divide(matmul(near, total), matmul(near, size)), index))
    squares, spread = totals(weight**2, noise**2)
    local, broad = (divide(matmul(blur, spread), matmul(blur, squares)) for blur in (near, wide))
    seen = matmul(near, count)
    variance = (seen * local + _PRIOR_READINGS * jnp.maximum(local, broad)) / (
        seen + _PRIOR_READINGS
    )

    # Dependence: how much more the standardised noise varies by blocks than it would by draws.
    standard = noise * take(lax.rsqrt(variance + 1e-30), index)
    part = ((jnp.cumsum(size) - size / 2) * divide(_PARTS, size.sum())).astype(jnp.int32)
    block = (jnp.cumsum(keep) * (_BLOCKS / (keep.sum() + 1))).astype(jnp.int32)
    by_block = jax.ops.segment_sum(standard, block * _PARTS + take(part, index), _BLOCKS * _PARTS)
    long_run = long_run_variance(by_block.reshape(_BLOCKS, _PARTS)).sum()
    tau = 1 if binning.independent else jnp.maximum(divide(long_run, matmul(standard, standard)), 1)
    of_mean = divide(tau * variance * squares, size**2, np.inf)
    edges = low + length * even_steps(BINS + 1, BINS, dtype)
    return Rises(edges, divide(total, size) * length, of_mean * length**2)
