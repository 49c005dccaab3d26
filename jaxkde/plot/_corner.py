"""The corner plot: each scalar's density on the diagonal, and each pair's regions below it."""

import itertools
import re
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Unpack

import numpy as np

from jaxkde._base import Foreign, require
from jaxkde._fitting import DensityOptions, Variables, announce, scalar_names
from jaxkde._output import run_names
from jaxkde._results import Readout
from jaxkde.plot._contours import (
    Surface,
    checked_probs,
    draw_surface,
    draw_without_a_surface,
    region_key,
    surface_of,
    widened,
)
from jaxkde.plot._corner_layout import FONT, Scalar, add_titles, corner_legend, corner_panels
from jaxkde.plot._corner_runs import (
    ShownRun,
    by_element,
    divergent_draws,
    estimated,
    prior_heights,
    styled,
)
from jaxkde.plot._panels import legend_line, typeset
from jaxkde.plot._scales import Scale, choose_scale, on_scale, peak, scales_by_name, view_of
from jaxkde.plot._ticks import Ticks, ticks_for

_MOST_TITLES = 3  # runs whose limits are quoted above the diagonal
_MARK: dict[str, Foreign] = {
    "color": "0.15",
    "linewidth": 0.7,
    "linestyle": (0, (4, 2)),
    "zorder": 4,
}
_PRIOR: dict[str, Foreign] = {"color": "0.45", "linewidth": 1.1, "linestyle": "dotted"}
_DIVERGENT: dict[str, Foreign] = {
    "color": "#D55E00",
    "linestyle": "none",
    "marker": "x",
    "markersize": 3,
    "markeredgewidth": 0.7,
}


def _surfaces(
    runs: Sequence[ShownRun], scales: dict[str, Scale], probs: list[float]
) -> dict[tuple[int, str, str], Surface]:
    found = {}
    for (number, run), (x, y) in itertools.product(enumerate(runs), combinations(scales, 2)):
        if all(name in run.readouts and run.readouts[name].h > 0 for name in (x, y)):
            readouts = run.readouts[x], run.readouts[y]
            found[number, x, y] = surface_of(
                run.pairs[x, y], readouts, (scales[x], scales[y]), probs
            )
    return found


def _readouts(runs: Sequence[ShownRun], name: str) -> list[Readout]:
    """Those of the runs that have a curve for it; failing that, a value; failing that, all."""
    every = [run.readouts[name] for run in runs if name in run.readouts]
    return [r for r in every if r.h > 0] or [r for r in every if r.h == 0] or every


def _shared_scale(runs: Sequence[ShownRun], name: str, wanted: str) -> Scale:
    readouts = _readouts(runs, name)
    scale = choose_scale(readouts[0], wanted, name)
    holds_all = all(
        scale.low <= r.quantiles([0.01])[0] and r.quantiles([0.99])[0] <= scale.high
        for r in readouts
    )
    return scale if holds_all or wanted != "auto" else Scale()


def _shared_view(
    runs: Sequence[ShownRun],
    name: str,
    scale: Scale,
    surfaces: dict[tuple[int, str, str], Surface],
    truth: float | None,
) -> tuple[float, float]:
    readouts = _readouts(runs, name)
    ends = [end for readout in readouts for end in view_of(readout, scale)]
    view = min(ends), max(ends)
    for (number, *pair), surface in surfaces.items():
        if name in pair:
            view = widened(
                view, surface.extent(pair.index(name)), runs[number].readouts[name], scale
            )
    constants = [
        run.readouts[name].mode
        for run in runs
        if name in run.readouts and run.readouts[name].h == 0
    ]
    for point in [*constants, *([] if truth is None else [truth])]:
        if not view[0] <= point <= view[1] and scale.low < point < scale.high:
            view = widened(view, (min(view[0], point), max(view[1], point)), readouts[0], scale)
    return view


def _diagonal(ax: Foreign, scalar: Scalar, runs: Sequence[ShownRun], prior: Foreign) -> None:
    top = 0.0
    for run in runs:
        readout = run.readouts.get(scalar.name)
        if readout is not None and readout.h > 0:
            x, heights = on_scale(readout, scalar.scale)
            ax.plot(x, heights[0], color=run.color, linestyle=run.line, linewidth=1.3)
            top = max(top, peak(readout, scalar.scale))
        elif readout is not None and readout.h == 0:
            ax.axvline(readout.mode, color=run.color, linestyle=run.line, linewidth=1.3)
        elif readout is not None and len(runs) == 1:
            ax.text(0.5, 0.5, "no estimate", transform=ax.transAxes, ha="center", fontsize=FONT)
    if prior is not None:
        first, last = scalar.scale.forward(np.array(scalar.view))
        x = scalar.scale.inverse(np.linspace(first, last, 300))
        ax.plot(x, prior_heights(prior, x) * scalar.scale.stretch(x), **_PRIOR)
    ax.set_ylim(0, 1.1 * top or 1)


def _described(
    runs: Sequence[ShownRun], name: str, given: str | None, scale: Scale, view: tuple[float, float]
) -> Scalar:
    if not view[0] < view[1]:
        raise ValueError(f"the range of {name} must be (low, high) with low < high, not {view}")
    if given is None:
        own = (run.pairs[name]._label for run in runs if name in run.readouts)
        label = typeset(next((label for label in own if label), None))
    else:
        label = typeset(given) if re.search(r"[$\\]|[_^]\{", given) else None
    readout = _readouts(runs, name)[0]
    ticks = ticks_for(scale, view) if readout.h > 0 else Ticks([], [])
    if readout.h == 0:
        ticks = Ticks([readout.mode], [f"{readout.mode:.4g}"])
    return Scalar(name, given or name, label, scale, view, ticks)


