"""The corner plot: each scalar's density on the diagonal, and each pair's regions below it."""

import hashlib
import itertools
import textwrap
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import NamedTuple, Unpack, cast

import numpy as np

from jaxkde._core.batching import in_parallel
from jaxkde._core.placement import fetch
from jaxkde._core.status import warn
from jaxkde._core.system import require
from jaxkde._core.types import Foreign
from jaxkde._density.marginal import Marginal, make_marginals
from jaxkde._fitting.flags import Diagnosis, announce
from jaxkde._fitting.tasks import DensityOptions, check_names_in, inputs_of, own_options
from jaxkde._inputs.names import Variables, by_element, chosen_names, listed, shortened
from jaxkde._inputs.variables import Inputs, scalar_names
from jaxkde._inputs.weights import laid_out
from jaxkde._pairs.pairs import fit_pairs
from jaxkde._pairs.results import Pairs, Surface
from jaxkde._report.compare import counted_like
from jaxkde._report.rounding import Centre, checked_centre, quote
from jaxkde._report.runs import auxiliary_among, named_results, run_names
from jaxkde.plot._axes import Placement, Range, Ticks, place, scales_by_name, ticks_for, top_of
from jaxkde.plot._contours import (
    checked_probs,
    draw_surface,
    draw_without_a_surface,
    holding_regions,
    region_key,
    surface_on,
)
from jaxkde.plot._curves import draw_marginal, draw_prior, draw_stems, draw_truth
from jaxkde.plot._style import (
    LINES,
    add_legend,
    font_size,
    ink,
    is_customised,
    label_for,
    legend_line,
    legible,
    prior_style,
    run_color,
    truth_style,
)

_MOST_VARIABLES = 60


class ShownRun(NamedTuple):
    """One run of a corner plot: its densities, and the style in which they are drawn."""

    pairs: Pairs
    inputs: Inputs | None  # the draws, unless the run came as a `Pairs`
    marginals: dict[str, Marginal]
    color: Foreign
    line: str
    filled: bool


def _informative(inputs: Inputs) -> list[str]:
    """The scalars that are neither constants nor copies of an earlier one."""
    kept: dict[bytes, str] = {}
    for own in inputs.variables:
        draws = fetch(own.values)[own.is_present]
        for name, x in zip(own.element_names, draws.T, strict=True):
            if (x != x[0]).any() and not np.allclose(x, 1, rtol=1e-6):  # as a rounded diagonal is
                kept.setdefault(hashlib.sha256(x.tobytes()).digest(), name)
    return list(filter(set(kept.values()).__contains__, scalar_names(inputs)))


def estimated(
    runs: Sequence[Foreign], variables: Variables, options: DensityOptions
) -> tuple[list[str], list[tuple[Pairs, Inputs | None]], list[Diagnosis]]:
    """Choose the scalars to show, and fit the pairs of each run that is given as draws.

    Returns:
        The scalars' names; each run's `Pairs` with its inputs, which are None if it came as a
        `Pairs`; and the flags to announce.
    """
    if any(named_results(run) for run in runs if not isinstance(run, Pairs)):
        raise TypeError("a corner plot needs draws, or the result of pairs")
    if options and all(isinstance(run, Pairs) for run in runs):
        raise TypeError(f"{', '.join(options)} can only be given with draws, not with a result")
    sources = [
        run if isinstance(run, Pairs) else inputs_of(run, options, variables) for run in runs
    ]
    if isinstance(first := sources[0], Inputs):
        sources = [counted_like(s, first) if isinstance(s, Inputs) else s for s in sources]
    by_run = [
        source.names if isinstance(source, Pairs) else scalar_names(source) for source in sources
    ]
    every = list(dict.fromkeys(name for names in by_run for name in names))
    shown, found, diagnoses = chosen_names(every, variables), [], []
    check_names_in(options, every)
    if variables is None and isinstance(first, Inputs) and len(runs) == 1:
        shown = _informative(first) or shown
    if len(shown) > _MOST_VARIABLES and (dull := auxiliary_among(shown)):
        message = f"leaving out the auxiliary {listed([name for name in shown if name in dull])}"
        warn(message)
        shown = [name for name in shown if name not in dull]
    if len(shown) > _MOST_VARIABLES:
        raise ValueError(
            f"{len(shown)} scalars are too many for one figure; choose some with variables="
        )
    for number, (source, names) in enumerate(zip(sources, by_run, strict=True), 1):
        if not (own := [name for name in shown if name in names]):
            raise ValueError(f"run {number} has none of the variables to show")
        if isinstance(source, Pairs):
            found.append((source, cast(Inputs | None, None)))
            continue
        result, flags = fit_pairs(source, own, own_options(options, source))
        found.append((result, source))
        diagnoses += flags
    return shown, found, diagnoses


