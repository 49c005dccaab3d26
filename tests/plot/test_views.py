"""Axes, views and style."""

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import SHAPE, approx, quiet
from matplotlib.colors import to_rgb
from scipy import stats

import jaxkde

both_plots = pytest.mark.parametrize(
    "first_panel",
    [
        lambda *runs, **options: quiet(jaxkde.plot.corner, *runs, **options).axes[0],
        lambda *runs, **options: quiet(jaxkde.plot.density, *runs, **options)[0],
    ],
    ids=["corner", "density"],
)


def run(rng, values):
    return {"v": values, "other": rng.normal(size=SHAPE)}


def curve(ax):
    return max((line.get_data() for line in ax.lines), key=lambda data: len(data[0]))


@both_plots
def test_an_angle_is_centred_on_its_draws_and_its_marks_wrap(rng, first_panel):
    hours, period = run(rng, rng.normal(23.8, 0.6, SHAPE) % 24), {"v": (0, 24)}
    ax = first_panel(hours, period=period, truths={"v": 0.3})
    (truth,) = (line.get_xdata()[0] for line in ax.lines if line.get_linestyle() == "--")
    assert np.ptp(ax.get_xlim()) < 7 and ax.get_xlim()[0] < truth < ax.get_xlim()[1]
    x, y = curve(first_panel(hours, period=period, ranges={"v": (-2, 2)}))
    assert np.interp([-1, 0.5], x, y) == approx(stats.norm.pdf([-1, 0.5], -0.2, 0.6), rel=0.1)


@both_plots
def test_a_log_uniform_variable_is_flat_on_a_plain_log_axis(rng, first_panel):
    for _ in range(4):
        ax = first_panel(run(rng, 10 ** rng.uniform(1, 4, SHAPE)), bounds={"v": (10, 1e4)})
        assert ax.get_xscale() == "log"
        assert np.interp([11, 300, 9000], *curve(ax)) == approx([1 / 3] * 3, rel=0.2)


@both_plots
def test_a_range_may_be_open_or_start_at_a_spike(rng, first_panel):
    low, high = first_panel(run(rng, rng.normal(size=SHAPE)), ranges={"v": (None, 1)}).get_xlim()
    assert -5 < low < -2.5 and high == 1
    spiked = run(rng, rng.gamma(0.3, 5, SHAPE))
    ax = first_panel(spiked, bounds={"v": (0, None)}, ranges={"v": (0, 9)})
    low, high = ax.get_xlim()
    assert high == approx(9) and low < np.quantile(spiked["v"], 0.1)
    assert low == 0 if ax.get_xscale() == "linear" else low > spiked["v"].min() / 100


@both_plots
def test_no_run_flattens_another(rng, first_panel):
    ax = first_panel(run(rng, rng.gamma(0.3, 2, SHAPE)), run(rng, rng.normal(1, 2, SHAPE)))
    assert stats.norm.pdf(0, 0, 2) / ax.get_ylim()[1] > 0.05


@both_plots
def test_discrete_draws_are_bars_at_their_values(rng, first_panel):
    values = 0.5 * rng.binomial(4, 0.4, SHAPE)
    bars = first_panel(run(rng, values)).patches
    assert [bar.get_center()[0] for bar in bars] == approx([0, 0.5, 1, 1.5, 2], abs=1e-6)
    shares = np.unique(values, return_counts=True)[1] / values.size
    assert [0.5 * bar.get_height() for bar in bars] == approx(shares, abs=1e-4)


def test_ticks_are_short_between_two_spikes(rng):
    ax = quiet(jaxkde.plot.density, rng.beta(0.25, 0.25, SHAPE), bounds=(0, 1))
    ax.figure.canvas.draw()
    widths = [label.get_window_extent().width for label in ax.get_xticklabels()]
    assert len(widths) >= 3 and sum(widths) < 0.7 * ax.get_window_extent().width


def test_figures_follow_matplotlibs_fonts_and_style(rng):
    sizes = {"axes.labelsize": 15, "xtick.labelsize": 13}
    with plt.style.context("dark_background"), matplotlib.rc_context(sizes):
        ax = jaxkde.plot.corner(run(rng, rng.normal(size=SHAPE)), truths={"other": 0}).axes[-1]
    assert (ax.xaxis.label.get_size(), ax.get_xticklabels()[0].get_size()) == (15, 13)
    assert min(to_rgb(ax.lines[-1].get_color())) > 0.7
