"""Hard shapes, the height at a bound, and tails, against known densities.

python benchmarks/shapes.py [--seed 0] [--sheet FILE] [PART...]
"""

import argparse
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import peers
from scipy import signal, special, stats

import jaxkde

SHAPE = (4, 1000)
POSITIVE, UNIT = (0, None), (0, 1)
HARD = {
    "Gamma(0.5)": (stats.gamma(0.5), POSITIVE),
    "Beta(0.5, 0.5)": (stats.beta(0.5, 0.5), UNIT),
    "Beta(0.3, 3)": (stats.beta(0.3, 3), UNIT),
    "log-normal(2)": (stats.lognorm(2), POSITIVE),
    "log-uniform": (stats.loguniform(1e-4, 100), (1e-4, 100)),
    "half-Cauchy": (stats.halfcauchy(), POSITIVE),
    "inverse gamma(2)": (stats.invgamma(2), POSITIVE),
    "Cauchy": (stats.cauchy(), None),
}
SPIKES = {
    **{f"Gamma({a})": (stats.gamma(a), POSITIVE) for a in (0.05, 0.1, 0.2, 0.5)},
    "Beta(0.1, 0.1)": (stats.beta(0.1, 0.1), UNIT),
    "Dirichlet(0.1) of 10": (stats.beta(0.1, 0.9), UNIT),
    **{f"{d} decades": (stats.loguniform(10.0**-d, 1), POSITIVE) for d in (4, 8, 12)},
    "12 decades, no bound": (stats.loguniform(1e-12, 1), None),
    "5 + Gamma(0.1)": (stats.gamma(0.1, 5), (5, None)),
    "Beta(3, 0.1)": (stats.beta(3, 0.1), UNIT),
}


class HalfT(stats.rv_continuous):
    def _pdf(self, x):
        return 2 * stats.t.pdf(x, 3)

    def _ppf(self, p):
        return stats.t.ppf((1 + p) / 2, 3)

    def _rvs(self, size, random_state):
        return abs(random_state.standard_t(3, size))


FINITE_AT_ZERO = {
    "half-Cauchy": (stats.halfcauchy(), POSITIVE),
    "half-t(3)": (HalfT(a=0), POSITIVE),
    "half-normal": (stats.halfnorm(), POSITIVE),
    "exponential": (stats.expon(), POSITIVE),
    "Beta(1, 2)": (stats.beta(1, 2), UNIT),
    "normal cut at -2": (stats.truncnorm(-2, np.inf, loc=2), POSITIVE),
}
TAILS = {
    "normal": (stats.norm(), None),
    "logistic": (stats.logistic(), None),
    "t(5)": (stats.t(5), None),
    "t(3)": (stats.t(3), None),
    "Gumbel": (stats.gumbel_r(), None),
    "log-normal(0.5)": (stats.lognorm(0.5), POSITIVE),
}


def chains(law, rng, rho=0.0, shape=SHAPE):
    """Independent draws, or a Gaussian AR(1) mapped through the quantile function."""
    if not rho:
        return law.rvs(size=shape, random_state=rng)
    noise = rng.normal(size=shape)
    noise[:, 1:] *= np.sqrt(1 - rho**2)
    return law.ppf(special.ndtr(signal.lfilter([1], [1, -rho], noise)))


def hard_shapes(rng, replicates=20):
    """The mean of |estimate / truth - 1|, in percent, at 4,000 quantiles of the truth."""
    rows = {}
    for name, (law, bounds) in HARD.items():
        x, row = law.ppf((np.arange(4000) + 0.5) / 4000), {}
        for sampler, rho in (("independent", 0), ("AR(1)", 0.9)):
            runs = [chains(law, rng, rho) for _ in range(replicates)]
            fits = [jaxkde.kde(draws, bounds=bounds) for draws in runs]
            theirs = [np.interp(x, *peers.getdist(d, bounds or (None, None)), 0, 0) for d in runs]
            for who, curves in (("ours", [fit.pdf(x) for fit in fits]), ("GetDist", theirs)):
                row[who, sampler] = 100 * np.abs(np.array(curves) / law.pdf(x) - 1).mean()
            row["POOR_FIT", sampler] = sum(bool(f.status & jaxkde.Status.POOR_FIT) for f in fits)
        rows[name] = row
    table = pd.DataFrame(rows).T.sort_index(axis=1)
    for who in ("ours", "GetDist"):
        print(f"geometric mean, {who}: {stats.gmean(table[who].to_numpy().ravel()):.2f}%")
    return table


