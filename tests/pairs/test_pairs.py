"""Densities of pairs, against known ones. benchmarks/accuracy2d.py is the full measurement."""

import hypothesis
import jax
import numpy as np
import pytest
import targets2d
from helpers import SHAPE, approx, ar1, flags, quiet
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import special, stats

import jaxkde
from jaxkde import Status

OPEN = (None, None)
MARGINS = [
    (stats.norm(), OPEN),
    (stats.t(2), OPEN),
    (stats.halfnorm(), (0, None)),
    (stats.gamma(0.4), (0, None)),
    (stats.beta(1, 2), (0, 1)),
]


def kde2d(x, y, bounds=(OPEN, OPEN), **options):
    return quiet(jaxkde.kde2d, x, y, bounds=bounds, **options)


@hypothesis.seed(0)  # or each edit of the test would draw other examples
@settings(max_examples=25, phases=[Phase.generate])
@given(
    laws=st.tuples(st.sampled_from(MARGINS), st.sampled_from(MARGINS)),
    rho=st.sampled_from([-0.9, 0, 0.6]),
    bend=st.sampled_from([0, 0.5]),
    scale=st.sampled_from([1e-5, 1, 1e5]),
    seed=st.integers(0, 99),
)
@pytest.mark.slow
def test_every_pair_is_a_distribution_with_the_curves_as_margins(laws, rho, bend, scale, seed):
    a, b = ar1(np.random.default_rng(seed), 0.5, (2, *SHAPE))
    scores = a, (rho * a + np.sqrt(1 - rho**2) * b + bend * (a**2 - 1)) / np.sqrt(1 + 2 * bend**2)
    x, y = (
        law.ppf(special.ndtr(np.clip(z, -5, 5))) for (law, _), z in zip(laws, scores, strict=True)
    )
    bounds = laws[0][1], tuple(end and scale * end for end in laws[1][1])
    density, swapped = kde2d(x, scale * y, bounds), kde2d(scale * y, x, bounds[::-1])

    # In the margins' own probabilities, the density is a copula on the unit square.
    p = special.ndtr(np.linspace(-4, 4, 401))
    curves = [density.marginal(k)._smooth() for k in (0, 1)]  # without the draws' own quantiles
    at = [np.asarray(curve.quantile((p[1:] + p[:-1]) / 2)) for curve in curves]
    heights = np.asarray(density.pdf(at[0][:, None], at[1][None]), float)
    copula = heights / np.outer(*(curves[k].pdf(at[k]) for k in (0, 1)))
    assert heights.min() >= 0
    assert np.diff(p) @ copula @ np.diff(p) == approx(1, abs=0.005)
    for margin in (copula @ np.diff(p), np.diff(p) @ copula):
        assert abs(margin - 1) @ np.diff(p) < 0.01
    np.testing.assert_array_equal(
        density.marginal(0).values, quiet(jaxkde.kde, x, bounds=bounds[0]).values
    )
    u, v = np.meshgrid(*[p[1::3].astype(np.float32)] * 2)
    logs = density._copula.log_density(u, v)
    np.testing.assert_allclose(swapped._copula.log_density(v, u), logs, 0, 1e-4)
    # In `pdf`, each order may round a cdf its own way, which tells where little lies above it.
    first, second = np.meshgrid(at[0][::3], at[1][::3])
    rounding = 100 * np.finfo(np.float32).eps / (1 - p[1::3])
    one, other = np.asarray(density.pdf(first, second)), np.asarray(swapped.pdf(second, first))
    is_alike = abs(one - other) <= (1e-4 + rounding + rounding[:, None]) * one + 1e-30
    assert is_alike.mean() > 0.999  # or a rounding may carry a point over the surface's edge
    if bounds[0][0] == 0:
        assert not np.any(density.pdf(np.full((400, 1), -1e-6), at[1][None]))


def test_a_ridge_into_a_corner_of_the_bounds_is_a_distribution():
    check = test_every_pair_is_a_distribution_with_the_curves_as_margins.hypothesis.inner_test
    check([MARGINS[4]] * 2, rho=-0.9, bend=0.5, scale=1, seed=49)


@pytest.mark.parametrize("name", ["banana", "two modes", "box", *targets2d.EXTREME])
def test_regions_hold_their_share_of_the_true_mass(rng, name):
    target, inside = targets2d.TARGETS[name], []
    fresh = target.transform(*rng.normal(size=(2, 20_000)))
    for draws in targets2d.draw(name, "AR(1)", 7, 6):
        density = kde2d(*draws, target.bounds)
        levels = np.asarray(density.level(np.array([0.68, 0.95])))
        inside.append(np.mean(np.asarray(density.pdf(*fresh))[:, None] > levels, axis=0))
    assert (abs(np.mean(inside, axis=0) - [0.68, 0.95]) < [0.03, 0.02]).all()


@pytest.mark.slow
def test_errors_against_getdist():
    import accuracy2d
    import peers

    ratios = []
    for name in ("normal", "banana", "two modes", "mean and scale"):
        target, runs = targets2d.TARGETS[name], targets2d.draw(name, "Metropolis", 7, 4)
        x, y = target.midpoints()
        ours = [
            accuracy2d.squared_error(target, kde2d(*run, target.bounds).pdf(x[:, None], y[None]))
            for run in runs
        ]
        ratios.append(
            sum(ours) / sum(accuracy2d.peer_error(target, peers.getdist_2d, run) for run in runs)
        )
    assert stats.gmean(ratios) < 0.9


