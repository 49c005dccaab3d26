"""Updating in two stages through `sample_prior` gives the posterior of all the data."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from helpers import quiet
from numpyro.infer import MCMC, NUTS
from scipy import special, stats

import jaxkde

pytestmark = pytest.mark.slow
RNG = np.random.default_rng(0)
# The predictors are correlated in the first half, and measure mostly one of them in the second.
X = np.c_[np.ones(60), RNG.normal(size=(60, 2)) @ [[1, 0.9], [0, 0.4]] + 1]
GROUP = np.tile(np.arange(6), 10)
DATA = {
    "regression": X @ [1, 2, -1] + RNG.normal(size=60),
    "hierarchy": (1 + RNG.normal(size=6))[GROUP] + 1.5 * RNG.normal(size=60),
}


def regression_prior():
    return {
        "beta": numpyro.sample("beta", dist.Normal(0, 5).expand([3])),
        "sigma": numpyro.sample("sigma", dist.HalfNormal(2)),
    }


def hierarchy_prior():
    mu, tau = numpyro.sample("mu", dist.Normal(0, 3)), numpyro.sample("tau", dist.HalfNormal(2))
    z = numpyro.sample("z", dist.Normal().expand([6]))
    return {"mu": mu, "tau": tau, "theta": numpyro.deterministic("theta", mu + tau * z)}


MODELS = {
    "regression": (
        regression_prior,
        ["beta", "sigma"],
        lambda v, rows: dist.Normal(X[rows] @ v["beta"], v["sigma"]),
    ),
    "hierarchy": (
        hierarchy_prior,
        ["mu", "tau", "theta"],
        lambda v, rows: dist.Normal(v["theta"][GROUP[rows]], 1.5),
    ),
}


def exact_draws(design, y, scale_model, count=400_000):
    """Coefficients and scale of a linear model that is normal given its HalfNormal(2) scale.

    This is what NUTS on all the data converges to. At 4 x 10,000 draws, that run's own error in a
    correlation of the hierarchy can be 0.07, so it could not tell whether ours is under 0.05.
    """
    rng, scales = np.random.default_rng(1), np.linspace(0.0025, 10, 2000)
    models = [
        (prior, design @ prior @ design.T + noise**2 * np.eye(len(y)))
        for prior, noise in map(scale_model, scales)
    ]
    logs = [stats.multivariate_normal.logpdf(y, cov=total) for _, total in models] - scales**2 / 8
    coefficients, counts = [], rng.multinomial(count, special.softmax(logs))
    for (prior, total), size in zip(models, counts, strict=True):
        gain = np.linalg.solve(total, design @ prior).T
        coefficients.append(rng.multivariate_normal(gain @ y, prior - gain @ design @ prior, size))
    return np.concatenate(coefficients), np.repeat(scales, counts)


def exact_posterior(name):
    if name == "regression":
        beta, sigma = exact_draws(X, DATA[name], lambda sigma: (25 * np.eye(3), sigma))
        return np.c_[beta, sigma]
    own = np.diag([0] + [1] * 6)  # mu, then each theta
    means, tau = exact_draws(np.eye(7)[GROUP + 1], DATA[name], lambda tau: (9 + tau**2 * own, 1.5))
    return np.insert(means, 1, tau, axis=1)


def run(name, prior, rows, length=10_000):
    """Long by default: at 3,000, chance alone makes most of the 0.05 allowed in a correlation."""

    def model():
        numpyro.sample("y", MODELS[name][2](prior(), rows), obs=DATA[name][rows])

    options = {"num_chains": 4, "chain_method": "vectorized", "progress_bar": False}
    mcmc = MCMC(NUTS(model, target_accept_prob=0.9), num_warmup=500, num_samples=length, **options)
    mcmc.run(jax.random.key(0))
    return mcmc


def misses(mcmc, theirs, names):
    """The worst mean in sds, sd as a ratio, and correlation; and the share of divergences."""
    ours = np.column_stack([mcmc.get_samples()[name] for name in names])
    return np.array(
        [
            abs((ours.mean(0) - theirs.mean(0)) / theirs.std(0)).max(),
            abs(ours.std(0) / theirs.std(0) - 1).max(),
            abs(np.corrcoef(ours.T) - np.corrcoef(theirs.T)).max(),
            np.mean(mcmc.get_extra_fields()["diverging"]),
        ]
    )


@pytest.mark.parametrize("name", MODELS)
def test_two_stages_give_the_posterior_and_separate_priors_do_not(name):
    (prior, names, _), allowed = MODELS[name], [0.1, 0.1, 0.05, 0.005]
    first, whole = run(name, prior, slice(30)), exact_posterior(name)
    joint, apart = quiet(jaxkde.joint, first, names), quiet(jaxkde.kde, first)
    second = run(name, lambda: jaxkde.sample_prior(joint), slice(30, 60))
    print(name, "joint", found := misses(second, whole, names))
    assert (found < allowed).all()

    def separate():
        return {n: numpyro.sample(n, jaxkde.to_numpyro(apart[n])) for n in names}

    print(name, "apart", found := misses(run(name, separate, slice(30, 60), 3000), whole, names))
    assert (found > allowed).any()
    # A third stage finds the variables and their bounds, and not the sampler's coordinates.
    third = quiet(jaxkde.joint, second)
    assert sorted(third.names) == sorted(joint.names) and third.marginal(names[1]).support[0] == 0
