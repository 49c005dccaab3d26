import re
import shutil
import subprocess

import numpy as np
import pytest
from helpers import SHAPE, approx, quiet_kde
from scipy import stats

import jaxkde


def test_summary_shows_values_and_keeps_names_as_text(densities):
    table = jaxkde.summary(densities)
    normal, one, none = table.rows
    assert (normal["hdi_low"], normal["hdi_high"]) == approx((-1.645, 1.645), abs=0.1)
    assert (one["mode"], one["status"]) == (2.5, ["CONSTANT"])
    assert "NO_DRAWS" in none["status"]
    assert "<b>" in repr(table) and "\x1b" not in repr(table)
    assert "<b>" not in table._repr_html_() and "&lt;b&gt;" in table._repr_html_()


def test_limits_are_as_a_paper_quotes_them(rng):
    def limits(law):
        return np.array(quiet_kde(law.rvs(SHAPE, rng), bounds=law.support()).limits(0.95))

    np.testing.assert_allclose(limits(stats.norm()), [-1.96, 1.96], atol=0.1)
    np.testing.assert_allclose(limits(stats.halfnorm()), [np.nan, 1.96], atol=0.1)
    np.testing.assert_allclose(limits(stats.beta(4, 1)), [0.05**0.25, np.nan], atol=0.02)
    np.testing.assert_allclose(
        limits(stats.gamma(0.3)), [np.nan, stats.gamma(0.3).ppf(0.95)], rtol=0.12
    )
    assert np.isnan([limits(stats.uniform()), limits(stats.beta(0.5, 0.5))]).all()


@pytest.fixture
def two_runs():
    z = stats.norm.ppf(np.random.default_rng(0).permutation(4000).reshape(SHAPE) / 4000 + 1 / 8000)
    first = {
        "a_b%|[c]": 12.345 + 0.2 * z / 1.645,
        "\N{GREEK SMALL LETTER TAU}": abs(z) * 2,
        "tiny": 2.1e-9 + 3e-11 * z / 1.645,
    }
    second = jaxkde.Run(
        {"tiny": 0 * z + 2, "w": stats.norm.cdf(z)},
        bounds={"w": (0, 1)},
        labels={"w": r"\omega_{\rm b}", "tiny": r"\input{x}"},
    )
    results = quiet_kde(first, bounds={"\N{GREEK SMALL LETTER TAU}": (0, None)}), quiet_kde(second)
    return jaxkde.summary(*results, names=["first & best", "second"])


def test_tables_are_rounded_and_escaped(two_runs):
    latex, markdown = two_runs.to_latex(), two_runs.to_markdown()
    errors = r"( \\pm 0\.20|\^\{\+0\.(19|2[01])\}_\{-0\.(19|2[01])\})"
    assert re.search(
        r"a\\_b\\%\\textbar\{\}\{\[\}c\{\]\} & \$12\.3[45]" + errors + r"\$ &  \\\\",
        latex,
    )
    assert r"$\tau$ & $< 3.3$" in latex and r"$\omega_{\rm b}$ &  & ---" in latex
    assert r"tiny & $(2.100 \pm 0.030) \times 10^{-9}$ & $2$" in latex and r"\input" not in latex
    assert (
        r"| a\_b%\|\[c\] | 12.3" in markdown
        and r"first \& best: median, 90% equal-tailed" in markdown
    )


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_the_latex_table_compiles(two_runs, tmp_path):
    (tmp_path / "t.tex").write_text(
        rf"\documentclass{{article}}\begin{{document}}{two_runs.to_latex()}\end{{document}}"
    )
    subprocess.check_output(
        ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "t.tex"], cwd=tmp_path
    )
    assert (tmp_path / "t.pdf").exists()


def test_a_spike_gets_useful_digits(rng):
    draws = rng.gamma(0.1, size=SHAPE)
    low, high = (
        repr(jaxkde.summary(draws, bounds=(0, None), quote="mode")).splitlines()[-1].split()[4:6]
    )
    assert low == "0" and len(high) <= 6 and float(high) == approx(np.quantile(draws, 0.9), rel=0.1)


@pytest.mark.slow
def test_a_density_that_vanishes_at_its_bound_has_two_limits_in_short_runs(rng):
    draws = -np.exp(0.9 * rng.normal(size=(4, 100, 100)))
    upper = np.asarray(quiet_kde(draws, bounds=(None, 0)).limits(0.95)[1])
    assert np.isnan(upper).sum() <= 2 and (draws > upper).mean(axis=(0, 1)).max() < 0.02
