"""Points and intervals of many scalars on one shared axis: in rows, or along a coordinate."""

import itertools
import math
import operator
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import reduce
from typing import Unpack

import numpy as np

from jaxkde._core.status import Status, printable
from jaxkde._core.system import require
from jaxkde._core.types import Foreign
from jaxkde._density.marginal import Marginal
from jaxkde._fitting.tasks import DensityOptions
from jaxkde._inputs.names import Variables, by_element, shortened
from jaxkde._inputs.samplers import is_a
from jaxkde._report.rounding import Centre
from jaxkde._report.runs import gather_runs, run_names
from jaxkde._report.summary import Reference, ReferenceOption, references_by_name
from jaxkde.plot._axes import (
    Placement,
    Quoting,
    Range,
    Scale,
    View,
    on_scale,
    place,
    scales_by_name,
    top_of,
)
from jaxkde.plot._curves import (
    divergences_caption,
    draw_reference,
    draw_stems,
    marginals_by_run,
    marks_caption,
    prior_curve,
    single_chains,
)
from jaxkde.plot._style import (
    add_caption,
    add_legend,
    ink,
    label_for,
    legend_line,
    panels_for,
    prior_style,
    run_color,
    set_axis,
    set_label,
    truth_style,
)

_MANY_ROWS = 40  # beyond this, rows are closer and their type is smaller
_ROW_INCHES = 0.24, 0.125  # for few rows, and for many
_RIDGE_HEIGHT = 0.9  # of a row
_LONGEST_NAME = 40  # characters


def _pieces(
    own: Sequence[Marginal], quoting: Quoting, scale: Scale
) -> list[list[tuple[float, float]]]:
    """A row's intervals from the inside out. Beside just one, the quartiles come first."""
    quartiles = quoting._replace(is_hdi=False).pieces(
        own[0]._replace(central=own[0].quartiles), scale
    )
    asked = [quoting.pieces(each, scale) for each in own[: len(quoting.masses)]]
    return asked if len(asked) > 1 else [quartiles, *asked]


def _draw_intervals(
    ax: Foreign,
    rows: Sequence[tuple[float, Sequence[Marginal]]],
    placed: Placement,
    quoting: Quoting,
    size: float,
    color: Foreign,
) -> None:
    """Draw one run's points and intervals. A row has a marginal for each mass."""
    by_row = [(y, _pieces(own, quoting, placed.scale)) for y, own in rows if own[0].h > 0]
    for level, width in enumerate(np.linspace(3, 1.1, len(by_row[0][1]) if by_row else 0)):
        lines = [(y, *piece) for y, pieces in by_row for piece in pieces[level]]
        heights, *ends = np.reshape(lines, (-1, 3)).T
        ends = [np.nan_to_num(end, neginf=placed.view[0], posinf=placed.view[1]) for end in ends]
        ax.hlines(heights, *ends, color=color, linewidth=size * width, zorder=2)
    points = [quoting.point(own[0], placed.scale) for _, own in rows]
    style = {"markersize": 4.5 * size, "markeredgewidth": size, "markerfacecolor": ink(0)}
    ax.plot(points, [y for y, _ in rows], "o", color=color, zorder=3, **style)


def _draw_ridge(
    ax: Foreign,
    y: float,
    marginal: Marginal,
    placed: Placement,
    top: float,
    band: bool,
    color: Foreign,
) -> None:
    """Draw one curve, which stands on the line at y and is scaled so that `top` fills its row."""
    if marginal.bars is not None:
        values, shares = marginal.bars
        ax.vlines(values, y, y - _RIDGE_HEIGHT * shares / shares.max(), color=color, linewidth=2)
        return
    x, heights = on_scale(marginal, placed.scale)
    curve, lower, upper = y - _RIDGE_HEIGHT * np.minimum(heights / top, 1.15)
    ax.fill_between(x, y, curve, color=color, alpha=0.15, linewidth=0)
    if band:
        ax.fill_between(x, lower, upper, color=color, alpha=0.35, linewidth=0)
    ax.plot(x, curve, color=color, linewidth=0.9)


