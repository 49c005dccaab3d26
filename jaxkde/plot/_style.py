"""Colours and type sizes, which follow matplotlib's settings; figures, panels and their text."""

import math
import re
import textwrap
from collections.abc import Callable, Sequence

import numpy as np

from jaxkde._core.status import printable
from jaxkde._core.system import require
from jaxkde._core.types import Foreign
from jaxkde._inputs.names import looks_like_latex
from jaxkde.plot._axes import Placement

# Okabe and Ito's colours, in an order whose lightness alternates. The entry None stands for the
# text's colour.
_COLORS = ("#0072B2", "#E69F00", None, "#CC79A7", "#009E73", "#D55E00", "#56B4E9")
LINES = ("solid", "dashed", "dashdot", "dotted")
# A corner plot's small panels take this share of `font.size`, unless a size has been set.
_COMPACT = {
    "axes.labelsize": 0.9,
    "xtick.labelsize": 0.8,
    "ytick.labelsize": 0.8,
    "axes.titlesize": 0.85,
    "legend.fontsize": 0.9,
}


def _settings() -> Foreign:
    return require("matplotlib", "plot").rcParams


def is_customised(key: str) -> bool:
    """Test whether a matplotlib setting has been changed from its default."""
    return bool(_settings()[key] != require("matplotlib", "plot").rcParamsDefault[key])


def font_size(key: str) -> float:
    """Return the user's type size for a setting, in points, or else our compact default."""
    if not is_customised(key):
        return float(_COMPACT[key] * _settings()["font.size"])
    return float(
        require("matplotlib.font_manager", "plot").FontProperties(size=_settings()[key]).get_size()
    )


def _mixed(color: Foreign, other: Foreign, strength: float) -> tuple[float, ...]:
    rgb = require("matplotlib.colors", "plot").to_rgb
    return tuple((strength * np.array(rgb(color)) + (1 - strength) * np.array(rgb(other))).tolist())


def faded(color: Foreign, strength: float) -> tuple[float, ...]:
    """Mix a colour with the background. A `strength` of 1 leaves it as it is."""
    behind = (_settings()[key] for key in ("axes.facecolor", "figure.facecolor"))
    return _mixed(color, next((c for c in behind if c != "none"), "white"), strength)


def ink(strength: float) -> tuple[float, ...]:
    """Return a grey that stands out as much on a dark background as on a light one."""
    return faded(_settings()["text.color"], strength)


def legible(color: Foreign) -> tuple[float, ...]:
    """Mix a little of the text's colour into a colour, so that it can be read as text."""
    return _mixed(color, _settings()["text.color"], 0.8)


def run_color(number: int) -> Foreign:
    """Return a run's colour, from the user's colour cycle if they set one, and else from ours."""
    cycle = _settings()["axes.prop_cycle"].by_key().get("color")
    colors = cycle if cycle and is_customised("axes.prop_cycle") else _COLORS
    return colors[number % len(colors)] or ink(0.87)


def truth_style() -> dict[str, Foreign]:
    return {"color": ink(0.85), "linewidth": 0.7, "linestyle": (0, (4, 2)), "zorder": 4}


def prior_style() -> dict[str, Foreign]:
    return {"color": ink(0.55), "linewidth": 1.1, "linestyle": "dotted"}


_LONGEST_LABEL = 8  # characters; beyond that, matplotlib takes out an offset or a power of ten
_CAPTION = "jaxkde-caption"  # the id by which a later plot on the same axes replaces the caption


def panels_for(count: int, ax: Foreign, size: tuple[float, float]) -> np.ndarray:
    """Return `count` axes: the user's `ax`, or a new grid whose panels are `size` inches each."""
    if ax is not None:
        axes = np.ravel(np.asarray(ax, object))
        if len(axes) < count:
            raise ValueError(f"ax holds {len(axes)} axes, but there are {count} variables to draw")
        return axes[:count]
    pyplot = require("matplotlib.pyplot", "plot")
    columns = count if count <= 3 else min(math.ceil(count**0.5), 5)
    rows = math.ceil(count / columns)
    inches = (columns * size[0], rows * size[1])
    _, grid = pyplot.subplots(rows, columns, figsize=inches, layout="constrained", squeeze=False)
    for spare in grid.flat[count:]:
        spare.remove()
    for used in grid.flat[:count]:
        used.spines[["top", "right"]].set_visible(False)
    return grid.ravel()[:count]


