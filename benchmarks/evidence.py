"""log Z on NUTS runs of models whose evidence is known, beside a bridge from the moments' normal.

python benchmarks/evidence.py [--seed 0] [--runs 12] [--only wrong]
"""

import argparse
import time
import warnings

import jax
import numpy as np
import pandas as pd
import wrong_inputs
from exact_models import known_models, part_of, sampled
from jax.flatten_util import ravel_pytree
from numpyro.infer import util
from scipy import special, stats

import jaxkde


def standard_bridge(logdensity, z, rng):
    """As R's bridgesampling: a normal from the first half of each chain, bridged to the second."""
    fit, rest = (half.reshape(-1, z.shape[-1]) for half in np.split(z.astype(float), 2, axis=1))
    normal = stats.multivariate_normal(fit.mean(axis=0), np.cov(fit.T))
    at_draws, at_points = (
        np.asarray(logdensity(x), float) - normal.logpdf(x)
        for x in (rest, normal.rvs(len(rest), rng))
    )
    log_z = np.median(at_draws)
    for _ in range(200):
        log_z += np.log(
            np.nan_to_num(special.expit(at_points - log_z)).mean()
            / special.expit(log_z - at_draws).mean()
        )
    return log_z


def measure(name, known, mcmc, runs, seed=0):
    samples, rng = mcmc.get_samples(True), np.random.default_rng(seed)
    draws = {name: samples[name] for name in mcmc.last_state.z}  # without deterministic sites
    z = jax.jit(jax.vmap(jax.vmap(lambda x: util.unconstrain_fn(known.model, (), {}, x))))(draws)
    unravel = ravel_pytree(jax.tree.map(lambda a: a[0, 0], z))[1]
    z = np.concatenate([np.reshape(a, (*a.shape[:2], -1)) for a in jax.tree.leaves(z)], axis=-1)
    logdensity = jax.jit(
        jax.vmap(lambda row: -util.potential_energy(known.model, (), {}, unravel(row)))
    )
    values = jax.jit(jax.vmap(jax.vmap(lambda x: util.log_density(known.model, (), {}, x)[0])))(
        draws
    )
    for run in range(runs):
        part, chains = part_of(mcmc, run), slice(4 * run, 4 * run + 4)
        ours = jaxkde.evidence(part, key=jax.random.key(run))
        row = {
            "model": name,
            "scalars": z.shape[-1],
            "ours": float(ours.log_z) - known.log_z,
            "mcse": float(ours.mcse),
            "flagged": bool(ours.status),
        }
        row["moments"] = standard_bridge(logdensity, z[chains], rng) - known.log_z
        if z.shape[-1] <= 10:
            from_values = jaxkde.evidence(part, np.asarray(values[chains]))
            row["values"] = float(from_values.log_z) - known.log_z
            row["values flagged"] = bool(from_values.status)
        yield row


def report(rows):
    table = pd.DataFrame(rows)
    scores = abs(table["ours"]) / table["mcse"]
    table["covers"], table["silently off"] = scores < 1.645, (scores > 4) & ~table["flagged"]
    by_model = table.groupby("model", sort=False)
    found = by_model[["ours", "moments", "values"]].agg(lambda miss: np.sqrt(np.mean(miss**2)))
    found["ratio"] = found["ours"] / found["moments"]
    shares = ["covers", "flagged", "values flagged", "silently off"]
    found = found.join(by_model[["mcse", *shares, "scalars"]].mean().astype(float))
    print(found.round(4).to_string())
    large = found["ratio"][found["scalars"] >= 80]
    ratios = stats.gmean(found["ratio"]), stats.gmean(large)
    print("RMSE over the moments' bridge: {:.2f}; from 80 scalars, {:.2f}".format(*ratios))
    print(f"90% intervals cover {table['covers'].mean():.0%}")


def speed(known, seed):
    start = time.perf_counter()
    mcmc = sampled(known, seed, 1)
    jax.block_until_ready(mcmc.get_samples())
    times = [time.perf_counter() - start]
    for _ in range(2):
        start = time.perf_counter()
        jaxkde.evidence(mcmc)
        times.append(time.perf_counter() - start)
    print("The sampler took {:.1f} s; the evidence {:.1f} s, and warm {:.2f} s".format(*times))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--runs", type=int, default=12)
    parser.add_argument("--only", choices=["wrong"], help="the table of wrong inputs")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    seed, runs = arguments.seed, arguments.runs
    if arguments.only:
        wrong_inputs.table(wrong_inputs.evidence_is_honest, ("function", "values"), seed, runs)
        raise SystemExit
    models = {
        name: known for name, known in known_models(seed).items() if known.sound and known.margins
    }
    report(
        [
            row
            for name, known in models.items()
            for row in measure(name, known, sampled(known, seed, runs), runs, seed)
        ]
    )
    speed(models["groups, 200"], seed)
