"""Log densities that do not fit their draws, from grossly to slightly.

`gradients.py --only wrong` and `evidence.py --only wrong` print the tables. Each case is a normal
density in five dimensions that is spoilt in one way. The truth is that of the log density, or with
weights that of the weighted draws.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import special, stats

import jaxkde

SIZE = 5
LOG_Z = SIZE / 2 * np.log(2 * np.pi)


class Case(NamedTuple):
    draws: np.ndarray  # (chain, draw, scalar)
    logdensity: Callable
    margin: Callable  # the true density of the first scalar
    log_z: float = LOG_Z
    options: dict | None = None


def normal(x):
    return -x @ x / 2


def as_data(size):
    """A number as an array, which a function reads without being compiled again."""
    return np.array([size], np.float32)


def wall(rng, shape, mass):
    """The density stops at a slanted wall, which no bound can declare."""
    x, at = rng.normal(size=(2 * np.prod(shape), SIZE)), as_data(special.ndtri(1 - mass) * 2**0.5)
    x = x[x[:, 0] + x[:, 1] < at][: np.prod(shape)].reshape(*shape, SIZE)
    return Case(
        x,
        lambda x: jnp.where(x[0] + x[1] < at, normal(x), -np.inf),
        lambda x: stats.norm.pdf(x) * special.ndtr(at - x) / (1 - mass),
        LOG_Z + np.log(1 - mass),
    )


def jump(rng, shape, size):
    x, up, step = rng.normal(size=(*shape, SIZE)), special.expit(size), as_data(size)
    x[..., 0] = abs(x[..., 0]) * np.where(rng.random(shape) < up, 1, -1)
    return Case(
        x,
        lambda x: normal(x) + jnp.where(x[0] > 0, step, 0),
        lambda x: 2 * stats.norm.pdf(x) * np.where(x > 0, up, 1 - up),
        LOG_Z + np.log((1 + np.exp(size)) / 2),
    )


def tempering(rng, shape, size):
    return Case(rng.normal(size=(*shape, SIZE)) * (1 + size) ** 0.5, normal, stats.norm.pdf)


def reweighting(rng, shape, size):
    """The weights shift the first scalar, and the log density is still the sampler's own."""
    x = rng.normal(size=(*shape, SIZE))
    options = {"log_weights": size * x[..., 0]}
    return Case(x, normal, stats.norm(size).pdf, LOG_Z + size**2 / 2, options)


def jacobian(rng, shape, sd):
    """The first scalar is log-normal, and is given the log density of its logarithm."""
    x, scale = rng.normal(size=(*shape, SIZE)), as_data(sd)
    x[..., 0] = np.exp(sd * x[..., 0])
    return Case(
        x,
        lambda x: normal(x[1:]) - (jnp.log(x[0]) / scale) ** 2 / 2 - jnp.log(scale),
        stats.lognorm(sd, scale=np.exp(sd**2)).pdf,
        LOG_Z + sd**2 / 2,
        {"bounds": (np.r_[0, np.full(SIZE - 1, -np.inf)], None)},
    )


def derived_column(rng, shape, bend):
    x = rng.normal(size=(*shape, SIZE))
    x[..., -1] = x[..., 0] + x[..., 1] + bend * x[..., 0] * x[..., 2]
    return Case(x, lambda x: normal(x[:-1]), stats.norm.pdf, LOG_Z * (SIZE - 1) / SIZE)


def variational_fit(rng, shape, rho):
    """The best mean-field fit to a normal density in which two scalars are correlated."""
    x, linked = rng.normal(size=(*shape, SIZE)), as_data(rho)
    return Case(
        x,
        lambda x: normal(x) + linked * x[0] * x[1],
        stats.norm(0, (1 - rho**2) ** -0.5).pdf,
        LOG_Z - np.log(1 - rho**2) / 2,
    )


KINDS = {
    wall: (0.2, 0.03, 0.003),
    jump: (1.0, 0.3, 0.1, 0.01),
    tempering: (0.5, 0.1, 0.03, 0.01),
    reweighting: (0.5, 0.1, 0.01),
    jacobian: (0.5, 0.15, 0.05, 0.01),
    derived_column: (1.0, 0.1, 0.0),
    variational_fit: (0.5, 0.15, 0.05),
}


def at_draws(case):
    """The log density's values and gradients, as a sampler would keep them."""
    both = jax.vmap(jax.vmap(jax.value_and_grad(lambda x: case.logdensity(x).sum())))
    return jax.device_get(both(np.float32(case.draws)))


def curve_is_honest(case, source):
    """Whether the first curve is flagged, or has an error within twice its `mcse` on the whole."""
    options, (values, gradients) = case.options or {}, at_draws(case)
    if "log_weights" in options:
        found = jaxkde.kde(blackjax.mcmc.hmc.HMCState(case.draws, values, gradients), **options)[0]
    else:
        given = case.logdensity if source == "function" else gradients
        found = jaxkde.kde(case.draws, variables=[0], gradients=given, **options)["draws[0]"]
    x = np.quantile(case.draws[..., 0], np.linspace(0.02, 0.98, 97))
    scores = (np.asarray(found.pdf(x)) - case.margin(x)) / np.asarray(found.mcse(x))
    return bool(found.status), bool(found.status) or np.mean(scores**2) < 4


def evidence_is_honest(case, source):
    options, (values, gradients) = case.options or {}, at_draws(case)
    try:
        if "log_weights" in options:
            found = jaxkde.evidence(
                blackjax.mcmc.hmc.HMCState(case.draws, values, gradients), **options
            )
        else:
            given = case.logdensity if source == "function" else values
            found = jaxkde.evidence(case.draws, given, **options)
    except ValueError:  # a refusal says more than a flag
        return True, True
    return bool(found.status), bool(found.status) or abs(found.log_z - case.log_z) < 2 * found.mcse


def table(judge, sources, seed, runs, shape=(4, 1000)):
    """Print the share of runs that are flagged, and that are flagged or within twice `mcse`."""
    rng, rows = np.random.default_rng(seed), {}
    warnings.simplefilter("ignore")
    for kind, sizes in KINDS.items():
        for size in sizes:
            cases = [kind(rng, shape, size) for _ in range(runs)]
            rows[kind.__name__.replace("_", " "), size] = {
                (source, column): share
                for source in sources
                for column, share in zip(
                    ("flagged", "honest"),
                    np.mean([judge(case, source) for case in cases], axis=0),
                    strict=True,
                )
            }
    print(pd.DataFrame(rows).T.round(2).to_string())
