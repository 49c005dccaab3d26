"""The estimates against known densities. benchmarks/accuracy.py is the full measurement."""

import numpy as np
import peers
import pytest
import targets
from helpers import METHODS, SHAPE, approx, ar1, flags, metropolis, quiet_kde
from scipy import stats

import jaxkde
from jaxkde import Status

REPLICATES = {"chain_axis": 1, "draw_axis": 2}


@pytest.mark.parametrize("sampler", ["independent", "AR(1)", "tuned"])
@pytest.mark.slow
def test_errors_and_coverage_against_getdist_and_the_oracle(sampler):
    ratios, coverage = {"adaptive": [], "auto": []}, []
    for name in ("normal", "skewed", "bimodal", "kurtotic", "log-normal", "half-normal"):
        target, draws = targets.TARGETS[name], targets.draw(name, sampler, 7, 12, SHAPE[1])
        theirs = [np.interp(target.points, *peers.getdist(x, target.bounds), 0, 0) for x in draws]
        oracle = [targets.oracle_ise(target, x) for x in draws]
        yardstick = {"adaptive": target.ise(np.array(theirs)).mean(), "auto": np.mean(oracle)}
        for method, found in ratios.items():
            density = quiet_kde(draws, bandwidth=method, bounds=target.bounds, **REPLICATES)
            found.append(
                target.ise(np.asarray(density.pdf(target.points[:, None])).T).mean()
                / yardstick[method]
            )
            if method == "adaptive":
                lower, upper = (np.asarray(end).T for end in density.band(target.points[:, None]))
                inside = (lower <= target.truth) & (target.truth <= upper)
                coverage.append(np.average(inside.mean(axis=0), weights=target.truth))
    assert stats.gmean(ratios["adaptive"]) < 1
    assert stats.gmean(ratios["auto"]) < 1.25
    assert 0.85 < np.mean(coverage) < 0.97


@pytest.mark.parametrize("sampler", ["independent", "AR(1)", "tuned", "slow"])
def test_mcse_matches_the_spread_across_replicates(sampler):
    draws, x = targets.draw("normal", sampler, 3, 250, SHAPE[1]), np.linspace(-1.5, 1.5, 7)[:, None]
    density = quiet_kde(draws, bandwidth=0.25, **REPLICATES)
    typical = np.sqrt(np.mean(np.asarray(density.mcse(x)) ** 2, axis=1))
    assert typical == approx(np.std(np.asarray(density.pdf(x)), axis=1), rel=0.2)


@pytest.mark.parametrize("name", ["half-normal", "Beta(1, 3)", "exponential"])
def test_mcse_matches_the_spread_at_a_bound(name):
    draws, x = targets.draw(name, "AR(1)", 3, 250, SHAPE[1]), np.array([[0], [0.5], [1]])
    h, bounds = 0.2 * draws.std(), targets.TARGETS[name].bounds
    density = quiet_kde(draws, bandwidth=h, bounds=bounds, **REPLICATES)
    typical = np.sqrt(np.mean(np.asarray(density.mcse(h * x)) ** 2, axis=1))
    assert typical == approx(np.std(np.asarray(density.pdf(h * x)), axis=1), rel=0.2)


@pytest.mark.parametrize("method", ["adaptive", "auto"])
def test_resolution_follows_the_data(rng, method):
    z = rng.normal(size=SHAPE)
    cauchy = jaxkde.kde(rng.standard_cauchy(SHAPE), bandwidth=method)
    assert cauchy.pdf(0) == approx(1 / np.pi, rel=0.15)
    assert cauchy.cdf(-30) == approx(stats.cauchy.cdf(-30), abs=0.005)
    apart = jaxkde.kde(z + 1000 * (rng.random(SHAPE) < 0.5), bandwidth=method)
    assert apart.pdf([0, 1000]) == approx(np.full(2, 0.1995), rel=0.15)
    assert apart.cdf(500) == approx(0.5, abs=0.03)
    z[1, 500] = 1e9
    stray = jaxkde.kde(z, bandwidth=method)
    assert stray.pdf(0) == approx(0.399, rel=0.15)
    assert 1 - stray.cdf(100) == approx(1 / z.size, rel=0.3)


@pytest.mark.parametrize("method", METHODS)
def test_height_and_slope_at_a_bound(rng, method):
    density = quiet_kde(rng.exponential(size=(*SHAPE, 12)), bandwidth=method, bounds=(0, None))
    outside, edge, inside = np.mean(np.asarray(density.pdf([[-1e-4], [0], [0.1]])), axis=1)
    assert outside == 0
    assert edge == approx(1, rel=0.06)
    assert (inside - edge) / 0.1 == approx(-0.95, abs=0.4)