def test_samples_follow_the_density(rng):
    a, b = rng.normal(size=(2, *SHAPE))
    density = kde2d(a, abs(a + b), (OPEN, (0, None)))
    x, y = np.asarray(density.sample(jax.random.key(0), 20_000)).T
    assert stats.kstest(y, density.marginal(1).cdf).pvalue > 1e-3
    assert np.mean(density.pdf(x, y) > density.level(np.array([0.68, 0.95]))[0]) == approx(
        0.68, abs=0.015
    )
    assert np.mean(x**2 * y) == approx(np.mean(a**2 * abs(a + b)), rel=0.1)


@pytest.mark.slow
def test_angles_on_either_axis(rng):
    phase = rng.uniform(-np.pi, np.pi, SHAPE)
    y, at = (
        np.sin(phase) + 0.5 * rng.normal(size=SHAPE),
        np.array([-3.14, -1.5, 0, 3.14, 1.5 + 2 * np.pi]),
    )
    truth = stats.norm.pdf(0.3, np.sin(at), 0.5) / (2 * np.pi)
    assert jaxkde.kde2d(phase, y, period=((-np.pi, np.pi), None)).pdf(at, 0.3) == approx(
        truth, abs=0.02
    )
    turned = jaxkde.kde2d(y, np.degrees(phase), period=(None, (0, 360)))
    assert turned.pdf(0.3, np.degrees(at)) * 180 / np.pi == approx(truth, abs=0.02)


def test_weights_and_chains_of_unequal_length(rng):
    x, y = 1.5 * rng.normal(size=(2, *SHAPE))
    logs = (
        stats.multivariate_normal(cov=[[1, 0.7], [0.7, 1]]).logpdf(np.dstack([x, y]))
        + (x**2 + y**2) / 4.5
    )
    ragged = [[chain[: 1000 - 100 * i] for i, chain in enumerate(a)] for a in (x, y, logs)]
    density = kde2d(*ragged[:2], log_weights=ragged[2])
    assert density.pdf(np.array([0, 1]), np.array([0, -1])) == approx([0.223, 0.008], abs=0.02)
    assert kde2d(*ar1(rng, 0.9, (2, *SHAPE))).ess < 0.5 * kde2d(x, y).ess


def test_awkward_variables_get_a_flag_and_leave_the_others_alone(rng):
    a, b = rng.normal(size=(2, *SHAPE))
    holes = np.where(np.arange(1000) % 50, a + b, np.nan)
    draws = {
        "a": a,
        "b": b,
        "line": 3 - 2 * a,
        "one": 0 * a,
        "none": np.nan * a,
        "holes": holes,
        "count": np.round(2 * b),
    }
    with pytest.warns(jaxkde.JaxKDEWarning, match=r"COLLINEAR in \(a, line\)"):
        result = jaxkde.pairs(draws, bounds=OPEN)
    expected = {
        "b": "OK",
        "line": "COLLINEAR",
        "one": "CONSTANT",
        "holes": "NONFINITE",
        "count": "DISCRETE",
    }
    for name, flag in expected.items():
        assert flags(result["a", name]) == flags(result[name, "a"]) == Status[flag]
    assert Status.NO_DRAWS in flags(result["a", "none"]) and np.isnan(result["a", "none"].pdf(0, 0))
    assert result["a", "b"].pdf(0, 0) == kde2d(a, b).pdf(0, 0)
    assert (
        result["holes", "a"].pdf(1, 0) == result["a", "holes"].pdf(0, 1) == approx(0.0965, rel=0.15)
    )
    assert result["a", "count"].pdf(0, 0.5) == approx(0.399 * 0.193, rel=0.1)
    with pytest.raises(KeyError, match="not one of the scalars"):
        result["a", "c"]


def test_variables_are_chosen_by_name(rng):
    draws = {"theta": rng.normal(size=(*SHAPE, 3)), "mu": rng.normal(size=SHAPE)}
    assert jaxkde.pairs(draws, ["mu", "theta[2]"], bounds=OPEN).names == ("mu", "theta[2]")
    with pytest.raises(ValueError, match="variables names 'tau'"):
        jaxkde.pairs(draws, ["tau"])
    with pytest.raises(ValueError, match="bounds must be"):
        jaxkde.kde2d(draws["mu"], draws["mu"], bounds=(0, 1))


@pytest.mark.slow
def test_jit_vmap_and_grad(rng):
    x, y = ar1(rng, 0.5, (2, 2, *SHAPE))

    def height(scale, x, y):
        return jaxkde.kde2d(scale * x, x + y).logpdf(0.5 * scale, 0.2)

    with jax.numpy_rank_promotion("raise"):
        values, slopes = jax.jit(jax.vmap(jax.value_and_grad(height), (None, 0, 0)))(1.0, x, y)
    assert values == approx([height(1.0, *pair) for pair in zip(x, y, strict=True)], abs=5e-3)
    assert slopes == approx([-1, -1], abs=0.01)  # the Jacobian of a change of scale
