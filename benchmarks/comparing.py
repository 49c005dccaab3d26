"""`compare` beside the Kolmogorov-Smirnov test, and the divergence of two SciPy KDEs.

python benchmarks/comparing.py [--seed 0] [--replicates 200]
"""

import argparse
import itertools
import time
import warnings

import jax
import numpy as np
import pandas as pd
from scipy import special, stats
from targets import MAIN, SAMPLERS, draw

import jaxkde

LENGTH = 1000
PAIRS = list(itertools.combinations_with_replacement(SAMPLERS, 2))
CHANGES = {"none": (0, 1), "shift 0.2": (0.2, 1), "scale 1.2": (0, 1.2), "shift 1": (1, 1)}
SCIPY_REPLICATES = 10


def compared(a, b):
    """Runs `(replicate, chain, draw)`."""
    return jaxkde.compare(a, b, chain_axis=1, draw_axis=2)


def runs_of(name, seed, replicates):
    """Two independent sets of runs from each sampler."""
    return {s: np.split(draw(name, s, seed, 2 * replicates, LENGTH), 2) for s in SAMPLERS}


def changed(target, draws, shift, scale):
    """Shifted by so many sds, and scaled about the median."""
    median = target.quantile(np.array(0.5))
    return median + scale * (draws - median) + shift * target.sd


def js_and_overlap(p, q):
    p, q = p / p.sum(), q / q.sum()
    mean = (p + q) / 2
    return (special.rel_entr(p, mean) + special.rel_entr(q, mean)).sum() / 2, np.minimum(p, q).sum()


def truth(target, shift, scale):
    low, median, high = target.quantile(np.array([1e-6, 0.5, 1 - 1e-6]))
    x = np.linspace(low - (high - low) / 2, high + (high - low) / 2, 200_001)
    return js_and_overlap(
        target.pdf(x), target.pdf(median + (x - shift * target.sd - median) / scale)
    )


def scipy_js(a, b):
    x = np.linspace(min(a.min(), b.min()), max(a.max(), b.max()), 100)
    return js_and_overlap(*(stats.gaussian_kde(run.ravel())(x) + 1e-300 for run in (a, b)))[0]


def false_alarms(seed, replicates):
    rows, results = {}, []
    for name in MAIN:
        runs = runs_of(name, seed, replicates)
        for first, second in PAIRS:
            a, b = runs[first][0], runs[second][1]
            result = compared(a, b)
            flat = (run[:40].reshape(-1, 4 * LENGTH) for run in (a, b))
            rows[name, f"{first}, {second}"] = {
                "jaxkde": np.mean(np.asarray(result.pvalue) < 0.05),
                "KS": np.mean(stats.ks_2samp(*flat, axis=1, method="asymp").pvalue < 0.05),
                "flagged": np.mean(np.asarray(result.status) != 0),
            }
            results.append(result)
    table = pd.DataFrame(rows).T
    print("\nFalse alarms at 5%", table.groupby(level=1, sort=False).mean().round(3), sep="\n")
    print(table.agg(["mean", "max"]).round(3), "\nworst cell:", *table["jaxkde"].idxmax())

    every = jax.tree.map(lambda *parts: np.concatenate(parts), *results)
    hundreds = np.random.default_rng(seed).permutation(len(every.js)).reshape(-1, 100)
    verdicts = [jaxkde.summary(every[picks]).verdict for picks in hundreds]
    print(f"'differ' for 100 variables: {np.mean(np.equal(verdicts, 'differ')):.3f}")


def power(seed, replicates):
    a, b = np.split(draw("normal", "AR(1)", seed, 20 * replicates, LENGTH), 2)
    print()
    for change in ("shift 0.2", "scale 1.2"):
        result = compared(a, changed(MAIN["normal"], b, *CHANGES[change]))
        print(f"AR(1), {change}: found in {np.mean(np.asarray(result.pvalue) < 0.05):.3f}")
    unseen = np.median([jaxkde.summary(each).rows[0]["unseen_shift"] for each in result[:50]])
    found = np.mean(np.asarray(compared(a, b + unseen).pvalue) < 0.05)
    print(f"AR(1), the table's unseen shift of {unseen:.2f}: found in {found:.3f}")


def errors(seed, replicates):
    rows = {}
    for name, target in MAIN.items():
        runs = runs_of(name, seed, replicates)
        for (change, size), sampler in itertools.product(CHANGES.items(), SAMPLERS):
            # A changed run comes from the same sampler, and an unchanged one from the next too.
            other = SAMPLERS[
                SAMPLERS.index(sampler) - (change == "none" and sampler != "independent")
            ]
            a, b = runs[sampler][0], changed(target, runs[other][1], *size)
            (js, overlap), result = truth(target, *size), jax.device_get(compared(a, b))
            theirs = np.array(list(map(scipy_js, a[:SCIPY_REPLICATES], b)))
            rows[name, sampler, change] = {
                "js error": np.mean(abs(result.js[: len(theirs)] - js)),
                "SciPy's": np.mean(abs(theirs - js)),
                "js covers": np.mean(abs(result.js - js) <= 1.645 * result.js_mcse + 1e-9),
                "overlap covers": np.mean(
                    abs(result.overlap - overlap) <= 1.645 * result.overlap_mcse + 1e-9
                ),
            }
    table = pd.DataFrame(rows).T
    print("\nMean absolute errors in nats, and the coverage of 90% intervals")
    for level in range(3):
        print(table.groupby(level=level, sort=False).mean().round(4))
    return table


def speed():
    def seconds(job, *runs):
        start = time.perf_counter()
        jax.block_until_ready(job(*runs))
        return time.perf_counter() - start

    print()
    for shape in ((4, 1000), (4, 1000, 100), (4, 250_000)):
        runs = np.random.default_rng(0).normal(size=(2, *shape))
        jobs = jaxkde.compare, lambda a, b: (jaxkde.kde(a), jaxkde.kde(b))
        ours, both = np.median([[seconds(job, *runs) for job in jobs] for _ in range(11)], axis=0)
        print(f"{shape}: {ours / both:.2f} times as long as kde on both runs")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--replicates", type=int, default=200)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    false_alarms(arguments.seed, arguments.replicates)
    power(arguments.seed, arguments.replicates)
    errors(arguments.seed, arguments.replicates // 5)
    speed()
