"""A panel for each scalar: its curve or its bars, its band, and what is marked on it."""

import itertools
import math
import operator
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from typing import Unpack, cast
from weakref import WeakKeyDictionary

import numpy as np

from jaxkde._core.status import Status
from jaxkde._core.system import require
from jaxkde._core.types import Foreign
from jaxkde._density.marginal import Marginal, make_marginals
from jaxkde._density.results import Density
from jaxkde._fitting.batches import Task
from jaxkde._fitting.tasks import DensityOptions, run_task
from jaxkde._inputs.names import Variables, by_element
from jaxkde._joint.priors import numpyro_density
from jaxkde._report.rounding import Centre, position
from jaxkde._report.runs import Gathered, gather_runs, marginals_of, run_names
from jaxkde._report.summary import Reference, ReferenceOption, references_by_name
from jaxkde.plot._axes import (
    Placement,
    Quoting,
    Range,
    Scale,
    View,
    bar_step,
    modes_on_scale,
    on_scale,
    place,
    scales_by_name,
    top_of,
)
from jaxkde.plot._style import (
    add_caption,
    add_legend,
    ink,
    label_for,
    legend_line,
    legible,
    panels_for,
    prior_style,
    run_color,
    set_axis,
    set_label,
    truth_style,
)

UNSEEN = 0.01  # A mode or a region that is narrower than this share of the view gets a marker.

_MOST_LABELLED = 4  # stems


def draw_stems(
    ax: Foreign, marginal: Marginal, placed: Placement, base: float, height: float, color: Foreign
) -> None:
    """Draw each point mass as a stem from `base`, with its probability. The tallest has `height`.

    Both are shares of the axes' height. A value that the axis cannot hold is put at its end.
    """
    values, shares = marginal.stems
    places = placed.scale.forward(placed.like.wrapped(values))
    first, last = placed.scale.forward(np.array(placed.view))
    along = np.clip((places - first) / (last - first), 0.01, 0.99)
    heaviest = np.argsort(-shares)[:_MOST_LABELLED]
    for index, (x, value, share) in enumerate(zip(along, values, shares, strict=True)):
        top, is_shown = (
            base + height * max(share / shares.max(), 0.15),
            first <= places[index] <= last and placed.scale.drawable(value),
        )
        marker = "o" if is_shown else "<>"[int(x > 0.5)]
        ax.plot(
            [x, x],
            [base, top],
            marker=marker,
            markevery=[1],
            markersize=4,
            color=color,
            linewidth=1.2,
            transform=ax.transAxes,
            gid="stem",
            zorder=4,
        )
        text = f"{100 * share:.{2 if share < 0.1 else 3}g}%" + (
            "" if is_shown else f" at {value:g}"
        )
        if index in heaviest:
            side = {
                "xytext": (-5 if x > 0.7 else 5, 0),
                "ha": "right" if x > 0.7 else "left",
                "va": "center",
            }
            ax.annotate(
                text,
                (x, top),
                xycoords="axes fraction",
                textcoords="offset points",
                bbox={"facecolor": ink(0), "edgecolor": "none", "alpha": 0.8, "pad": 1},
                zorder=5,
                fontsize="x-small",
                color=legible(color),
                **side,
            )


