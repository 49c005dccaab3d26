"""`gaussian_kde`, against SciPy's and against known densities."""

import dataclasses

import jax
import jax.scipy.stats
import numpy as np
import pytest
from helpers import approx, ar1, metropolis
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.test_util import check_grads
from scipy import stats

import jaxkde
from jaxkde import Status, gaussian_kde


@settings(max_examples=25)
@given(
    d=st.sampled_from([1, 3, 20]),
    method=st.sampled_from(["scott", "silverman", 0.7, lambda kde: kde.neff**-0.1]),
    weighted=st.booleans(),
    seed=st.integers(0, 999),
)
def test_every_method_agrees_with_scipys(d, method, weighted, seed):
    rng = np.random.default_rng(seed)
    mixing = np.eye(d) + 0.2 * rng.normal(size=(d, d)) / d**0.5
    data, x = (5 + mixing @ rng.normal(size=(d, count)) for count in (60, 7))
    weights = rng.integers(1, 5, 60) if weighted else None  # with a 0, SciPy gives NaN
    with jax.enable_x64():
        ours, theirs = (kind(data, method, weights) for kind in (gaussian_kde, stats.gaussian_kde))
        readings = [
            *(
                lambda k, name=name: getattr(k, name)
                for name in "d n neff factor dataset weights covariance inv_cov".split()
            ),
            *(
                lambda k, name=name: getattr(k, name)(x)
                for name in ("pdf", "logpdf", "evaluate", "__call__")
            ),
            lambda k: k.logpdf(x[:, 0] + 40),
            lambda k: k.integrate_gaussian(x[:, 0], mixing @ mixing.T),
            lambda k: k.integrate_kde(type(k)(data + 0.3, "scott")),
            lambda k: k.marginal([-1]).integrate_box_1d(4.5, np.inf),
            lambda k: k.marginal(0).integrate_box([4], [5]),
        ]
        for read in readings:
            np.testing.assert_allclose(
                read(ours), read(theirs), rtol=1e-10, atol=1e-14 * np.max(np.abs(read(theirs)))
            )


def test_it_has_all_that_jaxs_has_and_nothing_mutates():
    ours = gaussian_kde([1, 2, 4, 8], "scott")
    assert {
        name for name in dir(jax.scipy.stats.gaussian_kde(np.arange(4.0))) if name[0] != "_"
    } <= set(dir(ours))
    with pytest.raises(dataclasses.FrozenInstanceError):
        ours.factor = 1
    sample = ours.resample(jax.random.key(0), (40_000,))
    assert sample.shape == (1, 40_000) and sample.var() == approx(
        np.var([1, 2, 4, 8]) + ours.covariance[0, 0], rel=0.02
    )


@pytest.mark.parametrize("method", ["scott", pytest.param(None, marks=pytest.mark.slow)])
def test_derivatives_of_two_orders_in_data_weights_and_points(rng, method):
    with jax.enable_x64():
        arguments = rng.normal(size=(2, 40)), rng.uniform(0.5, 1, 40), rng.normal(size=(2, 3))
        function = jax.jit(lambda data, weights, x: gaussian_kde(data, method, weights).logpdf(x))
        check_grads(function, arguments, 2, modes=["rev"], eps=1e-6, atol=1e-4, rtol=1e-4)


@pytest.mark.slow
def test_memory_is_bounded_in_the_gradient_too():
    shape = jax.ShapeDtypeStruct((3, 100_000), "float32")
    loss = jax.jit(jax.grad(lambda data, x: gaussian_kde(data).logpdf(x).sum(), (0, 1)))
    assert loss.lower(shape, shape).compile().memory_analysis().temp_size_in_bytes < 2e8


def test_a_large_offset_loses_nothing_and_is_saved(rng, tmp_path):
    data, x = 0.01 * rng.normal(size=(2, 200)), 0.01 * rng.normal(size=(2, 5))
    jaxkde.save(tmp_path / "a.npz", gaussian_kde(data + 1e9, "scott"))
    far = jaxkde.load(tmp_path / "a.npz")
    assert far.logpdf(x + 1e9) == approx(stats.gaussian_kde(data).logpdf(x), abs=1e-3)
    assert np.isfinite(far.logpdf([0, 0])) and far.dataset == approx(data + 1e9, abs=1e-6, rel=0)


def test_bad_input_is_an_error_or_under_jit_a_flag(rng):
    data, ones = rng.normal(size=(2, 50)), np.ones(50)
    traced = jax.jit(lambda data, weights: gaussian_kde(data, "scott", weights).status)
    for bad, weights, message, flag in [
        (data[[0, 0]] * [[1], [3]], ones, "singular", Status.COLLINEAR),
        (data * [[1], [0]], ones, "singular", Status.COLLINEAR),
        (np.where(data > 1.5, np.nan, data), ones, "NaN", Status.NONFINITE),
        (data, data[0], "weights", Status.BAD_WEIGHTS),
    ]:
        with pytest.raises(ValueError, match=message):
            gaussian_kde(bad, weights=weights)
        assert traced(bad, weights) == flag
    for arguments, message in (
        ([data.T], "transposing"),
        ([data, -1], "positive"),
        ([data, "x"], "scott"),
    ):
        with pytest.raises(ValueError, match=message):
            gaussian_kde(*arguments)


