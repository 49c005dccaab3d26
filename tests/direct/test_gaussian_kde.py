"""`gaussian_kde`, against SciPy's and against known densities."""

import dataclasses

import jax
import jax.scipy.stats
import numpy as np
import pytest
from helpers import approx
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
