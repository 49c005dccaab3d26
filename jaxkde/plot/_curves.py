"""Plots in matplotlib. Each takes `ax=`, and returns the axes that it drew on."""

import math
import textwrap
import warnings
from collections.abc import Iterator, Sequence

import jax
import numpy as np

from jaxkde._api import Density, kde, objective, select_bandwidth
from jaxkde._api import kernel_autocorr_time as kernel_time_at
from jaxkde._base import Foreign, JaxKDEWarning, Status, require
from jaxkde._inputs import Default, element_names, gather_inputs
from jaxkde._output import as_results, named_results, position, printable

_MOST_CHAINS = 16
_PAPER_NAMES = {name.lower(): name for name in ("BCV", "SJse", "SJmin", "mBCV", "mSJse", "mSJmin")}


def _axes(count: int, ax: Foreign, size: tuple[float, float]) -> np.ndarray:
    if ax is not None:
        axes = np.ravel(np.asarray(ax, object))
        if len(axes) < count:
            raise ValueError(f"ax holds {len(axes)} axes, but there are {count} variables to draw")
        return axes[:count]
    pyplot = require("matplotlib.pyplot", "plot")
    columns = count if count <= 3 else min(math.ceil(count**0.5), 5)
    rows = math.ceil(count / columns)
    inches = (columns * size[0], rows * size[1])
    _, grid = pyplot.subplots(rows, columns, figsize=inches, layout="constrained", squeeze=False)
    for spare in grid.flat[count:]:
        spare.remove()
    for used in grid.flat[:count]:
        used.spines[["top", "right"]].set_visible(False)
    return grid.ravel()[:count]


def _elements(
    results: Sequence[tuple[str, Foreign]],
) -> Iterator[tuple[str, Foreign, tuple[int, ...]]]:
    for name, result in results:
        if not isinstance(result, Density):
            raise TypeError(f"{name} is a Selection, which has no curve; pass the result of kde")
        labels = element_names(name, result.batch_shape, result._coords)
        for label, index in zip(labels, np.ndindex(result.batch_shape), strict=True):
            yield label, result, index


def _limits(curve: Density) -> tuple[float, float]:
    """Where the curve can be seen, which leaves out the far end of a heavy tail."""
    x, y = np.asarray(curve.grid, np.float64), np.asarray(curve.values)
    low, high = np.asarray(curve.quantile(np.array([0.0005, 0.9995])), np.float64)
    inner = np.asarray(curve.quantile(np.array([0.06, 0.94])), np.float64)
    seen = x[(y > 0.01 * y.max()) & (x >= low) & (x <= high)]
    low, high = min(seen.min(initial=np.inf), inner[0]), max(seen.max(initial=-np.inf), inner[1])
    pad = 0.06 * (high - low)
    return max(low - pad, x[0]), min(high + pad, x[-1])


def _draw(
    ax: Foreign, curve: Density, band: float | None, hdi: float | None, style: Foreign
) -> None:
    h = float(curve.h)
    if not h > 0:
        text = "no estimate" if math.isnan(h) else f"constant: {position(float(curve.mode()), 0)}"
        ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", va="center")
        ax.set(xticks=[], yticks=[])
        return
    x, (left, right) = np.asarray(curve.grid), _limits(curve)
    if ax.lines:  # keep what is already there in view
        left, right = min(left, ax.get_xlim()[0]), max(right, ax.get_xlim()[1])
    (line,) = ax.plot(x, np.asarray(curve.values), zorder=3, **style)
    if band is not None:
        ax.fill_between(x, *curve.band(x, band), color=line.get_color(), alpha=0.22, linewidth=0)
    if hdi is not None:
        low, high = map(float, curve.hdi(hdi))
        ends = [low, high] if low <= high else [x[0], high, np.nan, low, x[-1]]
        bar = {"linewidth": 7, "solid_capstyle": "butt", "color": line.get_color()}
        ax.plot(ends, np.zeros(len(ends)), zorder=4, **bar)
    ax.set_xlim(left, right)
    ax.locator_params(nbins=5, steps=[1, 2, 5, 10])


def _single_chains(
    data: Foreign, options: dict[str, Foreign]
) -> Iterator[list[tuple[str, Foreign]]]:
    """The densities of each chain on its own."""
    options = dict(options)
    inputs = gather_inputs(
        data, options.pop("chain_axis", Default.AXIS), options.pop("draw_axis", None)
    )
    supports = inputs.supports(options.pop("bounds", None), options.pop("period", None))
    weights = options.pop("weights", inputs.run.weights)
    options |= {"strict": False, "chain_axis": None}
    options.setdefault("independent", inputs.run.independent)
    for chain in range(min(len(inputs.variables[0].draws.lengths), _MOST_CHAINS)):
        own = weights if weights is None or np.ndim(weights[0]) == 0 else weights[chain]
        results = []
        for variable, (bounds, period) in zip(inputs.variables, supports, strict=True):
            draws = variable.draws
            values = draws.values[chain, : draws.lengths[chain]].reshape(-1, *draws.shape)
            with warnings.catch_warnings(action="ignore", category=JaxKDEWarning):
                results.append(kde(values, bounds=bounds, period=period, weights=own, **options))
        yield named_results(inputs.rebuild(results))