def _shared_axis(
    marginals: Sequence[Marginal],
    scale: set[str],
    ranges: Sequence[Range],
    marks: list[float],
    ridges: bool,
    quoting: Quoting,
) -> Placement:
    """Choose one scale and one view for all the rows, with the marked values in sight."""
    if len(scale) > 1 or len(set(map(tuple, ranges))) > 1:
        raise ValueError(
            "the rows of a forest plot share one axis, so give one scale and one range"
        )
    # An angle stays on its declared period, since the axis is not its own.
    flat = [marginal._replace(periodic=False) for marginal in marginals]
    placed = place("the shared axis", flat, scale.pop(), ranges[0] if ranges else None)
    ends = [
        end
        for d in marginals
        if d.h > 0
        for piece in itertools.chain(*_pieces([d], quoting, placed.scale))
        for end in piece
    ]
    seen = np.array(
        [
            *(placed.view if ridges else ends),
            *(
                d.wrapped(x)
                for d in marginals
                for x in (quoting.point(d, placed.scale), *d.stems[0])
            ),
            *marks,
        ]
    )
    seen = seen[np.isfinite(seen) & placed.scale.drawable(seen)]
    if len(seen) and seen.min() < seen.max():
        inner = float(seen.min()), float(seen.max())
        placed = placed._replace(view=inner).holding(inner)
    return placed._replace(like=placed.like._replace(bars=None))


def _name_rows(
    ax: Foreign, names: Sequence[tuple[str, str | None]], flags: Sequence[Status]
) -> None:
    """Write each row's label on the left, and any flags on the right."""
    size = "small" if len(names) <= _MANY_ROWS else "x-small"
    long = [text for text, _ in names if len(text) >= _LONGEST_NAME - 1]
    texts = [latex or shortened(text, _LONGEST_NAME, long) for text, latex in names]
    ax.set_yticks(range(len(names)), texts, fontsize=size)
    for tick, (_, latex) in zip(ax.get_yticklabels(), names, strict=True):
        tick.set(parse_math=bool(latex), usetex=False)
    ax.tick_params(axis="y", length=0)
    for y, status in enumerate(flags):
        if names_of_flags := (status & ~Status.CONSTANT).names:
            place = {"xycoords": ax.get_yaxis_transform(), "va": "center", "annotation_clip": False}
            ax.annotate(
                ", ".join(names_of_flags), (1.01, y), fontsize="xx-small", color="tab:red", **place
            )


def _mark_rows(
    ax: Foreign,
    names: Sequence[str],
    references: Mapping[str, Reference],
    truths: Mapping[str, float],
    view: View,
) -> None:
    """Mark references and true values, and shade every other row to lead the eye."""
    own = [references.get(name) for name in names]
    if own[0] is not None and len(set(own)) == 1:
        draw_reference(ax, own[0], view)
    else:
        bottom, top = ax.get_ylim()
        for y, reference in enumerate(own):
            low, high = ((y + side - bottom) / (top - bottom) for side in (0.5, -0.5))
            if reference is not None:
                draw_reference(ax, reference, view, ymin=low, ymax=high)
    for y, name in enumerate(names):
        if name in truths:
            ax.plot(
                [truths[name]] * 2,
                [y - 0.45, y + 0.45],
                **truth_style() | {"linestyle": (0, (2, 1))},
            )
    for y in range(1, len(names), 2):
        ax.axhspan(y - 0.5, y + 0.5, color=ink(0.04), linewidth=0, zorder=0)


def _by_variable(names: Sequence[str]) -> dict[str, list[str]]:
    groups = defaultdict(list)
    for name in names:
        groups[name.partition("[")[0]].append(name)
    return groups


def _sorted(shown: Sequence[str], run: Mapping[str, Marginal], quoting: Quoting) -> list[str]:
    """Order each variable's elements by their points. Those that have none come last."""

    def point(name: str) -> float:
        found = quoting.point(run[name], Scale()) if name in run else math.nan
        return math.inf if math.isnan(found) else found

    return [name for names in _by_variable(shown).values() for name in sorted(names, key=point)]


def _new_axes(rows: int, lines_each: int, ridges: bool) -> Foreign:
    """Make a figure that is tall enough for the rows, with ticks at both ends if it is long."""
    each = _ROW_INCHES[rows > _MANY_ROWS] * (2 if ridges else 1 + 0.45 * (lines_each - 1))
    (ax,) = panels_for(1, None, (5.5, 1.1 + rows * each))
    ax.spines["left"].set_visible(False)
    ax.spines["top"].set_visible(rows > _MANY_ROWS)
    ax.tick_params(top=rows > _MANY_ROWS, labeltop=rows > _MANY_ROWS)
    ax.grid(axis="x", visible=True, color=ink(0.12), linewidth=0.5)
    ax.set_axisbelow(True)
    return ax


