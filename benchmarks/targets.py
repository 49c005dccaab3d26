"""Known densities, the samplers that draw from them, and the oracle. NumPy and SciPy only."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, integrate, optimize, signal, special, stats

Bounds = tuple[float | None, float | None]
OPEN: Bounds = (None, None)
CHAINS = 4
POINTS = 8192


@dataclass(frozen=True)
class Target:
    pdf: Callable[[np.ndarray], np.ndarray]
    quantile: Callable[[np.ndarray], np.ndarray]
    sd: float
    bounds: Bounds = OPEN

    @cached_property
    def points(self) -> np.ndarray:
        """Midpoints of the cells on which errors are integrated."""
        low, high = self.quantile(np.array([2e-5, 1 - 2e-5])) + 2 * self.sd * np.array([-1, 1])
        low = low if self.bounds[0] is None else self.bounds[0]
        high = high if self.bounds[1] is None else self.bounds[1]
        return low + (high - low) * (np.arange(POINTS) + 0.5) / POINTS

    @cached_property
    def truth(self) -> np.ndarray:
        return self.pdf(self.points)

    def ise(self, curve: np.ndarray) -> np.ndarray:
        return ((curve - self.truth) ** 2).sum(axis=-1) * (self.points[1] - self.points[0])

    def hellinger(self, curve: np.ndarray) -> np.ndarray:
        """The squared Hellinger distance, which sees the flanks as well as the peak."""
        miss = np.sqrt(np.maximum(curve, 0)) - np.sqrt(self.truth)
        return (miss**2).sum(axis=-1) * (self.points[1] - self.points[0]) / 2


def from_scipy(distribution, bounds: Bounds = OPEN) -> Target:
    return Target(distribution.pdf, distribution.ppf, distribution.std(), bounds)


def normals(*parts: tuple[float, float, float]) -> Target:
    """A mixture of (weight, mean, sd) parts."""
    weight, mean, sd = np.array(parts).T

    def pdf(x):
        z = (x[..., None] - mean) / sd
        return (weight / sd * np.exp(-z * z / 2)).sum(axis=-1) / np.sqrt(2 * np.pi)

    x = np.linspace((mean - 7 * sd).min(), (mean + 7 * sd).max(), 100_001)
    cdf = (weight * special.ndtr((x[:, None] - mean) / sd)).sum(axis=-1)
    variance = weight @ (sd**2 + mean**2) - (weight @ mean) ** 2
    return Target(pdf, lambda p: np.interp(p, cdf, x), np.sqrt(variance))


MAIN = {
    "normal": normals((1, 0, 1)),
    "skewed": normals((0.2, 0, 1), (0.2, 1 / 2, 2 / 3), (0.6, 13 / 12, 5 / 9)),
    "bimodal": normals((0.7, 0, 1), (0.3, 4, 1)),
    "kurtotic": normals((2 / 3, 0, 1), (1 / 3, 0, 0.1)),
    "trimodal": normals((0.45, -1.2, 0.6), (0.45, 1.2, 0.6), (0.1, 0, 0.25)),
    "claw": normals((0.5, 0, 1), *[(0.1, m, 0.1) for m in (-1, -0.5, 0, 0.5, 1)]),
    "log-normal": from_scipy(stats.lognorm(0.5), (0, None)),
    "Student t": from_scipy(stats.t(3)),
    "half-normal": from_scipy(stats.halfnorm(), (0, None)),
    "beta": from_scipy(stats.beta(2, 5), (0, 1)),
}
SLOPING = {
    "Beta(1, 3)": from_scipy(stats.beta(1, 3), (0, 1)),
    "cut normal": from_scipy(stats.truncnorm(-1, np.inf), (-1, None)),
}
FURTHER = {
    "gamma": from_scipy(stats.gamma(3), (0, None)),
    "exponential": from_scipy(stats.expon(), (0, None)),
    "uniform": from_scipy(stats.uniform(), (0, 1)),
    "Laplace": from_scipy(stats.laplace()),
    "Gumbel": from_scipy(stats.gumbel_r()),
    "wide log-normal": from_scipy(stats.lognorm(1), (0, None)),
    "unequal modes": normals((0.75, 0, 1), (0.25, 1.5, 1 / 3)),
    "comb": normals((0.5, -1.5, 0.5), (0.25, 0.5, 0.25), (0.15, 1.6, 0.12), (0.1, 2.2, 0.06)),
}
SPIKE = {"narrow spike": normals((0.9, 0, 1), (0.1, 0.5, 0.01))}


def tabulated(shape, low: float, high: float, bounds: Bounds = OPEN) -> Target:
    """From a function that is proportional to the density, and negligible outside a range."""
    x = np.linspace(low, high, 200_001)
    cdf = integrate.cumulative_trapezoid(shape(x), x, initial=0)
    heights, cdf = shape(x) / cdf[-1], cdf / cdf[-1]
    sd = np.sqrt(np.cov(x, aweights=heights, ddof=0))
    return Target(
        lambda at: np.interp(at, x, heights, 0, 0), lambda p: np.interp(p, cdf, x), sd, bounds
    )


# Written after the learned rule was trained, from families that its training does not have.
UNSEEN = {
    "double well": tabulated(lambda x: np.exp(-((x**2 - 1.3) ** 2) + 0.3 * x), -3, 3),
    "semicircle": from_scipy(stats.semicircular(), (-1, 1)),
    "Rice": tabulated(stats.rice(1.6).pdf, 0, 9, (0, None)),
    "inverse Gaussian": tabulated(stats.invgauss(0.6).pdf, 0, 14, (0, None)),
    "normal plus exponential": tabulated(stats.exponnorm(3).pdf, -6, 45),
    "diffraction": tabulated(lambda x: np.sinc(x) ** 2 * np.exp(-(x**2) / 18), -12, 12),
    "Crystal Ball": tabulated(stats.crystalball(1.2, 8).pdf, -60, 6),
    "Planck": tabulated(lambda x: x**2 / special.exprel(x), 0, 30, (0, None)),
}
GROUPS = {
    "ten targets": MAIN,
    "sloping bounds": SLOPING,
    "further targets": FURTHER,
    "a spike": SPIKE,
    "unseen families": UNSEEN,
}
TARGETS = MAIN | SLOPING | FURTHER | SPIKE | UNSEEN

STEPS = {"tuned": 5.4, "sticky": 25.0, "slow": 0.4}  # Metropolis steps, in sds
SAMPLERS = ("independent", "AR(1)", *STEPS)


def _walk(rng, target: Target, jumps: np.ndarray) -> np.ndarray:
    x = target.quantile(rng.random(jumps.shape[1:]))
    height, chain = target.pdf(x), []
    for jump, luck in zip(jumps, rng.random(jumps.shape), strict=True):
        proposed = target.pdf(x + jump)
        accept = luck * height < proposed
        x, height = np.where(accept, x + jump, x), np.where(accept, proposed, height)
        chain.append(x)
    return np.stack(chain, axis=-1)


def metropolis(rng, target: Target, step: float, shape: tuple[int, ...]) -> np.ndarray:
    """Random walks with a step of so many sds. Time is first in `shape`, and last in the result."""
    return _walk(rng, target, step * target.sd * rng.standard_normal(shape))


def draw(name: str, sampler: str, seed: int, replicates: int, length: int) -> np.ndarray:
    """(replicate, chain, draw), with every chain started in the target."""
    target, shape = TARGETS[name], (length, replicates, CHAINS)
    rng = np.random.default_rng([seed, list(TARGETS).index(name), SAMPLERS.index(sampler), length])
    if sampler in STEPS:
        return metropolis(rng, target, STEPS[sampler], shape)
    noise = rng.standard_normal(shape)
    if sampler == "AR(1)":
        noise[1:] *= np.sqrt(1 - 0.9**2)
        noise = signal.lfilter([1], [1, -0.9], noise, axis=0)
    return np.moveaxis(target.quantile(special.ndtr(noise)), 0, -1)


def reflected_kde(target: Target, draws: np.ndarray) -> Callable[[float], np.ndarray]:
    """h -> the plain Gaussian KDE on the target's points, reflected at its bounds."""
    x = target.points
    cell = x[1] - x[0]
    counts = np.histogram(draws, POINTS, (x[0] - cell / 2, x[-1] + cell / 2))[0]
    spectrum = fft.dct(counts / (draws.size * cell))
    w = np.pi * np.arange(POINTS) / (POINTS * cell)
    return lambda h: fft.idct(spectrum * np.exp(-0.5 * np.minimum((h * w) ** 2, 200)))


def oracle_ise(target: Target, draws: np.ndarray) -> float:
    """The least error of any plain Gaussian KDE of these draws."""
    curve = reflected_kde(target, draws)

    def error(log_h):
        return target.ise(curve(np.exp(log_h)))

    scan = np.log(target.sd) + np.linspace(np.log(0.005), np.log(2), 25)
    best = np.clip(np.argmin([error(s) for s in scan]), 1, len(scan) - 2)
    return optimize.minimize_scalar(error, bounds=scan[[best - 1, best + 1]]).fun
