"""A panel for each scalar variable: its curve, its band and its HDI."""

import itertools
import math
import operator
import textwrap
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Unpack
from weakref import WeakKeyDictionary

import numpy as np

from jaxkde._base import Foreign, Status, require
from jaxkde._fitting import DensityOptions
from jaxkde._inputs import Variables
from jaxkde._results import Digest
from jaxkde._tables import (
    ReferenceOption,
    by_element,
    gather_runs,
    position,
    references_by_name,
    run_names,
)
from jaxkde.plot._marginal import (
    draw_marginal,
    draw_prior,
    draw_reference,
    draw_truth,
    holding_reference,
    marks_caption,
)
from jaxkde.plot._panels import (
    add_caption,
    add_legend,
    label_for,
    legend_line,
    panels_for,
    set_axis,
    set_label,
)
from jaxkde.plot._scales import Scale, scales_by_name
from jaxkde.plot._shown import digests_by_run, single_chains, within_room
from jaxkde.plot._style import ink, run_color
from jaxkde.plot._views import Placement, Range, bar_step, on_scale, place, top_of

_BAR_HEIGHT = 3.5  # points
# The first placement on each axes is kept, so that curves that are added later can follow it.
_PLACED: WeakKeyDictionary[Foreign, Placement] = WeakKeyDictionary()


def without_a_curve(digest: Digest) -> str:
    """Return the text that a panel shows for a scalar that is constant or has no estimate."""
    return "no estimate" if math.isnan(digest.h) else f"constant: {position(digest.mode, 0)}"


def _draw(
    ax: Foreign, digest: Digest, placed: Placement, band: bool, hdi: bool, **style: Foreign
) -> None:
    """Draw one run's curve and, if they are asked for, its band and the bar under its HDI."""
    color = draw_marginal(ax, digest, placed, zorder=3, **style).get_color()
    x, (_, lower, upper) = on_scale(digest, placed.scale)
    if band and digest.bars is None:
        ax.fill_between(x, lower, upper, color=color, alpha=0.22, linewidth=0)
    if hdi:
        ends = []
        for low, high in digest.modes or [digest.hdi]:
            if digest.periodic and (low := digest.wrapped(low)) > (high := digest.wrapped(high)):
                ends += [low, x[-1], np.nan, x[0], high, np.nan]
            else:
                spare = 0 if digest.bars is None else 0.35 * bar_step(digest)
                ends += [max(low, x[0]) - spare, min(high, x[-1]) + spare, np.nan]
        # Each run's bar lies on top of the last one's, so that none is hidden.
        earlier = sum(line.get_gid() == "hdi" for line in ax.lines)
        lift = require("matplotlib.transforms", "plot").ScaledTranslation(
            0, (earlier + 0.5) * _BAR_HEIGHT / 72, ax.figure.dpi_scale_trans
        )
        ax.plot(
            ends[:-1],
            np.zeros(len(ends) - 1),
            transform=ax.transData + lift,
            gid="hdi",
            zorder=4,
            linewidth=_BAR_HEIGHT,
            solid_capstyle="butt",
            color=color,
        )


def _placement(
    ax: Foreign,
    name: str,
    digests: list[Digest],
    wanted: str,
    given: Foreign,
    truth: float | None,
) -> Placement:
    """Choose a panel's axis. Curves that are on it already stay in view, and set its scale."""
    if not ax.lines:
        _PLACED[ax] = place(name, digests, wanted, given, truth)
        return _PLACED[ax]
    earlier = _PLACED.get(ax)
    kind = wanted if wanted != "auto" else earlier.scale if earlier else Scale()
    placed = place(name, [*([earlier.like] if earlier else []), *digests], kind, given, truth)
    old = ax.get_xlim()
    return (
        placed
        if given is not None
        else placed._replace(view=(min(*placed.view, *old), max(*placed.view, *old)))
    )


def _finish(ax: Foreign, digests: list[Digest], placed: Placement, alone: bool) -> None:
    """Set a panel's axes and height, and write its flags and any text for a missing curve."""
    if any(digest.h > 0 for digest in digests):
        set_axis(ax, "x", placed, 4)
        ax.locator_params("y", nbins=5, steps=[1, 2, 5, 10])
        ax.autoscale(axis="y")
        top = top_of([placed.like, *map(placed.aligned, digests)], placed.scale)
        ax.set_ylim(0, 1.1 * top if ax.get_ylim()[1] > 2 * top else None)
    else:
        ax.text(
            0.5, 0.5, without_a_curve(digests[0]), transform=ax.transAxes, ha="center", va="center"
        )
        ax.set(xticks=[], yticks=[])
    if not placed.scale.linear or alone:
        ax.set_ylabel("density" if placed.scale.linear else "density per decade")
    status = reduce(operator.or_, (digest.status for digest in digests)) & ~Status.CONSTANT
    ax.set_title(
        textwrap.fill(", ".join(status.names), 36), loc="right", fontsize="x-small", color="tab:red"
    )


def density(
    data: Foreign,
    *others: Foreign,
    ax: Foreign = None,
    band: float | None = 0.9,
    hdi: float | None = 0.9,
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
    """Plot each scalar's density in a panel, with a shaded band and a bar under the HDI.

    Args:
        data: a `Density`, a tree of them, a `Pairs`, or draws, to which `kde` is applied with
            `options`. Discrete draws are shown as bars.
        *others: further runs, to draw over the first. Their variables may differ.
        ax: an axes, or one for each variable.
        band: the pointwise band's probability, or None for no band.
        hdi: the HDI's mass, or None for no bar.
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
    gathered = gather_runs((data, *others), variables, options)
    shown = within_room(gathered, max_panels)
    runs = digests_by_run(gathered, shown, hdi, band)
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
        for number, digest in present.items():
            if digest.h > 0:
                own_color = color if number == 0 and (color or not others) else run_color(number)
                _draw(
                    panel,
                    placed.aligned(digest),
                    placed,
                    band is not None,
                    hdi is not None,
                    color=own_color,
                    label=titles[number],
                )
        for digest in (each for each in by_chain.get(name, ()) if each.bars is None):
            x, heights = on_scale(placed.aligned(digest), placed.scale)
            panel.plot(x, heights[0], color=ink(0.45), linewidth=0.7)
        _finish(panel, list(present.values()), placed, len(axes) == 1)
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
        None if hdi is None else f"bar: {100 * hdi:g}% HDI",
        "thin grey: single chains" if chains else None,
    ]
    add_caption(axes[0], caption + marks_caption(references, true, prior), ax is None)
    return axes[0] if len(axes) == 1 else axes
