"""Random densities from broad families, each tabulated so that its truth is known exactly.

Every parameter is drawn from a continuous law, and every density gets a random ripple, however
faint. So no named distribution, and no benchmark's target, is ever among them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

LogDensity = Callable[[np.ndarray], np.ndarray]

POINTS = 4096
_EVEN = np.linspace(-1, 1, POINTS)
_LINE = np.sinh(8 * _EVEN)
_HALF_LINE = np.exp(np.where(_EVEN < 0, 12 * _EVEN + 50 * _EVEN**7, 12 * _EVEN))
_INTERVAL = 1 / (1 + np.exp(-np.where(_EVEN < 0, 15 * _EVEN + 45 * _EVEN**7, 15 * _EVEN)))


class Shape(NamedTuple):
    log_density: LogDensity  # up to a constant
    points: np.ndarray = _LINE  # close enough to show every mode
    bounds: tuple[float, float] = (-np.inf, np.inf)


class TrueDensity(NamedTuple):
    """A density that is constant between its points."""

    x: np.ndarray
    cdf: np.ndarray
    bounds: tuple[float, float]  # as a user would declare them
    step: float = 0  # if not 0, the draws are rounded to it

    def quantile(self, p: np.ndarray) -> np.ndarray:
        return np.interp(p, self.cdf, self.x)

    @property
    def spread(self) -> float:
        """About the sd, but finite for heavy tails."""
        return float(np.ptp(self.quantile(np.array([0.03, 0.97])))) / 3.76


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def one_mode(rng: Generator) -> Shape:
    """From all but normal to strongly skewed, heavy-tailed, flat-topped or pointed."""
    skew = rng.normal() * log_uniform(rng, 0.004, 0.6)
    freedom = 1 / log_uniform(rng, 1e-4, 0.02) if rng.random() < 0.5 else log_uniform(rng, 0.9, 40)
    power, corner = log_uniform(rng, 0.9, 6), log_uniform(rng, 1e-3, 6)
    core: LogDensity = [
        lambda v: -(freedom + 1) / 2 * np.log1p(v**2 / freedom),
        lambda v: -1.5 * np.sqrt(v**2 + corner),
        lambda v: -(abs(v) ** power) / power,
    ][rng.choice(3, p=[0.78, 0.14, 0.08])]

    def sinh_arcsinh(x: np.ndarray) -> np.ndarray:
        v = np.sinh(np.arcsinh(x) - skew)
        return core(v) + np.log(np.hypot(1, v) / np.hypot(1, x))

    def box_cox(x: np.ndarray) -> np.ndarray:
        logs = np.log(np.maximum(1 + skew * x / 2, 1e-9))
        return (
            np.where(logs > -20, core(2 * logs / skew) - logs, -np.inf)
            if freedom > 50
            else sinh_arcsinh(x)
        )

    def log_gamma(x: np.ndarray) -> np.ndarray:
        return (skew * x - np.expm1(np.minimum(skew * x, 50))) / skew**2

    return Shape([sinh_arcsinh, box_cox, log_gamma][rng.choice(3, p=[0.55, 0.3, 0.15])])


def several_modes(rng: Generator) -> Shape:
    """Shoulders, separate modes, a narrow peak on a broad one, rows of aliases, far clusters."""
    count = rng.choice([2, 3, 4, 5, 6, 8, 20], p=[0.4, 0.24, 0.1, 0.09, 0.09, 0.06, 0.02])
    means = rng.normal(size=count) * log_uniform(rng, 0.15, 3.5)
    sds = np.exp(
        -rng.random(count) * rng.uniform(0, 3) * rng.choice([0.3, 1, 1.7], p=[0.3, 0.55, 0.15])
    )
    weights = rng.dirichlet(np.full(count, log_uniform(rng, 1.5, 15)))
    if count > 2 and rng.random() < 0.4:  # alike and evenly spaced, on a broad base
        sds[1:] = log_uniform(rng, 0.04, 0.5)
        means[1:] = (np.arange(count - 1) - count / 2 + 1) * sds[1] * rng.uniform(3, 9)
        means[0] *= 0.3
        weights[0] *= log_uniform(rng, 0.3, 8)
    elif rng.random() < 0.1:
        means, sds = means * log_uniform(rng, 2, 20), np.maximum(sds, 0.2)
    else:
        weights *= sds ** rng.uniform(0, 0.5)
    sds[0] = 1
    freedom = 1e4 if rng.random() < 0.75 else log_uniform(rng, 3, 50)
    skews = rng.normal(size=count) * log_uniform(rng, 0.005, 0.3)

    def log_density(x: np.ndarray) -> np.ndarray:
        v = (x - means[:, None]) / sds[:, None]
        v += skews[:, None] * np.hypot(1, v)
        parts = np.exp(-(freedom + 1) / 2 * np.log1p(v**2 / freedom))
        return np.log((weights / sds) @ parts + 1e-300)

    return Shape(log_density)


def with_a_far_mode(rng: Generator) -> Shape:
    """One mode, and one or two small ones well away from it."""
    main = one_mode(rng).log_density if rng.random() < 0.5 else lambda x: -(x**2) / 2
    count = rng.choice([1, 2], p=[0.8, 0.2])
    sds = np.array([log_uniform(rng, 0.1, 1.5) for _ in range(count)])
    means = rng.choice([-1, 1], count) * (2.5 + sds * 3) * log_uniform(rng, 1, rng.choice([2, 30]))
    weights = np.array([log_uniform(rng, 0.002, 0.08) for _ in range(count)])

    def log_density(x: np.ndarray) -> np.ndarray:
        small = (weights / sds) @ np.exp(-(((x - means[:, None]) / sds[:, None]) ** 2) / 2)
        return np.logaddexp(main(x) - main(np.zeros(1)), np.log(small + 1e-300))

    near_each = (means[:, None] + sds[:, None] * np.linspace(-5, 5, 200)).ravel()
    return Shape(log_density, np.sort(np.r_[_LINE, near_each]))


def _power_at_bound(rng: Generator) -> float:
    """A spike, a finite height, or a density that falls to 0."""
    return [log_uniform(rng, 0.08, 0.9), 1.0, log_uniform(rng, 1.2, 14)][
        rng.choice(3, p=[0.2, 0.3, 0.5])
    ]


def positive(rng: Generator) -> Shape:
    """Generalised gamma, beta prime, log-normal and inverse gamma laws."""
    a, b, sd = _power_at_bound(rng), log_uniform(rng, 0.7, 8), log_uniform(rng, 0.1, 2.2)
    power = np.exp(rng.normal() * log_uniform(rng, 0.01, 0.6))
    forms: list[LogDensity] = [
        lambda x: (a - 1) * np.log(x) - np.minimum(x, 1e4) ** power - (x > 1e4) * 1e9,
        lambda x: (a - 1) * np.log(x) - (a + b) / (2 * power) * np.log1p(x ** (2 * power)),
        lambda x: -0.5 * (np.log(x) / sd) ** 2 - np.log(x),
        lambda x: -(b + 1.5) * np.log(x) - 1 / x,
    ]
    return Shape(forms[rng.choice(4, p=[0.47, 0.16, 0.29, 0.08])], _HALF_LINE, (0, np.inf))


def in_an_interval(rng: Generator) -> Shape:
    """Tilted beta laws, and powers between two positive bounds."""
    if rng.random() < 0.12:
        low, power = log_uniform(rng, 1e-7, 0.1), rng.normal() * log_uniform(rng, 0.003, 0.3) - 1
        return Shape(lambda x: power * np.log(x), np.geomspace(low, 1, POINTS), (low, 1))
    if rng.random() < 0.15:  # the prior, hardly changed
        tilt, bend = rng.normal(size=2) * log_uniform(rng, 0.003, 1)
        return Shape(lambda x: tilt * x + bend * x**2, (_EVEN + 1) / 2, (0, 1))
    a, b = _power_at_bound(rng), max(_power_at_bound(rng), 0.3)
    tilt = rng.normal() * log_uniform(rng, 0.01, 2)
    return Shape(
        lambda x: (a - 1) * np.log(x) + (b - 1) * np.log1p(-x) + tilt * x, _INTERVAL, (0, 1)
    )


def truncated(rng: Generator) -> Shape:
    """Another shape, cut at one end or both. A scale parameter is often cut at its mode."""
    inner = one_mode(rng) if rng.random() < 0.85 else several_modes(rng)
    table = tabulated(inner)
    share = rng.uniform(0.002, 0.95) if rng.random() < 0.55 else rng.normal(0.5, 0.005)
    low, high = table.quantile(np.array([share, rng.uniform(share + 0.03, 1)]))
    if rng.random() < 0.3:
        return Shape(inner.log_density, np.linspace(low, high, POINTS), (low, high))
    return Shape(lambda x: inner.log_density(x + low), np.sinh(4 * (_EVEN + 1)), (0, np.inf))


def with_corners(rng: Generator) -> Shape:
    """Kinks, steps, and plateaus with soft or hard edges."""
    knots = np.r_[0, np.sort(rng.random(rng.integers(1, 5))), 1]
    heights = rng.gamma(2, size=len(knots))
    heights[[0, -1]] *= rng.random(2) < 0.5
    edge, softness = rng.uniform(0.2, 0.8), log_uniform(rng, 0.004, 0.1)
    forms: list[LogDensity] = [
        lambda x: np.log(np.interp(x, knots, heights) + 1e-300),
        lambda x: np.log(0.2 + heights[np.searchsorted(knots[1:], x)]),
        lambda x: -np.logaddexp(0, (x - edge) / softness),
        lambda x: -np.exp(np.minimum((x - edge) / softness, 50)),
    ]
    return Shape(forms[rng.choice(4, p=[0.4, 0.2, 0.2, 0.2])], (_EVEN + 1) / 2, (0, 1))


def angle(rng: Generator) -> Shape:
    """Mixtures of von Mises laws, from nearly uniform to very narrow."""
    count = rng.choice([1, 1, 2, 3])
    centres, weights = rng.random((count, 1)), rng.dirichlet(np.full(count, 3))
    sharpness = log_uniform(rng, 0.03, 100) * np.exp(rng.normal(size=(count, 1)) / 2)

    def log_density(x: np.ndarray) -> np.ndarray:
        return np.log(
            weights @ np.exp(sharpness * (np.cos(2 * np.pi * (x - centres)) - 1)) + 1e-300
        )

    return Shape(log_density, (_EVEN + 1) / 2, (0, 1))


FAMILIES = {
    one_mode: 0.25,
    several_modes: 0.27,
    with_a_far_mode: 0.06,
    positive: 0.13,
    in_an_interval: 0.1,
    truncated: 0.14,
    with_corners: 0.05,
}


def _masses(log_density: LogDensity, x: np.ndarray) -> np.ndarray:
    logs = log_density((x[1:] + x[:-1]) / 2) + np.log(np.diff(x) + 1e-300)
    masses = np.exp(logs - logs.max())
    return masses / masses.sum()


def tabulated(shape: Shape) -> TrueDensity:
    """On points that have been moved to where the mass is."""
    effort = np.r_[0, np.cumsum(_masses(shape.log_density, shape.points) ** (1 / 3) + 1e-9)]
    x = np.interp(np.linspace(0, effort[-1], POINTS), effort, shape.points)
    return TrueDensity(x, np.r_[0, np.cumsum(_masses(shape.log_density, x))], shape.bounds)


def _rippled(rng: Generator, table: TrueDensity) -> TrueDensity:
    size = log_uniform(rng, 0.02, 0.35) if rng.random() < 0.18 else log_uniform(rng, 1e-4, 0.01)
    frequencies = rng.normal(size=(4, 1)) * log_uniform(rng, 0.5, 6) / table.spread
    waves = np.cos(frequencies * table.x[1:] + rng.uniform(0, 2 * np.pi, (4, 1)))
    cdf = np.r_[0, np.cumsum(np.diff(table.cdf) * np.exp(size * waves.mean(axis=0) * 2))]
    return table._replace(cdf=cdf / cdf[-1])


def random_density(rng: Generator, periodic: bool = False) -> TrueDensity:
    if periodic:
        return tabulated(angle(rng))
    family = list(FAMILIES)[rng.choice(len(FAMILIES), p=list(FAMILIES.values()))]
    table = _rippled(rng, tabulated(family(rng)))
    if rng.random() < 0.15:  # nobody declared the bounds, and they are not at 0
        shift = rng.choice([0, 1]) * table.spread * rng.normal()
        return table._replace(x=table.x + shift, bounds=(-np.inf, np.inf))
    if rng.random() < 0.03 and family in (one_mode, several_modes):
        return table._replace(step=table.spread * log_uniform(rng, 0.02, 1.5))
    return table
