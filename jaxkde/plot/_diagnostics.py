"""Plots that show how a bandwidth was chosen: the objectives, and the kernel's autocorrelation."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxkde._api import kde, objective, select_bandwidth
from jaxkde._api import kernel_autocorr_time as kernel_time_at
from jaxkde._base import GAUSSIAN, Foreign, require
from jaxkde._results import make_digests
from jaxkde._tables import named_results
from jaxkde.plot._panels import panels_for
from jaxkde.plot._scales import Scale
from jaxkde.plot._views import view_of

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
        np.linspace(*view_of(next(make_digests(curve)), Scale()), 128)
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
