"""`gaussian_kde` beside SciPy's and `jax.scipy`'s: error, speed, memory and compile time.

python benchmarks/gaussian_kde.py [--seed 0] [--replicates 10] [--only accuracy|speed]
"""

import argparse
import time
import timeit
import warnings
from functools import partial

import jax
import jax.scipy.stats
import numpy as np
import pandas as pd
from scipy import special, stats

import jaxkde
from jaxkde import study

# Each component's weight, its mean along the diagonal, and its sd.
MIXTURES = {
    "normal": [(1, 0, 1)],
    "skewed": [(0.5, 0, 1), (0.5, 1, 0.6)],
    "two modes": [(0.6, 0, 1), (0.4, 4, 0.8)],
    "peak on a base": [(0.7, 0, 1), (0.3, 0, 0.4)],
}
CHAINS, LENGTH = 4, 500


def log_density(x, weight, mean, sd):
    squares = ((x[..., None, :] - mean) ** 2).sum(axis=-1) / sd**2
    return special.logsumexp(np.log(weight) - squares / 2 - x.shape[-1] * np.log(sd), axis=-1)


def sampled(rng, replicates, sticky, weight, mean, sd):
    """`(replicate, d, n)`, each chain started in the target."""
    part = rng.choice(len(weight), (replicates, CHAINS, LENGTH), p=weight)
    x = mean[part] + sd[part, None] * rng.normal(size=(*part.shape, mean.shape[1]))
    for t in range(1, LENGTH) if sticky else ():
        here = x[:, :, t - 1]
        there = here + 3.5 / mean.shape[1] ** 0.7 * rng.normal(size=here.shape)
        gain = log_density(there, weight, mean, sd) - log_density(here, weight, mean, sd)
        x[:, :, t] = np.where((np.log(rng.random(gain.shape)) < gain)[..., None], there, here)
    return x.reshape(replicates, -1, mean.shape[1]).swapaxes(1, 2)


def squared_error(estimate, weight, mean, sd):
    """Exactly, since the truth is a mixture of normals."""
    parts, identity = list(zip(weight, mean, sd, strict=True)), np.eye(mean.shape[1])
    both = sum(w * estimate.integrate_gaussian(m, s**2 * identity) for w, m, s in parts)
    truth = sum(
        v * w * stats.multivariate_normal.pdf(m, n, (s**2 + t**2) * identity)
        for w, m, s in parts
        for v, n, t in parts
    )
    return float(estimate.integrate_kde(estimate) - 2 * both + truth)


def accuracy(rng, replicates):
    rows = {}
    for sticky in False, True:
        for name, parts in MIXTURES.items():
            for d in 1, 2, 3, 5:
                weight, along, sd = np.array(parts, float).T
                target = weight, np.outer(along, np.ones(d) / d**0.5), sd
                ours, scott = np.mean(
                    [
                        [
                            squared_error(jaxkde.gaussian_kde(x, rule, chains=CHAINS), *target)
                            for rule in (None, "scott")
                        ]
                        for x in sampled(rng, replicates, sticky, *target)
                    ],
                    axis=0,
                )
                rows["Metropolis" if sticky else "independent", name, d] = ours / scott
    table = pd.Series(rows)
    print(f"Squared error over Scott's\n{table.unstack().round(2)}")
    print(table.groupby(level=0).agg([stats.gmean, "max"]).round(2))
    ratios = []
    for target in study.NORMAL, study.MIXTURE, study.LOG_NORMAL:
        for key in jax.random.split(jax.random.key(rng.integers(2**30)), replicates):
            chain = np.asarray(study.metropolis(key, target, 10_000))
            h = jaxkde.gaussian_kde(chain).covariance[0, 0] ** 0.5
            ratios.append(h / jaxkde.select_bandwidth(chain, "msjmin").h)
    print("h over msjmin's: least, median, greatest", np.quantile(ratios, [0, 0.5, 1]).round(2))


