"""One variable in one panel: its curve or its bars, and what is marked over them."""

import numpy as np

from jaxkde._base import Foreign
from jaxkde._priors import numpyro_density
from jaxkde._results import Digest
from jaxkde._tables import Reference
from jaxkde.plot._style import ink, prior_style, truth_style
from jaxkde.plot._views import Placement, View, bar_step, modes_on_scale, on_scale

UNSEEN = 0.01  # A mode or a region that is narrower than this share of the view gets a marker.


def draw_marginal(ax: Foreign, digest: Digest, placed: Placement, **style: Foreign) -> Foreign:
    """Draw one scalar's density, and return the matplotlib line.

    Discrete draws become bars, whose heights are their shares divided by the step. A separate mode
    that is too narrow to see gets a marker.
    """
    if digest.bars is not None:
        step, (values, shares) = bar_step(digest), digest.bars
        x = (values[:, None] + step * np.array([-0.35, -0.35, 0.35, 0.35, np.nan])).ravel()
        heights = np.outer(shares / step, [0, 1, 1, 0, 0]).ravel()
        (line,) = ax.plot(x, heights, **style | {"linewidth": 0.8, "linestyle": "solid"})
        ax.bar(values, shares / step, 0.7 * step, color=line.get_color(), alpha=0.35, linewidth=0)
        return line
    x, heights = on_scale(digest, placed.scale)
    (line,) = ax.plot(x, heights[0], **style)
    if len(digest.valleys):
        reach = UNSEEN * np.ptp(placed.scale.forward(np.array(placed.view)))
        middles = (
            np.interp([0.05, 0.5, 0.95], cdf, x)
            for x, _, cdf in modes_on_scale(digest, placed.scale)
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


def prior_curve(prior: Foreign, placed: Placement, own: Digest) -> tuple[np.ndarray, np.ndarray]:
    """Points across the view, and a prior's density at them on the axis's scale.

    `own` is the variable's digest on its declared period, which is where an angle's prior is known.
    """
    left, right = placed.scale.forward(np.array(placed.view))
    x = placed.scale.inverse(np.linspace(left, right, 300))
    return x, _prior_heights(prior, own.wrapped(x)) * placed.scale.stretch(x)


def draw_prior(ax: Foreign, prior: Foreign, placed: Placement, own: Digest) -> None:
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
