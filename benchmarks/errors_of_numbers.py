"""How often 90% intervals from the Monte Carlo errors cover the true numbers, beside ArviZ's.

python benchmarks/errors_of_numbers.py [--seed 0] [--replicates 100] [--only
chains|untidy|gradients]
"""

import argparse
import re
import warnings

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats
from exact_models import Truth, draws_of, fitted, known_models, parts_of, sampled
from scipy import signal, special, stats
from targets import MAIN, SAMPLERS, draw

import jaxkde

LEVELS, TAIL = np.array([0.025, 0.5, 0.975]), 0.9
NUMBERS = ("mean", "2.5%", "50%", "97.5%", "tail")
WITHOUT_A_MEAN = ("Cauchy, 2 a0", "horseshoe, 12 local0", "horseshoe, 12 local4")


def ours(density, cut):
    """The five numbers and their errors, each `(number, *batch)`."""
    p = LEVELS.reshape(-1, *[1] * len(density.batch_shape))
    return (
        np.array([density.mean(), *np.asarray(density.quantile(p)), density.sf(cut)]),
        np.array(
            [density.mean_mcse(), *np.asarray(density.quantile_mcse(p)), density.cdf_mcse(cut)]
        ),
    )


def arviz(x, cut):
    """The same, from the draws of one run."""
    of_quantiles = [array_stats.mcse(x, method="quantile", prob=p) for p in LEVELS]
    of_tail = array_stats.mcse(1.0 * (x > cut), method="mean")
    return (
        np.array([x.mean(), *np.quantile(x, LEVELS), np.mean(x > cut)]),
        np.array([array_stats.mcse(x, method="mean"), *of_quantiles, of_tail]),
    )


def scored(cell, truth, found, peers, flagged):
    for k, number in enumerate(NUMBERS):
        yield cell | {
            "number": number,
            "covers": abs(found[0][k] - truth[k]) < 1.645 * found[1][k],
            "ArviZ covers": abs(peers[0][k] - truth[k]) < 1.645 * peers[1][k],
            "log width": np.log(found[1][k] / peers[1][k]) if peers[1][k] > 0 else np.nan,
            "flagged": flagged,
        }


def short_chains(target, seed, replicates):
    """256 stationary chains of 16 draws, with a correlation of 0.6 at lag one."""
    z = np.random.default_rng(seed).normal(size=(replicates, 256, 16))
    for t in range(1, 16):
        z[..., t] = 0.6 * z[..., t - 1] + 0.8 * z[..., t]
    return target.quantile(special.ndtr(z))


def of_chains(seed, replicates):
    for name, target in MAIN.items():
        cut = float(target.quantile(TAIL))
        mean = target.quantile((np.arange(200_000) + 0.5) / 200_000).mean()
        truth = [mean, *target.quantile(LEVELS), 1 - TAIL]
        runs = {sampler: draw(name, sampler, seed, replicates, 1000) for sampler in SAMPLERS}
        for sampler, x in (runs | {"short": short_chains(target, seed, replicates)}).items():
            density = jaxkde.kde(x, chain_axis=1, draw_axis=2, bounds=target.bounds)
            found, flagged = np.array(ours(density, cut)), np.asarray(density.status) > 0
            for r, run in enumerate(x):
                cell = {"group": sampler, "cell": name}
                yield from scored(cell, truth, found[..., r], arviz(run, cut), flagged[r])


# Each kind as a function of a standard normal variable, and a point whose tail is asked for.
UNTIDY = {
    "spike and slab": (lambda z: np.sign(z) * np.maximum(abs(z) - 0.84, 0), 0),
    "hurdle": (lambda z: np.where(z < -0.5, 0, np.exp(z)), 0),
    "censored": (lambda z: np.minimum(z, 0.8), 0.5),
    "wide counts": (lambda z: np.round(1000 + 32 * z), 960),
    "log-normal 3": (lambda z: np.exp(3 * z), 10),
}


def normal_chains(rng, rho, replicates):
    noise = rng.normal(size=(4, 1200, replicates))
    return signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise, axis=1)[:, 200:]


