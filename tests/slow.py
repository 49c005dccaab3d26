"""The paper's definitions in float64, as plain loops and double sums."""

import numpy as np
from scipy import optimize, stats

R_K = 1 / (2 * np.sqrt(np.pi))


def tau(y):
    """Geyer's initial monotone sequence, for `(chain, draw)`."""
    y, length = y - y.mean(), y.shape[1]

    def rho(lag):
        return (y[:, : length - lag] * y[:, lag:]).sum() / (y**2).sum() * (1 - lag / length)

    total, last = 0, np.inf
    for lag in range(0, length - 1, 2):
        last = min(last, rho(lag) + rho(lag + 1))
        if last <= 0:
            break
        total += last
    return 2 * total - 1


def kde(draws, h, x):
    return stats.norm.pdf(x[:, None], draws.ravel(), h).mean(axis=1)


def zeta(draws, h):
    x = np.linspace(draws.min(), draws.max(), 64)
    return np.average([tau(stats.norm.pdf(draws, at, h)) for at in x], weights=kde(draws, h, x))


def _distances(draws, g):
    return np.subtract.outer(draws.ravel(), draws.ravel()) / g


def s(draws, g):
    z, n = _distances(draws, g), draws.size
    return ((z**4 - 6 * z**2 + 3) * stats.norm.pdf(z)).sum() / (n * (n - 1) * g**5)


def t(draws, b):
    z, n = _distances(draws, b), draws.size
    return -((z**6 - 15 * z**4 + 45 * z**2 - 15) * stats.norm.pdf(z)).sum() / (n * (n - 1) * b**7)


def g_hat(draws, h):
    iqr, n = stats.iqr(draws), draws.size
    ratio = s(draws, 0.920 * iqr * n ** (-1 / 7)) / t(draws, 0.912 * iqr * n ** (-1 / 9))
    return 1.357 * ratio ** (1 / 7) * h ** (5 / 7)


def bcv(draws, h, inflation=1):
    z, n = _distances(draws, h)[np.triu_indices(draws.size, 1)], draws.size
    bias = ((z**4 - 12 * z**2 + 12) * np.exp(-(z**2) / 4)).sum() / (64 * n**2 * h * np.sqrt(np.pi))
    return R_K * inflation / (n * h) + bias


def sj(draws, h, inflation=1):
    return R_K * inflation / (draws.size * h) + h**4 / 4 * s(draws, g_hat(draws, h))


def sjse(draws):
    def gap(h):
        return h - (R_K / (draws.size * s(draws, g_hat(draws, h)))) ** 0.2

    return optimize.brentq(gap, 0.05 * draws.std(), 2 * draws.std(), xtol=1e-12)
