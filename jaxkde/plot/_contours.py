"""Drawing a pair's regions of stated probability."""

import itertools
import math
from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np

from jaxkde._core.system import require
from jaxkde._core.types import Foreign
from jaxkde._density.marginal import Marginal, make_marginals
from jaxkde._density.results import checked_probability
from jaxkde._pairs.results import (
    Density2D,
    Surface,
    Track,
    contour_levels,
    edges_of,
    log_heights_at,
    surface_of,
)
from jaxkde.plot._axes import Placement, Scale, bar_step, place, view_of
from jaxkde.plot._curves import UNSEEN
from jaxkde.plot._style import (
    add_legend,
    faded,
    ink,
    legend_line,
    panels_for,
    run_color,
    set_axis,
    set_label,
)

# The opacity of a run that is drawn over another. Any less, and two colours mix into a third.
_OVERLAY = 0.85
_MOST_BARS = 32  # a discrete variable with more values is drawn as a continuous one
_LEAST_MARKED = 0.005  # the least mass for which a piece that is too small to see gets a marker


def checked_probs(probs: float | Sequence[float]) -> list[float]:
    """Check the regions' probabilities, and return them sorted and without repeats."""
    checked = checked_probability(np.atleast_1d(probs), "probs", np.dtype(float))
    if not checked.size:
        raise ValueError("probs is empty")
    return sorted(set(checked.tolist()))


def draw_without_a_surface(
    ax: Foreign, marginals: Sequence[Marginal], probs: Sequence[float], color: Foreign
) -> None:
    """Draw a pair that has a constant variable, as bars over the other's central intervals.

    Two constants give a point. Nothing is drawn if either variable has no estimate.
    """
    if any(math.isnan(marginal.h) for marginal in marginals):
        return
    for prob, width in zip(probs, np.linspace(3.5, 1.2, len(probs)), strict=True):
        ends = [marginal.quantiles([(1 - prob) / 2, (1 + prob) / 2]) for marginal in marginals]
        point = all(marginal.h == 0 for marginal in marginals)
        ax.plot(
            *ends,
            color=color,
            linewidth=width,
            solid_capstyle="butt",
            marker="o" if point else None,
        )


def region_key(color: Foreign, probs: Sequence[float], filled: bool) -> list[Foreign]:
    """Make the legend entries that name the regions."""
    patch = require("matplotlib.patches", "plot").Patch
    if not filled:
        return [patch(color="none", label="contours: " + ", ".join(f"{100 * p:g}%" for p in probs))]
    fills = tints(color, len(probs), see_through=False)[::-1]
    return [
        patch(facecolor=fill, edgecolor=color, linewidth=0.8, label=f"{100 * prob:g}% region")
        for prob, fill in zip(probs, fills, strict=True)
    ]


def _in_bars(
    pair: Density2D,
    tracks: Sequence[Track],
    marginals: Sequence[Marginal],
    barred: Sequence[bool],
    probs: Sequence[float],
) -> Surface:
    """Make the surface of a pair in which the variables marked in `barred` are discrete.

    Each value of such a variable becomes a bar, whose height is the other's conditional density
    times that value's share.
    """
    sides = []
    for track, marginal, bars in zip(tracks, marginals, barred, strict=True):
        if bars and marginal.bars is not None:
            values, share = marginal.bars
            at = np.interp(values, track.place, track.log_height)
            sides.append((values, np.log(share + 1e-300) - at, np.ones_like(values)))
        else:
            points = track.points(256)
            # A point beside a gap stands for its own mass, and not for half the gap's width.
            cdf, logs = (np.interp(points, track.place, t) for t in (track.cdf, track.log_height))
            sides.append((points, 0 * points, np.gradient(cdf) * np.exp(-logs.clip(-600))))
    places, shares, widths = map(list, zip(*sides, strict=True))
    logs = log_heights_at(pair, tracks, np.meshgrid(*places, indexing="ij"))
    heights = np.exp(logs + np.add.outer(*shares))
    mass = heights * np.outer(*widths)
    levels = contour_levels(heights, mass / mass.sum(), probs[::-1])
    for axis in np.flatnonzero(barred).tolist():  # each value becomes a bar with upright sides
        edges = bar_step(marginals[axis]) * np.array([-0.351, -0.35, 0.35, 0.351])
        places[axis] = np.add.outer(places[axis], edges).ravel()
        inner = np.tile([0, 1, 1, 0], heights.shape[axis])
        heights = np.repeat(heights, 4, axis) * np.expand_dims(inner, 1 - axis)
    first, second = np.meshgrid(*places, indexing="ij")
    return Surface(
        (first, second),
        heights,
        levels * (1 - 1e-9 * np.arange(len(levels), 0, -1)),
        np.zeros((3, 0)),
    )