def density(
    data: Foreign,
    *,
    ax: Foreign = None,
    band: float | None = 0.9,
    hdi: float | None = 0.9,
    chains: bool = False,
    color: Foreign = None,
    label: str | None = None,
    max_panels: int = 40,
    **options: Foreign,
) -> Foreign:
    """A panel for each scalar variable: its curve, a shaded band, and a bar under the HDI.

    Args:
        data: a `Density`, a tree of them, or draws, to which `kde` is applied with `options`.
        ax: an axes, or one for each variable.
        band: the pointwise band's probability, or None for no band.
        hdi: the HDI's mass, or None for no bar.
        chains: also draw the first 16 chains, each on its own. `data` must then be draws.
        color: the curve's colour.
        label: the curve's name in a legend.
        max_panels: further variables are left out, with a warning.

    Returns:
        The axes for one variable, and a flat array of axes for several.
    """
    if chains and named_results(data):
        raise ValueError("chains=True needs the draws, since a Density does not keep them")
    panels = list(_elements(as_results(data, options)))
    if len(panels) > max_panels:
        message = f"drawing the first {max_panels} of {len(panels)} variables; see max_panels"
        warnings.warn(message, JaxKDEWarning, stacklevel=2)
    panels = panels[:max_panels]
    axes = _axes(len(panels), ax, (4.5, 3) if len(panels) == 1 else (2.9, 2.1))
    for panel, (name, result, index) in zip(axes, panels, strict=True):
        _draw(panel, result[index], band, hdi, {"color": color, "label": label})
        panel.set_xlabel(textwrap.fill(printable(name), 34), parse_math=False, usetex=False)
        flags = ", ".join(Status(int(result.status[index]) & ~Status.CONSTANT).names)
        panel.set_title(
            textwrap.fill(flags, 36), loc="right", fontsize="x-small", color="firebrick"
        )
    for alone in _single_chains(data, options) if chains else ():
        for panel, (_, result, index) in zip(axes, _elements(alone), strict=False):
            if result[index].h > 0:
                panel.plot(result[index].grid, result[index].values, "0.55", linewidth=0.7)
    for panel in axes:
        panel.autoscale(axis="y")
        panel.set_ylim(bottom=0)
    if len(axes) == 1:
        axes[0].set_ylabel("density")
    return axes[0] if len(axes) == 1 else axes


def _scalar(result: Foreign) -> Foreign:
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
) -> Foreign:
    """Each method's objective against h, with a dot at the bandwidth that it chose."""
    methods = [methods] if isinstance(methods, str) else methods
    chosen = [float(_scalar(select_bandwidth(draws, m, exact=exact)).h) for m in methods]
    h = np.geomspace(min(chosen) / 2.5, 2 * max(chosen), 100) if h is None else np.asarray(h)
    (ax,) = _axes(1, ax, (4.8, 3.3))
    for method, best in zip(methods, chosen, strict=True):
        found = objective(draws, np.append(h, best), method, exact=exact)
        values = np.asarray(jax.tree.leaves(found)[0])
        name = _PAPER_NAMES[method.lower()]
        (line,) = ax.plot(h, values[:-1], "-" if name.startswith("m") else "--", label=name)
        ax.plot(best, values[-1], "o", color=line.get_color())
    ax.set(xscale="log", yscale="log", xlabel="bandwidth h", ylabel="estimated error")
    ticker = require("matplotlib.ticker", "plot")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(ticker.NullFormatter())
    ax.legend(frameon=False, ncols=2)
    return ax


def kernel_autocorr_time(
    draws: Foreign, h: Foreign = None, *, x: Foreign = None, ax: Foreign = None
) -> Foreign:
    """tau(K_{h,x}) along x, with its mean zeta. By default h is the one that `"msjse"` chooses."""
    curve = _scalar(kde(draws, bandwidth="msjse" if h is None else h))
    x = np.linspace(*_limits(curve), 128) if x is None else np.asarray(x)
    (ax,) = _axes(1, ax, (4.8, 3.3))
    tau = jax.tree.leaves(kernel_time_at(draws, x, curve.h))[0]
    (line,) = ax.plot(x, tau, label=f"at h = {float(curve.h):.3g}")
    mean = f"its mean, \N{GREEK SMALL LETTER ZETA} = {float(curve.zeta):.3g}"
    ax.axhline(float(curve.zeta), color=line.get_color(), linestyle="--", linewidth=1, label=mean)
    ax.axhline(1, color="0.5", linestyle=":", linewidth=1, label="independent draws")
    ax.set(xlabel="x", ylabel="autocorrelation time of the kernel", ylim=(0, 1.35 * np.nanmax(tau)))
    ax.legend(frameon=False, loc="upper left", ncols=2)
    return ax
