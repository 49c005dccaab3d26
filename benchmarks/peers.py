"""Other libraries' estimators at their defaults, each from draws to (grid, values)."""

import logging
from unittest import mock

import corner
import numpy as np
from arviz_stats.base import array_stats
from getdist import MCSamples, chains
from KDEpy import FFTKDE
from matplotlib.figure import Figure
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


def getdist_samples(draws, bounds):
    """From (variable, chain, draw)."""
    names = [f"p{i}" for i in range(len(draws))]
    ranges = {name: list(ends) for name, ends in zip(names, bounds, strict=False)}
    return MCSamples(samples=draws.reshape(len(draws), -1).T, names=names, ranges=ranges)


def getdist_2d(draws, bounds):
    density = getdist_samples(draws, bounds).get2DDensity("p0", "p1")
    return density.x, density.y, density.P.T


def arviz_2d(draws, bounds):
    grid, x_low, x_high, y_low, y_high = array_stats._fast_kde_2d(*draws.reshape(2, -1))
    return np.linspace(x_low, x_high, len(grid)), np.linspace(y_low, y_high, grid.shape[1]), grid


def corner_2d(draws, bounds):
    """The heights that corner.py hands to matplotlib for its contours."""
    ax = Figure().subplots()
    with mock.patch.object(ax, "contour") as contour:
        corner.hist2d(*draws.reshape(2, -1), ax=ax, plot_datapoints=False, quiet=True)
    x, y, heights = contour.call_args.args[:3]
    return x[1:-1], y[1:-1], heights.T[1:-1, 1:-1]


PEERS_2D = {"GetDist": getdist_2d, "ArviZ": arviz_2d, "corner.py": corner_2d}
PEERS = {"GetDist": getdist, "ArviZ": arviz, "KDEpy": kdepy, "SciPy": scipy}
