"""Each kernel's criteria, zeta and curve, against plain sums."""

import numpy as np
import pytest
import slow
from helpers import SHAPE, approx, ar1, metropolis, quiet, quiet_kde, slow_but_for
from numpy.polynomial import Polynomial

import jaxkde
from jaxkde._bandwidth.kernels import KERNELS

# Each kernel on [-1, 1], as a polynomial in |x|.
SHAPES = {
    "epanechnikov": Polynomial([1, 0, -1]) * 3 / 4,
    "biweight": Polynomial([1, 0, -1]) ** 2 * 15 / 16,
    "triweight": Polynomial([1, 0, -1]) ** 3 * 35 / 32,
    "triangular": Polynomial([1, -1]),
}
U, STEP = np.linspace(-7, 7, 14_001, retstep=True)


def height(name, u, derivative=0):
    """The kernel of variance 1, or an even derivative of it."""
    reach = (2 * (SHAPES[name] * Polynomial([0, 0, 1])).integ()(1)) ** -0.5
    inside = SHAPES[name].deriv(derivative)(abs(u) / reach) / reach ** (derivative + 1)
    return np.where(abs(u) < reach, inside, 0)


def zeta(name, draws, h):
    values = height(
        name, (draws[None] - np.linspace(draws.min(), draws.max(), 64)[:, None, None]) / h
    )
    seen = values[values.any(axis=(1, 2))]
    return np.average([slow.tau(each) for each in seen], weights=seen.sum(axis=(1, 2)))


@pytest.mark.parametrize("name", SHAPES)
def test_the_table_holds_each_kernels_own_facts(name):
    kernel, t = KERNELS[name], np.array([0, 0.01, 0.9, 1.1, 1.5, 4, 20], np.float32)
    assert np.exp(kernel.log_height(U)) == approx(height(name, U), abs=1e-6)
    assert kernel.roughness == approx((height(name, U) ** 2).sum() * STEP, rel=1e-5)
    assert kernel.transform(t) == approx(np.cos(np.outer(t, U)) @ height(name, U) * STEP, abs=5e-6)


@pytest.mark.parametrize("name", slow_but_for(["biweight"], SHAPES))
def test_criteria_and_zeta_match_double_sums(rng, name):
    draws, h = metropolis(rng, 2.0, (2, 200)), 0.4
    inflation, n = zeta(name, draws, h), draws.size
    roughness = (height(name, U) ** 2).sum() * STEP
    variance = roughness * inflation / (n * h)
    held = quiet(jaxkde.criterion, draws, "msj", kernel=name, exact=True)
    assert held.zeta(h) == approx(inflation, rel=0.005)
    pilot = slow.g_hat(draws, h) * (slow.R_K / roughness) ** (1 / 7)
    assert held(h) == approx(variance + h**4 / 4 * slow.s(draws, pilot), rel=0.005)

    if name in ("epanechnikov", "triangular"):
        with pytest.raises(ValueError, match="second derivative"):
            jaxkde.objective(draws, h, "mbcv", kernel=name)
        return
    overlap = np.convolve(*[height(name, U, 2)] * 2, "same") * STEP
    apart = np.subtract.outer(draws.ravel(), draws.ravel())[~np.eye(n, dtype=bool)] / h
    bias = np.interp(apart, U, overlap).sum() / (4 * n**2 * h)
    found = jaxkde.objective(draws, h, "mbcv", kernel=name, exact=True)
    assert found == approx(variance + bias, rel=0.005)


@pytest.mark.parametrize("name", slow_but_for(["epanechnikov"], SHAPES))
def test_the_curve_is_the_plain_sum_of_kernels(rng, name):
    draws, x = ar1(rng, 0.6), np.linspace(-5, 5, 101)
    density = jaxkde.kde(draws, bandwidth=0.3, kernel=name)
    plain = height(name, np.subtract.outer(x, draws.ravel()) / 0.3).mean(axis=1) / 0.3
    assert density.pdf(x) == approx(plain, abs=2e-4)
    assert density.zeta == approx(zeta(name, draws, 0.3), rel=0.2)


def test_the_learned_default_stays_gaussian():
    with pytest.raises(ValueError, match="learned for a Gaussian kernel"):
        quiet_kde(np.zeros(SHAPE), kernel="biweight")
    with pytest.raises(ValueError, match="triweight"):
        quiet_kde(np.zeros(SHAPE), bandwidth=1.0, kernel="box")
