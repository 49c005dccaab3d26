"""Contours and corner plots."""

from itertools import combinations

import numpy as np
from helpers import MARKUP, SHAPE, approx, quiet
from scipy import stats

import jaxkde

OPEN = (None, None)


def outlines(ax):
    return [artist for artist in ax.collections if not artist.filled]


def legend(owner):
    return [
        text.get_text()
        for text in (
            owner.legends[0] if hasattr(owner, "legends") else owner.get_legend()
        ).get_texts()
    ]


def test_contours_are_the_stated_regions_and_stop_at_a_bound(rng):
    x, y = rng.normal(size=(2, *SHAPE))
    density = jaxkde.kde2d(abs(x), y, bounds=((0, None), OPEN))
    ax = jaxkde.plot.contours(density)
    (lines,) = outlines(ax)
    assert lines.levels == approx(density.level(np.array([0.95, 0.68])), rel=0.02)
    for path, prob in zip(lines.get_paths(), (0.95, 0.68), strict=True):
        points = path.vertices[path.vertices[:, 0] > 0]
        assert np.median(np.hypot(*points.T)) == approx(stats.rayleigh.ppf(prob), rel=0.04)
        assert path.vertices[:, 0].min() == 0
    assert legend(ax) == ["68% region", "95% region"]


def test_runs_with_different_variables_share_a_figure(rng):
    a, b, c = rng.normal(size=(3, *SHAPE))
    first = jaxkde.Run(
        {"a": a, "b": a + b, "one": 0 * a + 1}, labels={"a": r"\alpha", "b": r"\oops{"}
    )
    second = jaxkde.pairs({"a": 4 + c, MARKUP: rng.gamma(0.2, size=SHAPE)}, bounds=OPEN)
    figure = quiet(
        jaxkde.plot.corner,
        first,
        second,
        names=["_first", "$x^$"],
        truths={"a": 0},
        bounds=OPEN,
        priors={"a": stats.norm(0, 50)},
        divergences=a > 3,
    )
    figure.canvas.draw()
    top, below = figure.axes[:2]
    assert len(figure.axes) == 10 and top.get_xlim() == below.get_xlim()
    assert -4 < top.get_xlim()[0] < -2.5 and 6.5 < top.get_xlim()[1] < 8  # the prior has no say
    assert [ax.get_xlabel() for ax in figure.axes[6:9]] == [r"$\alpha$", "b", "one"]
    assert figure.axes[-1].get_xscale() == "log" and "oops" in figure.axes[-1].get_xlabel()
    assert legend(figure)[:4] == ["_first", "$x^$", "68% region", "95% region"]
    assert len(below.lines[-1].get_xdata()) == (a > 3).sum()


def test_ticks_never_collide_and_zooming_changes_no_level(rng):
    z = rng.normal(size=(5, *SHAPE))
    draws = dict(
        zip(
            "abcde",
            [1.126e9 + 0.01 * z[0], -123.456 + 0.02 * z[1], 2e-9 * z[2], 4e4 * z[3], abs(z[4])],
            strict=True,
        )
    )
    result = jaxkde.pairs(draws, bounds={"e": (0, None)})
    figure = jaxkde.plot.corner(result, panel_size=1.05)
    figure.canvas.draw()
    for labels in (
        [t for ax in figure.axes for t in ax.get_xticklabels()],
        [t for ax in figure.axes for t in ax.get_yticklabels()],
    ):
        assert len(labels) >= 8
        for first, second in combinations(labels, 2):
            boxes = first.get_window_extent(), second.get_window_extent()
            if first.get_rotation() and second.get_rotation():  # slanted labels lie side by side
                assert abs(boxes[0].x1 - boxes[1].x1) > 1.4 * first.get_size() * figure.dpi / 72
            else:
                assert not boxes[0].overlaps(boxes[1])
    assert (
        "< 2.0$ (95%)" in figure.axes[-1].get_title()
        or "< 1.9$ (95%)" in figure.axes[-1].get_title()
    )
    zoomed = jaxkde.plot.corner(result, variables=["d", "e"], ranges={"e": (0, 0.5)})
    assert outlines(zoomed.axes[1])[0].levels == approx(outlines(figure.axes[-2])[0].levels)
