"""A pair's regions of stated probability."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import jax
import numpy as np

from jaxkde._base import Foreign, require
from jaxkde._histogram import OUTWARD
from jaxkde._pairs import Edge
from jaxkde._results import Density2D, Readout, checked_probability, copula_mesh, read_out
from jaxkde.plot._panels import add_legend, legend_line, panels_for, set_label
from jaxkde.plot._scales import Scale, choose_scale, view_of

# Okabe and Ito's colours, in an order whose lightness alternates, each with a line of its own.
COLORS = ("#0072B2", "#E69F00", "#222222", "#CC79A7", "#009E73", "#D55E00", "#56B4E9")
_OVERLAY = 0.85  # the opacity of a later run: any less, and two colours mix into a third
_SLIVER = 0.01  # of the mass
LINES = ("solid", "dashed", "dashdot", "dotted")

# For each axes, the scales and the legend's line of every pair that has been drawn on it.
_DRAWN: WeakKeyDictionary[Foreign, list[tuple[list[Scale], list[Foreign]]]] = WeakKeyDictionary()


class Surface(NamedTuple):
    """A pair's density, per unit of its two axes, on a mesh that follows its mass."""

    x: np.ndarray
    y: np.ndarray
    heights: np.ndarray
    levels: np.ndarray  # rising, so the widest region's comes first
    turns: tuple[float, float]  # the period of each angle, whose mesh runs past its end; else 0

    def extent(self, axis: int) -> tuple[float, float]:
        inside = (self.x, self.y)[axis][self.heights >= self.levels[0]]
        return float(inside.min()), float(inside.max())


def checked_probs(probs: float | Sequence[float]) -> list[float]:
    checked = checked_probability(np.atleast_1d(probs), "probs", np.dtype(float))
    if not checked.size:
        raise ValueError("probs is empty")
    return sorted(set(checked.tolist()))