def of_untidy(seed, replicates):
    rng, z = np.random.default_rng(seed), np.linspace(-9, 9, 1_000_001)
    for name, (made, cut) in UNTIDY.items():
        mean, tail = (np.average(y, weights=stats.norm.pdf(z)) for y in (made(z), made(z) > cut))
        truth = np.array([mean, *made(special.ndtri(LEVELS)), tail])[:, None]
        for rho in 0, 0.8:
            found, errors = ours(jaxkde.kde(made(normal_chains(rng, rho, replicates))), cut)
            covers = (abs(found - truth) <= 1.645 * errors + 1e-6).mean(axis=1)
            for number, share in zip(NUMBERS, covers, strict=True):
                yield {"cell": name, "number": number, "covers": share}


def with_inferred_bounds(seed, replicates):
    """The curve's squared error with no bounds given, over that with the true ones declared."""
    rng = np.random.default_rng(seed)
    laws = stats.expon(), stats.halfnorm(), stats.uniform(), stats.beta(4, 1), stats.gamma(3)
    for law in (*laws, stats.lognorm(1), stats.norm(), stats.t(3), stats.laplace()):
        x = np.linspace(*law.ppf([1e-4, 0.999]), 2000)[:, None]
        draws = [normal_chains(rng, rho, replicates // 2) for rho in (0, 0.8)]
        draws = law.ppf(special.ndtr(np.concatenate(draws, axis=-1)))
        inferred, declared = jaxkde.kde(draws), jaxkde.kde(draws, bounds=law.support())
        errors = [np.mean((each.pdf(x) - law.pdf(x)) ** 2) for each in (inferred, declared)]
        low, high = np.asarray(inferred.support, float)
        yield {
            "target": law.dist.name,
            "error ratio": float(errors[0] / errors[1]),
            "cuts mass": np.mean(law.cdf(low) + law.sf(high) > 1e-4),
            "false atom": np.mean(np.asarray(inferred.atoms[1]).any(axis=-1)),
        }


def of_gradients(seed, runs, pattern):
    for name, known in known_models(seed).items():
        if not (known.sound and re.search(pattern, name)):
            continue
        mcmc, laws = sampled(known, seed, runs), known.margins | (known.quantities or {})
        truths = {key: Truth.of(law, draws_of(mcmc, known, key)) for key, law in laws.items()}
        for length, part in parts_of(mcmc, runs):
            for key, density in fitted(part, known, laws, "auto").items():
                truth, cut = truths[key], truths[key].quantile(TAIL)
                numbers = [truth.mean, *truth.quantile(LEVELS), 1 - TAIL]
                peers = arviz(draws_of(part, known, key).astype(float), cut)
                cell = {"group": f"4 x {length}", "cell": name}
                rows = scored(cell, numbers, ours(density, cut), peers, bool(density.status))
                has_mean = f"{name} {key[0]}{key[1]}" not in WITHOUT_A_MEAN
                yield from (row for row in rows if has_mean or row["number"] != "mean")


def report(rows, cell):
    table = pd.DataFrame(rows)
    columns = ["covers", "ArviZ covers", "log width", "flagged"]
    for by in "group", "number":
        shown = table.groupby(by, sort=False)[columns].mean()
        shown["width over ArviZ's"] = np.exp(shown.pop("log width"))
        print(shown.round(3).to_string(), end="\n\n")
    # A cell is unflagged if at most a tenth of its runs have a flag.
    cells = table.groupby([*cell, "number"])[columns].mean().query("flagged <= 0.1")
    print(f"The worst of {len(cells)} unflagged cells:")
    print(cells.nsmallest(12, "covers").round(2).to_string())
    print("Under 78%:", (cells[columns[:2]] < 0.78).sum().to_dict())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--runs", type=int, default=6, help="of NUTS, for each model")
    parser.add_argument("--models", default="", help="only those whose names match this")
    parser.add_argument("--only", choices=("chains", "untidy", "gradients"))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if arguments.only in (None, "untidy"):
        table = pd.DataFrame(of_untidy(arguments.seed, arguments.replicates))
        print(table.pivot_table("covers", "cell", "number", margins=True).round(3), end="\n\n")
        print(pd.DataFrame(with_inferred_bounds(arguments.seed, arguments.replicates)).round(3))
    if arguments.only in (None, "chains"):
        report(of_chains(arguments.seed, arguments.replicates), ["group", "cell"])
    if arguments.only in (None, "gradients"):
        report(of_gradients(arguments.seed, arguments.runs, arguments.models), ["cell"])
