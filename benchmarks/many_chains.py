"""Runs as accelerators make them: which are flagged, and whether bands and verdicts hold.

python benchmarks/many_chains.py [--seed 0] [--replicates 40] [--only flags|samplers]
"""

import argparse
import itertools
import warnings

import blackjax
import emcee
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from arviz_stats.base import array_stats
from blackjax.smc import extend_params, resampling
from numpyro.infer import AIES, ESS, MCMC
from scipy import signal, special, stats

import jaxkde
from jaxkde import Status

SHAPES = [(4, 1000), (16, 250), (64, 250), (256, 100), (1024, 50), (4096, 25)]
UNSETTLED = Status.NOT_MIXED | Status.DRIFTING
WALKERS, STEPS, SCALARS = 64, 1000, 8


def chains(rng, shape, forgetting, start=None):
    """AR(1) on a standard normal, `(chain, draw, replicate)`, of so many e-folds of memory."""
    rho = max(1 - forgetting / shape[1], 0)
    noise = rng.normal(size=shape) * np.sqrt(1 - rho**2)
    noise[:, 0] = rng.normal(size=noise[:, 0].shape) if start is None else start
    return signal.lfilter([1], [1, -rho], noise, axis=1)


def runs(rng, shape):
    """By name: draws, and whether they are sound. A few chains must be longer to be so."""
    quick, time = max(200 / shape[0], 5), np.linspace(-1, 1, shape[1])[None, :, None]
    starts = rng.normal(size=(shape[0], shape[2]))
    astray = np.arange(shape[0])[:, None, None] < np.ceil(shape[0] / 20)
    yield "independent", rng.normal(size=shape), True
    yield "short", chains(rng, shape, quick), True
    yield "short, log-normal", np.exp(chains(rng, shape, quick)), True
    yield "short, Cauchy", stats.cauchy.ppf(special.ndtr(chains(rng, shape, quick))), True
    yield "drift of 2 sd", chains(rng, shape, 4 * quick) + time, False
    yield "far start", chains(rng, shape, 3, 4 + 0.3 * starts), False
    yield "spreading", rng.normal(size=shape).cumsum(axis=1), False
    yield "ball", chains(rng, shape, 4 * quick) * np.exp(np.minimum(60 * (time + 0.75), 0)), False
    yield "another mode", chains(rng, shape, 4 * quick) + 8 * astray, False


def flags(rng, replicates):
    rows = {}
    for shape in SHAPES:
        for name, x, sound in runs(rng, (*shape, replicates)):
            status = np.asarray(jaxkde.kde(x, chain_axis=0).status)
            few = np.moveaxis(x[..., :5], -1, 0)
            rows["sound" if sound else "unsound", name, f"{shape[0]:4} x {shape[1]}"] = {
                "flagged": np.mean(status & (UNSETTLED | Status.LOW_ESS) > 0),
                "R-hat": np.median(array_stats.rhat(few)),
                "ArviZ's ESS": np.median(array_stats.ess(few)).round(),
            }
    table = pd.DataFrame(rows).T
    for column in table:
        print(f"\n{column}\n{table[column].unstack().round(2).to_string()}")
    print(table["flagged"].groupby(level=0).mean().round(3))


def log_density(x):
    return -(x**2).sum(axis=-1) / 2


def numpyro_ensemble(kernel):
    def model():
        numpyro.sample("x", dist.Normal().expand([SCALARS]))

    options = {"num_chains": WALKERS, "chain_method": "vectorized", "progress_bar": False}

    @jax.jit
    def draws(key):
        mcmc = MCMC(kernel(model), num_warmup=STEPS, num_samples=STEPS, **options)
        mcmc.run(key)
        return mcmc.get_samples(group_by_chain=True)["x"]

    return lambda seed: np.asarray(draws(jax.random.key(seed)))


def with_emcee(seed, flat=False):
    sampler = emcee.EnsembleSampler(WALKERS, SCALARS, log_density, vectorize=True)
    sampler.random_state = np.random.RandomState(seed).get_state()
    sampler.run_mcmc(np.random.default_rng(seed).normal(size=(WALKERS, SCALARS)), STEPS)
    return sampler.get_chain(flat=True)[None] if flat else sampler


@jax.jit
def smc_state(key):
    """Tempering from a wide prior, with too few moves to part all the copies."""
    smc = blackjax.tempered_smc(
        lambda x: log_density(x / 2),
        lambda x: 0.75 * log_density(x),
        blackjax.hmc.build_kernel(),
        blackjax.hmc.init,
        extend_params(
            {"step_size": 1.3, "inverse_mass_matrix": np.ones(SCALARS), "num_integration_steps": 1}
        ),
        resampling.systematic,
        num_mcmc_steps=1,
    )
    first, *keys = jax.random.split(key, 5)
    state = smc.init(2 * jax.random.normal(first, (4000, SCALARS)))
    for own, heat in zip(keys, (0.15, 0.4, 0.7, 1.0), strict=True):
        state = smc.step(own, state, heat)[0]
    return state


def samplers(seed, replicates):
    x = stats.norm.ppf((np.arange(200) + 0.5) / 200)[:, None]
    rows = {}
    for name, sample in {
        "AIES": numpyro_ensemble(AIES),
        "ESS": numpyro_ensemble(ESS),
        "emcee": with_emcee,
        "emcee, flat": lambda seed: with_emcee(seed, flat=True),
        "SMC": lambda seed: smc_state(jax.random.key(seed)),
    }.items():
        made = [sample(1000 * seed + run) for run in range(replicates)]
        fits = [jaxkde.kde(run) for run in made]
        bands = np.array([fit.band(x) for fit in fits])
        pvalues = [jaxkde.compare(a, b).pvalue for a, b in itertools.pairwise(made)]
        rows[name] = {
            "90% band covers": np.mean(
                (bands[:, 0] < stats.norm.pdf(x)) & (stats.norm.pdf(x) < bands[:, 1])
            ),
            "false alarms": np.mean(np.array(pvalues) < 0.05),
            "flagged": np.mean([np.asarray(fit.status) > 0 for fit in fits]),
            "ess": np.median([fit.ess for fit in fits]).round(),
        }
    print(pd.DataFrame(rows).T.round(3))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--replicates", type=int, default=40)
    parser.add_argument("--only", choices=["flags", "samplers"])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if arguments.only != "samplers":
        flags(np.random.default_rng(arguments.seed), arguments.replicates)
    if arguments.only != "flags":
        samplers(arguments.seed, arguments.replicates // 2)
