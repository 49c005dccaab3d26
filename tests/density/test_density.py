"""What can be read off a `Density`."""

import dataclasses

import jax
import numpy as np
import pytest
from helpers import SHAPE, approx, area, quiet_kde
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxkde

FAMILIES = [stats.norm(), stats.t(2), stats.expon(), stats.beta(0.7, 3), stats.lognorm(1.5)]


@settings(max_examples=40)
@given(
    family=st.sampled_from(FAMILIES),
    gap=st.sampled_from([0, 4, 300]),
    scale=st.sampled_from([1e-6, 1, 1e6]),
    method=st.sampled_from(["adaptive", "msjse"]),
    seed=st.integers(0, 99),
)
def test_every_density_is_a_distribution(family, gap, scale, method, seed):
    rng = np.random.default_rng(seed)
    draws = scale * (family.rvs(SHAPE, rng) + gap * (rng.random(SHAPE) < 0.3))
    density = quiet_kde(draws, bandwidth=method, bounds=(family.support()[0], None))
    assert np.min(density.values) >= 0
    assert area(density) == approx(1, abs=1e-3)
    p = np.linspace(0, 1, 41)
    assert density.cdf(density.quantile(p)) == approx(p, abs=1e-3)
    sample = np.asarray(density.sample(jax.random.key(seed), 2000))
    assert stats.kstest(sample, density.cdf).pvalue > 1e-5


def test_summaries_of_a_gamma(rng):
    density, truth = jaxkde.kde(rng.gamma(4, size=SHAPE)), stats.gamma(4)
    assert (density.mean(), density.mode()) == approx((4, 3), abs=0.2)
    below = np.linspace(0, 0.1, 1000)
    shortest = below[np.argmin(truth.ppf(below + 0.9) - truth.ppf(below))]
    assert np.array(density.hdi(0.9)) == approx(truth.ppf([shortest, shortest + 0.9]), abs=0.25)


def test_hdr_has_an_interval_for_each_mode(rng):
    density = jaxkde.kde(rng.normal(size=SHAPE) + 10 * (rng.random(SHAPE) < 0.5))
    assert density.hdr(0.9) == approx(np.array([[-1.645, 1.645], [8.355, 11.645]]), abs=0.15)


def test_logpdf_has_no_hump_where_a_rising_curve_meets_a_steep_tail(rng):
    draws = rng.normal(size=SHAPE)
    draws[1, ::80] = rng.normal(3000, 0.1, 13)
    density = quiet_kde(draws)
    x = np.linspace(density.grid[-3], density.grid[-1], 50)
    assert np.max(density.logpdf(x)) < np.log(np.max(density.pdf(x))) + 0.2


def test_logpdf_keeps_falling_beyond_the_grid(rng):
    density, x = jaxkde.kde(rng.normal(size=SHAPE)), np.geomspace(4, 1e6, 30)
    for side in (1, -1):
        value, slope = jax.vmap(jax.value_and_grad(density.logpdf))(side * x)
        assert np.isfinite(value).all() and (np.diff(value) < 0).all()
        assert np.isfinite(slope).all() and (side * slope < 0).all()
    assert density.logpdf(1.0) == approx(stats.norm.logpdf(1), abs=0.05)


def test_points_broadcast_against_the_batch(rng):
    means = np.arange(6).reshape(2, 3)
    density = jaxkde.kde(rng.normal(size=(*SHAPE, 2, 3)) + means)
    assert density.pdf(means) == approx(np.full((2, 3), 0.399), abs=0.03)
    assert density.pdf(np.zeros((5, 1, 1))).shape == (5, 2, 3)
    assert density.sample(jax.random.key(0), (7,)).shape == (7, 2, 3)
    assert density[1, 2].quantile(0.5) == approx(5, abs=0.1)
    assert "batch_shape=(2, 3)" in repr(density)
    with pytest.raises(ValueError, match="do not broadcast"):
        density.pdf(np.zeros(5))
    with pytest.raises(dataclasses.FrozenInstanceError):
        density.h = 1


def test_savage_dickey_matches_a_conjugate_model(rng):
    posterior = jaxkde.kde(rng.normal(0.5, 0.4, SHAPE))
    ratio, error = jaxkde.savage_dickey(posterior, stats.norm(0, 2))
    assert ratio == approx(stats.norm.pdf(0, 0.5, 0.4) / stats.norm.pdf(0, 0, 2), abs=3 * error)
    assert 0.01 < error / ratio < 0.1
    with pytest.raises(ValueError, match="prior density"):
        jaxkde.savage_dickey(posterior, 0.0)
