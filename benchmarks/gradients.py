"""Curves with and without gradients, on NUTS runs of models whose margins are known.

python benchmarks/gradients.py [--seed 0] [--runs 6] [--figure FILE] [--speed]
"""

import argparse
import resource
import timeit
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from exact_models import known_models, part_of, sampled
from peers import PEERS

import jaxkde

LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])


def scores(draws, plain, corrected, truth):
    """Of one margin in one run."""
    low, high = np.quantile(draws, [0.002, 0.998])
    bounds = [float(end) if np.isfinite(end) else None for end in plain.support]
    edges = np.interp(
        np.linspace(0, 1, 401),
        np.linspace(0, 1, 9),
        np.quantile(draws, np.linspace(0.002, 0.998, 9)),
    )
    x, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    outside = np.linspace(low - 2 * (high - low) if bounds[0] is None else bounds[0], low, 201)
    exact = truth(x)
    below = truth((outside[1:] + outside[:-1]) / 2) @ np.diff(outside)
    quantiles = np.interp(LEVELS, below + np.r_[0, np.cumsum(exact * widths)], edges)
    row = {
        "gain": float(corrected.gain),
        "flagged": bool(corrected.status & jaxkde.Status.BAD_GRADIENTS),
    }
    for name, density in ("plain", plain), ("corrected", corrected):
        lower, upper = map(np.asarray, density.band(x))
        row[name] = (np.asarray(density.pdf(x)) - exact) ** 2 @ widths
        row[f"{name} quantiles"] = np.mean((np.asarray(density.quantile(LEVELS)) - quantiles) ** 2)
        row[f"{name} covers"] = np.average(
            (lower < exact) & (exact < upper), weights=exact * widths
        )
    for name in "GetDist", "ArviZ":
        row[name] = (
            np.interp(x, *PEERS[name](draws.astype(float), bounds), 0, 0) - exact
        ) ** 2 @ widths
    return row


def measure(name, known, mcmc, runs):
    for length, run, start in [(1000, r, 0) for r in range(runs)] + [
        (100, r, s) for r in range(runs) for s in (0, 500)
    ]:
        part = part_of(mcmc, run, slice(start, start + length))
        both = jaxkde.kde(part, gradients=False), jaxkde.kde(part)
        for (site, k), truth in known.margins.items():
            draws = part.get_samples(True)[site].reshape(4, length, -1)[..., k]
            fits = (fit[site][k] if fit[site].batch_shape else fit[site] for fit in both)
            yield {
                "length": length,
                "model": name,
                "margin": f"{site}{k}",
                "sound": known.sound,
            } | scores(draws, *fits, truth)


def geometric_mean(table):
    return np.exp(np.log(table).mean())


def report(rows):
    for length, table in pd.DataFrame(rows).groupby("length", sort=False):
        cells = table.drop(columns="length").groupby(["model", "margin"], sort=False).mean()
        shown = cells[["corrected", "GetDist", "ArviZ"]].div(cells["plain"], axis=0)
        shown["quantiles"] = cells["corrected quantiles"] / cells["plain quantiles"]
        shown["gain / true"] = shown["corrected"] / table.groupby(["model", "margin"])["gain"].agg(
            lambda g: np.mean(1 / g)
        )
        rates = cells[["plain covers", "corrected covers", "flagged"]]
        print(f"\n4 x {length}: squared errors over the default's")
        print(shown.join(rates).round(3).to_string())
        sound = cells["sound"] > 0
        print(
            "Sound models:",
            geometric_mean(shown[sound]).round(3).to_dict(),
            rates[sound].mean().round(3).to_dict(),
        )
        right = shown["gain / true"][sound].between(0.5, 2).mean()
        print(f"Worst margin {shown['corrected'].max():.2f}; gain within 2 times in {right:.0%}")
        by_model = rates.groupby("model").mean()
        loss = (by_model["plain covers"] - by_model["corrected covers"]).max()
        print(f"Greatest loss of coverage: {loss:.2f}")


def figure(known, mcmc, path):
    _, axes = plt.subplots(2, 3, figsize=(9, 4), sharex="col", sharey="col", layout="constrained")
    ranges = {"mu": (-7, 16), "z": (-3, 3.5), "tau": (0.02, 14)}
    for row, gradients in zip(axes, (False, "auto"), strict=True):
        runs = [jaxkde.kde(part_of(mcmc, r, slice(100)), gradients=gradients) for r in range(6)]
        for ax, (site, ends) in zip(row, ranges.items(), strict=True):
            x = np.linspace(*ends, 300)
            ax.fill_between(x, known.margins[site, 0](x), color="0.87", label="truth")
            for run in runs:
                density = run[site][0] if site == "z" else run[site]
                ax.plot(x, density.pdf(x), color="C0" if gradients else "C1", linewidth=1)
            ax.set(yticks=[], ylim=(0, None), xlabel=site.replace("z", "z[0]") if gradients else "")
            ax.spines[["top", "right", "left"]].set_visible(False)
    axes[0, 0].set_title("Six runs of 4 x 100 draws", loc="left")
    axes[1, 0].set_title("The same draws, with their gradients", loc="left")
    axes[0, 2].legend(frameon=False)
    plt.savefig(path, dpi=100)


def speed(rng):
    for size in 10, 200, 2000:
        x = rng.standard_normal((4, 1000, size), np.float32)
        jobs = [lambda x=x, g=g: jaxkde.kde(x, gradients=g) for g in (False, -x)]
        plain, corrected = (
            np.median(timeit.repeat(job, number=1, repeat=2 + 1200 // (size + 100))[1:])
            for job in jobs
        )
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(
            f"{size} parameters: {corrected / plain:.2f} times as long; peak memory {peak:.2f} GB"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--runs", type=int, default=6)
    parser.add_argument("--figure", help="only draw eight schools, to this file")
    parser.add_argument("--speed", action="store_true", help="only time it")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    models, seed, runs = known_models(arguments.seed), arguments.seed, arguments.runs
    if arguments.speed:
        speed(np.random.default_rng(seed))
    elif arguments.figure:
        figure(
            models["schools, 10"], sampled(models["schools, 10"], seed, 6, 100), arguments.figure
        )
    else:
        report(
            [
                row
                for name, known in models.items()
                for row in measure(name, known, sampled(known, seed, runs), runs)
            ]
        )