def forest(
    data: Foreign,
    *others: Foreign,
    ridges: bool = False,
    ax: Foreign = None,
    band: float | None = 0.9,
    prob: float | Sequence[float] | None = 0.9,
    quote: Centre = "median",
    hdi: float | None = math.nan,
    sort: bool = False,
    chains: bool = False,
    scale: str | Mapping[str, str] = "linear",
    color: Foreign = None,
    label: str | None = None,
    max_panels: int = 500,
    variables: Variables = None,
    names: Sequence[str] | None = None,
    truths: Mapping[str, Foreign] | Sequence[float | None] | None = None,
    labels: Mapping[str, Foreign] | Sequence[str | None] | None = None,
    priors: Mapping[str, Foreign] | None = None,
    ranges: Mapping[str, Range] | Range | None = None,
    reference: ReferenceOption = None,
    **options: Unpack[DensityOptions],
) -> Foreign:
    """Plot a row for each scalar on a shared axis: its point, quartiles and interval.

    Args:
        data: as in `plot.density`. Rows are named by the data's own labels.
        *others: further runs, which share each row.
        ridges: draw each row's curve, with the intervals under it.
        ax: the axes to draw on.
        band: with `ridges`, the probability of each curve's band, or None for no band.
        prob: the mass of the thin line, or None for no line. A list has no quartiles beside it.
        quote: as in `plot.density`.
        hdi: as in `plot.density`.
        sort: order each variable's rows by the first run's points.
        chains: also draw the first 16 chains, each on its own. `data` must then be draws.
        scale: that of the shared axis, as in `plot.density`.
        color: the first run's colour.
        label: its name in a legend.
        max_panels: the most rows, as in `plot.density`.
        variables: as in `plot.density`.
        names: as in `plot.density`.
        truths: as in `plot.density`.
        labels: as in `plot.density`.
        priors: as in `plot.density`. Each is drawn to the height of its row.
        ranges: `(low, high)` of the shared axis, alone or under any variable's name.
        reference: as in `summary`. A value is marked by a line, and a range is shaded.
        **options: those of `kde`.

    Returns:
        The axes.

    >>> draws = {"theta": np.random.default_rng(0).normal(np.arange(3), 1, (4, 1000, 3))}
    >>> [text.get_text() for text in jaxkde.plot.forest(draws, reference=0).get_yticklabels()]
    ['theta[0]', 'theta[1]', 'theta[2]']
    """
    titles = run_names(names, 1 + len(others)) if names or others else [label]
    gathered = gather_runs((data, *others), variables, options, max_panels)
    shown = gathered.shown
    quoting = Quoting.of(prob, quote, hdi)
    masses = quoting.masses or [0.9]
    by_mass = [marginals_by_run(gathered, shown, mass, band) for mass in masses]
    runs = by_mass[-1]
    shown = _sorted(shown, runs[0], quoting) if sort else shown
    by_chain = single_chains(gathered.tasks[0], masses[-1]) if chains else {}
    given = {"truths": truths, "labels": labels, "priors": priors}
    true, texts, prior = (
        by_element(value, gathered.chosen, gathered.every, key) for key, value in given.items()
    )
    references = references_by_name(reference, gathered.every)

    by_name = {name: [run[name] for run in runs if name in run] for name in shown}
    scales = {
        kind for name, kind in scales_by_name(scale, gathered.every).items() if name in by_name
    }
    if isinstance(ranges, Mapping):
        views = [*by_element(ranges, shown, gathered.every, "ranges").values()]
    else:
        views = [ranges] if ranges else []
    marks = [x for name in shown for x in np.ravel(references.get(name, [])).tolist()] + [
        true[n] for n in shown if n in true
    ]
    every = [marginal for own in by_name.values() for marginal in own]
    placed = _shared_axis(every, scales - {"auto"} or scales, views, marks, ridges, quoting)

    most_chains = max(map(len, by_chain.values()), default=0)
    panel = (
        _new_axes(len(shown), len(runs) + most_chains, ridges)
        if ax is None
        else panels_for(1, ax, (0, 0))[0]
    )
    # A row's intervals are spread over its height, or lie at its foot if a curve stands there.
    offsets = np.linspace(*((0.3, 0.55) if ridges else (-0.5, 0.5)), len(runs) + most_chains + 2)[
        1:-1
    ]
    colors = [color or run_color(0), *map(run_color, range(1, len(runs)))]
    size = 1 if len(shown) <= _MANY_ROWS and not ridges else 0.7
    for own, offset, own_color in zip(zip(*by_mass, strict=True), offsets, colors, strict=False):
        rows = [
            (y + offset, [at[name] for at in own]) for y, name in enumerate(shown) if name in own[0]
        ]
        _draw_intervals(panel, rows, placed, quoting, size, own_color)
    of_chains = [
        (y + offset, [marginal])
        for y, name in enumerate(shown)
        for offset, marginal in zip(offsets[len(runs) :], by_chain.get(name, ()), strict=False)
    ]
    if of_chains:
        _draw_intervals(panel, of_chains, placed, quoting, 0.6 * size, ink(0.5))
    for y, name in enumerate(shown):
        top = top_of(by_name[name], placed.scale) if ridges else 0
        for run, own_color in zip(runs, colors, strict=True):
            if top and name in run and run[name].h > 0:
                _draw_ridge(panel, y + 0.35, run[name], placed, top, band is not None, own_color)
        if name in prior:
            x, heights = prior_curve(prior[name], placed, by_name[name][0])
            panel.plot(x, y + 0.35 - 0.8 * heights / np.nanmax(heights), **prior_style())

    set_axis(panel, "x", placed, 6)
    panel.set_ylim(len(shown) - 0.4, -0.7 if ridges else -0.6)
    for y, (number, run) in itertools.product(range(len(shown)), enumerate(runs)):
        if shown[y] in run:
            base, top = panel.transLimits.transform([(0, y + offsets[number]), (0, y - 0.4)])[:, 1]
            draw_stems(panel, run[shown[y]], placed, base, top - base, colors[number])
    _mark_rows(panel, shown, references, true, placed.view)
    flags = [
        reduce(operator.or_, (marginal.status for marginal in own)) for own in by_name.values()
    ]
    _name_rows(
        panel, [label_for(name, texts.get(name), gathered.label_of(name)) for name in shown], flags
    )
    if titles[0] is not None:
        lines = [
            legend_line(str(title), own, "solid") for title, own in zip(titles, colors, strict=True)
        ]
        above = {
            "loc": "lower left",
            "bbox_to_anchor": (0, 1),
            "borderaxespad": 0.2 + 2 * (size < 1 and not ridges),
        }
        add_legend(panel, lines, ncols=min(len(lines), 4), fontsize="small", **above)
    caption = [
        f"point: {quoting.centre}",
        "thick line: central 50%" if len(masses) == 1 else None,
        f"{'thin line' if len(masses) == 1 else 'lines'}: {quoting.caption()}"
        if quoting.masses
        else None,
        *divergences_caption(gathered),
        f"shaded: {100 * band:g}% error band" if ridges and band is not None else None,
        "grey intervals: single chains" if chains else None,
    ]
    add_caption(panel, caption + marks_caption(references, true, prior), ax is None)
    return panel


