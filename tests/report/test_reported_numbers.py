"""The numbers that a table reports: their columns, their digits and their references."""

import re
from decimal import Decimal

import hypothesis
import numpy as np
import pytest
from helpers import SHAPE, approx, ar1, quiet
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxkde


def cells(table, **options):
    return [cell.strip() for cell in table.to_markdown(**options).splitlines()[-1].split("|")[2:-1]]


def printed_ends(text):
    """An interval's ends as a reader would work them out, and the unit of their last digit."""
    body, _, power = text.partition(" \N{MULTIPLICATION SIGN} 10^")
    value, *others = map(Decimal, re.findall(r"-?\d+\.?\d*", body))
    ends = others if "[" in body else [value - abs(others[-1]), value + others[0]]
    unit = Decimal(10) ** value.as_tuple().exponent
    while all(number % (10 * unit) == 0 for number in (value, *others)) and unit >= 1:
        unit *= 10  # zeros before the point may only hold the place
    return [float(each * Decimal(10) ** int(power or 0)) for each in (*ends, unit)]


@hypothesis.seed(0)
@settings(max_examples=60)
@given(
    shape=st.sampled_from([8, 60, 300, 5000]),
    scale=st.sampled_from([3e-7, -0.4, 1, 37, -2e5]),
    shift=st.floats(-30, 30),
    prob=st.sampled_from([0.68, 0.9, 0.95]),
    quote=st.sampled_from(["median", "mode"]),
    seed=st.integers(0, 99),
)
def test_a_printed_interval_has_the_true_ends(shape, scale, shift, prob, quote, seed):
    x = np.random.default_rng(seed).gamma(shape, size=SHAPE)
    density = jaxkde.kde(scale * ((x - shape) / shape**0.5 + shift))
    tails = density.quantile(np.array([1 - prob, 1 + prob]) / 2)
    true = np.array(tails if quote == "median" else density.hdi(prob), float)
    table = jaxkde.summary(density, prob=prob, quote=quote)
    for style in "errors", "interval":
        *ends, unit = printed_ends(cells(table, style=style)[0])
        assert ends == approx(true, abs=0.501 * unit) and unit < abs(scale) / 2


def test_the_interval_style_gives_both_ends_where_a_limit_would_stand(rng):
    table = jaxkde.summary(abs(rng.normal(size=SHAPE)), bounds=(0, None), prob=0.95)
    assert cells(table)[0].startswith("< ")
    *ends, _ = printed_ends(cells(table, style="interval")[0])
    assert ends == approx(stats.halfnorm.ppf([0.025, 0.975]), abs=0.1)
    with pytest.raises(ValueError, match="style"):
        table.to_latex(style="range")


@pytest.mark.parametrize("rho", [-0.4, 0.3, 0.95])
def test_the_usual_checks_for_draws_and_for_results(rng, rho):
    from arviz_stats.base import array_stats

    x = np.exp(ar1(rng, rho))
    (of_draws,), (of_result,) = (jaxkde.summary(each).rows for each in (x, jaxkde.kde(x)))
    assert of_draws["ess_bulk"] == approx(array_stats.ess(x, method="bulk"), rel=1e-3)
    assert of_result["ess_bulk"] == approx(of_draws["ess_bulk"], rel=0.35)
    assert of_result["r_hat"] == approx(array_stats.rhat(x), abs=0.01)
    assert of_draws["median"] == approx(np.median(x), rel=0.05)


def test_it_prints_only_meaningful_digits_and_h_only_on_request(rng):
    x = 12.3456 + ar1(rng, 0.9)  # the mean's error is 0.07
    header, _, row = (line.split() for line in str(jaxkde.summary(x)).splitlines())
    assert re.fullmatch(r"12\.\d\d", row[1]) and {"h", "ess"}.isdisjoint(header)
    assert {"h", "ess"} <= set(str(jaxkde.summary(x, bandwidth=0.3)).split())


def test_references_give_probabilities_with_errors(rng):
    draws = {
        "b_1": rng.normal(1, 1, SHAPE),
        "b_2": rng.normal(9, 1, SHAPE),
        "s": rng.normal(size=SHAPE),
    }
    table = jaxkde.summary(draws, reference={"b_*": 0, "s": (-1, 1)})
    first, _, last = table.rows
    assert first["p_above"] == approx(0.841, abs=0.02) and np.isnan(first["p_inside"])
    assert last["p_inside"] == approx(0.683, abs=0.02)
    assert last["p_mcse"] == approx((0.683 * 0.317 / 4000) ** 0.5, rel=0.25)
    assert cells(jaxkde.summary(draws, variables="b_2", reference=0))[1].startswith("> 0.99")
    with pytest.raises(ValueError, match="in order"):
        jaxkde.summary(draws, reference=(1, -1))


def test_a_reference_counts_discrete_draws(rng):
    k = rng.poisson(1.5, SHAPE)
    (above,), (inside,) = (quiet(jaxkde.summary, k, reference=r).rows for r in (0, (1, 2)))
    assert above["p_above"] == approx(np.mean(k > 0), abs=1e-4)
    assert inside["p_inside"] == approx(np.mean((k == 1) | (k == 2)), abs=1e-4)
    assert above["p_mcse"] == approx(np.std(k > 0) / 4000**0.5, rel=0.3)


def test_what_a_constraint_fixes_gets_no_warning_and_no_row_in_a_paper(rng):
    r = np.tanh(rng.normal(0, 0.3, SHAPE))
    matrix = np.stack([np.ones(SHAPE), r, r, np.ones(SHAPE)], axis=-1).reshape(*SHAPE, 2, 2)
    table = jaxkde.summary(jaxkde.kde(jaxkde.Run({"R": matrix}, constraints={"R": "corr_matrix"})))
    assert len(table.rows) == 4 and table.to_latex().count("R{[}") == 2


def test_a_stream_is_summarised_and_is_no_draws(rng):
    x = rng.normal(size=SHAPE)
    stream = jaxkde.Stream.from_warmup(x).extend(x)
    assert len(jaxkde.summary(stream).rows) == 1 and "4 chains, 4000 draws" in repr(stream)
    with pytest.raises(TypeError, match="its kde method"):
        jaxkde.kde(stream)
