"""One variable in one panel: its curve or its bars, and what is marked over them."""

import numpy as np

from jaxkde._base import Foreign
from jaxkde._priors import numpyro_density
from jaxkde._results import Digest
from jaxkde.plot._style import prior_style, truth_style
from jaxkde.plot._views import Placement, bar_step, modes_on_scale, on_scale

UNSEEN = 0.01  # of the view: a mode or a region that is narrower gets a mark


def draw_marginal(ax: Foreign, digest: Digest, placed: Placement, **style: Foreign) -> Foreign:
    """Returns the line. For discrete draws it outlines bars, whose areas over a step are shares."""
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
    """The density of a `Density`, of a SciPy or NumPyro distribution, or of a function."""
    if hasattr(prior, "log_prob"):
        return np.asarray(numpyro_density(prior, x), float)
    return np.asarray(prior.pdf(x) if hasattr(prior, "pdf") else prior(x), float)


def draw_prior(ax: Foreign, prior: Foreign, placed: Placement, own: Digest) -> None:
    """`own` is a digest on the variable's own period, which is where its prior is known."""
    left, right = placed.scale.forward(np.array(placed.view))
    x = placed.scale.inverse(np.linspace(left, right, 300))
    ax.plot(x, _prior_heights(prior, own.wrapped(x)) * placed.scale.stretch(x), **prior_style())


def draw_truth(ax: Foreign, which: str, truth: float, placed: Placement) -> None:
    """A true value that a log axis cannot hold, such as 0, is an arrow at that axis's end."""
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
