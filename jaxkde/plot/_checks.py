"""Plots for checking: two runs' curves under their verdict, and how a bandwidth was chosen."""

import re
import textwrap
import warnings
from collections.abc import Mapping, Sequence
from typing import Unpack

import jax
import numpy as np

from jaxkde._bandwidth.kernels import GAUSSIAN
from jaxkde._core.status import JaxKDEWarning, printable
from jaxkde._core.system import require
from jaxkde._core.types import Foreign
from jaxkde._density.marginal import make_marginals
from jaxkde._fitting.flags import announce
from jaxkde._fitting.kde import kde, select_bandwidth
from jaxkde._fitting.quantities import kernel_autocorr_time as kernel_time_at
from jaxkde._fitting.quantities import objective
from jaxkde._fitting.tasks import DensityOptions
from jaxkde._inputs.names import Variables
from jaxkde._report.compare import compare_all, side_by_side
from jaxkde._report.runs import named_comparisons, named_results
from jaxkde._report.tables import Row, comparison_table
from jaxkde.plot._axes import Scale, view_of
from jaxkde.plot._curves import density
from jaxkde.plot._style import ink, panels_for


def _caption(row: Row) -> str:
    if row["verdict"] == "unsure":
        return textwrap.fill("cannot be judged: " + ", ".join(row["status"]), 40)
    if row["verdict"] == "differ":
        return f"differ: overlap {row['overlap']:.2f} ± {row['overlap_mcse']:.2f}"
    return f"agree, to a shift of {row['unseen_shift']:.2g} sd"


def compare(
    a: Foreign,
    b: Foreign,
    variables: Variables = None,
    *,
    ax: Foreign = None,
    names: Sequence[str] | None = None,
    labels: Mapping[str, Foreign] | None = None,
    band: float | None = 0.9,
    scale: str | Mapping[str, str] = "auto",
    max_panels: int = 12,
    **options: Unpack[DensityOptions],
) -> Foreign:
    """Plot two runs' curves and bands together, with the variables that differ most first.

    Each panel has its verdict and, where the runs agree, the shift that could have gone unseen.

    Args:
        a: draws, as in `jaxkde.compare`.
        b: the other run's.
        variables: as in `jaxkde.compare`.
        ax: an axes, or one for each panel.
        names: a name for each run.
        labels: as in `plot.corner`, by name.
        band: as in `plot.density`.
        scale: as in `plot.density`.
        max_panels: the variables that differ least are left out, and the figure says so.
        **options: those of `kde`.

    Returns:
        The axes for one variable, and a flat array of axes for several.

    >>> a, b = np.random.default_rng(0).normal(size=(2, 4, 1000))
    >>> jaxkde.plot.compare(a, b + 1).get_title("left")[:6]
    'differ'
    """
    a, b = side_by_side((a, b), options)
    result, diagnoses, notes = compare_all((a, b), variables, options)
    announce(diagnoses, options.get("strict"), notes=notes)
    table = comparison_table(named_comparisons(result), None)
    rows = table.rows[:max_panels]
    with warnings.catch_warnings(action="ignore", category=JaxKDEWarning):  # the panels show them
        axes = density(
            a,
            b,
            ax=ax,
            band=band,
            hdi=None,
            scale=scale,
            max_panels=max_panels,
            variables=[row["name"] for row in rows],
            names=names,
            labels=labels,
            **options,
        )
    for panel, row in zip(np.ravel(axes), rows, strict=True):
        own = [
            flag
            for flag in re.findall(r"\w+", panel.get_title("right"))
            if flag not in row["status"]
        ]
        panel.set_title("", loc="right")
        panel.set_title(
            "\n".join([*textwrap.wrap(", ".join(own), 40), _caption(row)]),
            loc="left",
            fontsize="small",
            color=ink(0.87) if row["verdict"] == "agree" else "tab:red",
        )
    if len(rows) < len(table.rows):
        notes = [f"The {len(rows)} of {len(table.rows)} variables that differ most.", *notes]
    if notes and ax is None:
        figure = np.ravel(axes)[0].figure
        notes = [*notes, figure.get_supxlabel()]
        figure.supxlabel(
            printable(" ".join(notes)), fontsize="small", parse_math=False, usetex=False, wrap=True
        )
    return axes


_PAPER_NAMES = {name.lower(): name for name in ("BCV", "SJse", "SJmin", "mBCV", "mSJse", "mSJmin")}


