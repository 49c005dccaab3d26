"""The noise that a comparison takes a run's histogram to have, against repeated runs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import SHAPE, approx, ar1

from jaxkde._binning.assessment import count_draws, plan_for
from jaxkde._binning.chains import Chains
from jaxkde._binning.histogram import make_histogram
from jaxkde._density.methods import ADAPTIVE, Settings, analyse
from jaxkde._report.two_samples import polynomial_scores, with_noise

SETTINGS = Settings(ADAPTIVE, curve=False)


def as_chains(values):
    return Chains(values, np.full(4, 1000), None, jnp.zeros(()), jnp.array([-np.inf, np.inf]))


@jax.jit
def mean_and_its_variance(values, plan):
    counts = count_draws(as_chains(values), plan, SETTINGS.binning)
    histogram = make_histogram(plan, counts, jnp.zeros(()))
    dependence = analyse(histogram, SETTINGS).dependence
    run = with_noise(histogram, dependence, polynomial_scores(dependence.pooled))
    places = jnp.linspace(-1, 1, len(run.mass))
    return run.mass @ places, run.variance(places)


@pytest.mark.parametrize("rho", [0, 0.8])
def test_the_variance_of_a_mean_is_its_variance_over_runs(rng, rho):
    runs = ar1(rng, rho, (300, *SHAPE)).astype(np.float32)
    plan = plan_for(as_chains(runs[0]), SETTINGS.binning, np.float32(0))
    means, variances = np.transpose([mean_and_its_variance(run, plan) for run in runs])
    assert variances.mean() == approx(means.var(), rel=0.25)
