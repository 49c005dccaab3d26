"""A panel for each scalar variable: its curve, its band and its HDI."""

import math
import textwrap
import warnings
from collections.abc import Iterator, Mapping
from typing import Unpack
from weakref import WeakKeyDictionary

import numpy as np

from jaxkde._base import Foreign, JaxKDEWarning, Status
from jaxkde._fitting import DensityOptions, inputs_of, make_tasks, run_task
from jaxkde._output import as_results, element_labels, named_results, position
from jaxkde._results import Density, Readout, read_out
from jaxkde.plot._panels import panels_for, set_label
from jaxkde.plot._scales import Scale, choose_scale, on_scale, peak, scales_by_name, view_of

_MOST_CHAINS = 16
_SCALE_OF: WeakKeyDictionary[Foreign, Scale] = WeakKeyDictionary()  # so that later curves follow


def _elements(data: Foreign, options: DensityOptions) -> list[tuple[str, Density]]:
    densities = []
    for name, result in as_results(data, options):
        if not isinstance(result, Density):
            raise TypeError(f"{name} is a Selection, which has no curve; pass the result of kde")
        densities.append((name, result))
    return densities


def without_a_curve(readout: Readout) -> str:
    return "no estimate" if math.isnan(readout.h) else f"constant: {position(readout.mode, 0)}"


def _scale_for(ax: Foreign, readout: Readout, wanted: str, name: str) -> Scale:
    if ax.lines and wanted == "auto":
        return _SCALE_OF.get(ax, Scale())
    scale = _SCALE_OF[ax] = choose_scale(readout, wanted, name)
    scale.apply(ax, "x")
    return scale


def _draw(
    ax: Foreign, readout: Readout, scale: Scale, band: bool, hdi: bool, style: dict[str, Foreign]
) -> None:
    (x, (heights, lower, upper)), (left, right) = on_scale(readout, scale), view_of(readout, scale)
    if ax.lines:  # keep what is already there in view
        left, right = min(left, ax.get_xlim()[0]), max(right, ax.get_xlim()[1])
    (line,) = ax.plot(x, heights, zorder=3, **style)
    if band:
        ax.fill_between(x, lower, upper, color=line.get_color(), alpha=0.22, linewidth=0)
    if hdi:
        low, high = np.clip(readout.hdi, x[0], x[-1])
        ends = [low, high] if low <= high else [x[0], high, np.nan, low, x[-1]]
        bar = {"linewidth": 7, "solid_capstyle": "butt", "color": line.get_color()}
        ax.plot(ends, np.zeros(len(ends)), zorder=4, **bar)
    ax.set_xlim(left, right)
    ax.locator_params("both" if scale.linear else "y", nbins=5, steps=[1, 2, 5, 10])
    if not scale.linear and (ticks := scale.ticks((left, right), 4)):
        ax.set_xticks(*ticks)
        ax.set_xticks([], minor=True)


def _fit_height(ax: Foreign, readout: Readout, scale: Scale) -> None:
    ax.autoscale(axis="y")
    ax.set_ylim(bottom=0)
    if readout.h > 0 and on_scale(readout, scale)[1][0].max() > 1.01 * (
        top := peak(readout, scale)
    ):
        ax.set_ylim(top=top)


def _single_chains(data: Foreign, options: DensityOptions) -> Iterator[Iterator[Readout]]:
    """For each chain, the readouts of its draws on their own."""
    inputs = inputs_of(data, options)
    tasks = make_tasks(inputs, options)
    for chain in range(min(len(tasks[0].variable.draws.lengths), _MOST_CHAINS)):
        results = inputs.rebuild([run_task(task.of_chain(chain))[0] for task in tasks])
        yield (readout for _, alone in _elements(results, {}) for readout in read_out(alone))


def density(
    data: Foreign,
    *,
    ax: Foreign = None,
    band: float | None = 0.9,
    hdi: float | None = 0.9,
    chains: bool = False,
    scale: str | Mapping[str, str] = "auto",
    color: Foreign = None,
    label: str | None = None,
    max_panels: int = 40,
    **options: Unpack[DensityOptions],
) -> Foreign:
    """A panel for each scalar variable: its curve, a shaded band, and a bar under the HDI.

    Args:
        data: a `Density`, a tree of them, or draws, to which `kde` is applied with `options`.
        ax: an axes, or one for each variable.
        band: the pointwise band's probability, or None for no band.
        hdi: the HDI's mass, or None for no bar.
        chains: also draw the first 16 chains, each on its own. `data` must then be draws.
        scale: the axis, or a dict of them by name: `"linear"`, `"log"` (of the distance from the
            bound), `"logit"`, or `"auto"`, which is linear unless the mass crowds against a bound.
            On a log or logit axis the density is per decade, so that areas are still mass.
        color: the curve's colour.
        label: the curve's name in a legend.
        max_panels: further variables are left out, with a warning.
        **options: those of `kde`.

    Returns:
        The axes for one variable, and a flat array of axes for several.

    >>> draws = np.random.default_rng(0).gamma(0.2, size=(4, 1000))
    >>> jaxkde.plot.density(draws, bounds=(0, None)).get_xscale()
    'log'
    """
    if chains and named_results(data):
        raise ValueError("chains=True needs the draws, since a Density does not keep them")
    results = _elements(data, options)
    names = [entry for name, result in results for entry in element_labels(name, result)]
    if len(names) > max_panels:
        message = f"drawing the first {max_panels} of {len(names)} variables; see max_panels"
        warnings.warn(message, JaxKDEWarning, stacklevel=2)
    wanted = scales_by_name(scale, [name for name, _ in names])
    axes = panels_for(min(len(names), max_panels), ax, (4.5, 3) if len(names) == 1 else (2.9, 2.1))
    probs = [0.9 if p is None else p for p in (hdi, band)]
    readouts = (readout for _, result in results for readout in read_out(result, *probs))

    drawn = []
    for panel, (name, latex), readout in zip(axes, names, readouts, strict=False):
        own = _scale_for(panel, readout, wanted[name], name)
        if readout.h > 0:
            _draw(
                panel,
                readout,
                own,
                band is not None,
                hdi is not None,
                {"color": color, "label": label},
            )
        else:
            panel.text(
                0.5,
                0.5,
                without_a_curve(readout),
                transform=panel.transAxes,
                ha="center",
                va="center",
            )
            panel.set(xticks=[], yticks=[])
        set_label(panel.set_xlabel, name, latex)
        if not own.linear or len(axes) == 1:
            panel.set_ylabel("density" if own.linear else "density per decade")
        flags = textwrap.fill(", ".join((readout.status & ~Status.CONSTANT).names), 36)
        panel.set_title(flags, loc="right", fontsize="x-small", color="firebrick")
        drawn.append((panel, readout, own))
    for alone in _single_chains(data, options) if chains else ():
        for (panel, _, own), readout in zip(drawn, alone, strict=False):
            if readout.h > 0:
                x, heights = on_scale(readout, own)
                panel.plot(x, heights[0], "0.55", linewidth=0.7)
    for entry in drawn:
        _fit_height(*entry)
    return axes[0] if len(axes) == 1 else axes
