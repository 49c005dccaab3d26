"""One density as a prior, and in a Bayes factor."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from helpers import SHAPE, approx
from numpyro.infer import MCMC, NUTS
from scipy import stats

import jaxkde

LAWS = {
    "log-normal": (stats.lognorm(1), dist.LogNormal()),
    "gamma": (stats.gamma(2), dist.Gamma(2.0)),
    "t(3)": (stats.t(3), dist.StudentT(3.0)),
}


def divergences(prior):
    mcmc = MCMC(
        NUTS(lambda: numpyro.sample("s", prior)),
        num_warmup=500,
        num_samples=4000,
        progress_bar=False,
    )
    mcmc.run(jax.random.key(0), extra_fields=("diverging",))
    return int(mcmc.get_extra_fields()["diverging"].sum())


@pytest.mark.slow
@pytest.mark.parametrize("name", LAWS)
def test_nuts_runs_as_well_as_on_the_exact_prior(rng, name):
    law, exact = LAWS[name]
    density = jaxkde.kde(law.rvs(SHAPE, rng), bounds=(law.support()[0], None))
    assert divergences(jaxkde.to_numpyro(density)) <= divergences(exact) + 2


def test_supports_and_moments(rng):
    angle = jaxkde.kde(rng.vonmises(3.1, 4, SHAPE), period=(-np.pi, np.pi))
    assert jaxkde.to_numpyro(angle).support is dist.constraints.circular
    draws = rng.gamma(0.3, size=SHAPE)
    prior = jaxkde.to_numpyro(jaxkde.kde(draws))  # positive, though no one said so
    assert prior.support.lower_bound == 0
    assert (prior.mean, prior.variance) == approx((draws.mean(), draws.var()), rel=0.01)


def test_savage_dickey_on_a_bound(rng):
    density = jaxkde.kde(0.1 * np.abs(rng.normal(size=SHAPE)), bounds=(0, None))
    assert jaxkde.savage_dickey(density, dist.HalfNormal(1.0), at=0.0).ratio == approx(10, rel=0.06)
    with pytest.raises(ValueError, match="prior density"):
        jaxkde.savage_dickey(density, dist.HalfNormal(1.0), at=-1.0)