def draw_marginal(ax: Foreign, marginal: Marginal, placed: Placement, **style: Foreign) -> Foreign:
    """Draw one scalar's density, and return the matplotlib line.

    Discrete draws become bars, whose heights are their shares divided by the step. A separate mode
    that is too narrow to see gets a marker.
    """
    if marginal.bars is not None:
        step, (values, shares) = bar_step(marginal), marginal.bars
        x = (values[:, None] + step * np.array([-0.35, -0.35, 0.35, 0.35, np.nan])).ravel()
        heights = np.outer(shares / step, [0, 1, 1, 0, 0]).ravel()
        (line,) = ax.plot(x, heights, **style | {"linewidth": 0.8, "linestyle": "solid"})
        ax.bar(values, shares / step, 0.7 * step, color=line.get_color(), alpha=0.35, linewidth=0)
        return line
    x, heights = on_scale(marginal, placed.scale)
    (line,) = ax.plot(x, heights[0], **style)
    if len(marginal.valleys):
        reach = UNSEEN * np.ptp(placed.scale.forward(np.array(placed.view)))
        middles = (
            np.interp([0.05, 0.5, 0.95], cdf, x)
            for x, _, cdf in modes_on_scale(marginal, placed.scale)
        )
        if narrow := [m[1] for m in middles if np.ptp(placed.scale.forward(m)) < reach]:
            ax.scatter(
                narrow,
                np.zeros(len(narrow)),
                16,
                marker="^",
                color=line.get_color(),
                clip_on=False,
                zorder=5,
            )
    return line


def _prior_heights(prior: Foreign, x: np.ndarray) -> np.ndarray:
    """Evaluate a prior at x: a `Density`, a SciPy or NumPyro distribution, or a function."""
    if hasattr(prior, "log_prob"):
        return np.asarray(numpyro_density(prior, x), float)
    return np.asarray(prior.pdf(x) if hasattr(prior, "pdf") else prior(x), float)


def prior_curve(prior: Foreign, placed: Placement, own: Marginal) -> tuple[np.ndarray, np.ndarray]:
    """Points across the view, and a prior's density at them on the axis's scale.

    `own` is the variable's marginal on its declared period, which is where an angle's prior is
    known.
    """
    left, right = placed.scale.forward(np.array(placed.view))
    x = placed.scale.inverse(np.linspace(left, right, 300))
    return x, _prior_heights(prior, own.wrapped(x)) * placed.scale.jacobian(x)


def draw_prior(ax: Foreign, prior: Foreign, placed: Placement, own: Marginal) -> None:
    """Draw a prior's density across the view."""
    ax.plot(*prior_curve(prior, placed, own), **prior_style())


def draw_truth(ax: Foreign, which: str, truth: float, placed: Placement) -> None:
    """Mark a true value with a line across the x or y axis, as `which` says.

    A value that a log axis cannot hold, such as 0, becomes an arrow at that axis's end.
    """
    scale, value = placed.scale, placed.like.wrapped(truth)
    if scale.low < value < scale.high:
        (ax.axvline if which == "x" else ax.axhline)(value, **truth_style())
        return
    above = value >= scale.high
    point = (0.025 + 0.95 * above, 0.5)[:: 1 if which == "x" else -1]
    marker = ("<>" if which == "x" else "v^")[int(above)]
    ax.plot(
        *point, marker=marker, markersize=5, color=truth_style()["color"], transform=ax.transAxes
    )


def draw_reference(ax: Foreign, reference: Reference, view: View, **extent: float) -> None:
    """Mark a reference with a line, or shade its range. `extent` may give `ymin` and `ymax`."""
    if isinstance(reference, tuple):
        ends = np.clip(reference, *view)
        ax.axvspan(*ends, color=ink(0.5), alpha=0.22, linewidth=0, zorder=0.5, **extent)
    else:
        ax.axvline(reference, color=ink(0.5), linewidth=0.9, zorder=0.5, **extent)


def holding_reference(placed: Placement, reference: Reference | None) -> Placement:
    """Widen an axis's view to show a reference's finite ends."""
    for end in () if reference is None else np.ravel(reference).tolist():
        if (
            placed.scale.low < end < placed.scale.high
            and not placed.view[0] <= end <= placed.view[1]
        ):
            placed = placed.holding((min(placed.view[0], end), max(placed.view[1], end)))
    return placed


def marks_caption(references: object, truths: object, priors: object) -> list[str]:
    """The words for those of the grey marks that a figure has."""
    marks = {
        "solid grey: reference": references,
        "dashed: true value": truths,
        "dotted: prior": priors,
    }
    return [words for words, given in marks.items() if given]