def surface_on(
    pair: Density2D, marginals: Sequence[Marginal], scales: Sequence[Scale], probs: Sequence[float]
) -> Surface:
    """Make a pair's `Surface` on the given scales, with bars for a variable that has few values."""
    tracks = list(map(Track.of, marginals, edges_of(pair), (scale.for_a_track for scale in scales)))
    barred = [
        r.bars is not None and r.bars.shape[1] <= _MOST_BARS and s.linear
        for r, s in zip(marginals, scales, strict=True)
    ]
    return (
        _in_bars(pair, tracks, marginals, barred, probs)
        if any(barred)
        else surface_of(pair, tracks, probs)
    )


def holding_regions(
    placed: Placement, surface: Surface, axis: int, marginal: Marginal
) -> Placement:
    """Widen one axis to hold a surface's widest region, unless it is an angle or discrete."""
    if marginal.periodic or marginal.bars is not None:
        return placed
    low, high = placed.scale.inverse(np.array(surface.extent(axis)))
    return placed.holding((low, high), marginal.domain.tolist())


def tints(color: Foreign, count: int, see_through: bool) -> list[tuple[float, ...]]:
    """Return a fill colour for each of `count` regions, from the widest inwards."""
    strengths = np.linspace(0.8, 0.28, count)[::-1]
    return [(*faded(color, strength), _OVERLAY if see_through else 1) for strength in strengths]


def _shifts(surface: Surface, axis: int, placed: Placement) -> list[float]:
    """List the shifts, in whole turns, that bring a copy of an angle's regions into view."""
    if not (turn := placed.like.turn):
        return [0.0]
    (low, high), (left, right) = surface.extent(axis), placed.view
    turns = range(math.ceil((left - high) / turn), math.floor((right - low) / turn) + 1)
    return [turn * count for count in turns]


def _unseen(
    outline: Foreign, surface: Surface, axes: Sequence[Placement], shift: np.ndarray
) -> list[np.ndarray]:
    """Find the middles of the widest region's pieces that hold mass but are too small to see."""
    reach = [UNSEEN * np.ptp(placed.scale.forward(np.array(placed.view))) for placed in axes]
    middles = []
    for ring in outline.allsegs[0]:
        places = np.array([placed.scale.forward(ring[:, k]) for k, placed in enumerate(axes)])
        if len(ring) and (np.ptp(places, axis=1) < reach).all():
            near = abs(surface.points[:2].T + shift - places.mean(axis=1)) < reach
            middles += [ring.mean(axis=0)] * bool(
                surface.points[2] @ near.all(axis=1) > _LEAST_MARKED
            )
    return middles