def _below_diagonal(
    ax: Foreign,
    pair: tuple[str, str],
    runs: Sequence[ShownRun],
    surfaces: dict[tuple[int, str, str], Surface],
    probs: list[float],
) -> None:
    for number, run in enumerate(runs):
        if (number, *pair) in surfaces:
            draw_surface(ax, surfaces[number, *pair], run.color, run.line, run.filled)
        elif all(name in run.readouts for name in pair):
            draw_without_a_surface(ax, [run.readouts[name] for name in pair], probs, run.color)


def _mark(
    ax: Foreign, x: str, y: str, truths: dict[str, float], divergent: dict[str, np.ndarray]
) -> None:
    if x in truths:
        ax.axvline(truths[x], **_MARK)
    if x != y and y in truths:
        ax.axhline(truths[y], **_MARK)
    if x != y and x in divergent and y in divergent:
        ax.plot(divergent[x], divergent[y], zorder=3, **_DIVERGENT)


def corner(
    *runs: Foreign,
    variables: Variables = None,
    names: Sequence[str] | None = None,
    probs: float | Sequence[float] = (0.68, 0.95),
    truths: Mapping[str, Foreign] | Sequence[float | None] | None = None,
    labels: Mapping[str, Foreign] | Sequence[str | None] | None = None,
    priors: Mapping[str, Foreign] | None = None,
    divergences: Foreign = False,
    scale: str | Mapping[str, str] = "auto",
    ranges: Mapping[str, tuple[float, float]] | None = None,
    colors: Sequence[Foreign] | None = None,
    filled: bool | Sequence[bool] | None = None,
    titles: bool = True,
    panel_size: float | None = None,
    **options: Unpack[DensityOptions],
) -> Foreign:
    r"""Each scalar's density, and each pair's regions, for one run or several.

    Args:
        *runs: draws of any kind that `kde` takes, or a `Pairs`. Their variables may differ.
        variables: names of variables or of elements, in the order wanted; by default, all.
        names: the runs' names in the legend.
        probs: the mass in each region.
        truths: values to mark, as a dict by name or a list in the figure's order.
        labels: the axes' labels, likewise. LaTeX between dollar signs is typeset, and anything
            else stays text. By default they are a `Run`'s own labels, or else the names.
        priors: by name, a `Density`, a SciPy or NumPyro distribution, or a density function. They
            are drawn on the diagonal, and leave the ranges alone.
        divergences: mark the first run's divergent draws: True if it recorded them, or a mask.
        scale: as in `plot.density`. On a log axis, regions are those of the logarithm's density.
        ranges: by name, `(low, high)` to show. They never change a region.
        colors: one for each run.
        filled: whether to shade regions, or that for each run; by default, the first two.
        titles: quote each median with `Density.limits`, at the first of `probs`.
        panel_size: in inches.
        **options: those of `kde`, for the runs that are draws.

    Returns:
        The matplotlib figure. Its `axes` are the lower triangle, row by row.

    >>> x, y = np.random.default_rng(0).normal(size=(2, 4, 1000))
    >>> figure = jaxkde.plot.corner({"a": x, "b": x + y}, labels=[r"$\alpha$", "b"])
    >>> len(figure.axes)
    3
    """
    if not runs:
        raise TypeError("corner needs at least one run")
    probs, legend_names = checked_probs(probs), run_names(names, len(runs))
    require("matplotlib.pyplot", "plot")
    chosen, found, findings = estimated(runs, variables, options)
    announce(findings, bool(options.get("strict")), stacklevel=2)
    shown = styled(found, chosen, probs[0], colors, filled)
    every = [
        name
        for pairs, inputs in found
        for name in (pairs.names if inputs is None else scalar_names(inputs))
    ]
    every = list(dict.fromkeys(every))
    given = {"truths": truths, "labels": labels, "priors": priors, "ranges": ranges}
    true, texts, prior, views = (
        by_element(value, chosen, every, key) for key, value in given.items()
    )
    marks = (
        {}
        if divergences is False or divergences is None
        else divergent_draws(shown[0], divergences)
    )

    wanted = scales_by_name(scale, every)
    scales = {name: _shared_scale(shown, name, wanted[name]) for name in chosen}
    surfaces, scalars = _surfaces(shown, scales, probs), []
    for name, own in scales.items():
        view = views.get(name) or _shared_view(shown, name, own, surfaces, true.get(name))
        scalars.append(_described(shown, name, texts.get(name), own, view))

    titles = titles and len(shown) <= _MOST_TITLES
    figure, axes = corner_panels(scalars, len(shown) * titles, panel_size)
    for (i, j), ax in axes.items():
        x, y = chosen[j], chosen[i]
        if i == j:
            _diagonal(ax, scalars[i], shown, prior.get(x))
            if titles:
                add_titles(ax, scalars[j], shown, probs)
        else:
            _below_diagonal(ax, (x, y), shown, surfaces, probs)
        _mark(ax, x, y, true, marks)

    handles = [
        legend_line(name, run.color, run.line)
        for name, run in zip(legend_names, shown, strict=True)
        if names or len(shown) > 1
    ]
    if len(chosen) > 1:
        handles += region_key(
            shown[0].color if len(shown) == 1 else "0.35", probs, any(run.filled for run in shown)
        )
    extras = (
        ("true value", true, _MARK),
        ("prior", prior, _PRIOR),
        ("divergent", marks, _DIVERGENT),
    )
    handles += [legend_line(label, **style) for label, entries, style in extras if entries]
    if titles:
        handles.append(legend_line(f"titles: {100 * probs[0]:g}% limits", "none", "none"))
    corner_legend(figure, len(chosen), handles)
    return figure