def _scalar(result: Foreign) -> Foreign:
    """Return the one scalar result in a tree, or raise an error if there is none to plot."""
    leaves = named_results(result)
    if len(leaves) != 1 or leaves[0][1].batch_shape:
        raise ValueError("this plot takes the draws of one scalar variable")
    if not leaves[0][1].h > 0:
        raise ValueError("the draws are constant or unusable, so there is nothing to plot")
    return leaves[0][1]


def objectives(
    draws: Foreign,
    methods: Sequence[str] = ("bcv", "mbcv", "sjmin", "msjmin"),
    *,
    h: Foreign = None,
    ax: Foreign = None,
    exact: bool = False,
    kernel: str = GAUSSIAN,
) -> Foreign:
    """Plot each selector's objective against h, with a dot at the bandwidth that it chose.

    Args:
        draws: those of one scalar variable.
        methods: the paper's selectors, by name.
        h: where to evaluate them; by default, around their choices.
        ax: the axes to draw on.
        exact: as in `kde`.
        kernel: as in `kde`.

    Returns:
        The axes.

    >>> ax = jaxkde.plot.objectives(np.random.default_rng(0).normal(size=(4, 1000)), ["bcv"])
    """
    methods = [methods] if isinstance(methods, str) else methods
    chosen = [
        float(_scalar(select_bandwidth(draws, m, exact=exact, kernel=kernel)).h) for m in methods
    ]
    h = np.geomspace(min(chosen) / 2.5, 2 * max(chosen), 100) if h is None else np.asarray(h)
    (ax,) = panels_for(1, ax, (4.8, 3.3))
    for method, best in zip(methods, chosen, strict=True):
        found = objective(draws, np.append(h, best), method, exact=exact, kernel=kernel)
        values = np.asarray(jax.tree.leaves(found)[0])
        name = _PAPER_NAMES[method.lower()]
        (line,) = ax.plot(h, values[:-1], "-" if name.startswith("m") else "--", label=name)
        ax.plot(best, values[-1], "o", color=line.get_color())
    ax.set(xscale="log", yscale="log", xlabel="bandwidth h", ylabel="estimated error")
    ticker = require("matplotlib.ticker", "plot")
    for axis in (ax.xaxis, ax.yaxis):
        low, high = axis.get_view_interval()
        # Over less than a decade, round numbers in even steps are more than powers of ten give.
        wide = high > 10 * low
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)) if wide else ticker.MaxNLocator(5))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(ticker.NullFormatter())
    ax.legend(frameon=False, ncols=2)
    return ax


def kernel_autocorr_time(
    draws: Foreign,
    h: Foreign = None,
    *,
    x: Foreign = None,
    ax: Foreign = None,
    kernel: str = GAUSSIAN,
) -> Foreign:
    """Plot the kernel's autocorrelation time, tau(K_{h,x}), against x, with its mean, zeta.

    Args:
        draws: those of one scalar variable.
        h: the kernel's width; by default, the one that `"msjse"` chooses.
        x: where to evaluate it.
        ax: the axes to draw on.
        kernel: as in `kde`.

    Returns:
        The axes.

    >>> ax = jaxkde.plot.kernel_autocorr_time(np.random.default_rng(0).normal(size=(4, 1000)))
    """
    curve = _scalar(kde(draws, bandwidth="msjse" if h is None else h, kernel=kernel))
    x = (
        np.linspace(*view_of(next(make_marginals(curve)), Scale()), 128)
        if x is None
        else np.asarray(x)
    )
    (ax,) = panels_for(1, ax, (4.8, 3.3))
    tau = jax.tree.leaves(kernel_time_at(draws, x, curve.h, kernel=kernel))[0]
    (line,) = ax.plot(x, tau, label=f"at h = {float(curve.h):.3g}")
    mean = f"its mean, \N{GREEK SMALL LETTER ZETA} = {float(curve.zeta):.3g}"
    ax.axhline(float(curve.zeta), color=line.get_color(), linestyle="--", linewidth=1, label=mean)
    ax.axhline(1, color="0.5", linestyle=":", linewidth=1, label="independent draws")
    ax.set(xlabel="x", ylabel="autocorrelation time of the kernel", ylim=(0, 1.35 * np.nanmax(tau)))
    ax.legend(frameon=False, loc="upper left", ncols=2)
    return ax