def out_of_order(rng, replicates, n=4000):
    """Independent data whose order is not time: sorted, in groups, or from a nested sampler."""
    warnings.simplefilter("ignore")
    rows = {}
    for d in 1, 2, 3:
        normal = np.ones(1), np.zeros((1, d)), np.ones(1)
        modes = np.array([0.5, 0.5]), np.outer([-2, 2], np.ones(d)), np.array([0.7, 1])
        errors = {kind: np.zeros(2) for kind in ("sorted", "grouped", "nested")}
        for _ in range(replicates):
            x, group = rng.normal(size=(d, n)), np.arange(n) * 2 // n
            volume = np.exp(-np.cumsum(rng.exponential(size=n)) / (400 / d**0.5))
            dead = 6 * volume ** (1 / d) * x / np.linalg.norm(x, axis=0)
            cases = {
                "sorted": (x[:, np.argsort(x[0])], None, normal),
                "grouped": (modes[1][group].T + modes[2][group] * x, None, modes),
                "nested": (dead, volume * np.exp(-(dead**2).sum(axis=0) / 2), normal),
            }
            for kind, (data, weights, target) in cases.items():
                both = (jaxkde.gaussian_kde(data, rule, weights) for rule in (None, "scott"))
                errors[kind] += [squared_error(each, *target) for each in both]
        rows[d] = {kind: ours / scott for kind, (ours, scott) in errors.items()}
    print(f"Squared error over Scott's, by dimension\n{pd.DataFrame(rows).round(2)}")


def seconds(job):
    return np.median(timeit.repeat(lambda: jax.block_until_ready(job()), number=1, repeat=4)[1:])


def often(estimate, x):
    return [np.asarray(estimate(x)) for _ in range(200)]


def divergence(kind, a, b):
    return (kind(a).logpdf(a) - kind(b).logpdf(a)).mean()


def speed(rng):
    kinds = jaxkde.gaussian_kde, jax.scipy.stats.gaussian_kde
    for d, n in (3, 10_000), (1, 10_000), (10, 10_000), (50, 3000):
        data, x = rng.standard_normal((2, d, n), np.float32)
        ours, theirs = (seconds(partial(kind(data, "scott").logpdf, x)) for kind in kinds)
        print(
            f"logpdf of {n} draws and points in {d}-D: {theirs / ours:.1f} times jax.scipy's speed"
        )
    for d, n in (1, 4000), (2, 2000), (3, 10_000):
        data, x = (
            rng.standard_normal((d, n), np.float32),
            rng.standard_normal((d, 1000), np.float32),
        )
        calls = (partial(often, kind(data), x[:, :2]) for kind in kinds)
        ours, theirs = map(seconds, calls)
        slopes = (
            jax.jit(jax.value_and_grad(lambda a, x, k=k: k(a).logpdf(x).sum())) for k in kinds
        )
        both = [seconds(partial(slope, data, x)) for slope in slopes]
        print(
            f"{n} draws in {d}-D, over jax.scipy's time: a call at two points {ours / theirs:.2f};"
        )
        print(f"  a value and gradient at 1,000, bandwidth included, {both[0] / both[1]:.2f}")
    data = rng.standard_normal((3, 10_000))
    ratio = seconds(partial(stats.gaussian_kde(data).logpdf, data[:, :1000])) * 10
    print(f"and in 3-D, {ratio / seconds(partial(kinds[0](data).logpdf, data)):.0f} times SciPy's")
    many = jax.ShapeDtypeStruct((3, 100_000), "float32")
    program = jax.jit(lambda data, x: kinds[0](data).logpdf(x)).lower(many, many).compile()
    print(f"10^5 of each: {program.memory_analysis().temp_size_in_bytes / 1e6:.0f} MB")
    times = []
    for n in 2000, 2001, 2002:
        for kind in kinds:
            shape, start = jax.ShapeDtypeStruct((3, n), "float32"), time.perf_counter()
            jax.jit(jax.value_and_grad(partial(divergence, kind))).lower(shape, shape).compile()
            times.append(time.perf_counter() - start)
    ours, theirs = np.median(np.reshape(times, (-1, 2)), axis=0)
    print(
        f"A divergence and its gradient compile in {ours:.1f} s, {ours / theirs:.1f} times as long"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--replicates", type=int, default=10)
    parser.add_argument("--only", choices=["accuracy", "speed"])
    arguments = parser.parse_args()
    rng = np.random.default_rng(arguments.seed)
    if arguments.only != "speed":
        accuracy(rng, arguments.replicates)
        out_of_order(rng, arguments.replicates)
    if arguments.only != "accuracy":
        speed(rng)
