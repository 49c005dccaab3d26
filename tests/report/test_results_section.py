"""The sampler's health, one interval everywhere, and predicted curves."""

import re

import arviz
import numpy as np
import pytest
from helpers import ar1
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot as plt
from pytest import approx

import jaxkde
from jaxkde import Run, Status

pytestmark = pytest.mark.filterwarnings("ignore::jaxkde.JaxKDEWarning")
SHAPE = 4, 1000


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


@pytest.mark.parametrize("count", [0, 1, 40])
def test_divergences_are_counted_and_many_are_flagged(rng, count, tmp_path):
    x = rng.normal(size=SHAPE)
    run = Run({"x": x}, divergent=np.arange(4000).reshape(SHAPE) < count)
    jaxkde.save(tmp_path / "a.npz", jaxkde.kde(run))
    table = jaxkde.summary(jaxkde.load(tmp_path / "a.npz"))
    assert f"Divergent transitions: {count}." in repr(table)
    assert table.rows[0]["status"] == ["DIVERGENT"] * (count > 1)
    assert ("Flagged DIVERGENT" in table.to_latex()) == (count > 1)
    found = jaxkde.evidence(run, lambda draw: -(draw["x"] ** 2) / 2)
    assert bool(found.status & Status.DIVERGENT) == (count > 1)


@pytest.mark.parametrize("rho", [-0.3, 0, 0.9])
def test_the_tail_ess_is_arvizs(rng, rho):
    x = np.exp(ar1(rng, rho))
    expected = arviz.ess(x, method="tail", prob=(0.05, 0.95))
    assert jaxkde.summary(x).rows[0]["ess_tail"] == approx(expected, rel=0.01)


def test_a_status_never_contradicts_its_row(rng):
    rows = [jaxkde.summary(ar1(rng, 0.99)).rows[0] for _ in range(20)]
    bad = [row for row in rows if row["r_hat"] > 1.1 or row["ess_bulk"] < 50]
    assert bad and all(row["status"] for row in bad)


@settings(max_examples=8)
@given(prob=st.floats(0.5, 0.97), quote=st.sampled_from(["median", "mode"]), seed=st.integers(0, 9))
def test_the_table_its_exports_and_the_forest_have_the_same_ends(prob, quote, seed):
    density = jaxkde.kde({"x": np.random.default_rng(seed).gamma(4, size=SHAPE)})
    table = jaxkde.summary(density, prob=prob, quote=quote)
    ends = [table.rows[0]["hdi_" * (quote == "mode") + key] for key in ("low", "high")]
    assert list(map(float, repr(table).splitlines()[2].split()[4:6])) == approx(ends, abs=0.06)
    for text in table.to_latex(style="interval"), table.to_markdown(style="interval"):
        exported = re.findall(r"\[([\d.]+), ([\d.]+)\]", text)[-1]
        assert list(map(float, exported)) == approx(ends, abs=0.06)
    lines = jaxkde.plot.forest(density, prob=prob, quote=quote).collections[-1].get_segments()
    assert lines[0][:, 0] == approx(ends)


def test_several_masses_and_the_diagnostics(rng):
    table = jaxkde.summary({"x": rng.normal(size=SHAPE)}, prob=[0.95, 0.5])
    assert (table.rows[0]["high_50"], table.rows[0]["high"]) == approx((0.674, 1.96), abs=0.08)
    header, _, row = table.to_markdown(diagnostics=True).splitlines()
    assert "50% equal-tailed" in header and "Tail ESS" in header and row.count("|") == 8


def test_a_log_axis_has_its_own_hdi_and_a_log_normal_has_two_ends(rng):
    ratio = np.exp(rng.normal(4, 2, SHAPE))
    ax = jaxkde.plot.forest(ratio, scale="log", hdi=0.9)
    assert np.log(ax.collections[-1].get_segments()[0][:, 0]) == approx([0.71, 7.29], abs=0.3)
    assert "<" not in jaxkde.summary(ratio).to_markdown()


def test_a_ribbon_follows_its_coordinate_and_a_forest_sorts(rng):
    draws = rng.normal([3, 1, 2], 1, (*SHAPE, 3))
    run = Run({"y": draws}, coords={"y": (("30", "10", "20"),)})
    ax = jaxkde.plot.ribbon(run, prob=[0.5, 0.9])
    assert ax.lines[0].get_xydata() == approx(np.array([[10, 1], [20, 2], [30, 3]]), abs=0.06)
    assert ax.collections[1].get_paths()[0].vertices[:, 1].max() == approx(4.645, abs=0.1)
    ticks = jaxkde.plot.forest(run, sort=True).get_yticklabels()
    assert [tick.get_text() for tick in ticks] == ["y[10]", "y[20]", "y[30]"]


def test_a_corner_plot_leaves_out_constants_and_copies(rng):
    x, y = rng.normal(size=(2, *SHAPE))
    assert len(jaxkde.plot.corner({"x": x, "one": x**0, "again": x, "y": y}).axes) == 3
