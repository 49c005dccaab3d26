"""The forest plot, and what the figures say of their marks."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray
from helpers import SHAPE, approx
from scipy import stats

import jaxkde
from jaxkde import JaxKDEWarning, plot

CENTRES = np.array([-3.0, 0, 5])


@pytest.fixture
def effects(rng):
    x = rng.normal(CENTRES, 1, (*SHAPE, 3))
    return xarray.Dataset({"b": (("chain", "draw", "town"), x)}, {"town": ["Ely", "Rye", "Wem"]})


def test_each_row_has_its_label_its_median_and_two_intervals(effects):
    ax = plot.forest(effects, reference=-9, hdi=0.8)
    assert [text.get_text() for text in ax.get_yticklabels()] == ["b[Ely]", "b[Rye]", "b[Wem]"]
    for lines, share in zip(ax.collections, (0.5, 0.8), strict=True):
        ends = np.array(lines.get_segments())[..., 0]
        assert ends == approx(np.transpose(stats.norm.interval(share, CENTRES)), abs=0.15)
    assert ax.lines[0].get_xdata() == approx(CENTRES, abs=0.1)
    assert ax.get_xlim()[0] < -9 and "80% HDI" in ax.figure.get_supxlabel()


def test_runs_share_a_row_without_hiding_each_other(effects):
    ax = plot.forest(effects, effects + 1, names=["old", "new"], ridges=True)
    old, new = (line.get_ydata() for line in ax.lines[:2])
    assert np.all(np.subtract(new, old) > 0.05) and np.all(np.subtract(new, old) < 0.5)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["old", "new"]


def test_awkward_variables_have_rows_too(densities):
    ax = plot.forest(densities, truths={"one": 2})
    ax.figure.canvas.draw()
    assert len(ax.get_yticklabels()) == 3 and "NO_DRAWS" in ax.texts[0].get_text()


def test_auxiliary_sites_and_constants_are_dropped_first(rng):
    x = rng.normal(size=(*SHAPE, 3))
    run = jaxkde.Run({"b_decentered": x, "one": np.ones(SHAPE), "b": 2 * x})
    with pytest.warns(JaxKDEWarning):
        densities = jaxkde.kde(run)
    with pytest.warns(JaxKDEWarning, match=r"auxiliary or constant b_decentered\[0\].*one;"):
        axes = plot.density(densities, max_panels=3)
    assert [ax.get_xlabel() for ax in axes] == ["b[0]", "b[1]", "b[2]"]
    assert "90% error band; bar: 90% equal-tailed interval" in axes[0].figure.get_supxlabel()


def test_a_second_runs_bar_lies_above_the_first(rng):
    ax = plot.density(*rng.normal(0, [[[1]], [[3]]], (2, *SHAPE)))
    first, second = (line for line in ax.lines if line.get_gid() == "hdi")
    heights = [bar.get_transform().transform((0, 0))[1] for bar in (first, second)]
    assert (heights[1] - heights[0]) * 72 / ax.figure.dpi == approx(first.get_linewidth(), abs=0.01)


def test_on_a_users_axes_one_caption_stands_clear_of_their_title(rng):
    figure, ax = plt.subplots(figsize=(3, 2), layout="constrained")
    density = jaxkde.kde(rng.normal(size=(4, 1000)))
    for _ in range(2):
        jaxkde.plot.density(density, ax=ax)
    ax.set_title("after 200,000 draws")
    figure.canvas.draw()
    (caption,) = ax.texts
    box = caption.get_window_extent()
    assert "90% error band" in caption.get_text()
    assert 0 <= box.y0 < box.y1 <= ax.xaxis.label.get_window_extent().y0
