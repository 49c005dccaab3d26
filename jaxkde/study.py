"""The simulation study of Kim, MacEachern and Jung (2016, section 5), for any target and sampler.

>>> import jax
>>> from jaxkde import study
>>> outcome = study.run(jax.random.key(0), study.NORMAL, study.metropolis, n=2000, replicates=4)
>>> bool((outcome.h["msjse"] > outcome.h["sjse"]).all())
True
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.stats import norm
from jax.typing import ArrayLike

from jaxkde._bandwidth.kernels import GAUSSIAN, KERNELS
from jaxkde._bandwidth.solvers import lowest_minimum
from jaxkde._binning.histogram import deposit, on_nodes
from jaxkde._core.stages import stage
from jaxkde._core.system import with_progress
from jaxkde._density.fit import every_selector
from jaxkde._density.methods import FIXED, checked_kernel

_POINTS = 4096
_ACCEPTANCE = 0.225


@dataclass(frozen=True)
class Target:
    """A known density.

    Attributes:
        logpdf: the normalised log density, elementwise.
        sample: `(key, shape)` to independent draws.
        limits: a range that holds all but a negligible part of the mass.
        step: the sd of the Metropolis proposal; None to have it tuned.
    """

    logpdf: Callable[[Array], Array]
    sample: Callable[[Array, tuple[int, ...]], Array]
    limits: tuple[float, float]
    step: float | None = None


class Outcome(NamedTuple):
    """Each selector's bandwidth, ISE and status, as arrays over replicates by selector name.

    In `h` and `ise`, the name `"target"` stands for the bandwidth of least ISE.
    """

    h: dict[str, Array]
    ise: dict[str, Array]
    status: dict[str, Array]


def _sample_mixture(key: Array, shape: tuple[int, ...]) -> Array:
    which, noise = jax.random.split(key)
    return 4 * jax.random.bernoulli(which, 0.3, shape) + jax.random.normal(noise, shape)


def _log_normal(x: Array) -> Array:
    log_x = jnp.log(jnp.where(x > 0, x, 1))
    return jnp.where(x > 0, norm.logpdf(log_x, 1, 0.3) - log_x, -jnp.inf)


NORMAL = Target(
    lambda x: norm.logpdf(x, 3, 2),
    lambda key, shape: 3 + 2 * jax.random.normal(key, shape),
    limits=(-9, 15),
    step=10.8,
)
MIXTURE = Target(
    lambda x: jnp.logaddexp(np.log(0.7) + norm.logpdf(x), np.log(0.3) + norm.logpdf(x, 4)),
    _sample_mixture,
    limits=(-6, 10),
    step=9.6,
)
LOG_NORMAL = Target(
    _log_normal,
    lambda key, shape: jnp.exp(1 + 0.3 * jax.random.normal(key, shape)),
    limits=(0, 15),
    step=4.4,
)


def independent(key: Array, target: Target, n: int) -> Array:
    """Take `n` independent draws from the target."""
    return target.sample(key, (n,))


def tune_step(key: Array, target: Target) -> Array:
    """The proposal sd at which random-walk Metropolis accepts 22.5% of its proposals."""
    start, noise = jax.random.split(key)
    x, jumps = target.sample(start, (4096,)), jax.random.normal(noise, (4096,))

    def acceptance(log_step: Array) -> Array:
        ratio = target.logpdf(x + jnp.exp(log_step) * jumps) - target.logpdf(x)
        return jnp.nan_to_num(jnp.exp(jnp.minimum(ratio, 0))).mean()

    log_steps = jnp.log(x.std()) + jnp.linspace(4, -6, 41)
    return jnp.exp(jnp.interp(_ACCEPTANCE, jax.vmap(acceptance)(log_steps), log_steps))


def metropolis(key: Array, target: Target, n: int) -> Array:
    """A random-walk Metropolis chain of `n` draws, started in the target."""
    start, noise, jitter, tuning = jax.random.split(key, 4)
    step = tune_step(tuning, target) if target.step is None else target.step

    def move(x: Array, randomness: tuple[Array, Array]) -> tuple[Array, Array]:
        jump, threshold = randomness
        x = jnp.where(target.logpdf(x + jump) - target.logpdf(x) > threshold, x + jump, x)
        return x, x

    randomness = step * jax.random.normal(noise, (n,)), -jax.random.exponential(jitter, (n,))
    return lax.scan(move, target.sample(start, ()), randomness)[1]


def _error_curve(
    draws: Array, truth: Array, limits: Array, kernel: str
) -> Callable[[Array], Array]:
    """Build the function from a bandwidth to the ISE of these draws' KDE.

    It uses Parseval's identity, on a grid that is padded against wrapping. `truth` holds the true
    density at the grid's nodes.
    """
    cell, transform = (
        (limits[1] - limits[0]) / _POINTS,
        KERNELS[checked_kernel(kernel, FIXED)].transform,
    )
    u = (draws.ravel() - limits[0]) / cell
    index = jnp.where(u >= 0, u, _POINTS).astype(jnp.int32)
    table = deposit(jnp.zeros(_POINTS, u.dtype) + 0j, index, u, jnp.full_like(u, 1 / u.size))
    w = jnp.linspace(0, np.pi, _POINTS + 1, dtype=u.dtype)
    observed = jnp.fft.rfft(on_nodes(table), 2 * _POINTS) / jnp.sinc(w / (2 * np.pi)) ** 2
    expected = jnp.fft.rfft(truth * cell, 2 * _POINTS)

    def error(h: Array) -> Array:
        miss = observed * transform(h / cell * w) - expected
        return (miss.real**2 + miss.imag**2).sum() / (_POINTS * cell)

    return error


def _tabulated(target: Target) -> tuple[Array, Array]:
    """Return the target's density on an even grid over its limits, and those limits."""
    limits = jnp.asarray(target.limits, float)
    return jnp.exp(target.logpdf(jnp.linspace(limits[0], limits[1], _POINTS + 1))), limits


