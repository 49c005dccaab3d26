"""The Monte Carlo errors of means, quantiles and probabilities, against those of known chains."""

import jax
import numpy as np
import pytest
from helpers import SHAPE, approx, ar1, quiet_kde
from scipy import stats

import jaxkde

COUNT = np.prod(SHAPE)


def test_independent_draws_have_the_textbook_errors(rng):
    density, p = jaxkde.kde(rng.normal(3, 2, (*SHAPE, 3))), np.array([[0.05], [0.5], [0.9]])
    of_share, points = np.sqrt(p * (1 - p) / COUNT), stats.norm(3, 2).ppf(p)
    assert density.mean_mcse() == approx([2 / COUNT**0.5] * 3, rel=0.25)
    assert np.mean(density.cdf_mcse(points) / of_share) == approx(1, rel=0.1)
    scaled = density.quantile_mcse(p) * stats.norm(3, 2).pdf(points)
    assert np.mean(scaled / of_share) == approx(1, rel=0.1)
    assert density.median() == approx([3] * 3, abs=0.15) and density.sd() == approx(
        [2] * 3, rel=0.05
    )


@pytest.mark.parametrize("rho", [-0.5, 0.9])
def test_a_chain_has_the_error_of_its_autocorrelation_time(rng, rho):
    density = jaxkde.kde(np.moveaxis(ar1(rng, rho, (8, *SHAPE)), 0, -1))
    assert density.mean_mcse().mean() == approx(np.sqrt((1 + rho) / (1 - rho) / COUNT), rel=0.15)
    # The signs of two normal numbers with correlation r have the correlation 2 arcsin(r) / pi.
    tau = 1 + 4 / np.pi * np.arcsin(rho ** np.arange(1, 200)).sum()
    assert density.cdf_mcse(0.0).mean() == approx(np.sqrt(tau / 4 / COUNT), rel=0.15)


def test_weights_and_repeats_count(rng):
    x = rng.normal(size=SHAPE)
    weights = np.exp(x)
    weighted = jaxkde.kde(x, weights=weights, independent=True)
    share = weights / weights.sum()
    assert weighted.mean_mcse() == approx(np.linalg.norm(share * (x - (share * x).sum())), rel=0.05)
    resampled = jaxkde.kde(x.ravel()[rng.integers(300, size=SHAPE)])
    assert resampled.mean_mcse() == approx(np.sqrt(1 / 300 + 1 / COUNT), rel=0.3)


def test_gradients_shrink_them_honestly(rng):
    scores = []
    for x in rng.normal(size=(6, *SHAPE, 3)):
        plain, found = jaxkde.kde(x), jaxkde.kde(x, gradients=lambda v: -v @ v / 2)
        assert np.all(found.mean_mcse() < plain.mean_mcse() / 3)
        assert np.all(found.quantile_mcse(0.9) < plain.quantile_mcse(0.9) / 3)
        scores += [found.mean() / found.mean_mcse(), (found.cdf(0.0) - 0.5) / found.cdf_mcse(0.0)]
    assert np.sqrt(np.mean(np.square(scores))) < 1.3


def test_constants_bounds_and_the_upper_tail(rng, densities):
    assert densities["one"].mean_mcse() == densities["one"].quantile_mcse(0.3) == 0
    assert np.isnan(densities["none"].mean_mcse()) and np.isnan(densities["none"].cdf_mcse(0.0))
    density = quiet_kde(rng.exponential(size=SHAPE), bounds=(0, None))
    assert density.cdf_mcse(-1.0) == 0 and density.sf(-1.0) == 1
    assert density.sf(1.0) == approx(1 - density.cdf(1.0), abs=1e-6)
    x = np.geomspace(60, 6e4, 4000)
    assert density.sf(60.0) == approx(
        np.trapezoid(np.asarray(density.pdf(x), float), x), rel=0.01, abs=0
    )
    assert 0 < density.sf(60.0) < 1e-6


def test_a_stream_has_them_and_they_are_saved(rng, tmp_path):
    x = ar1(rng, 0.7)
    streamed = jaxkde.Stream.from_warmup(x).extend(x).kde()
    assert streamed.mean_mcse() == approx(jaxkde.kde(x).mean_mcse(), rel=0.15)
    jaxkde.save(tmp_path / "a.npz", streamed)
    assert jaxkde.load(tmp_path / "a.npz").quantile_mcse(0.2) == streamed.quantile_mcse(0.2)
    under_jit = jax.jit(lambda d: (d.mean_mcse(), d.quantile_mcse(0.2), d.cdf_mcse(1.0)))(streamed)
    assert np.array(under_jit) == approx(
        [streamed.mean_mcse(), streamed.quantile_mcse(0.2), streamed.cdf_mcse(1.0)], rel=1e-3
    )