def draw_surface(
    ax: Foreign,
    surface: Surface,
    axes: Sequence[Placement],
    color: Foreign,
    line: str,
    filled: bool,
) -> None:
    """Outline a surface's regions, shade them if `filled`, and mark pieces too small to see."""
    fills = tints(color, len(surface.levels), see_through=bool(ax.collections))
    top = 2 * max(surface.heights.max(), surface.levels[-1])
    x, y = (placed.scale.inverse(at) for placed, at in zip(axes, surface.places, strict=True))
    for dx, dy in itertools.product(
        *(_shifts(surface, k, placed) for k, placed in enumerate(axes))
    ):
        mesh = x + dx, y + dy, surface.heights
        if filled:
            ax.contourf(*mesh, [*surface.levels, top], colors=fills, zorder=1)
        outline = ax.contour(
            *mesh,
            surface.levels,
            colors=[color],
            linestyles=line,
            linewidths=0.8 if filled else 1.1,
            zorder=2,
        )
        if middles := _unseen(outline, surface, axes, np.array([dx, dy])):
            ax.plot(*np.transpose(middles), "o", color=color, markersize=3.5, zorder=3)


# For each axes, the placements and the legend's line of every pair that has been drawn on it.
_DRAWN: WeakKeyDictionary[Foreign, list[tuple[list[Placement], list[Foreign]]]] = (
    WeakKeyDictionary()
)


def contours(
    density: Density2D,
    *,
    ax: Foreign = None,
    probs: float | Sequence[float] = (0.68, 0.95),
    filled: bool = True,
    color: Foreign = None,
    linestyle: str = "solid",
    scale: str | tuple[str, str] = "auto",
    label: str | None = None,
    legend: bool = True,
) -> Foreign:
    """Plot the smallest regions that hold the given shares of a pair's mass.

    Args:
        density: from `kde2d`, or one pair of `pairs`.
        ax: the axes to draw on. Regions that are there already stay in view.
        probs: the mass in each region.
        filled: shade the regions, as well as outlining them.
        color: their colour.
        linestyle: their outline's.
        scale: the axes' scale, or each one's, as in `plot.density`. On a log axis the regions are
            those of the density of the logarithm.
        label: this density's name in the legend.
        legend: name the regions in a legend.

    Returns:
        The axes.

    >>> x, y = np.random.default_rng(0).normal(size=(2, 4, 1000))
    >>> ax = jaxkde.plot.contours(jaxkde.kde2d(x, x + y), probs=(0.5, 0.9))
    """
    if not isinstance(density, Density2D):
        raise TypeError(
            f"expected a Density2D, such as kde2d(x, y), not a {type(density).__name__}"
        )
    probs, (ax,) = checked_probs(probs), panels_for(1, ax, (4.2, 3.8))
    earlier = _DRAWN.setdefault(ax, [])
    color = run_color(len(earlier)) if color is None else color
    marginals = [next(make_marginals(margin)) for margin in density._margins]
    wanted = (scale, scale) if isinstance(scale, str) else scale
    kinds: Sequence[str | Scale] = [placed.scale for placed in earlier[0][0]] if earlier else wanted
    axes = [
        place(name, [r], kind)
        for name, r, kind in zip(density._names, marginals, kinds, strict=True)
    ]
    if all(marginal.h > 0 for marginal in marginals):
        surface = surface_on(density, marginals, [placed.scale for placed in axes], probs)
        axes = [holding_regions(axes[k], surface, k, marginals[k]) for k in (0, 1)]
    for k, old in enumerate((ax.get_xlim(), ax.get_ylim()) if earlier else ()):
        view = (
            view_of(earlier[0][0][k].aligned(marginals[k]), axes[k].scale)
            if marginals[k].periodic
            else axes[k].view
        )
        axes[k] = axes[k]._replace(view=(min(*view, *old), max(*view, *old)))
    if all(marginal.h > 0 for marginal in marginals):
        draw_surface(ax, surface, axes, color, linestyle, filled)
    else:
        draw_without_a_surface(ax, marginals, probs, color)
    for k, which in enumerate("xy"):
        set_axis(ax, which, axes[k], 5)
        set_label(getattr(ax, f"set_{which}label"), density._names[k], density._margins[k]._label)

    earlier.append((axes, [legend_line(label, color, linestyle)] if label else []))
    if legend:
        runs = [line for _, lines in earlier for line in lines]
        add_legend(
            ax,
            runs + region_key(color if len(earlier) == 1 else ink(0.65), probs, filled),
            fontsize="small",
        )
    return ax
