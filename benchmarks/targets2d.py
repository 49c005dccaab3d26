"""Known densities of two variables, and the samplers that draw from them. NumPy and SciPy only."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import signal, special, stats

OPEN = ((None, None), (None, None))
SHAPE = (4, 1000)
SIDE = 400
SAMPLERS = ("independent", "AR(1)", "Metropolis")


@dataclass(frozen=True)
class Target:
    pdf: Callable[[np.ndarray, np.ndarray], np.ndarray]
    box: tuple[tuple[float, float], tuple[float, float]]  # on which errors are integrated
    bounds: tuple = OPEN
    # From two normal scores to a draw; without it, the quantile functions are tabulated on the box.
    from_scores: Callable | None = None

    def midpoints(self, side=SIDE):
        return [low + (high - low) * (np.arange(side) + 0.5) / side for low, high in self.box]

    @cached_property
    def cell(self):
        return np.prod(np.ptp(self.box, axis=1)) / SIDE**2

    @cached_property
    def truth(self):
        x, y = self.midpoints()
        heights = self.pdf(x[:, None], y[None])
        return heights if self.from_scores else heights / (heights.sum() * self.cell)

    @cached_property
    def _tables(self):
        x, y = self.midpoints(1500)
        mass = self.pdf(x[:, None], y[None]) + 1e-300
        marginal, conditional = np.cumsum(mass.sum(axis=1)), np.cumsum(mass, axis=1)
        rows = np.pad(conditional / conditional[:, -1:], [(0, 0), (1, 0)])
        return np.append(0, marginal / marginal[-1]), (rows + 2 * np.arange(1500)[:, None]).ravel()

    def transform(self, a, b):
        if self.from_scores:
            return self.from_scores(a, b)
        marginal, conditional = self._tables
        i = np.interp(special.ndtr(a), marginal, np.arange(1501))
        row = np.minimum(i.astype(int), 1499)
        j = (
            np.interp(special.ndtr(b) + 2 * row, conditional, np.arange(conditional.size))
            - 1501 * row
        )
        return tuple(
            low + (high - low) * k / 1500 for (low, high), k in zip(self.box, (i, j), strict=True)
        )


def normal(x, y, mean=(0, 0), sd=(1, 1), rho=0.0):
    a, b = (x - mean[0]) / sd[0], (y - mean[1]) / sd[1]
    rest = np.sqrt(1 - rho**2)
    return np.exp(-(a**2 + ((b - rho * a) / rest) ** 2) / 2) / (2 * np.pi * sd[0] * sd[1] * rest)


def correlated(rho):
    def draw(a, b):
        return a, rho * a + np.sqrt(1 - rho**2) * b

    return Target(lambda x, y: normal(x, y, rho=rho), ((-4.5, 4.5),) * 2, OPEN, draw)


def funnel(sd, reach):
    def pdf(x, y):
        return stats.norm.pdf(y, 0, sd) * stats.norm.pdf(x, 0, np.exp(y / 2))

    return Target(
        pdf,
        ((-reach, reach), (-4.5 * sd, 4.5 * sd)),
        OPEN,
        lambda a, b: (b * np.exp(sd * a / 2), sd * a),
    )


def student(x, y):
    return (1 + (x**2 - 1.2 * x * y + y**2) / 0.64 / 4) ** -3 / (2 * np.pi * 0.8)


def student_draw(a, b):
    x = stats.t.ppf(special.ndtr(a), 4)
    return x, 0.6 * x + 0.8 * np.sqrt((4 + x**2) / 5) * stats.t.ppf(special.ndtr(b), 5)


def scaled_draw(a, b):
    y = stats.gamma.ppf(special.ndtr(a), 4)
    return b * np.sqrt(y / 4), y


def within(x, low, high):
    return (x >= low) & (x <= high)


MAIN = {
    "normal": correlated(0.5),
    "ridge": correlated(0.99),
    "banana": Target(
        lambda x, y: stats.norm.pdf(x) * stats.norm.pdf(y, x**2 / 2, 0.4),
        ((-4.5, 4.5), (-2, 10)),
        OPEN,
        lambda a, b: (a, a**2 / 2 + 0.4 * b),
    ),
    "funnel": funnel(1, 9),
    "two modes": Target(
        lambda x, y: (
            0.6 * normal(x, y, (-1.5, -1), (0.7, 0.7), 0.5)
            + 0.4 * normal(x, y, (1.5, 1.5), (0.5, 0.8), -0.5)
        ),
        ((-5, 4.5), (-4.5, 5.5)),
    ),
    "ring": Target(lambda x, y: stats.norm.pdf(np.hypot(x, y), 2, 0.3), ((-3.6, 3.6),) * 2),
    "t": Target(student, ((-9, 9),) * 2, OPEN, student_draw),
    "cut normal": Target(
        lambda x, y: normal(x, y, (0.3, 0), rho=0.7) * (x >= 0),
        ((0, 5), (-4, 5)),
        ((0, None), (None, None)),
    ),
    "box": Target(
        lambda x, y: normal(x, y, (0.8, 0.3), (0.5, 0.4), -0.5) * within(x, 0, 1) * within(y, 0, 1),
        ((0, 1),) * 2,
        ((0, 1),) * 2,
    ),
    "mean and scale": Target(
        lambda x, y: stats.gamma.pdf(y, 4) * stats.norm.pdf(x, 0, np.sqrt(np.maximum(y, 1e-9) / 4)),
        ((-6, 6), (0, 16)),
        ((None, None), (0, None)),
        scaled_draw,
    ),
}
FURTHER = {
    "cross": Target(
        lambda x, y: normal(x, y, rho=0.9) + normal(x, y, rho=-0.9), ((-4.5, 4.5),) * 2
    ),
    "wave": Target(
        lambda x, y: stats.norm.pdf(x) * stats.norm.pdf(y, np.sin(2.5 * x), 0.35),
        ((-4.5, 4.5), (-3, 3)),
    ),
    "three modes": Target(
        lambda x, y: (
            normal(x, y, (-2, 0), (0.6, 1))
            + normal(x, y, (1.5, 2), (0.3, 0.3))
            + normal(x, y, (1.5, -1), (1, 0.5), 0.6)
        ),
        ((-5, 6), (-4.5, 4.5)),
    ),
    "simplex": Target(
        lambda x, y: x * np.maximum(1 - x - y, 0) ** 2 * (x >= 0) * (y >= 0),
        ((0, 1),) * 2,
        ((0, 1),) * 2,
    ),
    "hyperbola": Target(
        lambda x, y: stats.norm.pdf(x * y, 1, 0.2) * np.exp(-(x + y) / 1.5) * (x >= 0) * (y >= 0),
        ((0, 10),) * 2,
        ((0, None),) * 2,
    ),
    "skewed": Target(lambda x, y: normal(x, y) * special.ndtr(4 * x - 3 * y), ((-4.5, 4.5),) * 2),
}
EXTREME = {
    "ridge of 0.9999": correlated(0.9999),
    "Neal's funnel": funnel(3, 30),
}  # for regions only
GROUPS = {"ten targets": MAIN, "further targets": FURTHER, "extreme": EXTREME}
TARGETS = MAIN | FURTHER | EXTREME


def draw(name, sampler, seed, replicates):
    """(replicate, variable, chain, draw), with every chain started in the target."""
    target = TARGETS[name]
    rng = np.random.default_rng([seed, list(TARGETS).index(name), SAMPLERS.index(sampler)])
    noise = rng.standard_normal((2, replicates, *SHAPE))
    if sampler == "AR(1)":
        noise[..., 1:] *= 0.6
        noise = signal.lfilter([1], [1, -0.8], noise)
    if sampler != "Metropolis":
        return np.stack(target.transform(*noise), axis=1)
    factor = 1.7 * np.linalg.cholesky(np.cov(target.transform(*rng.standard_normal((2, 20_000)))))
    state = np.array(target.transform(*rng.standard_normal((2, replicates, SHAPE[0]))))
    height, chain = target.pdf(*state), []
    for jump in np.einsum("ij,jrct->tirc", factor, noise):
        proposed = target.pdf(*(state + jump))
        accept = rng.random(height.shape) * height < proposed
        state, height = np.where(accept, state + jump, state), np.where(accept, proposed, height)
        chain.append(state)
    return np.stack(chain, axis=-1).swapaxes(0, 1)
