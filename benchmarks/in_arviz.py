"""ArviZ's plots with and without `use_in_arviz`: their curves' errors, found bounds, and time.

python benchmarks/in_arviz.py [--seed 0] [--replicates 40] [--figure FILE]
"""

import argparse
import contextlib
import io
import time
import warnings

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from scipy import signal, special, stats
from targets import MAIN, SAMPLERS, STEPS, draw, from_scipy, metropolis

import jaxkde

LENGTH = 1000


def curve_error(target, draws, dims):
    """The mean squared error of the curves that ArviZ's plots ask for."""
    curves = xr.DataArray(draws, dims=["run", "chain", "draw"], name="x").azstats.kde(dim=dims)
    lines = curves.transpose(..., "plot_axis", "kde_dim").values.reshape(-1, 2, 512)
    return np.nanmean([target.ise(np.interp(target.points, *line, 0, 0)) for line in lines])


def accuracy(seed, replicates):
    rows = {}
    for name, target in MAIN.items():
        for sampler in SAMPLERS:
            draws, row = draw(name, sampler, seed, replicates, LENGTH), {}
            for plot, dims in {"plot_dist": ["chain", "draw"], "plot_trace_dist": ["draw"]}.items():
                with jaxkde.use_in_arviz():
                    ours = curve_error(target, draws, dims)
                row[plot] = ours / curve_error(target, draws, dims)
            rows[name, sampler] = row
    table = pd.DataFrame(rows).T
    print("Squared error over ArviZ's own, with no bounds given")
    for plot, cells in table.items():
        mean = stats.gmean(cells)
        print(f"  {plot}: {mean:.2f}; worst cell {cells.max():.2f},", *cells.idxmax())
    return table


def found_bounds(seed, replicates):
    """Each run is worth about 100 draws."""
    rng, rows = np.random.default_rng(seed), {}
    laws = {
        "exponential": stats.expon(),
        "half-normal": stats.halfnorm(),
        "normal": stats.norm(),
        "normal near 0": stats.norm(2.5),
        "t": stats.t(3),
        "Gumbel": stats.gumbel_r(),
        "Gumbel near 0": stats.gumbel_r(1.5),
    }
    for name, law in laws.items():
        noise = rng.standard_normal((replicates, 1, 1000))
        noise[..., 1:] *= np.sqrt(1 - 0.82**2)
        runs = {
            "100 independent": law.ppf(rng.random((replicates, 1, 100))),
            "AR(1)": law.ppf(special.ndtr(signal.lfilter([1], [1, -0.82], noise))),
            "tuned": metropolis(rng, from_scipy(law), STEPS["tuned"], (1500, replicates, 1)),
            "sticky": metropolis(rng, from_scipy(law), STEPS["sticky"], (1500, replicates, 4)),
        }
        for sampler, draws in runs.items():
            low, high = jaxkde.kde(draws, bounds="auto", chain_axis=1, draw_axis=2).support
            found = low == 0 if law.support()[0] == 0 else np.isfinite(low) | np.isfinite(high)
            rows[name, sampler] = np.mean(found)
    print('\nRuns in which bounds="auto" finds 0; for the unbounded, any bound')
    print(pd.Series(rows).unstack(sort=False).round(3))


def schools(seed):
    rng = np.random.default_rng(seed)
    sticky = {name: draw(name, "tuned", seed, 9, LENGTH) for name in ("normal", "half-normal")}
    posterior = {
        "mu": 4 + 3 * sticky["normal"][0],
        "tau": 4 * sticky["half-normal"][0],
        "theta": 4 + 5 * np.moveaxis(sticky["normal"][1:], 0, -1),
    }
    return az.from_dict(
        {
            "posterior": posterior,
            "posterior_predictive": {"y": rng.gamma(3, size=(4, LENGTH, 200))},
            "observed_data": {"y": rng.gamma(3, size=200)},
        }
    )


def speed(seed):
    data = schools(seed)
    plots = {
        "plot_dist": lambda: az.plot_dist(data),
        "plot_trace_dist": lambda: az.plot_trace_dist(data),
        "plot_ppc_dist, 100 curves": lambda: az.plot_ppc_dist(data, num_samples=100, kind="kde"),
    }

    def seconds(plot, context):
        with context():
            start = time.perf_counter()
            plot().viz["figure"].item().savefig(io.BytesIO(), format="png")
            spent = time.perf_counter() - start
        plt.close("all")
        return spent

    print("\nWarm, from data to a saved picture: time with jaxkde over time without")
    for name, plot in plots.items():
        contexts = jaxkde.use_in_arviz, contextlib.nullcontext
        ours, theirs = np.median([[seconds(plot, c) for c in contexts] for _ in range(7)], axis=0)
        print(f"  {name}: {ours / theirs:.2f}")


def figure(path):
    posterior = {
        name: draw(target, "tuned", 0, 1, 2 * LENGTH)[0]
        for name, target in {"mu": "bimodal", "tau": "half-normal"}.items()
    }
    data, pictures = az.from_dict({"posterior": posterior}), {}
    contexts = {"ArviZ": contextlib.nullcontext, "After jaxkde.use_in_arviz()": jaxkde.use_in_arviz}
    for title, context in contexts.items():
        with context():
            size = {"figsize": (6, 3.6), "layout": "constrained"}
            drawn = az.plot_trace_dist(data, figure_kwargs=size).viz["figure"].item()
        drawn.suptitle(title)
        drawn.canvas.draw()
        pictures[title] = np.asarray(drawn.canvas.buffer_rgba())
    plt.imsave(path, np.hstack(list(pictures.values())))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--replicates", type=int, default=40)
    parser.add_argument("--figure", help="only draw a trace plot, before and after")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    plt.switch_backend("agg")
    az.rcParams["plot.backend"] = "matplotlib"
    if arguments.figure:
        figure(arguments.figure)
    else:
        accuracy(arguments.seed, arguments.replicates)
        found_bounds(arguments.seed, 10 * arguments.replicates)
        speed(arguments.seed)
