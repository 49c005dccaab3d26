"""From draws to a saved picture in a new process, after imports, beside ArviZ and GetDist.

python benchmarks/first_picture.py [--runs 3]
"""

import argparse
import io
import json
import os
import re
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jaxkde

BOUNDS = {"tau": (0, None)}


def schools(chains, draws):
    z = np.random.default_rng(0).normal(size=(chains, draws, 10))
    mu, tau = 4 + 3 * z[..., :1], 4 * abs(z[..., 1:2])
    return {"mu": mu[..., 0], "tau": tau[..., 0], "theta": mu + tau * z[..., 2:]}


def correlated(count):
    rng = np.random.default_rng(0)
    return rng.normal(size=(4, 1000, count)) @ rng.normal(size=(count, count))


def seconds(job):
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def saved(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=100)


def first_plot():
    compiled = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compiled.append(event.endswith("backend_compile_duration"))
    )
    draws = schools(4, 1000)
    first = seconds(lambda: saved(jaxkde.plot.density(draws, bounds=BOUNDS)[0].figure))
    return {"seconds": first, "compilations": sum(compiled)}


def readme_example():
    """The README's first plot, ready to be timed: the names that its run leaves, and its code."""
    readme = (Path(__file__).parents[1] / "README.md").read_text()
    sampling, plotting = re.search(r"(?s)```python\n(.*?)\n(jaxkde\..*?)```", readme).groups()
    names = {}
    exec(sampling, names)
    jax.block_until_ready(names["mcmc"].get_samples())
    return names, plotting


def first_example():
    names, plotting = readme_example()
    return {"seconds": seconds(lambda: saved(eval(plotting, names)[0].figure))}


def first_evidence():
    names, _ = readme_example()
    return {"seconds": seconds(lambda: jaxkde.evidence(names["mcmc"]))}


def sampler():
    import numpyro
    from numpyro.distributions import Normal
    from numpyro.infer import MCMC, NUTS

    kernel = NUTS(lambda: numpyro.sample("x", Normal(np.zeros(100))))
    mcmc = MCMC(kernel, num_warmup=1000, num_samples=30_000, progress_bar=False)

    def sample():
        mcmc.run(jax.random.key(0))
        jax.block_until_ready(mcmc.get_samples())

    return sample


def nuts_alone():
    sample = sampler()
    return {"NUTS": seconds(sample), "compiled NUTS": seconds(sample)}


def compiled_nuts_beside_warm_up():
    (sample := sampler())()
    jaxkde.warm_up((4, 1000), bounds=BOUNDS)
    return {"compiled NUTS": seconds(sample)}


def plot_after_warm_up():
    sample = sampler()
    ready = jaxkde.warm_up((4, 1000), bounds=BOUNDS)
    beside = {"NUTS": seconds(sample)}
    ready.result()
    return first_plot() | beside


def arviz_plot():
    import arviz as az

    draws = schools(4, 1000)
    if hasattr(az, "plot_posterior"):  # before ArviZ 1.0
        return {"seconds": seconds(lambda: saved(az.plot_posterior(draws).flat[0].figure))}
    data = az.from_dict({"posterior": draws})
    return {
        "seconds": seconds(
            lambda: saved(az.plot_dist(data, backend="matplotlib").viz["figure"].item())
        )
    }


def our_corner():
    draws = correlated(20)
    first = seconds(lambda: saved(jaxkde.plot.corner(draws)))
    return {
        "seconds": first,
        "then": np.median([seconds(lambda: jaxkde.pairs(draws)) for _ in range(3)]),
    }


def getdist_corner():
    import peers
    from getdist import plots

    draws = np.moveaxis(correlated(20), 2, 0)

    def picture():
        plotter = plots.get_subplot_plotter(subplot_size=1.1)
        plotter.triangle_plot(peers.getdist_samples(draws, ()), filled=True)
        saved(plotter.fig)

    def every_pair():
        samples = peers.getdist_samples(draws, ())
        return [samples.get2DDensity(i, j) for i in range(20) for j in range(i)]

    return {"seconds": seconds(picture), "then": seconds(every_pair)}


def fifty_variables():
    found = {"seconds": seconds(lambda: jaxkde.pairs(correlated(50)))}
    return found | {"peak GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6}


def in_new_process(job, cache, **settings):
    command = [sys.executable, __file__, "--job", job.__name__]
    environment = os.environ | {"JAXKDE_CACHE_DIR": cache} | settings
    return json.loads(subprocess.check_output(command, env=environment).splitlines()[-1])


def one_round():
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        yield "plot, empty cache", in_new_process(first_plot, first)
        for job in (first_example, first_evidence):
            yield f"{job.__name__}, empty cache", in_new_process(job, "")
        yield "plot, second process", in_new_process(first_plot, first)
        yield "plot, ArviZ", in_new_process(arviz_plot, "")
        yield "plot, after warm_up", in_new_process(plot_after_warm_up, second)
        yield "beside warm_up", in_new_process(compiled_nuts_beside_warm_up, "")
        yield "NUTS alone", in_new_process(nuts_alone, "")
        yield "corner, pairs not yet cached", in_new_process(our_corner, first)
        yield "corner, second process", in_new_process(our_corner, first)
        yield "corner, GetDist", in_new_process(getdist_corner, "")


def main(runs):
    rows = [{"job": job} | found for _ in range(runs) for job, found in one_round()]
    rows.append({"job": "pairs of 50 variables"} | in_new_process(fifty_variables, ""))
    print(f'JAX {jax.__version__}; "then" is all 190 pairs again')
    print(pd.DataFrame(rows).groupby("job", sort=False).median().round(2).to_string(na_rep=""))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--job", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    plt.switch_backend("agg")
    if arguments.job:
        print(json.dumps(globals()[arguments.job]()))
    else:
        main(arguments.runs)