def _coordinate(names: Sequence[str]) -> np.ndarray:
    """The labels of a vector's elements: as numbers or dates if they all are, and else as text."""
    labels = np.array([name.partition("[")[2][:-1] for name in names])
    bare = np.array([re.sub(r"( days?)?(#\d+)?$", "", label, count=1) for label in labels])
    for kind in float, "M8[us]":
        with suppress(ValueError):
            return bare.astype(kind)
    return np.array([printable(label).replace("$", r"\$") for label in labels])


def ribbon(
    data: Foreign,
    *others: Foreign,
    x: Foreign = None,
    ax: Foreign = None,
    prob: float | Sequence[float] | None = 0.9,
    quote: Centre = "median",
    hdi: float | None = math.nan,
    scale: str = "linear",
    color: Foreign = None,
    label: str | None = None,
    variables: Variables = None,
    names: Sequence[str] | None = None,
    truths: Mapping[str, Foreign] | Sequence[float | None] | None = None,
    labels: Mapping[str, str] | None = None,
    ranges: Mapping[str, Range] | Range | None = None,
    reference: ReferenceOption = None,
    **options: Unpack[DensityOptions],
) -> Foreign:
    """Plot a vector, such as a predicted curve: a line through its points, in their intervals.

    Each interval is that of one element, and not of the whole curve.

    Args:
        data: as in `plot.forest`. It must hold one vector, or `variables` must choose one.
        *others: further runs, to draw over the first.
        x: a number or a date for each element; by default, the vector's own coordinate.
        ax: the axes to draw on.
        prob: the mass of the band, or a list of masses.
        quote: as in `plot.forest`.
        hdi: as in `plot.forest`.
        scale: that of the vertical axis, as in `plot.forest`.
        color: the first run's colour.
        label: its name in a legend.
        variables: as in `plot.forest`.
        names: as in `plot.forest`.
        truths: as in `plot.forest`.
        labels: the vertical axis's label, under the vector's name.
        ranges: `(low, high)` of that axis, alone or under that name.
        reference: as in `plot.forest`.
        **options: those of `kde`.

    Returns:
        The axes.

    >>> t = np.linspace(0, 1, 5)
    >>> curve = np.random.default_rng(0).normal(t, 0.1, (4, 1000, 5))
    >>> jaxkde.plot.ribbon({"y": curve}, x=t, prob=[0.5, 0.9]).get_ylabel()
    'y'
    """
    titles = run_names(names, 1 + len(others)) if names or others else [label]
    gathered, quoting = (
        gather_runs((data, *others), variables, options),
        Quoting.of(prob, quote, hdi),
    )
    vectors = {k: own for k, own in _by_variable(gathered.shown).items() if own != [k]}
    if len(vectors) != 1:
        raise ValueError(f"a ribbon needs one vector, and not {len(vectors)}; see variables=")
    ((vector, shown),) = vectors.items()
    if any(
        len(run[name].result.batch_shape) > 1
        for run in gathered.runs
        for name in shown
        if name in run
    ):
        raise ValueError(f"{vector} has several axes; choose a row, as by '{vector}[0,*]'")
    x = x.to_timestamp() if is_a(x, "pandas", "PeriodIndex") else x
    x = x.values if is_a(x, "pandas", "Index", "Series") else x  # Dates lose their time zone.
    along = _coordinate(shown) if x is None else np.asarray(x)
    if along.shape != (len(shown),):
        raise ValueError(f"x must hold one value for each of the {len(shown)} elements of {vector}")
    by_mass = [marginals_by_run(gathered, shown, mass, None) for mass in quoting.masses or [0.9]]
    every = [marginal for run in by_mass[-1] for marginal in run.values()]
    given = (
        by_element(ranges, shown, gathered.every, "ranges") if isinstance(ranges, Mapping) else {}
    )
    views = [*given.values()] or ([ranges] if ranges else [])
    true = by_element(truths, shown, gathered.every, "truths")
    references = {
        own for name, own in references_by_name(reference, gathered.every).items() if name in shown
    }
    marks = [*true.values(), *(end for own in references for end in np.ravel(own).tolist())]
    placed, (panel,) = (
        _shared_axis(every, {scale}, views, marks, False, quoting),
        panels_for(1, ax, (5.5, 3.2)),
    )
    order = np.arange(len(shown)) if along.dtype.kind in "US" else np.argsort(along, kind="stable")

    colors = [color or run_color(0), *map(run_color, range(1, len(titles)))]
    for own, own_color in zip(zip(*by_mass, strict=True), colors, strict=True):
        at = [i for i in order if shown[i] in own[0]]
        for run in own[: len(quoting.masses)]:
            pieces = (np.array(quoting.pieces(run[shown[i]], placed.scale)) for i in at)
            ends = np.clip([(each.min(), each.max()) for each in pieces], *placed.view).reshape(
                -1, 2
            )
            panel.fill_between(along[at], *ends.T, color=own_color, alpha=0.22, linewidth=0)
        panel.plot(
            along[at], [quoting.point(own[0][shown[i]], placed.scale) for i in at], color=own_color
        )
    if true:
        panel.plot(along[order], [true.get(shown[i], math.nan) for i in order], **truth_style())
    for own_reference in references:
        low, high = np.clip(np.resize(own_reference, 2), *placed.view)
        panel.axhspan(low, high, facecolor=ink(0.15), edgecolor=ink(0.5), linewidth=0.9, zorder=0.5)
    set_axis(panel, "y", placed, 6)
    panel.margins(x=0)
    if along.dtype.kind == "M":
        dates = require("matplotlib.dates", "plot")
        panel.xaxis.set_major_formatter(dates.ConciseDateFormatter(panel.xaxis.get_major_locator()))
    text = by_element(labels, [vector], [vector], "labels").get(vector)
    set_label(panel.set_ylabel, *label_for(vector, text, None))
    flags = reduce(operator.or_, (marginal.status for marginal in every)) & ~Status.CONSTANT
    panel.set_title(", ".join(flags.names), loc="right", fontsize="x-small", color="tab:red")
    if titles[0] is not None:
        lines = map(legend_line, map(str, titles), colors, itertools.repeat("solid"))
        add_legend(panel, list(lines), fontsize="small")
    bands = f"shaded: {quoting.caption()} of each point" if quoting.masses else None
    caption = [f"line: {quoting.centre}", bands, *divergences_caption(gathered)]
    add_caption(panel, caption + marks_caption(references, true, None), ax is None)
    return panel
