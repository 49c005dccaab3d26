"""Curves with and without gradients, on NUTS runs of models whose margins are known.

python benchmarks/gradients.py [--seed 0] [--runs 6] [--only PART] [--figure FILE]
"""

import argparse
import re
import resource
import time
import timeit
import warnings

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import wrong_inputs
from exact_models import Truth, draws_of, fitted, known_models, part_of, parts_of, sampled
from peers import PEERS

import jaxkde

LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
POINTS = {"median": 0.5, "2.5%": 0.025}


def linear_control_variates(draws, gradients):
    """The mean of Mira and others, with one variate for each unconstrained parameter."""
    design = np.column_stack([np.ones(draws.size), gradients.reshape(draws.size, -1)])
    return np.linalg.lstsq(design, draws.ravel(), rcond=None)[0][0]


def peers_error(name, draws, bounds, truth):
    return truth.squared_error(np.interp(truth.x, *PEERS[name](draws.astype(float), bounds), 0, 0))


def scores(draws, gradients, plain, corrected, truth):
    """The errors of one margin in one run."""
    row = {"gain": float(corrected.gain), "flagged": bool(corrected.status & ~plain.status)}
    for name, density in ("plain", plain), ("corrected", corrected):
        lower, upper = map(np.asarray, density.band(truth.x))
        row[name] = truth.squared_error(density.pdf(truth.x))
        misses = np.asarray(density.quantile(LEVELS)) - truth.quantile(LEVELS)
        row[f"{name} quantiles"] = np.mean(misses**2)
        for label, p in POINTS.items():
            row[f"{name} {label}"] = (float(density.quantile(p)) - truth.quantile(p)) ** 2
        row[f"{name} mean"] = (float(density.mean()) - truth.mean) ** 2
        row[f"{name} sd"] = (float(density.sd()) - truth.sd) ** 2
        row[f"{name} covers"] = truth.share_where((lower < truth.pdf) & (truth.pdf < upper))
    row["mean covers"] = row["corrected mean"] < (1.645 * float(corrected.mean_mcse())) ** 2
    row["linear mean"] = (linear_control_variates(draws, gradients) - truth.mean) ** 2
    bounds = [float(end) if np.isfinite(end) else None for end in plain.support]
    return row | {name: peers_error(name, draws, bounds, truth) for name in ("GetDist", "ArviZ")}


def measure(name, known, margins, mcmc, runs):
    truths = {key: Truth.of(law, draws_of(mcmc, known, key)) for key, law in margins.items()}
    for length, part in parts_of(mcmc, runs):
        both = [fitted(part, known, margins, gradients) for gradients in (False, "auto")]
        stored = jax.tree.leaves(part.get_extra_fields(True)["z_grad"])
        gradients = np.concatenate([g.reshape(4, length, -1) for g in stored], axis=2)
        for key, truth in truths.items():
            row = {
                "length": length,
                "model": name,
                "margin": "{}{}".format(*key),
                "sound": known.sound,
            }
            yield row | scores(
                draws_of(part, known, key), gradients, both[0][key], both[1][key], truth
            )


def geometric_mean(table):
    return np.exp(np.log(table).mean())


def clearly_worse(table):
    """The numbers whose squared error is over 1.2 times the default's, by two standard errors."""
    for key, runs in table.groupby(["model", "margin"], sort=False):
        for each in "", " mean", *(f" {label}" for label in POINTS):
            excess = runs[f"corrected{each}"] - 1.2 * runs[f"plain{each}"]
            if excess.mean() > 2 * excess.sem():
                yield (*key, each.strip() or "curve")


def report(rows):
    for length, table in pd.DataFrame(rows).groupby("length", sort=False):
        by_margin = table.drop(columns="length").groupby(["model", "margin"], sort=False)
        cells = by_margin.mean()
        shown = cells[["corrected", "GetDist", "ArviZ"]].div(cells["plain"], axis=0)
        for each in "quantiles", *POINTS, "mean", "sd":
            shown[each] = cells[f"corrected {each}"] / cells[f"plain {each}"]
        shown["linear mean"] = cells["linear mean"] / cells["plain mean"]
        shown["true / gain"] = by_margin["gain"].agg(lambda g: np.mean(1 / g)) / shown["corrected"]
        rates = cells[["plain covers", "corrected covers", "mean covers", "flagged"]]
        print(f"\n4 x {length}: squared errors over the default's")
        print(shown.join(rates).round(3).to_string())
        sound = cells["sound"] > 0
        behind = (shown["mean"] / shown["linear mean"].clip(0.01))[sound]  # a few are exact
        print("Sound models:", geometric_mean(shown[sound]).round(3).to_dict())
        print(f"The mean over the linear one, at worst: {behind.max():.1f} on {behind.idxmax()}")
        print(rates[sound].mean().round(3).to_dict())
        right = shown["true / gain"][sound].between(0.5, 2).mean()
        print(f"Worst margin {shown['corrected'].max():.2f}; gain within 2 times in {right:.0%}")
        scales = shown["corrected"][shown.index.get_level_values("margin") == "tau0"]
        print(f"{len(scales)} hierarchies' scales: {geometric_mean(scales):.3f}")
        print("Clearly over 1.2 times the error without gradients:", *clearly_worse(table))
        by_model = rates["corrected covers"][sound].groupby("model").mean()
        print(f"Least coverage: {by_model.min():.2f}, on {by_model.idxmin()}")


