"""The default curve alone: its error over GetDist's, and its quantiles' over the draws' own.

python benchmarks/default_curve.py [--seed 0] [--replicates 100] [--length 2500]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
import targets
from peers import PEERS
from scipy import stats

import jaxkde

LEVELS = np.array([0.005, 0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975, 0.995])
FAR_MODES = {
    f"far mode of {share:.0%}": targets.normals((1 - share, 0, 1), (share, 6, 0.3))
    for share in (0.01, 0.02, 0.05)
}


def scores(target, draws, with_peer):
    density = jaxkde.kde(draws, bounds=target.bounds, chain_axis=1, draw_axis=2)
    x, truth = target.points[::4], target.truth[::4]
    lower, upper = (np.asarray(end).T for end in density.band(x[:, None]))
    quantiles = (
        np.asarray(density.quantile(LEVELS[:, None])),
        np.quantile(draws, LEVELS, axis=(1, 2)),
    )
    ours, own = (np.sqrt(np.mean((q.T - target.quantile(LEVELS)) ** 2, axis=0)) for q in quantiles)
    row = {
        "quantiles": max(ours / own),
        "at": LEVELS[np.argmax(ours / own)],
        "covers": ((lower <= truth) & (truth <= upper)).mean(axis=0) @ truth / truth.sum(),
        "POOR_FIT": np.mean(np.asarray(density.status) & jaxkde.Status.POOR_FIT > 0),
    }
    if with_peer:
        theirs = np.array(
            [np.interp(x, *PEERS["GetDist"](run, target.bounds), 0, 0) for run in draws]
        )
        curves = np.asarray(density.pdf(x[:, None])).T, theirs
        row["error"] = np.divide(*(((each - truth) ** 2).sum() for each in curves))
    return row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--length", type=int, default=2500, help="draws in each of 4 chains")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    targets.TARGETS |= FAR_MODES
    for group, members in (targets.GROUPS | {"far modes": FAR_MODES}).items():
        rows = {}
        for name, target in members.items():
            for sampler in targets.SAMPLERS:
                draws = targets.draw(
                    name, sampler, arguments.seed, arguments.replicates, arguments.length
                )
                rows[name, sampler] = scores(
                    target, draws, group in ("ten targets", "unseen families")
                )
        table = pd.DataFrame(rows).T
        print(f"\n{group}: POOR_FIT in {table['POOR_FIT'].mean():.2%}")
        if "error" in table:
            error = table["error"]
            print(
                f"error over GetDist's {stats.gmean(error):.3f}, at worst {error.max():.2f}",
                error.idxmax(),
            )
        print(
            "90% bands cover",
            table["covers"].groupby(level=1, sort=False).mean().round(3).to_dict(),
        )
        median = table["quantiles"].median()
        print(f"quantiles' RMSE over the draws', in {len(table)} cells: median {median:.2f}")
        print(table.nlargest(4, "quantiles")[["quantiles", "at"]].round(3), flush=True)
        print((table["quantiles"] > 1.2).sum(), "cells are over 1.2", flush=True)
