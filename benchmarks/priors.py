"""A joint density's held-out log density, over that of one normal on the unconstrained scale.

python benchmarks/priors.py [--seed 0] [--replicates 5]
"""

import argparse
import warnings

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.infer import MCMC, NUTS
from scipy import signal, stats

import jaxkde

SHAPE = (4, 1000)
EFFECTS, ERRORS = (
    np.array([28.0, 8, -3, 7, -1, 1, 18, 12]),
    np.array([15.0, 10, 16, 11, 9, 11, 10, 18]),
)


def schools():
    mu, tau = numpyro.sample("mu", dist.Normal(0, 5)), numpyro.sample("tau", dist.HalfCauchy(5))
    theta = numpyro.deterministic(
        "theta", mu + tau * numpyro.sample("z", dist.Normal().expand([8]))
    )
    numpyro.sample("y", dist.Normal(theta, ERRORS), obs=EFFECTS)


SCHOOLS = MCMC(
    NUTS(schools),
    num_warmup=500,
    num_samples=SHAPE[1],
    num_chains=SHAPE[0],
    chain_method="vectorized",
    progress_bar=False,
)


def scores(rng, count, rho):
    noise = rng.normal(size=(*SHAPE, count))
    noise[:, 1:] *= np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], noise, axis=1)


def eight_schools(rng, rho):
    SCHOOLS.run(jax.random.key(rng.integers(2**31)))
    draws = SCHOOLS.get_samples(group_by_chain=True)
    return np.dstack([draws["tau"], draws["mu"], draws["theta"]]).astype(float)


def banana(rng, rho):
    a, b = np.moveaxis(scores(rng, 2, rho), -1, 0)
    return np.dstack([a, a**2 / 2 + 0.4 * b])


def funnel(rng, rho):
    z = scores(rng, 5, rho)
    return np.dstack([z[..., 1:] * np.exp(1.5 * z[..., :1]), 3 * z[..., 0]])


def two_modes(rng, rho):
    z = scores(rng, 4, rho)
    return z[..., :3] + 4 * (z[..., 3:] > 0.3)


def correlated(count):
    steps = np.linspace(0.5, 0.999, count - 1)
    logs = np.append(0, np.cumsum(np.log(steps)))
    factor = np.linalg.cholesky(np.exp(-abs(logs[:, None] - logs[None])))
    return lambda rng, rho: scores(rng, count, rho) @ factor.T


def student(rng, rho):
    z = scores(rng, 6, rho)
    return z[..., :5] / np.sqrt(stats.chi2.ppf(stats.norm.cdf(z[..., 5:]), 4) / 4)


TARGETS = {
    "banana": banana,
    "funnel of 5": funnel,
    "two modes": two_modes,
    "t(4) of 5": student,
    "normal of 5": correlated(5),
    "normal of 30, to 0.999": correlated(30),
}


def gain(make, rng, rho, positive=False):
    """Nats a draw on fresh draws, and whether the fit was flagged. Column 0 may be positive."""
    draws, fresh = make(rng, rho), make(rng, 0).reshape(4000, -1)
    low = np.full(draws.shape[-1], -np.inf)
    low[0] = 0 if positive else -np.inf
    prior = jaxkde.joint(draws, bounds=(low, None))
    seen, unseen, jacobian = draws.reshape(4000, -1).copy(), fresh.copy(), 0
    if positive:
        seen[:, 0], unseen[:, 0] = np.log(seen[:, 0]), np.log(unseen[:, 0])
        jacobian = -unseen[:, 0]
    normal = stats.multivariate_normal(seen.mean(axis=0), np.cov(seen.T)).logpdf(unseen) + jacobian
    return float(np.mean(prior.logpdf(fresh) - normal)), bool(prior.status & jaxkde.Status.POOR_FIT)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--replicates", type=int, default=5)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    rng, rows = np.random.default_rng(arguments.seed), {}
    cells = [("eight schools", eight_schools, 0)]
    cells += [(name, make, rho) for name, make in TARGETS.items() for rho in (0, 0.9, 0.99)]
    for name, make, rho in cells:
        gains, flagged = zip(
            *(gain(make, rng, rho, make is eight_schools) for _ in range(arguments.replicates)),
            strict=True,
        )
        rows[name, rho] = {"mean": np.mean(gains), "least": min(gains), "POOR_FIT": sum(flagged)}
    print(pd.DataFrame(rows).T.rename_axis(["target", "AR(1)"]).round(3).to_string())
