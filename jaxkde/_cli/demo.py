"""jaxkde demo: compare standard and modified bandwidths on a Metropolis chain."""

import argparse

import jax
import numpy as np
from jax import Array

from jaxkde import plot, study
from jaxkde._api import kde
from jaxkde._base import GAUSSIAN
from jaxkde._cli import output
from jaxkde._density import every_selector
from jaxkde._execution import stage
from jaxkde._tables import text_table

_DRAWS = 10_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--plot", metavar="FILE", default="jaxkde-demo.png")
    parser.add_argument("--seed", type=int, default=0)


def run(arguments: argparse.Namespace) -> None:
    output.check_destinations([arguments.plot])
    target = study.MIXTURE
    print(f"{_DRAWS:,} Metropolis draws from 0.7 N(0, 1) + 0.3 N(4, 1).\n", flush=True)
    draws = study.metropolis(jax.random.key(arguments.seed), target, _DRAWS)
    h, _ = stage("kernel")(every_selector)(draws[None], GAUSSIAN)
    x = np.linspace(*target.limits, 2001)
    truth = np.exp(target.logpdf(x))  # type: ignore[arg-type]

    def error(bandwidth: str | Array) -> str:
        miss = np.asarray(kde(draws, bandwidth=bandwidth).pdf(x)) - truth
        return f"{1000 * np.trapezoid(miss**2, x):.2f}"

    rows = []
    for name in ("BCV", "SJse", "SJmin"):
        standard, modified = h[name.lower()], h[f"m{name.lower()}"]
        rows.append([name, f"{standard:.3f}", error(standard), f"{modified:.3f}", error(modified)])
    print(text_table(rows, ["name", "standard h", "error", "modified h", "error"]))
    best = kde(draws)
    print("\nThe error is the integrated squared error, times 1000.")
    print(f'The default, "adaptive", has an error of {error("adaptive")}.')
    print(f"For a density, these draws are worth {best.ess:,.0f} independent ones.")

    panels = {
        "Assuming independence (SJse)": (kde(draws, bandwidth=h["sjse"]), "C3", None),
        "Allowing for dependence (mSJse)": (kde(draws, bandwidth=h["msjse"]), "C2", None),
        "jaxkde's default, with its 90% band": (best, "C0", 0.9),
    }
    figure, axes = output.pyplot_for(arguments.plot).subplots(
        1, 3, figsize=(10, 2.9), sharey=True, layout="constrained"
    )
    for ax, (title, (curve, color, band)) in zip(axes, panels.items(), strict=True):
        plot.density(curve, ax=ax, band=band, hdi=None, color=color)
        ax.plot(x, truth, "k--", linewidth=0.9, label="true density", zorder=5)
        ax.set(title=title, xlabel="", ylabel="", ylim=(0, 0.33))
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].legend(frameon=False)
    output.write_figure(arguments.plot, figure)
    print(f"The picture is in {arguments.plot}")
