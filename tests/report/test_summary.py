"""What tables quote, and what they take."""

import re
import shutil
import subprocess

import numpy as np
import pytest
from helpers import MARKUP, SHAPE, approx, quiet, quiet_kde
from scipy import stats

import jaxkde


def quoted(draws, **options):
    return quiet(jaxkde.summary, draws, **options).to_markdown().split("|")[-2].strip()


def numbers(text):
    return [float(number) for number in re.findall(r"-?\d+\.?\d*", text)]


def test_a_centre_and_its_interval_belong_together(rng):
    law = stats.gamma(3)
    draws = law.rvs(SHAPE, random_state=rng)
    low, median, high = law.ppf([0.16, 0.5, 0.84])
    assert numbers(quoted(draws, prob=0.68)) == approx(
        [median, high - median, low - median], abs=0.15
    )
    # The law's mode is 2, and its shortest interval is from 0.87 to 3.85.
    assert numbers(quoted(draws, prob=0.68, quote="mode")) == approx([2, 1.85, -1.13], abs=0.2)


def test_a_plateau_against_a_bound_is_always_a_limit(rng):
    for _ in range(15):
        u = rng.uniform(0, 9, 20_000)
        kept = u[rng.random(u.size) < stats.norm.cdf(u, 4, 0.4)][:4000].reshape(SHAPE)
        assert quoted(kept, bounds=(0, 9), prob=0.68).startswith("> 5.")


def test_separate_modes_are_separate_intervals(rng):
    text = quoted(rng.normal(size=SHAPE) + rng.choice([-6, 6], SHAPE), prob=0.68)
    assert " or " in text and numbers(text) == approx([-7, -5, 5, 7], abs=0.2)


def test_discrete_limits_and_quantiles_are_values_of_the_draws(rng):
    draws = rng.poisson(1.3, SHAPE)
    density, levels = quiet_kde(draws), [0.02, 0.5, 0.9]
    assert density.quantile(np.array(levels)).tolist() == np.quantile(draws, levels).tolist()
    assert [float(end) for end in density.hdi(0.9)] == [0, 3]
    assert quoted(rng.random(SHAPE) < 0.03, prob=0.9) == "0"


def test_it_takes_what_the_corner_plot_takes(rng):
    a, b, c = rng.normal(size=(3, *SHAPE))
    assert [row["name"] for row in jaxkde.summary(jaxkde.pairs({"p": a, "q": b})).rows] == [
        "p",
        "q",
    ]
    table = jaxkde.summary(
        {"p": a, "q": b},
        {"p": b, "r": abs(c)},
        bounds={"r": (0, None)},
        variables=["r", "p"],
        labels={"p": r"$\sigma_8$"},
    ).to_latex()
    assert r"$\sigma_8$ &" in table and "r &  & $< 1.6$" in table and "\nq &" not in table


HOSTILE = [
    r"x\input{a}",
    r"\csname input\endcsname",
    r"\openin1=a",
    "^^5cinput",
    r"x}{",
    r"\frac{a",
]
AWKWARD = [
    MARKUP,
    "a_b^c%#&~",
    "[first]",
    "*",
    "\u03f1\u2081",
    "\u00c5ngstr\u00f6m",
    "Gr\u00f6\u00dfe \u0141\u0105ka \u00fe \u2603 --",
    "$",
    r"$\Omega_m$",
]


@pytest.fixture
def awkward_table(rng):
    density = jaxkde.kde(rng.normal(size=SHAPE))
    labels = {f"v{index}": f"${label}$" for index, label in enumerate([*HOSTILE, r"\Omega_m"])}
    return jaxkde.summary(dict.fromkeys([*labels, *AWKWARD], density), labels=labels).to_latex()


def test_a_label_can_only_be_mathematics(awkward_table):
    assert awkward_table.isascii() and awkward_table.count(r"$\Omega_m$ &") == 1
    assert not re.search(r"\\(input|csname|openin)|\^\^", awkward_table)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="no TeX here")
def test_tables_compile(awkward_table, rng, tmp_path):
    a, b = rng.normal(size=(2, *SHAPE))
    others = jaxkde.summary(jaxkde.compare({MARKUP: a}, {MARKUP: b + 1})).to_latex()
    body = f"{awkward_table}\n\n{others}"
    (tmp_path / "t.tex").write_text(
        rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}"
    )
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "t"],
        cwd=tmp_path,
        capture_output=True,
    )
    assert done.returncode == 0, done.stdout[-600:]


def test_mean_sd_and_r_hat_are_the_usual_ones(rng):
    from arviz_stats.base import array_stats

    draws = {"a": rng.gamma(2, size=SHAPE) * [[1], [1], [1.3], [1]], "k": rng.poisson(2, SHAPE)}
    for row, x in zip(quiet(jaxkde.summary, draws).rows, draws.values(), strict=True):
        assert [row["mean"], row["sd"]] == approx([x.mean(), x.std()], rel=1e-3)
        assert row["r_hat"] == approx(array_stats.rhat(x), abs=1e-5)


def test_a_numpyro_run_is_listed_in_its_models_order():
    import jax
    import numpyro

    def model():
        for name in "scale", "a":
            numpyro.sample(name, numpyro.distributions.Normal())

    mcmc = numpyro.infer.MCMC(numpyro.infer.NUTS(model), num_warmup=1, num_samples=1)
    mcmc._states = {
        "z": dict(
            zip(("a", "scale"), jax.random.normal(jax.random.key(0), (2, *SHAPE)), strict=True)
        )
    }
    mcmc._args, mcmc._kwargs = (), {}
    for given in mcmc, jaxkde.kde(mcmc):
        assert [row["name"] for row in jaxkde.summary(given).rows] == ["scale", "a"]
