"""The commands that need no files: demo, study and cache."""

import argparse
from itertools import groupby

import jax
import numpy as np
from jax import Array

from jaxkde import plot, study
from jaxkde._bandwidth.kernels import GAUSSIAN, KERNELS
from jaxkde._cli.options import check_destinations, pyplot_for, write_csv, write_figure
from jaxkde._core.cache import cache_entries, cache_folder, is_private, shrink_cache
from jaxkde._core.stages import stage
from jaxkde._core.status import printable
from jaxkde._density.fit import every_selector
from jaxkde._fitting.kde import kde
from jaxkde._inputs.options import method_name
from jaxkde._report.tables import laid_out_table
from jaxkde.study import reproduce

_DRAWS = 10_000


def run_demo(arguments: argparse.Namespace) -> None:
    check_destinations([arguments.plot])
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
    print(laid_out_table(rows, ["name", "standard h", "error", "modified h", "error"]))
    best = kde(draws)
    print("\nThe error is the integrated squared error, times 1000.")
    print(f'The default, "adaptive", has an error of {error("adaptive")}.')
    print(f"For a density, these draws are worth {best.ess:,.0f} independent ones.")

    panels = {
        "Assuming independence (SJse)": (kde(draws, bandwidth=h["sjse"]), "C3", None),
        "Allowing for dependence (mSJse)": (kde(draws, bandwidth=h["msjse"]), "C2", None),
        "jaxkde's default, with its 90% band": (best, "C0", 0.9),
    }
    figure, axes = pyplot_for(arguments.plot).subplots(
        1, 3, figsize=(10, 2.9), sharey=True, layout="constrained"
    )
    for ax, (title, (curve, color, band)) in zip(axes, panels.items(), strict=True):
        plot.density(curve, ax=ax, band=band, hdi=None, color=color)
        ax.plot(x, truth, "k--", linewidth=0.9, label="true density", zorder=5)
        ax.set(title=title, xlabel="", ylabel="", ylim=(0, 0.33))
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].legend(frameon=False)
    write_figure(arguments.plot, figure)
    print(f"The picture is in {arguments.plot}")


_LINES = {"h": "h", "h, paper": "paper_h", "ISE": "ise_x1000", "ISE, paper": "paper_ise_x1000"}


def run_study(arguments: argparse.Namespace) -> None:
    check_destinations([arguments.csv])
    method_name(arguments.kernel, tuple(KERNELS), "--kernel")
    records = reproduce(arguments.seed, arguments.draws, arguments.replicates, arguments.kernel)
    if arguments.csv:
        write_csv(arguments.csv, list(records[0]), (list(r.values()) for r in records))
    print(
        f"Means (standard errors) of {arguments.replicates} replicates of {arguments.draws:,} "
        f"draws, with the {arguments.kernel} kernel. The paper has 50 of 10,000, with the "
        "gaussian. ISE is times 1000."
    )
    for setting, group in groupby(records, lambda r: f"{r['target']}, {r['sampler']}"):
        cells = list(group)
        rows = [
            [label, *(f"{cell[key]:.3f} ({cell[key + '_se']:.3f})" for cell in cells)]
            for label, key in _LINES.items()
        ]
        header = ["", *(str(cell["selector"]) for cell in cells)]
        print(f"\n{setting}\n{laid_out_table(rows, header)}")


def run_cache(arguments: argparse.Namespace) -> None:
    if (folder := cache_folder()) is None:
        print("No programs are kept, since JAXKDE_CACHE_DIR is empty or there is no home folder.")
        return
    if arguments.clear:
        shrink_cache(0)
    entries = cache_entries()
    size = sum(found.st_size for found in entries.values())
    print(f"{printable(str(folder))}: {len(entries)} programs, {size / 1e6:.1f} MB")
    if folder.exists() and not is_private(folder.stat()):
        print("It is not used, since another user owns it or can write to it.")
    if arguments.clear and entries:
        raise OSError(f"{len(entries)} programs could not be removed")
