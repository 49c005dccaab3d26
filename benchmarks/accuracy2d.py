"""The error of 2-D densities and the true mass of their regions, beside the peers.

python benchmarks/accuracy2d.py [--seed 0] [--replicates 20]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--replicates", type=int, default=20)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for group, cells in measure(arguments.seed, arguments.replicates).groupby(level=0, sort=False):
        print(f"\n{group}: true mass in percent, and squared error over GetDist's")
        print(cells.droplevel(0).dropna(axis=1).round(2).to_string())
        for who, errors in cells.iloc[:, 2:].dropna(axis=1).items():
            print(f"{who}: geometric mean {stats.gmean(errors):.3f}, worst {errors.max():.2f}")
