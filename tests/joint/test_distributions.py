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
ALLOWED = [0.1, 0.1, 0.05, 0.005]  # of `misses`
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
    def model():
        numpyro.sample("y", MODELS[name][2](prior(), rows), obs=DATA[name][rows])

    return sampled(model, length)


def sampled(model, length=10_000):
    """Long by default: at 3,000, chance alone makes most of the 0.05 allowed in a correlation."""
    options = {"num_chains": 4, "chain_method": "vectorized", "progress_bar": False}
    mcmc = MCMC(NUTS(model, target_accept_prob=0.9), num_warmup=500, num_samples=length, **options)
    mcmc.run(jax.random.key(0))
    return mcmc


def columns(mcmc, names):
    return np.column_stack([mcmc.get_samples()[name] for name in names])


def misses(mcmc, ours, theirs):
    """The worst mean in sds, sd as a ratio, and correlation; and the share of divergences."""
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
    prior, names, _ = MODELS[name]
    first, whole = run(name, prior, slice(30)), exact_posterior(name)
    joint, apart = quiet(jaxkde.joint, first, names), quiet(jaxkde.kde, first)
    second = run(name, lambda: jaxkde.sample_prior(joint), slice(30, 60))
    print(name, "joint", found := misses(second, columns(second, names), whole))
    assert (found < ALLOWED).all()

    def separate():
        return {n: numpyro.sample(n, jaxkde.to_numpyro(apart[n])) for n in names}

    naive = run(name, separate, slice(30, 60), 3000)
    print(name, "apart", found := misses(naive, columns(naive, names), whole))
    assert (found > ALLOWED).any()
    # A third stage finds the variables and their bounds, and not the sampler's coordinates.
    third = quiet(jaxkde.joint, second)
    assert sorted(third.names) == sorted(joint.names) and third.marginal(names[1]).support[0] == 0


def weighted_resample(draws, log_weights, count=200_000):
    """The exact posterior, from very many draws of the prior."""
    rng = np.random.default_rng(2)
    return draws[rng.choice(len(draws), count, p=special.softmax(log_weights))]


def shares_model(rng):
    y = rng.choice(4, 60, p=[0.5, 0.3, 0.15, 0.05])
    exact = rng.dirichlet(1 + np.bincount(y, minlength=4), 200_000)
    return dist.Dirichlet(np.ones(4)), lambda w, rows: dist.Categorical(w), y, exact


def cutpoints_model(rng):
    x = rng.normal(size=60)
    y = np.searchsorted([-1, 0, 1.2], x + rng.logistic(size=60))
    cuts = np.cumsum(np.c_[rng.normal(-1, 0.7, 10**6), rng.lognormal(0, 0.7, (10**6, 2))], axis=1)
    edges = np.pad(cuts, [(0, 0), (1, 1)], constant_values=(-np.inf, np.inf))
    logs = sum(
        np.log(special.expit(edges[:, k + 1] - at) - special.expit(edges[:, k] - at) + 1e-300)
        for at, k in zip(x, y, strict=True)
    )
    prior = dist.TransformedDistribution(
        dist.Normal(np.array([-1.0, 0, 0]), 0.7), dist.transforms.OrderedTransform()
    )
    return prior, lambda c, rows: dist.OrderedLogistic(x[rows], c), y, weighted_resample(cuts, logs)


def correlations_model(rng):
    y = rng.multivariate_normal(np.zeros(3), [[1, 0.5, 0], [0.5, 1, -0.3], [0, -0.3, 1]], 60)
    z = rng.normal(size=(10**6, 3, 6))  # the correlations of a Wishart matrix: LKJ(2)
    z /= np.linalg.norm(z, axis=-1, keepdims=True)
    matrices = z @ z.swapaxes(1, 2)
    logs = (
        -30 * np.linalg.slogdet(matrices)[1]
        - np.einsum("nij,ij", np.linalg.inv(matrices), y.T @ y) / 2
    )
    exact = np.linalg.cholesky(weighted_resample(matrices, logs))

    def likelihood(factor, rows):
        return dist.MultivariateNormal(np.zeros(3), scale_tril=factor)

    return dist.LKJCholesky(3, 2.0), likelihood, y, exact


@pytest.mark.parametrize("make", [shares_model, cutpoints_model, correlations_model])
def test_two_stages_keep_a_constraint(make, rng):
    first_prior, likelihood, y, exact = make(rng)

    def stage(prior, rows):
        return sampled(lambda: numpyro.sample("y", likelihood(prior(), rows), obs=y[rows]))

    joint = quiet(jaxkde.joint, stage(lambda: numpyro.sample("v", first_prior), slice(30)))
    second = stage(lambda: jaxkde.sample_prior(joint)["v"], slice(30, 60))
    ours = np.asarray(second.get_samples()["v"])
    assert np.all(first_prior.support(ours))
    varies = exact.std(axis=0) > 1e-6
    print(make.__name__, found := misses(second, ours[:, varies], exact[:, varies]))
    assert (found < ALLOWED).all()
