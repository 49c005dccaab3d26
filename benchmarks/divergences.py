"""How often DIVERGENT is raised on real NUTS runs: biased funnels, and the README's model.

python benchmarks/divergences.py [--seed 0] [--runs 20]
"""

import argparse
import warnings

import jax
import numpy as np
import pandas as pd
from exact_models import SCHOOLS, Truth, draws_of, groups, part_of
from numpyro.infer import MCMC, NUTS

import jaxkde


def measure(name, known, acceptance, length, seed, runs):
    mcmc = MCMC(
        NUTS(known.model, target_accept_prob=acceptance),
        num_warmup=500,
        num_samples=length,
        num_chains=4 * runs,
        chain_method="vectorized",
        progress_bar=False,
    )
    mcmc.run(jax.random.key(seed))
    truth = Truth.of(known.margins["tau", 0], draws_of(mcmc, known, ("tau", 0))).quantile(0.025)
    for run in range(runs):
        part = part_of(mcmc, run)
        tau = jaxkde.kde(part, variables="tau")["tau"]
        yield {
            "model": name,
            "divergences": part.get_extra_fields(True)["diverging"].sum(),
            "biased": bool(abs(tau.quantile(0.025) - truth) > 3 * tau.quantile_mcse(0.025)),
            "DIVERGENT": bool(tau.status & jaxkde.Status.DIVERGENT),
            "any flag": bool(tau.status),
        }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--runs", type=int, default=20)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(arguments.seed)
    cases = {
        "centred schools": (groups(*SCHOOLS, 5, centred=True), 0.8, 1000),
        "the same at 0.95": (groups(*SCHOOLS, 5, centred=True), 0.95, 1000),
        "20 centred groups": (groups(rng.normal(0, 1.1, 20), np.ones(20), 2, True), 0.8, 1000),
        "README, 4 x 100": (groups(*SCHOOLS, 5), 0.8, 100),
        "README, 4 x 1,000": (groups(*SCHOOLS, 5), 0.8, 1000),
    }
    table = pd.DataFrame(
        row
        for name, case in cases.items()
        for row in measure(name, *case, arguments.seed, arguments.runs)
    )
    print(table.groupby("model", sort=False).mean().round(2).to_string())
    print("Of the biased runs:", table[table["biased"]][["DIVERGENT", "any flag"]].mean().to_dict())
