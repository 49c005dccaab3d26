"""A pair's histogram on the frame's grid, and its noise. Neither grows with the number of draws."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkde._base import column_sums, divide, kish_size, matmul, outer, safe_log, sums
from jaxkde._columns import TIME_BLOCKS, Rows
from jaxkde._dependence import long_run_variance, neighbours_window
from jaxkde._execution import stage
from jaxkde._histogram import binning_power, deposit, on_nodes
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