def _along_axis(
    readout: Readout, scale: Scale, edge: Edge, p: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Where a copula's probabilities fall, and the margin's log density there, for this axis."""
    # Too few draws lie in the last sliver before a bound to steer a contour, which goes straight.
    low, high = np.where(abs(np.asarray(edge.clip) - [0, 1]) > 1e-4, [_SLIVER, 1 - _SLIVER], [0, 1])
    p = np.clip((p - low) / (high - low), 0, 1) + float(edge.seam)
    turns, cdf = np.divmod(p, 1) if readout.periodic else (0, p)
    x = scale.inverse(np.interp(cdf, readout.cdf, scale.forward(readout.x)))
    logs = np.log(np.maximum(readout.heights[0] * scale.stretch(readout.x), 1e-300))
    return x + turns * _turn(readout), np.interp(cdf, readout.cdf, logs)


def _turn(readout: Readout) -> float:
    return float(np.ptp(readout.domain)) if readout.periodic else 0.0


def surface_of(
    pair: Density2D, readouts: Sequence[Readout], scales: Sequence[Scale], probs: Sequence[float]
) -> Surface:
    probabilities, log_copula, mass, edges = jax.device_get(copula_mesh(pair._copula))
    (x, first), (y, second) = map(_along_axis, readouts, scales, edges, probabilities)
    heights = np.exp(np.minimum(log_copula + first + second, 700))
    order = np.argsort(-heights, axis=None)
    levels = np.interp(
        probs[::-1], np.cumsum(mass.ravel()[order], dtype=float), heights.ravel()[order]
    )
    levels *= 1 + 1e-9 * np.arange(len(levels))  # matplotlib needs them to differ
    return Surface(x, y, heights, levels, (_turn(readouts[0]), _turn(readouts[1])))


def tints(color: Foreign, count: int, see_through: bool) -> list[tuple[float, ...]]:
    """A fill for each region, from the widest inwards."""
    rgb = np.array(require("matplotlib.colors", "plot").to_rgb(color))
    strengths = np.linspace(0.8, 0.28, count)[::-1]
    return [(*(1 - strength * (1 - rgb)), _OVERLAY if see_through else 1) for strength in strengths]


def draw_surface(ax: Foreign, surface: Surface, color: Foreign, line: str, filled: bool) -> None:
    fills = tints(color, len(surface.levels), see_through=bool(ax.collections))
    top = 2 * max(surface.heights.max(), surface.levels[-1])
    for dx, dy in itertools.product(*({0.0, turn} for turn in surface.turns)):
        mesh = surface.x - dx, surface.y - dy, surface.heights
        if filled:
            ax.contourf(*mesh, [*surface.levels, top], colors=fills, zorder=1)
        ax.contour(
            *mesh,
            surface.levels,
            colors=[color],
            linestyles=line,
            linewidths=0.8 if filled else 1.1,
            zorder=2,
        )


def draw_without_a_surface(
    ax: Foreign, readouts: Sequence[Readout], probs: Sequence[float], color: Foreign
) -> None:
    """Beside a constant, the other variable's central intervals, as bars along that value."""
    if any(math.isnan(readout.h) for readout in readouts):
        return
    for prob, width in zip(probs, np.linspace(3.5, 1.2, len(probs)), strict=True):
        ends = [readout.quantiles([(1 - prob) / 2, (1 + prob) / 2]) for readout in readouts]
        point = all(readout.h == 0 for readout in readouts)
        ax.plot(
            *ends,
            color=color,
            linewidth=width,
            solid_capstyle="butt",
            marker="o" if point else None,
        )


def region_key(color: Foreign, probs: Sequence[float], filled: bool) -> list[Foreign]:
    """Legend entries that name the regions."""
    patch = require("matplotlib.patches", "plot").Patch
    if not filled:
        return [patch(color="none", label="contours: " + ", ".join(f"{100 * p:g}%" for p in probs))]
    fills = tints(color, len(probs), see_through=False)[::-1]
    return [
        patch(facecolor=fill, edgecolor=color, linewidth=0.8, label=f"{100 * prob:g}% region")
        for prob, fill in zip(probs, fills, strict=True)
    ]


def widened(
    view: tuple[float, float], extent: tuple[float, float], readout: Readout, scale: Scale
) -> tuple[float, float]:
    """A view that also holds a region's extent, with a little to spare inside the bounds."""
    if readout.periodic:
        return view
    first, last = scale.forward(np.array(extent))
    low, high = scale.inverse(np.array([first, last]) + 0.04 * (last - first) * OUTWARD)
    return min(view[0], max(low, readout.domain[0])), max(view[1], min(high, readout.domain[1]))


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
    """The smallest regions that hold the given shares of a pair's mass.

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
    color = COLORS[len(earlier) % len(COLORS)] if color is None else color
    readouts = [next(read_out(margin)) for margin in density._margins]
    wanted = (scale, scale) if isinstance(scale, str) else scale
    scales = earlier[0][0] if earlier else list(map(choose_scale, readouts, wanted, density._names))
    views = list(map(view_of, readouts, scales))
    if earlier:
        views = [
            (min(*view, *old), max(*view, *old))
            for view, old in zip(views, (ax.get_xlim(), ax.get_ylim()), strict=True)
        ]
    if all(readout.h > 0 for readout in readouts):
        surface = surface_of(density, readouts, scales, probs)
        views = [widened(views[k], surface.extent(k), readouts[k], scales[k]) for k in (0, 1)]
        draw_surface(ax, surface, color, linestyle, filled)
    else:
        draw_without_a_surface(ax, readouts, probs, color)
    for k, which in enumerate("xy"):
        scales[k].apply(ax, which)
        getattr(ax, f"set_{which}lim")(views[k])
        if ticks := None if scales[k].linear else scales[k].ticks(views[k], 5):
            getattr(ax, f"set_{which}ticks")(*ticks)
        set_label(getattr(ax, f"set_{which}label"), density._names[k], density._margins[k]._label)

    earlier.append((scales, [legend_line(label, color, linestyle)] if label else []))
    if legend:
        runs = [line for _, lines in earlier for line in lines]
        add_legend(
            ax,
            runs + region_key(color if len(earlier) == 1 else "0.35", probs, filled),
            fontsize="small",
        )
    return ax
