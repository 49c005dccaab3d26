"""A whole report's time over its sampler's, in new processes: table, forest, corner and evidence.

python benchmarks/report.py [--large] [--bambi] [--warm effects|predictions]
"""

import argparse
import io
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

import jaxkde


def timed(job):
    start = time.perf_counter()
    return jax.block_until_ready(job()), time.perf_counter() - start


def sampled(groups):
    """A hierarchy with two parameters more than it has groups."""
    y = np.random.default_rng(groups).normal(1, 2, groups)

    def model():
        mu, tau = numpyro.sample("mu", dist.Normal(0, 5)), numpyro.sample("tau", dist.HalfNormal(3))
        z = numpyro.sample("z", dist.Normal().expand([groups]))
        numpyro.sample("y", dist.Normal(numpyro.deterministic("theta", mu + tau * z), 1.5), obs=y)

    mcmc = MCMC(NUTS(model), num_warmup=1000, num_samples=1000, num_chains=4, progress_bar=False)
    mcmc.run(jax.random.key(0), extra_fields=("z_grad",))
    jax.block_until_ready(mcmc.get_samples())
    return mcmc, None, ["mu", "tau", "theta[0]"]


def sampled_by_bambi():
    import bambi
    import pandas as pd

    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=200), "g": rng.integers(8, size=200).astype(str)})
    model = bambi.Model("y ~ x + (1|g)", data.assign(y=data.x + rng.normal(size=200)))
    return model.fit(chains=4, random_seed=0, progressbar=False), model, ["Intercept", "x", "sigma"]


def report(run, model, shown):
    options = {"gradients": model} if model else {}
    densities = jaxkde.kde(run, **options)
    jaxkde.summary(densities).to_latex()
    jaxkde.plot.forest(densities).figure.savefig(io.BytesIO(), format="png")
    jaxkde.plot.corner(run, variables=shown, **options).savefig(io.BytesIO(), format="png")
    return jaxkde.evidence(run, model)


def warm(name):
    """Time many derived quantities, with and without their gradients."""
    if name == "effects":
        job = partial(jaxkde.kde, sampled(100)[0], variables="theta")
        gradients = True
    else:
        rng = np.random.default_rng(0)
        z, rows = (rng.standard_normal(size, "f") for size in ((4, 1000, 200), (5000, 200)))
        job = partial(jaxkde.kde, z, derived=lambda z: {"y": rows @ z}, variables="y")
        gradients = -z
    times = [timed(partial(job, gradients=on))[1] for on in (False, False, gradients, gradients)]
    print(f"{times[3]:.1f} s with gradients, which is {times[3] / times[1]:.1f} times as long")
    print(f"Peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for flag in "large", "bambi":
        parser.add_argument(f"--{flag}", action="store_true")
    parser.add_argument("--warm", choices=("effects", "predictions"))
    parser.add_argument("--one", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if arguments.warm:
        warm(arguments.warm)
    elif one := arguments.one:
        found, sampler = timed(sampled_by_bambi if one == "bambi" else lambda: sampled(int(one)))
        ours = timed(lambda: report(*found))[1]
        print(f"{ours:.1f} s, which is {ours / sampler:.2f} times the sampler's {sampler:.1f} s")
    else:
        cases = {"A new machine": "8", "A new model": "11", "The same model": "11"}
        cases |= {"100 parameters": "98"} if arguments.large else {}
        cases |= {"A bambi model": "bambi"} if arguments.bambi else {}
        with tempfile.TemporaryDirectory() as folder:
            for name, one in cases.items():
                print(name, end=": ", flush=True)
                environment = os.environ | {"JAXKDE_CACHE_DIR": folder, "MPLBACKEND": "agg"}
                subprocess.run(
                    [sys.executable, __file__, "--one", one], env=environment, check=True
                )
