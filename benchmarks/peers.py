"""Other libraries' estimators at their defaults, each from draws to (grid, values)."""

import logging

import numpy as np
from arviz_stats.base import array_stats
from getdist import MCSamples, chains
from KDEpy import FFTKDE
from scipy import stats

chains.print_load_details = False
logging.getLogger().setLevel(logging.ERROR)  # GetDist logs every fallback to the root logger


def arviz(draws, bounds=(None, None)):
    grid, values, _ = array_stats.kde(draws.ravel())
    return grid, values


def getdist(draws, bounds=(None, None)):
    samples = MCSamples(samples=draws.reshape(-1, 1), names=["x"], ranges={"x": list(bounds)})
    density = samples.get1DDensity("x")
    return density.x, density.P / np.trapezoid(density.P, density.x)


def kdepy(draws, bounds=(None, None)):
    return FFTKDE(bw="ISJ").fit(draws.ravel()).evaluate()


def scipy(draws, bounds=(None, None)):
    estimate = stats.gaussian_kde(draws.ravel())
    h = np.sqrt(estimate.covariance.item())
    low, high = draws.min() - 4 * h, draws.max() + 4 * h
    grid = np.linspace(low, high, int(np.clip(6 * (high - low) / h, 128, 1024)))
    return grid, estimate(grid)


PEERS = {"GetDist": getdist, "ArviZ": arviz, "KDEpy": kdepy, "SciPy": scipy}
