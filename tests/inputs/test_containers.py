"""Arrays in every layout, and the containers of real libraries after real sampler runs."""

import arviz as az
import blackjax
import emcee
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from helpers import SHAPE, approx, ar1, quiet, quiet_kde
from numpyro.infer import MCMC, NUTS
from scipy import stats

import jaxkde


def sample(model, *args):
    mcmc = MCMC(
        NUTS(model),
        num_warmup=300,
        num_samples=SHAPE[1],
        num_chains=SHAPE[0],
        chain_method="vectorized",
        progress_bar=False,
    )
    mcmc.run(jax.random.key(0), *args)
    return mcmc


@pytest.fixture(scope="module")
def mcmc():
    def model(successes):
        p = numpyro.sample("p", dist.Beta(1, 1))
        numpyro.sample("y", dist.Binomial(9, p), obs=successes)
        top = numpyro.sample("top", dist.Gamma(5, 1))
        numpyro.sample("under", dist.Uniform(0, top))
        numpyro.sample("angle", dist.VonMises(0, 3))
        numpyro.sample("shares", dist.Dirichlet(jnp.ones(3)))
        numpyro.deterministic("log_top", jnp.log(top))

    return sample(model, 0)


@pytest.mark.slow
def test_numpyro_supports_become_bounds_and_periods(mcmc):
    densities, x = quiet_kde(mcmc), np.linspace(0, 0.5, 20)
    assert densities["p"].pdf(x) == approx(stats.beta.pdf(x, 1, 10), abs=0.8)
    assert densities["p"].cdf(0) == densities["p"].pdf(-1e-3) == 0
    assert densities["under"].support == (0, np.inf)
    assert densities["log_top"].support == (-np.inf, np.inf)
    assert densities["angle"].pdf(0.5 + 2 * np.pi) == approx(stats.vonmises.pdf(0.5, 3), rel=0.1)
    assert densities["shares"].pdf(0) == approx(np.full(3, 2.0), rel=0.2)
    apart = quiet_kde(mcmc.get_samples(group_by_chain=True)["p"], bounds=(0, 1))
    assert densities["p"].h == approx(apart.h)


@pytest.mark.slow
def test_one_posterior_is_the_next_prior(mcmc):
    prior = jaxkde.to_numpyro(quiet_kde(mcmc)["p"])

    def model():
        numpyro.sample("y", dist.Binomial(10, numpyro.sample("p", prior)), obs=3)

    draws, truth = np.asarray(sample(model).get_samples()["p"]), stats.beta(4, 17)
    assert (draws.mean(), draws.std()) == approx((truth.mean(), truth.std()), abs=0.012)


def test_arviz_keeps_names_and_labels(mcmc):
    data = az.from_numpyro(mcmc, coords={"part": ["a", "b", "c"]}, dims={"shares": ["part"]})
    densities = quiet_kde(data)
    expected = quiet_kde(mcmc.get_samples(group_by_chain=True)["shares"][..., 1]).h
    assert densities["shares"]["b"].h == approx(expected)
    assert "shares[b]" in repr(jaxkde.summary(densities))


@pytest.mark.slow
def test_blackjax_inside_jit():
    @jax.jit
    def fit(key):
        kernel = blackjax.mala(lambda p: -((p["x"] - 2) ** 2) / 2, 0.8)

        def step(state, key):
            state = kernel.step(key, state)[0]
            return state, state.position

        _, positions = jax.lax.scan(step, kernel.init({"x": 2.0}), jax.random.split(key, 4000))
        return jaxkde.kde(positions, chain_axis=None)

    assert fit(jax.random.key(0))["x"].pdf(2) == approx(0.399, rel=0.08)


@pytest.mark.slow
def test_blackjaxs_info_brings_its_divergences():
    kernel = blackjax.hmc(lambda x: -(x**4), 0.6, np.ones(1), 5)

    def step(state, key):
        state, info = kernel.step(key, state)
        return state, (state, info)

    _, run = jax.lax.scan(step, kernel.init(0.0), jax.random.split(jax.random.key(0), 4000))
    table = quiet(jaxkde.summary, run)
    assert f"Divergent transitions: {run[1].is_divergent.sum()}." in str(table)
    assert "DIVERGENT" in table.rows[0]["status"] and "gain" in table.rows[0]


def test_emcee(rng):
    sampler = emcee.EnsembleSampler(16, 2, lambda x: -(x**2).sum(axis=1) / 2, vectorize=True)
    start = emcee.State(rng.normal(size=(16, 2)), random_state=np.random.RandomState(0).get_state())
    sampler.run_mcmc(start, 1000)
    density = quiet_kde(sampler)
    assert density.pdf(0) == approx(np.full(2, 0.399), rel=0.12)
    assert np.all(density.zeta > 3)


def test_every_layout_of_the_same_draws(rng):
    draws = ar1(rng, 0.7)
    chain, draw = np.indices(SHAPE).reshape(2, -1)
    frame = pd.DataFrame({"Chain": chain, "draw": draw, "x": draws.ravel()}).sample(frac=1)
    array = xr.DataArray(draws.T, dims=["draw", "chain"], name="x")
    results = [
        jaxkde.kde(list(draws)),
        jaxkde.kde(draws.T, chain_axis=1, draw_axis=0),
        jaxkde.kde({"a": {"b": jnp.asarray(draws)}})["a"]["b"],
        jaxkde.kde(frame)["x"],
        jaxkde.kde(frame.set_index(["Chain", "draw"])["x"]),
        jaxkde.kde(array),
        jaxkde.kde(array.to_dataset())["x"],
        jaxkde.kde(xr.DataTree.from_dict({"posterior": array.to_dataset()}))["x"],
    ]
    assert [result.h for result in results] == approx([jaxkde.kde(draws).h] * len(results))


def test_chains_of_unequal_length(rng):
    draws = ar1(rng, 0.7)
    ragged = jaxkde.kde([draws[0], draws[1], draws[2], draws[3, :600]])
    assert ragged.ess * ragged.zeta == approx(3600)
    assert ragged.pdf(0) == approx(0.399, rel=0.08)


def test_a_flattened_array_earns_a_warning(rng):
    with pytest.raises(jaxkde.JaxKDEWarning, match="chain_axis=None"):
        jaxkde.kde(rng.normal(size=(1000, 3)))
