"""The error of 2-D densities and the true mass of their regions, beside the peers.

python benchmarks/accuracy2d.py [--seed 0] [--replicates 20] [--only PART] [--pairs REGEX]
"""

import argparse
import re
import time
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pair_models
import pandas as pd
from exact_models import known_models, part_of, sampled
from peers import PEERS_2D
from scipy import interpolate, stats
from targets2d import GROUPS, SAMPLERS, TARGETS, draw
from tqdm import tqdm

import jaxkde

PROBS = np.array([0.68, 0.95])


def squared_error(target, heights):
    return float(((np.asarray(heights) - target.truth) ** 2).sum() * target.cell)


def peer_error(target, peer, draws):
    x, y, heights = peer(draws, target.bounds)
    heights = heights / np.trapezoid(np.trapezoid(heights, y), x)
    surface = interpolate.RegularGridInterpolator((x, y), heights, bounds_error=False, fill_value=0)
    return squared_error(target, surface(tuple(np.meshgrid(*target.midpoints(), indexing="ij"))))


def our_scores(target, draws, fresh):
    """The squared error, and the share of fresh draws of the target in each region."""
    density = jaxkde.kde2d(*draws, bounds=target.bounds)
    x, y = target.midpoints()
    inside = np.asarray(density.pdf(*fresh))[:, None] > np.asarray(density.level(PROBS))
    return squared_error(target, density.pdf(x[:, None], y[None])), *100 * inside.mean(axis=0)


def measure(seed, replicates):
    cells = [(g, name, sampler) for g in GROUPS for name in GROUPS[g] for sampler in SAMPLERS]
    rows = []
    for group, name, sampler in tqdm(cells, disable=None):
        target, runs = TARGETS[name], draw(name, sampler, seed, replicates)
        fresh = target.transform(*np.random.default_rng(seed).standard_normal((2, 50_000)))
        error, *masses = np.mean([our_scores(target, run, fresh) for run in runs], axis=0)
        row = dict(zip(("68%", "95%"), masses, strict=True))
        if group != "extreme":
            theirs = {
                k: np.mean([peer_error(target, p, run) for run in runs])
                for k, p in PEERS_2D.items()
            }
            row |= {who: e / theirs["GetDist"] for who, e in ({"ours": error} | theirs).items()}
        rows.append(row)
    return pd.DataFrame(rows, pd.MultiIndex.from_tuples(cells)).drop(columns="GetDist")


def with_gradients(pairs, seed, runs):
    """Print the errors on NUTS runs, over those without gradients."""
    for length, table in pd.DataFrame(pair_models.scores(pairs, seed, runs)).groupby("length"):
        by_pair = table.drop(columns="length").groupby("pair", sort=False)
        shown = by_pair[["ours", "GetDist"]].mean().div(by_pair["plain"].mean(), axis=0)
        misses = by_pair[list(table.filter(like="%"))].agg(lambda m: np.sqrt(np.mean(m**2)))
        print(f"\n4 x {length}: squared errors over the default's, and the regions' RMSE in points")
        print(shown.join([by_pair["1 / gain"].mean(), misses]).round(3).to_string())
        print("Geometric means:", shown.agg(stats.gmean).round(3).to_dict())
        print("Mean RMSE:", misses.mean().round(2).to_dict())


def figure(pairs, seed, runs, length, path):
    size = 2.3 * len(pairs), 4.6
    _, axes = plt.subplots(2, len(pairs), figsize=size, layout="constrained", squeeze=False)
    for column, (name, pair) in zip(axes.T, pairs.items(), strict=True):
        mcmc = sampled(pair.known, seed, runs)
        parts = [part_of(mcmc, run, slice(length)) for run in range(4)]
        for ax, gradients in zip(column, (False, "auto"), strict=True):
            pair_models.draw_contours(ax, pair, mcmc, parts, gradients)
        column[0].set_title(name.capitalize())
    axes[0, 0].set_ylabel(f"Four runs of 4 x {length:,}")
    axes[1, 0].set_ylabel("With their gradients")
    plt.savefig(path, dpi=100)


def corner_speed(seed):
    mcmc = sampled(known_models(seed)["schools, 10"], seed, 1)

    def seconds(gradients):
        start = time.perf_counter()
        drawn = jaxkde.plot.corner(mcmc, variables=["mu", "tau", "theta"], gradients=gradients)
        drawn.canvas.draw()
        plt.close(drawn)
        return time.perf_counter() - start

    plain, corrected = np.median([[seconds(False), seconds("auto")] for _ in range(4)][1:], axis=0)
    print(f"A corner plot of 10: {plain:.1f} s; with gradients, {corrected / plain:.2f} times that")


def without_gradients(seed, replicates):
    for group, cells in measure(seed, replicates).groupby(level=0, sort=False):
        print(f"\n{group}: true mass in percent, and squared error over GetDist's")
        print(cells.droplevel(0).dropna(axis=1).round(2).to_string())
        for who, errors in cells.iloc[:, 2:].dropna(axis=1).items():
            print(f"{who}: geometric mean {stats.gmean(errors):.3f}, worst {errors.max():.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--replicates", type=int, default=20)
    parser.add_argument("--runs", type=int, default=6, help="of NUTS, for each model")
    parser.add_argument("--only", choices=("plain", "gradients", "speed"))
    parser.add_argument("--pairs", default="", help="only those whose names match this")
    parser.add_argument("--figure", help="only draw the NUTS runs' contours, to this file")
    parser.add_argument("--length", type=int, default=100, help="of the figure's chains")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    seed, runs = arguments.seed, arguments.runs
    pairs = {
        k: p for k, p in pair_models.known_pairs(seed).items() if re.search(arguments.pairs, k)
    }
    parts = {
        "plain": lambda: without_gradients(seed, arguments.replicates),
        "gradients": lambda: with_gradients(pairs, seed, runs),
        "speed": lambda: corner_speed(seed),
    }
    if arguments.figure:
        figure(pairs, seed, runs, arguments.length, arguments.figure)
    else:
        for part in [arguments.only] if arguments.only else parts:
            parts[part]()