def typeset(label: str | None) -> str | None:
    """Convert a LaTeX label to matplotlib's mathematics, or return None if it does not parse."""
    if not label:
        return None
    # Files written for LaTeX use a few old commands that matplotlib lacks.
    text = label if "$" in label else f"${label}$"
    text = re.sub(
        r"\\(?:textrm|mbox)\b", r"\\mathrm", re.sub(r"\\(?:ensuremath|displaystyle)\b", "", text)
    )
    try:
        require("matplotlib.mathtext", "plot").MathTextParser("path").parse(text)
    except (ValueError, RecursionError):
        return None
    return text if text.count("$") % 2 == 0 else None


def set_label(
    setter: Callable[..., object], name: str, label: str | None, width: int = 34, **style: Foreign
) -> None:
    """Label an axis by `setter`, with a LaTeX label if it parses, and else with the plain name."""
    if math_text := typeset(label):
        setter(math_text, **style)
    else:
        setter(textwrap.fill(printable(name), width), parse_math=False, usetex=False, **style)


def legend_line(label: str, color: Foreign, linestyle: str, **style: Foreign) -> Foreign:
    line = require("matplotlib.lines", "plot").Line2D
    return line([], [], color=color, linestyle=linestyle, label=printable(label), **style)


def add_legend(owner: Foreign, handles: list[Foreign], **style: Foreign) -> None:
    """Add a legend to an axes or a figure.

    Names stay plain text unless they hold valid LaTeX between dollar signs.
    """
    labels = [handle.get_label() for handle in handles]
    legend = owner.legend(handles, [" "] * len(handles), frameon=False, **style)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        mathematics = typeset(label) if "$" in label else None
        text.set(text=mathematics or label, parse_math=bool(mathematics), usetex=False)


def _room_for_labels(ax: Foreign, view: tuple[float, float]) -> int:
    """Estimate how many tick labels fit along the x axis.

    matplotlib's own estimate allows three ems for each, however long it is.
    """
    size, width = max(map(abs, view)), abs(view[1] - view[0]) or 1.0
    decimals = max(-math.floor(math.log10(width / 4)), 0)
    characters = min(len(f"{size:.{decimals}f}"), _LONGEST_LABEL) + (min(view) < 0)
    return int(ax.xaxis.get_tick_space() * 3 / (0.65 * characters + 1))


def set_axis(ax: Foreign, which: str, placed: Placement, most_ticks: int) -> None:
    """Set the scale, limits and ticks of the x or y axis. `most_ticks` is for log scales."""
    axis, bars = getattr(ax, f"{which}axis"), placed.like.bars
    placed.scale.apply(ax, which)
    getattr(ax, f"set_{which}lim")(placed.view)
    if not placed.scale.linear:
        axis.set_ticks(*placed.scale.ticks(placed.view, most_ticks))
        axis.set_ticks([], minor=True)
    elif bars is not None and bars.shape[1] <= 6 and (bars[0] % 1).any():
        axis.set_ticks(bars[0])
    else:
        whole = bars is not None and not (bars[0] % 1).any()
        steps = min(_room_for_labels(ax, placed.view), 5) if which == "x" else 5
        ax.locator_params(which, nbins=max(steps, 2), steps=[1, 2, 5, 10], integer=whole)


def label_for(name: str, given: str | None, own: str | None) -> tuple[str, str | None]:
    """Choose a scalar's label from the user's `given` one, the run's `own`, and its name.

    Returns:
        The plain text, and the same in matplotlib's mathematics or else None.
    """
    if given is None:
        return name, typeset(own)
    return given, typeset(given) if looks_like_latex(given) else None


def add_caption(ax: Foreign, parts: Sequence[str | None], is_own_figure: bool) -> None:
    """Say what a figure's marks are: under a figure of ours, or else under the user's axes."""
    if not (text := "; ".join(filter(None, parts))):
        return
    style = {"fontsize": "x-small", "color": ink(0.7), "parse_math": False, "usetex": False}
    text = text[0].upper() + text[1:]
    if is_own_figure:
        ax.figure.supxlabel(text, wrap=True, **style)
        return
    for earlier in [each for each in ax.texts if each.get_gid() == _CAPTION]:
        earlier.remove()
    if text != ax.figure.get_supxlabel():
        # It hangs from the axis label, which leaves the title's place to the user.
        place = {"xy": (0.5, 0), "xycoords": ax.xaxis.label, "ha": "center", "va": "top"}
        offset = {"xytext": (0, -3), "textcoords": "offset points"}
        ax.annotate(textwrap.fill(text, 60), gid=_CAPTION, **place, **offset, **style)