def divergences_caption(gathered: Gathered) -> list[str]:
    """Each run's number of divergent transitions, if any had some."""
    firsts = (next(iter(run.values())) for run in gathered.runs if run)
    known = ((own, getattr(own.result, "_divergences", None)) for own in firsts)
    counts = [None if count is None else int(own.value_of(count)) for own, count in known]
    texts = ("not recorded" if count is None else str(count) for count in counts)
    return [f"divergent transitions: {', '.join(texts)}"] * any(counts)


_MOST_CHAINS = 16


def marginals_by_run(
    gathered: Gathered, shown: Sequence[str], hdi: float | None, band: float | None
) -> list[dict[str, Marginal]]:
    """For each run, the marginals of those of the shown scalars that it has."""
    runs = []
    for run in gathered.runs:
        own = {name: run[name] for name in shown if name in run}
        if lacking := [name for name in own if not isinstance(own[name].result, Density)]:
            raise TypeError(
                f"{lacking[0]} is a Selection, which has no curve; pass the result of kde"
            )
        marginals = marginals_of(own, *(0.9 if p is None else p for p in (hdi, band)))
        runs.append(dict(zip(own, cast(Iterator[Marginal], marginals), strict=True)))
    return runs


def single_chains(tasks: Sequence[Task], prob: float = 0.9) -> dict[str, list[Marginal]]:
    """Fit the first `_MOST_CHAINS` chains one by one, and list each scalar's marginals."""
    if not tasks:
        raise ValueError("chains=True needs the draws, since a Density does not keep them")
    found: dict[str, list[Marginal]] = {}
    for task in tasks:
        variable = task.variable
        names = variable.element_names
        for chain in range(min(len(variable.lengths), _MOST_CHAINS)):
            alone = cast(Density, run_task(task.of_chain(chain))[0])
            for name, marginal in zip(names, make_marginals(alone, prob), strict=True):
                found.setdefault(name, []).extend([marginal] if marginal.h > 0 else [])
    return found


_BAR_HEIGHT = 3.5  # points
# The first placement on each axes is kept, so that curves that are added later can follow it.
_PLACED: WeakKeyDictionary[Foreign, Placement] = WeakKeyDictionary()


def without_a_curve(marginal: Marginal) -> str:
    """Return the text that a panel shows for a scalar that is constant or has no estimate."""
    return "no estimate" if math.isnan(marginal.h) else f"constant: {position(marginal.mode, 0)}"


def _draw(
    ax: Foreign,
    marginal: Marginal,
    placed: Placement,
    band: bool,
    bars: Sequence[Sequence[tuple[float, float]]],
    **style: Foreign,
) -> Foreign:
    """Draw one run's curve, perhaps its band, and a bar for each interval. Return its colour."""
    color = draw_marginal(ax, marginal, placed, zorder=3, **style).get_color()
    x, (_, lower, upper) = on_scale(marginal, placed.scale)
    if band and marginal.bars is None:
        ax.fill_between(x, lower, upper, color=color, alpha=0.22, linewidth=0)
    # Each run's bars lie on top of the last one's, so that none is hidden.
    earlier = sum(line.get_gid() == "hdi" for line in ax.lines)
    lift = require("matplotlib.transforms", "plot").ScaledTranslation(
        0, (earlier + 0.5) * _BAR_HEIGHT / 72, ax.figure.dpi_scale_trans
    )
    spare = 0 if marginal.bars is None else 0.35 * bar_step(marginal)
    first, last = min(x[0], placed.view[0]), max(x[-1], placed.view[1])
    for number, pieces in enumerate(bars, 1):
        ends = [(max(low, first) - spare, min(high, last) + spare, np.nan) for low, high in pieces]
        ax.plot(
            np.ravel(ends)[:-1],
            np.zeros(3 * len(ends) - 1),
            transform=ax.transData + lift,
            gid="hdi" if number == len(bars) else "inner",
            zorder=4,
            linewidth=_BAR_HEIGHT,
            solid_capstyle="butt",
            color=color,
            alpha=None if number == 1 else 0.4,
        )
    return color


