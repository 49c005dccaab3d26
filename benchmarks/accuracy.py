"""Integrated squared error against the oracle, for jaxkde and its peers on the same draws.

shapes.py has the hard shapes, the height at a bound, and tails.

python benchmarks/accuracy.py [--seed 0] [--replicates 100] [--length 2500] [--figure FILE]
"""

import argparse
import warnings
from importlib.metadata import version
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from peers import PEERS
from targets import GROUPS, SAMPLERS, TARGETS, draw, oracle_ise
from tqdm import tqdm

import jaxkde

OURS = ("adaptive", "auto", "msjse", "mbcv", "sjse")
HELLINGER_REPLICATES = 30
CACHE = Path(__file__).parent / ".cache"


def peer_errors(name, sampler, draws, seed):
    """Each replicate's ISE for the oracle and every peer, cached by draws and versions."""
    versions = "-".join(version(p) for p in ("getdist", "arviz-stats", "KDEpy", "scipy", "numpy"))
    path = CACHE / f"{name}-{sampler}-{seed}-{'x'.join(map(str, draws.shape))}-{versions}.npz"
    if not path.exists():
        target = TARGETS[name]

        def error(peer, replicate):
            try:
                grid, values = peer(replicate, target.bounds)
            except ValueError:  # KDEpy's root finder gives up on some sticky chains
                return np.nan
            return target.ise(np.interp(target.points, grid, values, left=0, right=0))

        errors = {label: [error(peer, x) for x in draws] for label, peer in PEERS.items()}
        CACHE.mkdir(exist_ok=True)
        np.savez(path, oracle=[oracle_ise(target, x) for x in draws], **errors)
    return dict(np.load(path))


def our_scores(name, draws, methods):
    """Each method's ISE, the default's coverage by mass, and the share of flagged fits."""
    target, scores = TARGETS[name], {}
    bounds = None if target.bounds == (None, None) else target.bounds
    x = target.points[:, None]
    for method in methods:
        density = jaxkde.kde(draws, bandwidth=method, bounds=bounds, chain_axis=1, draw_axis=2)
        scores[method] = target.ise(np.asarray(density.pdf(x)).T).mean()
        if method == "adaptive":
            few = draws[:HELLINGER_REPLICATES]
            ours = target.hellinger(np.asarray(density.pdf(x)).T[: len(few)])
            theirs = [np.interp(x[:, 0], *PEERS["GetDist"](d, target.bounds), 0, 0) for d in few]
            scores["Hellinger"] = ours.mean() / target.hellinger(np.array(theirs)).mean()
            scores["POOR_FIT"] = np.mean(np.asarray(density.status) & jaxkde.Status.POOR_FIT > 0)
            lower, upper = (np.asarray(end).T for end in density.band(x, 0.9))
            covered = (lower <= target.truth) & (target.truth <= upper)
            scores["coverage"] = covered.mean(axis=0) @ target.truth / target.truth.sum()
            scores["flagged"] = np.mean(np.asarray(density.status) != 0)
    return scores


def measure(seed, replicates, length, groups=GROUPS, methods=OURS):
    """A row for each cell, with errors divided by the oracle's."""
    cells = [(g, name, sampler) for g in groups for name in GROUPS[g] for sampler in SAMPLERS]
    rows = []
    for _, name, sampler in tqdm(cells, disable=None):
        draws = draw(name, sampler, seed, replicates, length)
        with warnings.catch_warnings(action="ignore"):
            peers = peer_errors(name, sampler, draws, seed)
            row = our_scores(name, draws, methods) | {k: np.nanmean(v) for k, v in peers.items()}
        oracle = row.pop("oracle")
        row |= {label: row[label] / oracle for label in (*methods, *PEERS)}
        rows.append(row | {"failed": sum(np.isnan(v).sum() for v in peers.values())})
    index = pd.MultiIndex.from_tuples(cells, names=["group", "target", "sampler"])
    return pd.DataFrame(rows, index)


def geometric_mean(table):
    return np.exp(np.log(table).mean())


def report(table):
    for group, cells in table.groupby("group", sort=False):
        errors = cells[[*OURS, *PEERS]]
        relative = errors.div(errors["GetDist"], axis=0)
        columns = {
            "/ oracle": geometric_mean(errors),
            "worst cell": errors.max(),
            "/ GetDist": geometric_mean(relative),
            "worst cell ": relative.max(),
        }
        print(f"\n{group}\n{pd.DataFrame(columns).sort_values('/ oracle').round(3)}")
        print("adaptive's worst cell against GetDist:", *relative["adaptive"].idxmax()[1:])
        print(
            f"adaptive's Hellinger error over GetDist's: {geometric_mean(cells['Hellinger']):.3f}"
        )
        by_sampler = (
            cells[["coverage", "flagged", "POOR_FIT"]].groupby("sampler", sort=False).mean()
        )
        print(by_sampler.rename(columns={"coverage": "90% band covers"}).T.round(3))
        print(f"fits that a peer could not make, left out of its mean: {cells['failed'].sum()}")


def figure(table, path):
    errors = table.loc["ten targets", [*OURS, *PEERS]]
    means = geometric_mean(errors).sort_values()
    _, ax = plt.subplots(figsize=(7.5, 4), layout="constrained")
    jitter = np.linspace(-0.22, 0.22, len(errors))
    for row, (label, mean) in enumerate(means.items()):
        colour = "C0" if label in OURS else "0.45"
        ax.plot(errors[label], row + jitter, ".", color=colour, alpha=0.4, markersize=5)
        ax.plot([mean, mean], [row - 0.35, row + 0.35], color=colour, linewidth=3)
        ax.text(1.01, row, f"{mean:.2f}", transform=ax.get_yaxis_transform(), va="center")
    ax.axvline(1, color="k", linewidth=0.6)
    ax.set_yticks(range(len(means)), [f'jaxkde "{m}"' if m in OURS else m for m in means.index])
    ax.set_xscale("log")
    ticks = [0.25, 0.5, 1, 2, 5, 10, 20, 50]
    ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.set_xlabel("error over that of the best plain KDE (lower is better)")
    ax.set_title("A dot for each target and sampler; a bar at the geometric mean", fontsize=10)
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)
    plt.savefig(path, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--length", type=int, default=2500, help="draws in each of 4 chains")
    parser.add_argument("--figure", default="accuracy.png")
    parser.add_argument("--csv", help="write every cell here")
    arguments = parser.parse_args()
    results = measure(arguments.seed, arguments.replicates, arguments.length)
    report(results)
    figure(results, arguments.figure)
    if arguments.csv:
        results.to_csv(arguments.csv)
