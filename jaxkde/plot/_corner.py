"""The corner plot: each scalar's density on the diagonal, and each pair's regions below it."""

import itertools
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Unpack

import numpy as np

from jaxkde._base import Foreign, require
from jaxkde._execution import in_parallel
from jaxkde._fitting import DensityOptions, announce
from jaxkde._inputs import Variables, scalar_names
from jaxkde._pairs import Surface
from jaxkde._tables import Centre, by_element, checked_centre, run_names
from jaxkde.plot._corner_layout import Scalar, add_titles, corner_legend, corner_panels
from jaxkde.plot._corner_runs import ShownRun, divergent_draws, estimated, styled
from jaxkde.plot._marginal import draw_marginal, draw_prior, draw_truth
from jaxkde.plot._panels import label_for, legend_line
from jaxkde.plot._regions import (
    checked_probs,
    draw_surface,
    draw_without_a_surface,
    holding_regions,
    region_key,
    surface_on,
)
from jaxkde.plot._scales import scales_by_name
from jaxkde.plot._style import font_size, ink, prior_style, truth_style
from jaxkde.plot._ticks import Ticks, ticks_for
from jaxkde.plot._views import Placement, Range, place, top_of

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
        digests, scales = (run.digests[x], run.digests[y]), (axes[x].scale, axes[y].scale)
        return surface_on(run.pairs[x, y], digests, scales, probs)

    keys = [
        (number, x, y)
        for (number, run), (x, y) in itertools.product(enumerate(runs), combinations(axes, 2))
        if all(name in run.digests and run.digests[name].h > 0 for name in (x, y))
    ]
    surfaces = dict(zip(keys, in_parallel(surface, keys, "panel") if keys else [], strict=True))
    widened = dict(axes)
    for (number, *names), found in surfaces.items():
        for k, name in enumerate(names):
            widened[name] = holding_regions(widened[name], found, k, runs[number].digests[name])
    return surfaces, widened


def _diagonal(ax: Foreign, scalar: Scalar, runs: Sequence[ShownRun], prior: Foreign) -> None:
    """Draw one scalar's panel on the diagonal: each run's curve, and the prior if there is one."""
    placed, present = scalar.placed, [run for run in runs if scalar.name in run.digests]
    digests = [placed.aligned(run.digests[scalar.name]) for run in present]
    for run, digest in zip(present, digests, strict=True):
        style = {"color": run.color, "linestyle": run.line, "linewidth": 1.3}
        if digest.h > 0:
            draw_marginal(ax, digest, placed, **style)
        elif digest.h == 0:
            ax.axvline(digest.mode, **style)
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
        draw_prior(ax, prior, placed, present[0].digests[scalar.name])
    ax.set_ylim(0, 1.1 * top_of(digests, placed.scale) or 1)


def _described(runs: Sequence[ShownRun], name: str, given: str | None, placed: Placement) -> Scalar:
    """Choose a scalar's label and ticks. `given` is the user's label for it, if any."""
    own = (run.pairs[name]._label for run in runs if name in run.digests)
    text, label = label_for(name, given, next((label for label in own if label), None))
    digest, ticks = placed.like, Ticks([], [])
    if digest.h > 0:
        ticks = ticks_for(
            placed.scale, placed.view, None if digest.bars is None else digest.bars[0]
        )
    elif digest.h == 0:
        ticks = Ticks([digest.mode], [f"{digest.mode:.4g}"])
    return Scalar(name, text, label, placed, ticks)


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
        if surface := surfaces.get((number, x.name, y.name)):
            draw_surface(ax, surface, (x.placed, y.placed), run.color, run.line, run.filled)
        elif x.name in run.digests and y.name in run.digests:
            draw_without_a_surface(ax, [run.digests[x.name], run.digests[y.name]], probs, run.color)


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
    placed = {
        name: place(
            name,
            [run.digests[name] for run in shown if name in run.digests],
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