def spikes(rng, replicates=20):
    """The share of the draws in the 90% HDI, and the mean over theirs, at worst."""
    rows = {}
    for name, (law, bounds) in SPIKES.items():
        shares, means = [], []
        for _ in range(replicates):
            draws = chains(law, rng)
            density = jaxkde.kde(draws, bounds=bounds)
            low, high = map(float, density.hdi(0.9))
            shares.append(np.mean((low <= draws) & (draws <= high)))
            means.append(abs(float(density.mean()) / draws.mean() - 1))
        rows[name] = {"least": min(shares), "most": max(shares), "mean's error": max(means)}
    return pd.DataFrame(rows).T


def heights(rng, replicates=100):
    """The mean of pdf(0) over the truth, its spread, and how often the 90% band covers it."""
    rows = {}
    for name, (law, bounds) in FINITE_AT_ZERO.items():
        truth, row = law.pdf(0), {}
        for draws in (4000, 100_000):
            runs = (chains(law, rng, shape=(4, draws // 4)) for _ in range(replicates))
            fits = [jaxkde.kde(run, bounds=bounds) for run in runs]
            ratio = np.array([fit.pdf(0.0) for fit in fits]) / truth
            low, high = np.transpose([fit.band(0.0, 0.9) for fit in fits])
            row[draws, "height"], row[draws, "sd"] = ratio.mean(), ratio.std()
            row[draws, "covers"] = np.mean((low <= truth) & (truth <= high))
        rows[name] = row
    return pd.DataFrame(rows).T


def tails(rng, replicates=100):
    """The median |error| of logpdf where the upper tail holds 1e-4 and 1e-6."""
    rows = {}
    for name, (law, bounds) in TAILS.items():
        x = law.isf([1e-4, 1e-6])
        found = [jaxkde.kde(chains(law, rng), bounds=bounds).logpdf(x) for _ in range(replicates)]
        rows[name] = np.median(np.abs(np.array(found) - law.logpdf(x)), axis=0)
    return pd.DataFrame(rows, ["1e-4", "1e-6"]).T


def sheet(rng, path):
    """Every shape as `plot.density` draws it, over the truth."""
    shapes = HARD | SPIKES | FINITE_AT_ZERO | TAILS
    figure, axes = plt.subplots(-(-len(shapes) // 5), 5, figsize=(15, 12), layout="constrained")
    for ax, (name, (law, bounds)) in zip(axes.flat, shapes.items(), strict=False):
        jaxkde.plot.density({name: chains(law, rng)}, bounds={name: bounds}, ax=ax)
        x, axis = law.ppf(np.linspace(0, 1, 4001)[1:-1]), ax.xaxis.get_transform()
        ax.set_autoscale_on(False)
        per_axis = np.gradient(np.linspace(0, 1, 4001)[1:-1], axis.transform(x))
        ax.plot(x, per_axis, "k--", linewidth=0.8, zorder=5)
    figure.savefig(path, dpi=90)


PARTS = {part.__name__: part for part in (hard_shapes, spikes, heights, tails)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--sheet", help="only draw every shape, to this file")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if arguments.sheet:
        sheet(np.random.default_rng(arguments.seed), arguments.sheet)
    for name in arguments.parts or ([] if arguments.sheet else PARTS):
        print(f"\n{PARTS[name].__doc__}")
        print(PARTS[name](np.random.default_rng(arguments.seed)).round(3).to_string(), flush=True)