def seconds_of(job):
    start = time.perf_counter()
    jax.block_until_ready(job())
    return time.perf_counter() - start


def savings(name, known, seed, runs):
    """The draws and the seconds in which the derived curves reach ArviZ's error on 4 x 1,000."""
    mcmc, lengths = sampled(known, seed, runs), np.array([25, 50, 100, 250, 1000])
    truths = {k: Truth.of(law, draws_of(mcmc, known, k)) for k, law in known.quantities.items()}

    def error(length, measure):
        parts = [part_of(mcmc, run, slice(length)) for run in range(runs)]
        return geometric_mean(np.mean([measure(part) for part in parts], axis=0))

    def ours(part):
        found = fitted(part, known, truths, "auto")
        return [truth.squared_error(found[key].pdf(truth.x)) for key, truth in truths.items()]

    def theirs(part):
        return [peers_error("ArviZ", draws_of(part, known, k), None, t) for k, t in truths.items()]

    errors = np.minimum.accumulate([error(length, ours) for length in lengths])
    needed = round(
        np.exp(np.interp(-np.log(error(1000, theirs)), -np.log(errors), np.log(lengths)))
    )
    return {
        "model": name,
        "draws a chain": needed,
        "seconds": seconds_of(lambda: ours(sampled(known, seed, 1, needed))),
        "ArviZ's": seconds_of(lambda: theirs(sampled(known, seed, 1, 1000))),
    }


def figure(known, mcmc, path):
    _, axes = plt.subplots(2, 3, figsize=(9, 4), sharex="col", sharey="col", layout="constrained")
    laws = known.margins | known.quantities
    panels = {
        ("theta", 0): ("theta[0] = mu + tau z[0]", -10, 25),
        ("mu", 0): ("mu", -6, 15),
        ("tau", 0): ("tau", 0.02, 14),
    }
    for row, gradients in zip(axes, (False, "auto"), strict=True):
        runs = [fitted(part_of(mcmc, r, slice(100)), known, panels, gradients) for r in range(6)]
        for ax, (key, (label, *ends)) in zip(row, panels.items(), strict=True):
            x = np.linspace(*ends, 300)
            ax.fill_between(x, laws[key](x), color="0.87", label="truth")
            for run in runs:
                ax.plot(x, run[key].pdf(x), color="C0" if gradients else "C1", linewidth=1)
            ax.set(yticks=[], xlabel=label if gradients else "")
            ax.spines[["top", "right", "left"]].set_visible(False)
    for ax in axes[0]:
        ax.set_ylim(0, None)
    axes[0, 0].set_title("Six runs of 4 x 100 draws", loc="left")
    axes[1, 0].set_title("The same draws, with their gradients", loc="left")
    axes[0, 2].legend(frameon=False)
    plt.savefig(path, dpi=100)


def warm_ratio(job, repeat=4):
    """How many times as long `job(gradients)` takes with them as without."""
    plain, corrected = (
        np.median(timeit.repeat(lambda on=on: job(on), number=1, repeat=repeat)[1:])
        for on in (False, True)
    )
    return corrected / plain


def peak_memory():
    return f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB"


def speed(rng):
    for size in 10, 200, 2000:
        x = rng.standard_normal((4, 1000, size), np.float32)
        ratio = warm_ratio(lambda on, x=x: jaxkde.kde(x, gradients=-x if on else False))
        print(f"{size} parameters: {ratio:.2f} times as long; {peak_memory()}")


def new_functions(rng):
    """A simulation study, in which each call has a closure over data of its own."""
    x = rng.normal(size=(4, 100, 2))
    for call in range(1001):
        data = rng.normal(size=10_000)
        jaxkde.kde(x, gradients=lambda z, data=data: -z @ z / 2 + jnp.mean(data * 1e-6 * z[0]))
        if call in (0, 1000):
            print(f"After {call + 1} calls: {peak_memory()}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--runs", type=int, default=6)
    parser.add_argument("--figure", help="only draw eight schools, to this file")
    parser.add_argument("--models", default="", help="only those whose names match this")
    parts = "sampled", "derived", "wrong", "savings", "speed", "functions"
    parser.add_argument("--only", choices=parts, help="by default, the first two")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    seed, runs, only = arguments.seed, arguments.runs, arguments.only
    models = {k: known for k, known in known_models(seed).items() if re.search(arguments.models, k)}
    timings = {"speed": speed, "functions": new_functions}
    if only in timings:
        timings[only](np.random.default_rng(seed))
    elif only == "wrong":
        wrong_inputs.table(wrong_inputs.curve_is_honest, ("function", "gradients"), seed, runs)
    elif only == "savings":
        rows = [
            savings(name, known, seed, runs) for name, known in models.items() if known.quantities
        ]
        print(pd.DataFrame(rows).round(1).to_string(index=False))
    elif arguments.figure:
        schools = models["schools, 10"]
        figure(schools, sampled(schools, seed, 6), arguments.figure)
    else:
        mcmcs = {name: sampled(known, seed, runs) for name, known in models.items()}
        for part, field in {"sampled": "margins", "derived": "quantities"}.items():
            chosen = {k: known for k, known in models.items() if getattr(known, field)}
            if only in (None, part):
                report(
                    row
                    for name, known in chosen.items()
                    for row in measure(name, known, getattr(known, field), mcmcs[name], runs)
                )