def _least_error(error: Callable[[Array], Array], limits: Array) -> Array:
    """Find the bandwidth that minimises `error`, by a scan of log h and then a refinement."""

    def criterion(log_h: Array) -> Array:
        return jnp.log(error(jnp.exp(log_h)))

    scan = jnp.log(limits[1] - limits[0]) + jnp.linspace(np.log(1 / _POINTS), np.log(1 / 4), 32)
    values = jax.vmap(criterion)(scan)
    return jnp.exp(lowest_minimum(criterion, scan, values, jnp.ones(32, bool)).x)


def ise(draws: Array, h: Array | float, target: Target, *, kernel: str = GAUSSIAN) -> Array:
    """The integrated squared error of the draws' plain KDE, at each bandwidth `h`."""
    return jnp.vectorize(_error_curve(jnp.asarray(draws), *_tabulated(target), kernel))(h)


def target_bandwidth(draws: Array, target: Target, *, kernel: str = GAUSSIAN) -> Array:
    """The bandwidth of least `ise`, which only a simulation can know."""
    truth, limits = _tabulated(target)
    return _least_error(_error_curve(jnp.asarray(draws), truth, limits, kernel), limits)


def _score(draws: Array, truth: Array, limits: Array, kernel: str) -> Outcome:
    """Apply every selector to one replicate's draws, and measure the ISE of each."""
    error = _error_curve(draws, truth, limits, kernel)
    h, status = every_selector(jnp.atleast_2d(draws), kernel)
    h["target"] = _least_error(error, limits)
    errors = jax.vmap(error)(jnp.stack(list(h.values())))
    return Outcome(h, dict(zip(h, errors, strict=True)), status)


@stage("kernel")
def _scores(draws: Array, truth: Array, limits: Array, kernel: str) -> Outcome:
    return jax.vmap(partial(_score, kernel=kernel), (0, None, None))(draws, truth, limits)


def run(
    key: Array,
    target: Target,
    sampler: Callable[[Array, Target, int], Array] = metropolis,
    *,
    n: int = 10_000,
    replicates: int = 50,
    kernel: str = GAUSSIAN,
) -> Outcome:
    """Simulate one row of the study: every selector's bandwidth and error on each replicate.

    `sampler(key, target, n)` gives `(draw,)` or `(chain, draw)`, and must work under `vmap`. BCV is
    left out for a kernel that it cannot use.
    """
    if n < 10 or replicates < 1:
        raise ValueError(f"n must be at least 10 and replicates at least 1, not {n}, {replicates}")
    simulate = jax.jit(jax.vmap(lambda key: sampler(key, target, n)))
    return _scores(
        simulate(jax.random.split(key, replicates)),
        *_tabulated(target),
        checked_kernel(kernel, FIXED),
    )


COLUMNS = ("Target", "BCV", "SJse", "SJmin", "mBCV", "mSJse", "mSJmin", "Thin")
TARGETS = {"normal": NORMAL, "mixture": MIXTURE, "log-normal": LOG_NORMAL}
SAMPLERS = {"independent": independent, "MCMC": metropolis}
QUANTITIES = ("h", "h_se", "ise_x1000", "ise_x1000_se")

