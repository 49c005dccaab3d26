"""The exact path against the reference values, R, and brute force."""

import json
from pathlib import Path

import jax
import numpy as np
import optax
import pytest
import slow
from helpers import PAPER, approx, ar1, slow_but_for

import jaxkde

FOLDER = Path(__file__).parents[1] / "reference"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
pytestmark = pytest.mark.filterwarnings("ignore::jaxkde.JaxKDEWarning")


def chains(name):
    return np.loadtxt(FOLDER / f"{name}.txt", ndmin=2).T


@pytest.fixture(
    params=[False, pytest.param(True, marks=pytest.mark.slow)], ids=["float32", "float64"]
)
def precision(request):
    with jax.enable_x64(request.param):
        yield np.float64 if request.param else np.float32


@pytest.mark.parametrize("name", slow_but_for(["metropolis_lognormal_4_chains"], EXPECTED))
@pytest.mark.parametrize("method", PAPER)
def test_bandwidths_match_the_reference(name, method, precision):
    h = jaxkde.select_bandwidth(chains(name), method, exact=True).h
    assert h.dtype == precision
    assert h == approx(EXPECTED[name]["bandwidth"][method], rel=0.005)
    if in_r := {"bcv": "bw.bcv", "sjse": "bw.SJ"}.get(method):
        assert h == approx(EXPECTED[name]["R 4.2.2"][in_r], rel=0.005)


@pytest.mark.parametrize("name", slow_but_for(["metropolis_lognormal_4_chains"], EXPECTED))
def test_quantities_match_the_reference(name, precision):
    draws, at = chains(name), EXPECTED[name]["at"]
    assert jaxkde.autocorr_time(draws) == approx(EXPECTED[name]["autocorr_time"], rel=0.005)
    assert jaxkde.zeta(draws, at["h"], exact=True) == approx(at["zeta"], rel=0.005)
    for method in ("bcv", "sjmin", "mbcv", "msjmin"):
        assert jaxkde.objective(draws, at["h"], method, exact=True) == approx(at[method], rel=0.005)


@pytest.mark.parametrize("name", EXPECTED)
@pytest.mark.parametrize("method", PAPER)
def test_the_fast_path_is_near_the_reference(name, method):
    """benchmarks/fast_path.py does the same on 30 chains."""
    h = jaxkde.kde(chains(name), bandwidth=method).h
    assert h == approx(EXPECTED[name]["bandwidth"][method], rel=0.04)


@pytest.mark.slow
def test_quantities_match_double_sums_on_a_small_sample(rng):
    draws, widths, x = ar1(rng, 0.6, (2, 150)), np.array([0.2, 0.5]), np.linspace(-2, 2, 5)
    zetas = [slow.zeta(draws, h) for h in widths]
    assert jaxkde.zeta(draws, widths, exact=True) == approx(np.array(zetas), rel=0.005)
    for method, twin in (("mbcv", slow.bcv), ("msj", slow.sj)):
        expected = np.array([twin(draws, h, zeta) for h, zeta in zip(widths, zetas, strict=True)])
        assert jaxkde.objective(draws, widths, method, exact=True) == approx(expected, rel=0.005)
    taus = [slow.tau(np.exp(-0.5 * ((draws - at) / 0.3) ** 2)) for at in x]
    assert jaxkde.kernel_autocorr_time(draws, x, 0.3) == approx(np.array(taus), rel=1e-3)
    density = jaxkde.kde(draws, bandwidth="sjse", exact=True)
    assert density.h == approx(slow.sjse(draws), rel=0.002)
    assert density.pdf(x) == approx(slow.kde(draws, float(density.h), x), rel=1e-3)


@pytest.mark.filterwarnings("ignore::jaxkde.JaxKDEWarning")
@pytest.mark.slow
def test_a_slow_chain_gets_the_minimum_of_the_papers_double_sum(rng):
    x = ar1(rng, 0.95)[:1, :500]
    h = float(jaxkde.select_bandwidth(x, "mbcv").h)
    widths = h * np.array([0.5, 0.9, 1, 1.1, 1.4])
    plain = np.array([slow.bcv(x, each, slow.zeta(x, each)) for each in widths])
    assert plain[2] <= 1.002 * plain.min()
    assert jaxkde.criterion(x, "mbcv")(widths) == approx(plain, rel=0.01)
    both = np.stack([x, rng.normal(size=x.shape)])
    traced = jax.jit(jax.vmap(lambda own: jaxkde.select_bandwidth(own, "mbcv").h))(both)
    assert traced == approx([h, jaxkde.select_bandwidth(both[1], "mbcv").h], rel=0.01)


@pytest.mark.slow
def test_an_optimiser_works_or_is_refused_in_our_words(rng):
    x, ahead = rng.normal(size=(4, 1000)), optax.lookahead(optax.adam(0.02), 5, 0.5)
    found = jaxkde.select_bandwidth(x, "sjmin", optimizer=ahead)
    assert found.h == approx(jaxkde.select_bandwidth(x, "sjmin").h, rel=1e-3)
    needs_more = optax.GradientTransformationExtraArgs(lambda x: (), lambda g, s, x, *, batch: 0)
    with pytest.raises(ValueError, match="this optimizer cannot"):
        jaxkde.select_bandwidth(x, "sjmin", optimizer=needs_more)
