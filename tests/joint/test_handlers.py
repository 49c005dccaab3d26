"""`sample_prior` under NumPyro's handlers."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from helpers import SHAPE, approx, quiet
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, Predictive
from numpyro.infer.util import log_density

import jaxkde

KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def prior():
    a, b, c = np.random.default_rng(0).normal(size=(3, *SHAPE))
    return jaxkde.joint({"a": a, "b": a - b, "rate": np.exp(c / 2)}, bounds={"rate": (0, None)})


def test_conditioning_sets_the_variables_and_counts_their_density(prior):
    values = {"a": 0.3, "b": -0.2, "rate": 1.5}
    for handler in (handlers.condition, handlers.substitute):
        model = handler(lambda: jaxkde.sample_prior(prior), data=values)
        assert handlers.seed(model, 0)() == values
        assert log_density(model, (), {}, {})[0] == approx(prior.logpdf(values), rel=1e-5)
        with pytest.raises(ValueError, match="sets a but not b, rate"):
            handlers.seed(handler(lambda: jaxkde.sample_prior(prior), data={"a": 0.3}), 0)()


def test_predictive_uses_the_variables_that_it_is_given(prior):
    def model():
        numpyro.sample("new", dist.Normal(jaxkde.sample_prior(prior)["a"], 1e-3))

    given = {"a": np.array([7.0, -7]), "b": np.zeros(2), "rate": np.ones(2)}
    assert Predictive(model, given)(KEY)["new"] == approx([7, -7], abs=0.01)


@pytest.mark.slow
def test_a_run_under_a_scope_and_a_plate_keeps_its_names_and_bounds(prior):
    def model():
        with handlers.scope(prefix="site"), numpyro.plate("group", 2):
            jaxkde.sample_prior(prior)

    mcmc = MCMC(NUTS(model), num_warmup=100, num_samples=1000, progress_bar=False)
    mcmc.run(KEY)
    found = quiet(jaxkde.kde, mcmc)
    assert sorted(found) == ["site/a", "site/b", "site/rate"]
    assert found["site/rate"].support[0].tolist() == [0, 0]


def test_a_variable_that_float32_cannot_hold_names_the_cure(rng):
    draws = rng.normal([1.187e9, 0, 0], [0.02, 1, 1], (*SHAPE, 3))
    joint = jaxkde.joint({"time": draws[..., 0], "others": draws[..., 1:]})
    with pytest.warns(jaxkde.JaxKDEWarning, match="cannot hold time, .*jax_enable_x64"):
        handlers.seed(lambda: jaxkde.sample_prior(joint), 0)()
    with pytest.warns(jaxkde.JaxKDEWarning, match="jax_enable_x64"):
        jaxkde.to_numpyro(joint.marginal("time"))


@pytest.mark.parametrize(
    "law", [dist.Gamma(1.0, 4.0), dist.Weibull(0.25, 1.0), dist.Beta(1.0, 4.0)]
)
def test_a_bayes_factor_takes_a_priors_height_at_its_bound(rng, law):
    posterior = jaxkde.kde(rng.exponential(0.05, SHAPE), bounds=(0, None))
    assert jaxkde.savage_dickey(posterior, law).ratio == approx(20 / 4, rel=0.1)
