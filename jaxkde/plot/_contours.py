"""`plot.contours`: the highest-density regions of one pair."""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

from jaxkde._base import Foreign
from jaxkde._pairs import Density2D
from jaxkde._results import make_digests
from jaxkde.plot._panels import add_legend, legend_line, panels_for, set_axis, set_label
from jaxkde.plot._regions import (
    checked_probs,
    draw_surface,
    draw_without_a_surface,
    holding_regions,
    region_key,
    surface_on,
)
from jaxkde.plot._scales import Scale
from jaxkde.plot._style import ink, run_color
from jaxkde.plot._views import Placement, place, view_of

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
    digests = [next(make_digests(margin)) for margin in density._margins]
    wanted = (scale, scale) if isinstance(scale, str) else scale
    kinds: Sequence[str | Scale] = [placed.scale for placed in earlier[0][0]] if earlier else wanted
    axes = [
        place(name, [r], kind) for name, r, kind in zip(density._names, digests, kinds, strict=True)
    ]
    if all(digest.h > 0 for digest in digests):
        surface = surface_on(density, digests, [placed.scale for placed in axes], probs)
        axes = [holding_regions(axes[k], surface, k, digests[k]) for k in (0, 1)]
    for k, old in enumerate((ax.get_xlim(), ax.get_ylim()) if earlier else ()):
        view = (
            view_of(earlier[0][0][k].aligned(digests[k]), axes[k].scale)
            if digests[k].periodic
            else axes[k].view
        )
        axes[k] = axes[k]._replace(view=(min(*view, *old), max(*view, *old)))
    if all(digest.h > 0 for digest in digests):
        draw_surface(ax, surface, axes, color, linestyle, filled)
    else:
        draw_without_a_surface(ax, digests, probs, color)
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
