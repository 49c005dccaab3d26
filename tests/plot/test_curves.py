"""Plots of one variable."""

import itertools
import sys
from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import SHAPE, approx, metropolis, quiet_kde
from scipy import stats

import jaxkde


def test_awkward_variables_do_not_spoil_a_grid(densities):
    normal, one, none = jaxkde.plot.density(densities)
    normal.figure.canvas.draw()
    assert normal.lines[0].get_ydata().max() == approx(0.399, rel=0.05)
    assert not one.lines and "2.5" in one.texts[0].get_text()
    assert none.texts[0].get_text() == "no estimate"


def test_heavy_tails_chains_and_a_given_axes(rng):
    _, ax = plt.subplots()
    assert jaxkde.plot.density(rng.standard_cauchy(SHAPE), ax=ax, chains=True, hdi=None) is ax
    assert len(ax.lines) == 5
    assert 5 < ax.get_xlim()[1] < 20


def test_objectives_mark_their_minima(rng):
    curve, dot = jaxkde.plot.objectives(metropolis(rng), ["BCV"]).lines
    assert dot.get_xdata()[0] == approx(curve.get_xdata()[np.argmin(curve.get_ydata())], rel=0.03)


def test_kernel_autocorr_time_surrounds_zeta(rng):
    tau, zeta, _ = jaxkde.plot.kernel_autocorr_time(metropolis(rng), 0.3).lines
    assert np.median(tau.get_ydata()) == approx(zeta.get_ydata()[0], rel=0.3)


def test_a_missing_library_names_its_extra(densities, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="'plot' extra"):
        jaxkde.plot.density(densities)


@pytest.mark.parametrize(
    ("law", "scale"),
    [
        (stats.gamma(0.2), "log"),
        (stats.beta(0.2, 0.2), "logit"),
        (stats.beta(0.3, 0.6), "logit"),
        (stats.beta(0.2, 3), "log"),
        (stats.gamma(0.2, 5), "function"),
        (stats.halfnorm(), "linear"),
    ],
)
def test_a_spike_gets_an_axis_on_which_it_can_be_seen(rng, law, scale):
    draws = law.rvs(SHAPE, rng)
    ax = jaxkde.plot.density(quiet_kde(draws, bounds=law.support()))
    assert ax.get_xscale() == scale
    along, height = ax.transScale.transform(ax.lines[0].get_xydata()).T
    assert np.trapezoid(height, along) == approx(1, abs=0.01)  # a density for that axis
    points = ax.transLimits.transform(np.c_[along, height])
    assert np.mean(np.interp(np.linspace(0, 1, 2000), *points.T) > 0.01) > 0.3


@pytest.mark.parametrize("shape", [0.15, 0.2, 0.25, 0.3, 0.4, 0.5])
def test_logit_ticks_do_not_collide_in_a_small_panel(rng, shape):
    density = quiet_kde(rng.beta(shape, shape, SHAPE), bounds=(0, 1))
    figure, ax = plt.subplots(figsize=(2.9, 2.1), layout="constrained")
    jaxkde.plot.density(density, ax=ax, scale="logit")
    figure.canvas.draw()
    boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
    assert len(boxes) >= 2
    assert not any(first.overlaps(second) for first, second in pairwise(boxes))


def test_the_axis_can_be_chosen(rng):
    density = jaxkde.kde(rng.gamma(3, size=SHAPE), bounds=(0, None))
    assert jaxkde.plot.density(density, scale="log").get_xscale() == "log"
    with pytest.raises(ValueError, match="two bounds"):
        jaxkde.plot.density(density, scale="logit")


@pytest.mark.parametrize(("centre", "sd"), [(-13.571, 2e-3), (0.00123, 1e-5), (52_000, 300)])
def test_tick_labels_never_overlap(rng, centre, sd):
    draws = {name: rng.normal(centre, sd, SHAPE) for name in "abc"}
    for ax in jaxkde.plot.density(draws):
        ax.figure.canvas.draw()
        low, high = ax.get_xlim()
        shown = [
            t.get_window_extent()
            for t in ax.get_xticklabels()
            if low <= t.get_position()[0] <= high
        ]
        assert len(shown) > 1 and all(a.x1 < b.x0 for a, b in itertools.pairwise(shown))
