"""Random samplers, from antithetic to hardly moving. Every chain starts in its target."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.random import Generator
from scipy import signal, special

from training.densities import TrueDensity, log_uniform


def _autoregression(rng: Generator, rho: float, shape: tuple[int, int]) -> np.ndarray:
    noise = rng.standard_normal(shape)
    noise[:, 1:] *= np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], noise)


def gaussian_copula(rng: Generator, table: TrueDensity, shape: tuple[int, int]) -> np.ndarray:
    """Chains like those of NUTS or Gibbs, or one coordinate of a larger Metropolis chain."""
    rho = [0.0, rng.uniform(-0.5, 0.5), 1 - log_uniform(rng, 0.01, 0.5)][
        rng.choice(3, p=[0.33, 0.2, 0.47])
    ]
    scores = _autoregression(rng, rho, shape)
    if rng.random() < 0.12:  # a second, slower time scale
        slow, share = (
            _autoregression(rng, 1 - log_uniform(rng, 0.002, 0.1), shape),
            rng.uniform(0, 0.6),
        )
        scores = np.sqrt(1 - share) * scores + np.sqrt(share) * slow
    if rng.random() < 0.2:  # rejections
        moves = np.cumsum(rng.random(shape) < log_uniform(rng, 0.08, 0.95), axis=1)
        scores = np.take_along_axis(scores, np.minimum(moves, shape[1] - 1), axis=1)
    return table.quantile(special.ndtr(scores))


@jax.jit
def _walk(x: Array, heights: Array, start: Array, jumps: Array, uniforms: Array) -> Array:
    def height_at(point: Array) -> Array:
        return heights[jnp.searchsorted(x, point, method="scan_unrolled")]

    def step(
        state: tuple[Array, Array], noise: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], Array]:
        (point, height), (jump, uniform) = state, noise
        proposed = height_at(point + jump)
        accept = uniform * height < proposed
        point = jnp.where(accept, point + jump, point)
        return (point, jnp.where(accept, proposed, height)), point

    return lax.scan(step, (start, height_at(start)), (jumps, uniforms))[1].T


def random_walk(rng: Generator, table: TrueDensity, shape: tuple[int, int]) -> np.ndarray:
    """Metropolis, with steps from far too short to far too long."""
    step = table.spread * log_uniform(rng, 0.2, 40)
    heights = np.pad(np.diff(table.cdf) / np.maximum(np.diff(table.x), 1e-30), 1)
    jumps, uniforms = (
        step * rng.standard_normal(shape[::-1], np.float32),
        rng.random(shape[::-1], np.float32),
    )
    return np.asarray(
        _walk(table.x, heights, table.quantile(rng.random(shape[0])), jumps, uniforms)
    )


def random_chains(rng: Generator, table: TrueDensity, shape: tuple[int, int]) -> np.ndarray:
    # A random walk cannot explore a spike, and nobody runs one there.
    crowded = np.diff(table.quantile(np.linspace(0, 1, 11))).min() < 0.003 * table.spread
    sampler = random_walk if rng.random() < (0.08 if crowded else 0.48) else gaussian_copula
    draws = sampler(rng, table, shape)
    return np.round(draws / table.step) * table.step if table.step else draws


def importance_sample(
    rng: Generator, table: TrueDensity, shape: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray]:
    """Independent draws from a proposal that is too wide or off centre, and their weights."""
    shift, width = rng.normal() * 0.5, log_uniform(rng, 0.9, 2.5)
    noise = rng.standard_normal(shape)
    scores = shift + width * noise
    logs = (noise**2 - scores**2) / 2 + rng.uniform(0, 1.2) * rng.standard_normal(shape)
    return table.quantile(special.ndtr(scores)), np.exp(logs - logs.max(axis=1, keepdims=True))


def long_run_counts(
    rng: Generator, cdf: np.ndarray, draws: float, blocks: int, coarsening: int
) -> tuple[np.ndarray, np.ndarray]:
    """The pooled and the blocks' histograms of a run that is too long to simulate draw by draw.

    `cdf` is the truth at the edges of quarter cells. Repeats scale the Poisson noise, and a slow
    chain adds noise along the cosines of the cdf, which are about its slowest eigenfunctions.
    """
    repeats = 1 if rng.random() < 0.5 else log_uniform(rng, 1, 30)
    orders = np.arange(1, 25)
    times = min(log_uniform(rng, 0.1, 300), draws / 1000) / orders**1.5
    slow = rng.standard_normal((blocks, len(orders))) * np.sqrt(2 * times * blocks / draws)

    def counted(cdf: np.ndarray, slow: np.ndarray, size: float) -> np.ndarray:
        tilt = np.maximum(1 + slow @ np.cos(np.pi * orders[:, None] * (cdf[1:] + cdf[:-1]) / 2), 0)
        quarters = repeats * rng.poisson(tilt * np.diff(cdf).clip(0) * size / repeats).reshape(
            len(slow), -1, 4
        )
        right = quarters @ (np.arange(0.5, 4) / 4)
        return np.pad(quarters.sum(axis=-1) - right, [(0, 0), (0, 1)]) + np.pad(
            right, [(0, 0), (1, 0)]
        )

    return counted(cdf, slow.mean(axis=0, keepdims=True), draws)[0], counted(
        cdf[::coarsening], slow, draws / blocks
    )