def divergent_draws(run: ShownRun, marks: Foreign) -> dict[str, np.ndarray]:
    """Return each scalar's values at the divergent draws, by name.

    `marks` is a mask `(chain, draw)`, or True for the divergences that the run recorded.
    """
    if marks is True:
        marks = None if run.inputs is None else run.inputs.run.divergent
    if run.inputs is None or marks is None:
        raise ValueError(
            "divergences=True needs a NumPyro, ArviZ or Stan run that recorded them; "
            "otherwise pass the draws with a mask (chain, draw)"
        )
    found: dict[str, Foreign] = {}
    for variable in run.inputs.variables:
        mask = laid_out(marks, variable, "divergences", 0) > 0
        names = variable.element_names
        found |= dict(zip(names, fetch(variable.values)[np.asarray(mask)].T, strict=True))
    return found


def styled(
    found: Sequence[tuple[Pairs, Inputs | None]],
    shown: Sequence[str],
    prob: float,
    colors: Sequence[Foreign] | None,
    filled: bool | Sequence[bool] | None,
) -> list[ShownRun]:
    """Give each run its colour, line and fill, and marginals whose intervals have mass `prob`."""
    count = len(found)
    colors = [run_color(number) for number in range(count)] if colors is None else colors
    fills = [number < 2 for number in range(count)] if filled is None else filled
    fills = [fills] * count if isinstance(fills, bool) else fills
    if isinstance(colors, str) or len(colors) != count or len(fills) != count:
        raise ValueError(
            f"colors and filled must each be a list with an entry for each of the {count} runs"
        )
    return [
        ShownRun(
            pairs,
            inputs,
            {
                name: next(make_marginals(pairs[name], prob))
                for name in shown
                if name in pairs.names
            },
            colors[number],
            LINES[number % len(LINES)],
            fills[number],
        )
        for number, (pairs, inputs) in enumerate(found)
    ]


_GAP = 0.05  # the gap between panels; this and the next three are in inches
_LARGEST_PANEL, _SMALLEST_PANEL, _USUAL_WIDTH = 2.2, 1.05, 8.5
_LONGEST_TITLE = 24  # characters of a name
# A character's width and a line's height, in inches for each point of type size.
_CHARACTER, _LINE = 0.0094, 0.0245


class Scalar(NamedTuple):
    """One scalar of a corner plot, with the label, axis and ticks of its row and column."""

    name: str
    text: str  # what it is called if it has no `label`
    label: str | None  # ready for matplotlib's mathematics
    placed: Placement
    ticks: Ticks
    others: Sequence[str]  # the plot's names, from which a shortened one must still differ


def corner_panels(
    scalars: Sequence[Scalar], title_lines: int, panel: float | None
) -> tuple[Foreign, dict[tuple[int, int], Foreign]]:
    """Create a corner plot's figure and its labelled, empty panels.

    The layout is computed here, since matplotlib's automatic one is slow.

    Args:
        scalars: one for each row and column.
        title_lines: the lines of text to leave room for above the diagonal.
        panel: a panel's side in inches, or None to choose it.

    Returns:
        The figure, and its axes by (row, column).
    """
    count = len(scalars)
    tick, label = (
        max(map(font_size, ("xtick.labelsize", "ytick.labelsize"))),
        font_size("axes.labelsize"),
    )
    smallest = _SMALLEST_PANEL * max(tick / 8, 1)  # larger type needs larger panels
    panel = panel or max(min(_USUAL_WIDTH / count, _LARGEST_PANEL), smallest)
    longest = _CHARACTER * tick * max(scalar.ticks.length for scalar in scalars)
    slant = 0.75 * longest if any(scalar.ticks.slanted for scalar in scalars) else 0
    below, labels = slant + 0.045 + _LINE * tick, 0.04 + 2 * _LINE * label
    left, bottom, side = longest + 0.14 + labels, below + labels, count * (panel + _GAP) - _GAP
    width, height = (
        left + side + (1.9 if count == 1 else 0.7) * label / 9,
        bottom + side + 0.15 + _LINE * font_size("axes.titlesize") * title_lines,
    )
    figure = require("matplotlib.pyplot", "plot").figure(figsize=(width, height), layout="none")
    grid = figure.add_gridspec(
        count,
        count,
        left=left / width,
        right=(left + side) / width,
        bottom=bottom / height,
        top=(bottom + side) / height,
        wspace=_GAP / panel,
        hspace=_GAP / panel,
    )
    axes = {(i, j): figure.add_subplot(grid[i, j]) for i in range(count) for j in range(i + 1)}
    for (i, j), ax in axes.items():
        ax.tick_params(direction="in", length=2.5, width=0.6)
        ax.spines[:].set_linewidth(0.6)
        _dress(
            ax,
            "x",
            scalars[j],
            outer=i == count - 1,
            offset=-below / panel,
            panel=panel,
            slanted=slant > 0,
        )
        if i == j:
            ax.set_yticks([])
        else:
            _dress(ax, "y", scalars[i], outer=j == 0, offset=-(longest + 0.14) / panel, panel=panel)
    return figure, axes