# A line for each of the QUANTITIES, across the COLUMNS.
PUBLISHED = {
    ("normal", "independent"): (
        (0.338, 0.343, 0.336, 0.348, 0.344, 0.337, 0.349, 0.459),
        (0.009, 0.002, 0.001, 0.001, 0.002, 0.001, 0.001, 0.003),
        (0.087, 0.095, 0.095, 0.095, 0.095, 0.095, 0.095, 0.123),
        (0.006, 0.006, 0.006, 0.006, 0.006, 0.006, 0.006, 0.008),
    ),
    ("normal", "MCMC"): (
        (0.529, 0.398, 0.228, 0.327, 0.550, 0.475, 0.529, 0.424),
        (0.012, 0.009, 0.006, 0.004, 0.005, 0.005, 0.003, 0.005),
        (0.347, 0.493, 0.960, 0.589, 0.395, 0.417, 0.391, 0.458),
        (0.030, 0.038, 0.077, 0.044, 0.032, 0.032, 0.030, 0.035),
    ),
    ("mixture", "independent"): (
        (0.183, 0.189, 0.189, 0.195, 0.189, 0.189, 0.196, 0.267),
        (0.004, 0.001, 0.000, 0.000, 0.001, 0.000, 0.000, 0.001),
        (0.179, 0.188, 0.188, 0.189, 0.188, 0.188, 0.189, 0.266),
        (0.009, 0.009, 0.009, 0.009, 0.009, 0.009, 0.010, 0.015),
    ),
    ("mixture", "MCMC"): (
        (0.293, 0.228, 0.159, 0.191, 0.319, 0.301, 0.323, 0.257),
        (0.007, 0.004, 0.002, 0.001, 0.002, 0.002, 0.002, 0.002),
        (0.900, 1.117, 1.510, 1.246, 0.996, 0.981, 0.991, 1.014),
        (0.068, 0.076, 0.089, 0.074, 0.072, 0.070, 0.073, 0.067),
    ),
    ("log-normal", "independent"): (
        (0.125, 0.123, 0.120, 0.125, 0.123, 0.120, 0.125, 0.165),
        (0.003, 0.001, 0.000, 0.000, 0.001, 0.000, 0.000, 0.001),
        (0.245, 0.260, 0.260, 0.260, 0.260, 0.260, 0.260, 0.339),
        (0.015, 0.016, 0.016, 0.016, 0.016, 0.016, 0.016, 0.020),
    ),
    ("log-normal", "MCMC"): (
        (0.189, 0.155, 0.083, 0.122, 0.213, 0.190, 0.208, 0.156),
        (0.004, 0.003, 0.002, 0.001, 0.002, 0.001, 0.001, 0.002),
        (1.202, 1.413, 2.988, 1.776, 1.354, 1.326, 1.337, 1.456),
        (0.087, 0.090, 0.228, 0.124, 0.098, 0.086, 0.092, 0.097),
    ),
}


def _mean_and_error(values: ArrayLike) -> tuple[float, float]:
    values = np.asarray(values, np.float64)
    return float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values)))


def reproduce(
    seed: int, n: int, replicates: int, kernel: str = GAUSSIAN
) -> list[dict[str, str | float]]:
    """Run every setting of the table, and return our figures beside the published ones.

    There is one record for each setting and column. The published figures are for a Gaussian
    kernel.
    """
    if replicates < 2:
        raise ValueError("standard errors need at least 2 replicates")
    keys = dict(zip(PUBLISHED, jax.random.split(jax.random.key(seed), len(PUBLISHED)), strict=True))
    records = []
    for target, sampler in with_progress(list(PUBLISHED), "setting"):
        key = keys[target, sampler]
        found = run(
            key, TARGETS[target], SAMPLERS[sampler], n=n, replicates=replicates, kernel=kernel
        )
        for column, *theirs in zip(COLUMNS, *PUBLISHED[target, sampler], strict=True):
            if column.lower() not in found.h:
                continue
            h, error = found.h[column.lower()], 1000 * found.ise[column.lower()]
            ours = (*_mean_and_error(h), *_mean_and_error(error))
            records.append(
                {"target": target, "sampler": sampler, "selector": column}
                | dict(zip(QUANTITIES, ours, strict=True))
                | {f"paper_{name}": value for name, value in zip(QUANTITIES, theirs, strict=True)}
            )
    return records


__all__ = [
    "LOG_NORMAL",
    "MIXTURE",
    "NORMAL",
    "Outcome",
    "Target",
    "independent",
    "ise",
    "metropolis",
    "run",
    "target_bandwidth",
    "tune_step",
]