def _placement(
    ax: Foreign,
    name: str,
    marginals: list[Marginal],
    wanted: str,
    given: Foreign,
    truth: float | None,
) -> Placement:
    """Choose a panel's axis. Curves that are on it already stay in view, and set its scale."""
    if not ax.lines:
        _PLACED[ax] = place(name, marginals, wanted, given, truth)
        return _PLACED[ax]
    earlier = _PLACED.get(ax)
    kind = wanted if wanted != "auto" else earlier.scale if earlier else Scale()
    placed = place(name, [*([earlier.like] if earlier else []), *marginals], kind, given, truth)
    old = ax.get_xlim()
    return (
        placed
        if given is not None
        else placed._replace(view=(min(*placed.view, *old), max(*placed.view, *old)))
    )


def _finish(ax: Foreign, marginals: list[Marginal], placed: Placement, alone: bool) -> None:
    """Set a panel's axes and height, and write its flags and any text for a missing curve."""
    if any(marginal.h > 0 for marginal in marginals):
        set_axis(ax, "x", placed, 4)
        ax.locator_params("y", nbins=5, steps=[1, 2, 5, 10])
        ax.autoscale(axis="y")
        top = top_of([placed.like, *map(placed.aligned, marginals)], placed.scale)
        ax.set_ylim(0, 1.1 * top if ax.get_ylim()[1] > 2 * top else None)
    else:
        ax.text(
            0.5,
            0.5,
            without_a_curve(marginals[0]),
            transform=ax.transAxes,
            ha="center",
            va="center",
        )
        ax.set(xticks=[], yticks=[])
    if not placed.scale.linear or alone:
        ax.set_ylabel("density" if placed.scale.linear else "density per decade")
    status = reduce(operator.or_, (marginal.status for marginal in marginals)) & ~Status.CONSTANT
    ax.set_title(
        textwrap.fill(", ".join(status.names), 36), loc="right", fontsize="x-small", color="tab:red"
    )


