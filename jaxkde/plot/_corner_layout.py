"""A corner plot's figure: its panels, ticks, labels, titles and legend."""

import textwrap
from collections.abc import Sequence
from typing import NamedTuple

from jaxkde._base import Foreign, require
from jaxkde._results import make_digests
from jaxkde._tables import Centre, printable, quote
from jaxkde.plot._corner_runs import ShownRun
from jaxkde.plot._panels import add_legend
from jaxkde.plot._style import font_size, is_customised, legible
from jaxkde.plot._ticks import Ticks
from jaxkde.plot._views import Placement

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


def _shortened(name: str, width: int, lines: int) -> str:
    """Fit a name into `lines` lines of `width` characters, as plain text.

    Names often differ only at their ends, so it is the middle that is left out.
    """
    text, room = printable(name), max(width, 4) * lines
    if len(text) > room:
        text = text[: room // 2] + "\N{HORIZONTAL ELLIPSIS}" + text[1 - room // 2 :]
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
    text = scalar.label or _shortened(scalar.text, int(panel / (0.9 * _CHARACTER * size)), lines=2)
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
    quoted, note = quote(run.digests[name], centre), ""
    if quoted.relation[:1] in ("<", ">") and len(probs) > 1:
        wider = quote(next(make_digests(run.pairs[name], probs[-1])))
        quoted, prob = (
            (wider, probs[-1]) if wider.relation == quoted.relation else (quoted, probs[0])
        )
        note = f" ({100 * prob:g}%)"
    sign = {"=": "=", "in": r"\in "}.get(quoted.relation, "")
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
    name = scalar.label or _shortened(scalar.text, _LONGEST_TITLE, lines=1)
    lines = [
        (f"{name}{_title(run, scalar.name, probs, centre)}".strip(), run.color)
        for run in runs
        if scalar.name in run.digests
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