def _shortened(scalar: Scalar, width: int, lines: int) -> str:
    """Fit a scalar's name into `lines` lines of `width` characters, as plain text."""
    text = shortened(scalar.text, max(width, 4) * lines, scalar.others)
    return textwrap.fill(text, max(width, 4)).replace("$", r"\$")


def _dress(
    ax: Foreign,
    which: str,
    scalar: Scalar,
    outer: bool,
    offset: float,
    panel: float,
    slanted: bool = False,
) -> None:
    """Set the scale, limits and ticks of a panel's x or y axis.

    Only an axis on the figure's `outer` edge gets labels. `offset` places its name, as a share of
    the panel's side, which is `panel` inches.
    """
    axis, ticks = getattr(ax, f"{which}axis"), scalar.ticks
    scalar.placed.scale.apply(ax, which)
    getattr(ax, f"set_{which}lim")(scalar.placed.view)
    size = font_size("axes.labelsize")
    axis.set_ticks(ticks.places)
    axis.minorticks_off()
    axis.set_label_coords(*((0.5, offset) if which == "x" else (offset, 0.5)))
    if not outer:
        # Without a null formatter, matplotlib would still format the hidden labels.
        axis.set_tick_params(label1On=False)
        axis.set_major_formatter(require("matplotlib.ticker", "plot").NullFormatter())
        return
    axis.set_ticklabels(
        ticks.labels,
        fontsize=font_size(f"{which}tick.labelsize"),
        **({"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if slanted else {}),
    )
    text = scalar.label or _shortened(scalar, int(panel / (0.9 * _CHARACTER * size)), lines=2)
    separator = " " if ticks.note.startswith("\\") else "\n"  # an offset is long
    axis.set_label_text(
        f"{text}{separator}${ticks.note}$" if ticks.note else text,
        fontsize=size + (bool(scalar.label) and not is_customised("axes.labelsize")),
        usetex=False,
    )


def _title(run: ShownRun, name: str, probs: list[float], centre: Centre) -> str:
    """Quote one run's value and limits for a scalar, to follow its name in a title.

    Limits are at the first of `probs`. A one-tailed limit is at the last, as papers quote them.
    """
    quoted, note = quote(run.marginals[name], centre), ""
    if quoted.relation[:1] in ("<", ">") and len(probs) > 1:
        wider = quote(next(make_marginals(run.pairs[name], probs[-1])))
        quoted, prob = (
            (wider, probs[-1]) if wider.relation == quoted.relation else (quoted, probs[0])
        )
        note = f" ({100 * prob:g}%)"
    sign = {"=": "=", "within": "=", "in": r"\in "}.get(quoted.relation, "")
    return f"${sign}{quoted.latex()}${note}" if quoted.relation else ""


def _keep_on_the_page(title: Foreign, ax: Foreign) -> None:
    """Shrink a title's type if it would run past the figure's right edge."""
    room = 0.97 * (ax.figure.bbox.x1 - ax.bbox.x0)
    title.set_fontsize(title.get_fontsize() * min(room / title.get_window_extent().width, 1))


def add_titles(
    ax: Foreign, scalar: Scalar, runs: Sequence[ShownRun], probs: list[float], centre: Centre
) -> None:
    """Write each run's quoted value above a panel on the diagonal.

    A long title starts at the panel's left edge, since there is free space only to its right.
    """
    name = scalar.label or _shortened(scalar, _LONGEST_TITLE, lines=1)
    lines = [
        (f"{name}{_title(run, scalar.name, probs, centre)}".strip(), run.color)
        for run in runs
        if scalar.name in run.marginals
    ]
    style = {"fontsize": (size := font_size("axes.titlesize")), "usetex": False}
    if len(runs) == 1:
        title = ax.set_title(lines[0][0], y=1, pad=4, **style)
        if title.get_window_extent().width > ax.bbox.width:
            title.set(x=0, ha="left")
            _keep_on_the_page(title, ax)
        return
    for line, (text, color) in enumerate(reversed(lines)):
        title = ax.annotate(
            text,
            (0, 1),
            (0, 4 + 72 * _LINE * size * line),
            xycoords="axes fraction",
            textcoords="offset points",
            color=legible(color),
            **style,
        )
        _keep_on_the_page(title, ax)


def corner_legend(figure: Foreign, count: int, handles: list[Foreign]) -> None:
    """Add the legend at the upper right of a corner plot of `count` scalars."""
    size = font_size("legend.fontsize")
    if not is_customised("legend.fontsize"):  # a large figure is looked at from further away
        size = max(size, min(0.9 * figure.get_figwidth(), 26)) if count > 2 else size - 1
    add_legend(figure, handles, loc="upper right", fontsize=size, borderaxespad=1 + 2 * (count > 1))


_MOST_TITLES = 3  # runs whose limits are quoted above the diagonal
_DIVERGENT: dict[str, Foreign] = {
    "color": "#D55E00",
    "linestyle": "none",
    "marker": "x",
    "markersize": 3,
    "markeredgewidth": 0.7,
}


Surfaces = dict[tuple[int, str, str], Surface]  # by a run's number and two names


def _with_regions(
    runs: Sequence[ShownRun], axes: dict[str, Placement], probs: list[float]
) -> tuple[Surfaces, dict[str, Placement]]:
    """Compute every run's surface for every pair, and widen the axes to hold their regions."""

    def surface(key: tuple[int, str, str]) -> Surface:
        run, (x, y) = runs[key[0]], key[1:]
        marginals, scales = (run.marginals[x], run.marginals[y]), (axes[x].scale, axes[y].scale)
        return surface_on(run.pairs[x, y], marginals, scales, probs)

    keys = [
        (number, x, y)
        for (number, run), (x, y) in itertools.product(enumerate(runs), combinations(axes, 2))
        if all(name in run.marginals and run.marginals[name].h > 0 for name in (x, y))
    ]
    surfaces = dict(zip(keys, in_parallel(surface, keys, "panel") if keys else [], strict=True))
    widened = dict(axes)
    for (number, *names), found in surfaces.items():
        for k, name in enumerate(names):
            widened[name] = holding_regions(widened[name], found, k, runs[number].marginals[name])
    return surfaces, widened


def _diagonal(ax: Foreign, scalar: Scalar, runs: Sequence[ShownRun], prior: Foreign) -> None:
    """Draw one scalar's panel on the diagonal: each run's curve, and the prior if there is one."""
    placed, present = scalar.placed, [run for run in runs if scalar.name in run.marginals]
    marginals = [placed.aligned(run.marginals[scalar.name]) for run in present]
    for run, marginal in zip(present, marginals, strict=True):
        style = {"color": run.color, "linestyle": run.line, "linewidth": 1.3}
        if marginal.h > 0:
            draw_marginal(ax, marginal, placed, **style)
            draw_stems(ax, marginal, placed, 0, 0.85, run.color)
        elif marginal.h == 0:
            ax.axvline(marginal.mode, **style)
        elif len(runs) == 1:
            ax.text(
                0.5,
                0.5,
                "no estimate",
                transform=ax.transAxes,
                ha="center",
                fontsize=font_size("axes.labelsize"),
            )
    if prior is not None:
        draw_prior(ax, prior, placed, present[0].marginals[scalar.name])
    ax.set_ylim(0, 1.1 * top_of(marginals, placed.scale) or 1)


def _described(runs: Sequence[ShownRun], name: str, given: str | None, placed: Placement) -> Scalar:
    """Choose a scalar's label and ticks. `given` is the user's label for it, if any."""
    own = (run.pairs[name]._label for run in runs if name in run.marginals)
    text, label = label_for(name, given, next((label for label in own if label), None))
    marginal, ticks = placed.like, Ticks([], [])
    if marginal.h > 0:
        ticks = ticks_for(
            placed.scale, placed.view, None if marginal.bars is None else marginal.bars[0]
        )
    elif marginal.h == 0:
        ticks = Ticks([marginal.mode], [f"{marginal.mode:.4g}"])
    return Scalar(name, text, label, placed, ticks, [n for run in runs for n in run.marginals])


def _below_diagonal(
    ax: Foreign,
    x: Scalar,
    y: Scalar,
    runs: Sequence[ShownRun],
    surfaces: Surfaces,
    probs: list[float],
) -> None:
    """Draw one pair's panel, with each run's regions."""
    for number, run in enumerate(runs):
        for scalar, line in (x, ax.axvline), (y, ax.axhline):  # the regions leave out point masses
            stems = run.marginals[scalar.name].stems[0] if scalar.name in run.marginals else []
            for value in filter(scalar.placed.scale.drawable, stems):
                line(value, color=run.color, linewidth=1.2, zorder=2.5)
        if surface := surfaces.get((number, x.name, y.name)):
            draw_surface(ax, surface, (x.placed, y.placed), run.color, run.line, run.filled)
        elif x.name in run.marginals and y.name in run.marginals:
            draw_without_a_surface(
                ax, [run.marginals[x.name], run.marginals[y.name]], probs, run.color
            )


def _mark(
    ax: Foreign,
    scalars: Sequence[Scalar],
    truths: dict[str, float],
    divergent: dict[str, np.ndarray],
) -> None:
    """Mark true values and divergent draws on a panel.

    `scalars` holds one scalar for a panel on the diagonal, and otherwise two.
    """
    for which, scalar in zip("xy", scalars, strict=False):
        if scalar.name in truths:
            draw_truth(ax, which, truths[scalar.name], scalar.placed)
    if len(scalars) == 2 and all(scalar.name in divergent for scalar in scalars):
        ax.plot(
            *(s.placed.like.wrapped(divergent[s.name]) for s in scalars), zorder=3, **_DIVERGENT
        )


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
    ranges: Mapping[str, Range] | None = None,
    colors: Sequence[Foreign] | None = None,
    filled: bool | Sequence[bool] | None = None,
    titles: bool = True,
    panel_size: float | None = None,
    quote: Centre = "median",
    **options: Unpack[DensityOptions],
) -> Foreign:
    r"""Draw a corner plot of each scalar's density and each pair's regions, for one run or several.

    Args:
        *runs: draws of any kind that `kde` takes, or a `Pairs`. Their variables may differ.
        variables: names of variables or of elements, in the order wanted; by default, all but
            constants and copies.
        names: the runs' names in the legend.
        probs: the mass in each region.
        truths: values to mark, as a dict by name or a list in the figure's order.
        labels: the axes' labels, likewise. LaTeX between dollar signs is typeset, and anything
            else stays text. By default they are a `Run`'s own labels, or else the names.
        priors: by name, a `Density`, a SciPy or NumPyro distribution, or a density function. They
            are drawn on the diagonal, and leave the ranges alone.
        divergences: mark the first run's divergent draws: True if it recorded them, or a mask.
        scale: as in `plot.density`. On a log axis, regions are those of the logarithm's density.
        ranges: by name, `(low, high)` to show, with None for an open end. They never change a
            region.
        colors: one for each run.
        filled: whether to shade regions, or that for each run; by default, the first two.
        titles: quote each scalar, at the first of `probs`.
        panel_size: in inches.
        quote: `"median"` with equal tails, or `"mode"` with the HDI.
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
    centre = checked_centre(quote)
    require("matplotlib.pyplot", "plot")
    chosen, found, diagnoses = estimated(runs, variables, options)
    announce(diagnoses, options.get("strict"))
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
    placed = {
        name: place(
            name,
            [run.marginals[name] for run in shown if name in run.marginals],
            wanted[name],
            views.get(name),
            true.get(name),
        )
        for name in chosen
    }
    surfaces, placed = _with_regions(shown, placed, probs)
    scalars = [_described(shown, name, texts.get(name), placed[name]) for name in chosen]

    titles = titles and len(shown) <= _MOST_TITLES
    figure, axes = corner_panels(scalars, len(shown) * titles, panel_size)
    for (i, j), ax in axes.items():
        if i == j:
            _diagonal(ax, scalars[i], shown, prior.get(chosen[i]))
            if titles:
                add_titles(ax, scalars[j], shown, probs, centre)
        else:
            _below_diagonal(ax, scalars[j], scalars[i], shown, surfaces, probs)
        _mark(ax, [scalars[j], scalars[i]][: 1 + (i != j)], true, marks)

    handles = [
        legend_line(name, run.color, run.line)
        for name, run in zip(legend_names, shown, strict=True)
        if names or len(shown) > 1
    ]
    if len(chosen) > 1:
        handles += region_key(
            shown[0].color if len(shown) == 1 else ink(0.65),
            probs,
            any(run.filled for run in shown),
        )
    extras = (
        ("true value", true, truth_style()),
        ("prior", prior, prior_style()),
        ("divergent", any(map(len, marks.values())), _DIVERGENT),
    )
    handles += [legend_line(label, **style) for label, entries, style in extras if entries]
    if titles:
        handles.append(legend_line(f"titles: {100 * probs[0]:g}% limits", "none", "none"))
    corner_legend(figure, len(chosen), handles)
    return figure