def density(
    data: Foreign,
    *others: Foreign,
    ax: Foreign = None,
    band: float | None = 0.9,
    prob: float | Sequence[float] | None = 0.9,
    quote: Centre = "median",
    hdi: float | None = math.nan,
    chains: bool = False,
    scale: str | Mapping[str, str] = "auto",
    color: Foreign = None,
    label: str | None = None,
    max_panels: int = 40,
    variables: Variables = None,
    names: Sequence[str] | None = None,
    truths: Mapping[str, Foreign] | Sequence[float | None] | None = None,
    labels: Mapping[str, Foreign] | Sequence[str | None] | None = None,
    priors: Mapping[str, Foreign] | None = None,
    ranges: Mapping[str, Range] | None = None,
    reference: ReferenceOption = None,
    **options: Unpack[DensityOptions],
) -> Foreign:
    """Plot each scalar's density in a panel, with a shaded band and a bar under its interval.

    Args:
        data: a `Density`, a tree of them, a `Pairs`, or draws, to which `kde` is applied with
            `options`. Discrete draws are shown as bars.
        *others: further runs, to draw over the first. Their variables may differ.
        ax: an axes, or one for each variable.
        band: the pointwise band's probability, or None for no band.
        prob: the mass of the bar's interval, or a list of masses, or None for no bar.
        quote: as in `summary`. An HDI is the shortest on the axis on which it is drawn.
        hdi: the mass of an HDI, in place of those two.
        chains: also draw the first 16 chains, each on its own. `data` must then be draws.
        scale: the axis, or a dict of them by name: `"linear"`, `"log"` (of the distance from the
            bound), `"logit"`, or `"auto"`, which is linear unless the mass crowds against a bound.
            On a log or logit axis the density is per decade, so that areas are still mass.
        color: the first run's colour.
        label: its name in a legend.
        max_panels: with more scalars, some are left out with a warning: first NumPyro's auxiliary
            sites and constants, and then the last.
        variables: as in `plot.corner`.
        names: as in `plot.corner`.
        truths: as in `plot.corner`. For draws of one scalar, also a number.
        labels: as in `plot.corner`.
        priors: as in `plot.corner`. For draws of one scalar, also the prior itself.
        ranges: as in `plot.corner`.
        reference: as in `summary`. A value is marked by a line, and a range is shaded.
        **options: those of `kde`.

    Returns:
        The axes for one variable, and a flat array of axes for several.

    >>> draws = np.random.default_rng(0).gamma(0.2, size=(4, 1000))
    >>> jaxkde.plot.density(draws, bounds=(0, None)).get_xscale()
    'log'
    """
    titles = run_names(names, 1 + len(others)) if names or others else [label]
    gathered = gather_runs((data, *others), variables, options, max_panels)
    shown = gathered.shown
    quoting = Quoting.of(prob, quote, hdi)
    by_mass = [marginals_by_run(gathered, shown, mass, band) for mass in quoting.masses]
    runs = by_mass[-1] if by_mass else marginals_by_run(gathered, shown, None, band)
    references = references_by_name(reference, gathered.every)
    given = {"truths": truths, "labels": labels, "priors": priors, "ranges": ranges}
    true, texts, prior, views = (
        by_element(value, gathered.chosen, gathered.every, key) for key, value in given.items()
    )
    wanted = scales_by_name(scale, gathered.every)
    by_chain = single_chains(gathered.tasks[0]) if chains else {}

    axes = panels_for(len(shown), ax, (4.5, 3) if len(gathered.chosen) == 1 else (2.9, 2.1))
    for panel, name in zip(axes, shown, strict=True):
        present = {number: run[name] for number, run in enumerate(runs) if name in run}
        placed = _placement(
            panel, name, list(present.values()), wanted[name], views.get(name), true.get(name)
        )
        placed = holding_reference(placed, references.get(name))
        drawn: list[Foreign] = []
        for number, marginal in present.items():
            drawn.append(None)
            if marginal.h > 0:
                own_color = color if number == 0 and (color or not others) else run_color(number)
                drawn[-1] = _draw(
                    panel,
                    placed.aligned(marginal),
                    placed,
                    band is not None,
                    [
                        quoting.pieces(placed.aligned(own[number][name]), placed.scale)
                        for own in by_mass
                    ],
                    color=own_color,
                    label=titles[number],
                )
        for marginal in (each for each in by_chain.get(name, ()) if each.bars is None):
            x, heights = on_scale(placed.aligned(marginal), placed.scale)
            panel.plot(x, heights[0], color=ink(0.45), linewidth=0.7)
        _finish(panel, list(present.values()), placed, len(axes) == 1)
        for (number, marginal), own_color in zip(present.items(), drawn, strict=True):
            draw_stems(
                panel, marginal, placed, 0, 0.9 - 0.12 * number, own_color or run_color(number)
            )
        if name in prior:
            draw_prior(panel, prior[name], placed, next(iter(present.values())))
        if name in references:
            draw_reference(panel, references[name], placed.view)
        if name in true:
            draw_truth(panel, "x", true[name], placed)
        set_label(panel.set_xlabel, *label_for(name, texts.get(name), gathered.label_of(name)))
    if others:
        colors = [color or run_color(0), *map(run_color, range(1, len(runs)))]
        add_legend(
            axes[0],
            list(map(legend_line, map(str, titles), colors, itertools.repeat("solid"))),
            fontsize="small",
        )
    caption = [
        None if band is None else f"shaded: {100 * band:g}% error band",
        f"bar: {quoting.caption()}" if by_mass else None,
        "thin grey: single chains" if chains else None,
    ]
    add_caption(
        axes[0],
        caption + divergences_caption(gathered) + marks_caption(references, true, prior),
        ax is None,
    )
    return axes[0] if len(axes) == 1 else axes
