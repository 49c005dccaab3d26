"""Plots of one variable."""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import SHAPE, approx, metropolis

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