@pytest.mark.parametrize("side", [0, 1])
def test_a_density_that_vanishes_at_a_bound_reaches_zero(rng, side):
    truth = stats.beta(*(2, 5)[:: 1 - 2 * side])
    density = quiet_kde(truth.rvs((*SHAPE, 12), random_state=rng), bounds=(0, 1))
    x = abs(side - np.array([0, 0.02, 0.05, 0.1]))
    assert np.mean(np.asarray(density.pdf(x[:, None])), axis=1) == approx(truth.pdf(x), abs=0.1)


def test_a_far_bound_changes_nothing(rng):
    draws, x = ar1(rng, 0.5), np.linspace(-3, 3, 20)
    assert jaxkde.kde(draws, bounds=(-50, 1e9)).pdf(x) == approx(jaxkde.kde(draws).pdf(x), rel=1e-4)


def test_bounds_that_are_broken_or_missing_are_flagged(rng):
    with pytest.warns(jaxkde.JaxKDEWarning, match="OUT_OF_BOUNDS"):
        jaxkde.kde(rng.normal(size=SHAPE), bounds=(0, None))
    with pytest.warns(jaxkde.JaxKDEWarning, match=r"try bounds=\(0, None\)"):
        density = jaxkde.kde(rng.exponential(size=SHAPE), bandwidth="auto")
    assert density.cdf(0) > 0


@pytest.mark.slow
def test_angles_join_across_the_seam_in_any_unit(rng):
    radians, x = rng.vonmises(np.pi, 4, SHAPE), np.linspace(-np.pi, np.pi, 20)
    density = jaxkde.kde(radians, period=(-np.pi, np.pi))
    assert density.pdf(x) == approx(stats.vonmises.pdf(x, 4, np.pi), abs=0.04)
    degrees = jaxkde.kde(np.degrees(radians), period=(0, 360))
    assert degrees.pdf(np.degrees(x)) * 180 / np.pi == approx(density.pdf(x), abs=2e-3)
    assert degrees.mean() == approx(180, abs=2)
    low, high = density.hdi(0.9)
    assert (low, high) == approx((np.pi - 0.88, 0.88 - np.pi), abs=0.08)


@pytest.mark.parametrize("method", ["adaptive", "msjse", "thin"])
def test_repeat_counts_give_the_expanded_chain(rng, method):
    chains, x = metropolis(rng), np.linspace(-2, 2, 20)
    starts = [np.flatnonzero(np.diff(chain, prepend=np.inf)) for chain in chains]
    rows = [chain[start] for chain, start in zip(chains, starts, strict=True)]
    counts = [np.diff(start, append=SHAPE[1]) for start in starts]
    packed, expanded = (
        quiet_kde(d, bandwidth=method, weights=w) for d, w in ((rows, counts), (chains, None))
    )
    assert packed.h == approx(expanded.h, rel=0.1)
    assert packed.ess == approx(expanded.ess, rel=0.2)
    assert packed.pdf(x) == approx(expanded.pdf(x), abs=0.01)


def test_importance_weights_in_any_row_order(rng):
    draws, x = 2 * rng.normal(size=4000), np.linspace(-2, 3, 20)
    weights = stats.norm.pdf(draws, 0.5) / stats.norm.pdf(draws, 0, 2)
    density, order = jaxkde.kde(draws, weights=weights, independent=True), np.argsort(weights)
    assert density.pdf(x) == approx(stats.norm.pdf(x, 0.5), abs=0.03)
    assert density.ess == approx(weights.sum() ** 2 / (weights**2).sum(), rel=0.01)
    shuffled = jaxkde.kde(draws[order], weights=1e-40 * weights[order], independent=True)
    assert shuffled.pdf(x) == approx(density.pdf(x), rel=1e-4)


def test_many_short_chains_and_many_draws(rng):
    short = jaxkde.kde(ar1(rng, 0.8, (1024, 50)), chain_axis=0)
    assert short.pdf(0) == approx(0.399, rel=0.03)
    assert flags(short) == Status.OK
    x = rng.uniform(-3, 3, 10**6)
    long = jaxkde.kde(rng.normal(size=(4, 250_000)))
    assert np.abs(long.pdf(x) - stats.norm.pdf(x)).max() < 0.004
