"""From draws to a saved picture in a new process, after imports, beside ArviZ and GetDist.

python benchmarks/first_picture.py [--runs 3]
"""

import argparse
import io
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings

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


def our_plot():
    compiled = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compiled.append(event.endswith("backend_compile_duration"))
    )
    draws, other = schools(4, 1000), schools(3, 1500)
    first = seconds(lambda: saved(jaxkde.plot.density(draws, bounds=BOUNDS)[0].figure))
    found = {"seconds": first, "compilations": sum(compiled)}

    def more():
        repr(jaxkde.summary(draws, bounds=BOUNDS))
        jaxkde.plot.density(draws, bounds=BOUNDS, chains=True)
        jaxkde.kde(other, bounds=BOUNDS)

    return found | {"then": seconds(more)}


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


def in_new_process(job, **settings):
    command = [sys.executable, __file__, "--job", job.__name__]
    return json.loads(subprocess.check_output(command, env=os.environ | settings).splitlines()[-1])


def main(runs):
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        cache = {
            "JAX_COMPILATION_CACHE_DIR": folder,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        in_new_process(our_plot, **cache)
        for _ in range(runs):
            rows.append({"job": "our_plot, cached"} | in_new_process(our_plot, **cache))
            for job in (our_plot, arviz_plot, our_corner, getdist_corner):
                rows.append({"job": job.__name__} | in_new_process(job))
    rows.append({"job": "fifty_variables"} | in_new_process(fifty_variables))
    print('"then" is a summary, chains=True and another run; or, for a corner, all 190 pairs again')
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
