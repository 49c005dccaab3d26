"""How far the default h is from the exact one, on the paper's chains and on slow ones.

python benchmarks/fast_path.py [--replicates 10] [--only paper|slow]

The tests hold `exact=True` to plain double sums, which would take hours here.
"""

import argparse
import warnings

import jax
import numpy as np
from scipy import signal

import jaxkde
from jaxkde import study

MODIFIED = "mbcv", "msjse", "msjmin"
SHAPES = (1, 500), (1, 1000), (4, 1000), (4, 5000)


def gibbs(rng, shape):
    """One coordinate of a Gibbs sampler for a binomial chance, whose margin is Beta(2, 4)."""
    chance, draws = rng.beta(2, 4, shape[0]), []
    for _ in range(shape[1]):
        count = rng.binomial(100, chance)
        draws.append(chance := rng.beta(count + 2, 100 - count + 4))
    return np.stack(draws, axis=1)


def ar1(rng, shape, rho):
    noise = rng.normal(size=(shape[0], shape[1] + 500))
    return signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise)[:, 500:]


def misses(runs, method):
    """Each run's relative difference in h; and whether the exact criterion is level at the two."""
    for x in runs:
        h = np.array([jaxkde.select_bandwidth(x, method, exact=flag).h for flag in (False, True)])
        miss = abs(h[0] / h[1] - 1)
        ends = jaxkde.criterion(x, method, exact=True)(h) if miss > 0.33 else np.ones(2)
        yield miss, abs(ends[0] / ends[1] - 1) < 0.01


def report(runs, methods):
    for method in methods:
        miss, level = map(np.array, zip(*misses(runs, method), strict=True))
        print(
            f"{method:7} median {np.median(miss):.2%}, worst {miss.max():.2%}, within 5%: "
            f"{np.mean(miss < 0.05):.0%}, off by half and not level: {np.sum(~level)}",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=10)
    parser.add_argument("--only", choices=("paper", "slow"))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if arguments.only != "slow":
        targets = (study.NORMAL, study.MIXTURE, study.LOG_NORMAL) * arguments.replicates
        keys = jax.random.split(jax.random.key(1), len(targets))
        runs = [study.metropolis(key, t, 10_000) for key, t in zip(keys, targets, strict=True)]
        report(runs, ("bcv", "sjse", "sjmin", *MODIFIED, "thin"))
    if arguments.only != "paper":
        rng = np.random.default_rng(0)
        for shape in SHAPES:
            print(shape)
            count = max(arguments.replicates * 1000 // max(np.prod(shape) // 2, 1000), 1)
            runs = [ar1(rng, shape, rho) for rho in (0.9, 0.95, 0.98) * count]
            report(runs + [gibbs(rng, shape) for _ in range(count)], MODIFIED)