def test_the_default_is_the_normals_own_and_counts_repeats(rng):
    data = rng.normal(size=(3, 1000))
    best = (4 / 5 / 1000) ** (1 / 7)
    repeated = gaussian_kde(np.repeat(data, 4, axis=1), chains=4)
    assert repeated.factor == approx(best, rel=0.1) and repeated.zeta == approx(4, rel=0.15)


@pytest.mark.parametrize("target", ["NORMAL", "MIXTURE", "LOG_NORMAL"])
def test_in_one_dimension_it_is_the_papers_rule(target):
    chain = np.asarray(
        jaxkde.study.metropolis(jax.random.key(1), getattr(jaxkde.study, target), 10_000)
    )
    h = jaxkde.select_bandwidth(chain, "msjmin").h
    assert gaussian_kde(chain).covariance[0, 0] ** 0.5 == approx(h, rel=0.15)


def in_some_order(rng, kind):
    """Independent data `(2, n)` in an order that is not time, and their weights."""
    x = rng.normal(size=(2, 3000))
    if kind == "sorted":
        return x[:, np.argsort(-x[1])], None
    if kind == "grouped":
        return x + np.repeat(rng.normal(0, 3, (2, 6)), 500, axis=1), None
    radius = 6 * np.exp(-np.cumsum(rng.exponential(size=3000)) / 600)
    return radius * x / np.linalg.norm(x, axis=0), radius**2 * np.exp(-(radius**2) / 2)


@pytest.mark.parametrize("kind", ["sorted", "grouped", "nested"])
def test_data_that_are_no_chain_get_the_independent_bandwidth(rng, kind):
    data, weights = in_some_order(rng, kind)
    with pytest.warns(jaxkde.JaxKDEWarning, match="no Markov chain") as said:
        found = gaussian_kde(data, weights=weights)
    assert (
        len(said) == 1
        and found.factor == gaussian_kde(data, None, weights, independent=True).factor
    )
    assert found.factor < 1.2 * found.scotts_factor()


@pytest.mark.parametrize("rho", [0.3, 0.9, 0.995])
def test_a_slow_chain_is_still_a_chain(rng, rho):
    found = gaussian_kde(ar1(rng, rho, (2, 3000)))
    assert found.zeta > (1 + rho) / (1 - rho) / 30


def test_weights_of_0_change_nothing(rng):
    data, weights = ar1(rng, 0.8, (2, 3000)), np.ones(3000)
    weights[:300], weights[1500:], data[:, 2000:] = 0, 0, 1e6
    padded, alone = gaussian_kde(data, weights=weights), gaussian_kde(data[:, 300:1500])
    assert padded.factor == approx(alone.factor, rel=1e-3)
    assert padded.logpdf([0.5, 1]) == approx(alone.logpdf([0.5, 1]), abs=1e-3)


def test_scipys_own_calls(rng):
    data = [[1, 0.7, 0], [0, 0.7, 0.5], [0, 0, 1]] @ rng.normal(size=(3, 60))
    ours, theirs = gaussian_kde(data, "scott"), stats.gaussian_kde(data)
    box = [-1, 0, -np.inf], [0.5, 2, 1]
    assert ours.integrate_box(*box) == approx(theirs.integrate_box(*box), abs=2e-4)
    assert ours.cho_cov == approx(theirs.cho_cov, abs=1e-5)
    assert ours.resample().shape == (3, 60) and ours.resample(7, rng).shape == (3, 7)
    np.testing.assert_array_equal(ours.resample(5, 1), ours.resample(size=5, seed=1))
    with pytest.raises(np.linalg.LinAlgError):
        gaussian_kde(data[[0, 1, 0]])

    class Wide(gaussian_kde):
        def covariance_factor(self):
            return 2 * self.scotts_factor()

    assert jax.jit(lambda kde: kde.factor)(Wide(data)) == approx(2 * theirs.factor, rel=1e-5)


def test_a_thin_ridge_and_huge_units(rng, tmp_path):
    a, b, c = rng.normal(size=(3, 60))
    data = np.stack([a, 3 * a + 1e-6 * b, c])
    jaxkde.save(tmp_path / "a.npz", gaussian_kde(data, "scott"))
    ours, theirs = jaxkde.load(tmp_path / "a.npz"), stats.gaussian_kde(data)
    assert ours.logpdf(data[:, :7]) == approx(theirs.logpdf(data[:, :7]), abs=0.01)
    assert ours.marginal([1, 0]).pdf(data[1::-1, 0]) == approx(
        theirs.marginal([1, 0]).pdf(data[1::-1, 0]), rel=0.01
    )
    assert ours.dataset == approx(data, abs=1e-6) and ours.covariance == approx(
        theirs.covariance, abs=1e-5
    )
    huge, theirs = gaussian_kde(1e22 * a, "scott"), stats.gaussian_kde(1e22 * a)
    assert huge.integrate_gaussian(0, 1e44) * 1e22 == approx(
        theirs.integrate_gaussian(0, 1e44) * 1e22, rel=1e-4
    )
    assert huge.covariance == approx(theirs.covariance, rel=1e-4)


@pytest.mark.slow
def test_the_papers_names_for_bw_method(rng):
    chains = metropolis(rng)
    found = gaussian_kde(chains.ravel(), "mSJse", chains=4)
    assert found.cho_cov[0, 0] == approx(jaxkde.select_bandwidth(chains, "msjse").h, rel=0.01)
    with pytest.raises(ValueError, match="one dimension"):
        gaussian_kde(chains, "msjse")
