"""Chains and shorthands for the tests. Most use one shape, so that little is compiled."""

import warnings

import jax
import numpy as np
import pytest
from scipy import signal

import jaxkde
from jaxkde import Status

SHAPE = (4, 1000)
MARKUP = r"<b>$\oops{$</b>" + "\x1b[2J"
PAPER = ("bcv", "sjse", "sjmin", "mbcv", "msjse", "msjmin")
METHODS = ("adaptive", "auto", *PAPER, "thin")


def ar1(rng, rho, shape=SHAPE):
    """Stationary standard normal chains along the last axis."""
    noise = rng.normal(size=shape)
    noise[..., 1:] *= np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], noise)


def metropolis(rng, step=5.4, shape=SHAPE):
    """Random-walk chains on a standard normal, along the last axis."""
    x, chain = rng.normal(size=shape[:-1]), []
    for _ in range(shape[-1]):
        proposal = x + step * rng.normal(size=x.shape)
        x = np.where(rng.exponential(size=x.shape) > (proposal**2 - x**2) / 2, proposal, x)
        chain.append(x)
    return np.stack(chain, axis=-1)


def quiet(function, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=jaxkde.JaxKDEWarning):
        return function(*arguments, **options)


def quiet_kde(draws, **options):
    return quiet(jaxkde.kde, draws, **options)


def flags(result):
    return Status(int(result.status))


def element(result, index):
    """One element of a batch, on the host, where slicing compiles nothing."""
    return jax.tree.map(lambda a: np.asarray(a)[index], result)


def area(density):
    return np.trapezoid(np.asarray(density.values, float), np.asarray(density.grid, float))


def approx(expected, rel=None, abs=None):
    """`pytest.approx`, which does not take JAX arrays."""
    return pytest.approx(np.asarray(expected, float), rel, None if abs is None else float(abs))


def slow_but_for(quick, cases):
    """A test's cases, of which `make test` runs only the `quick` ones, and `make slow` the rest."""
    return [c if c in quick else pytest.param(c, marks=pytest.mark.slow) for c in cases]


def nuts(model, *arguments, draws=1000, kernel=None, keep=("z_grad",), **options):
    """A real run of four chains."""
    from numpyro.infer import MCMC, NUTS

    mcmc = MCMC(
        NUTS(model, **kernel or {}),
        num_warmup=200,
        num_samples=draws,
        num_chains=4,
        chain_method="vectorized",
        progress_bar=False,
        **options,
    )
    mcmc.run(jax.random.key(0), *arguments, extra_fields=keep)
    return mcmc


def squared_error(density, law):
    """The mean squared error of a curve, at the percentiles of a SciPy distribution."""
    x = law.ppf(np.linspace(0.01, 0.99, 99).reshape(-1, *[1] * len(density.batch_shape)))
    return np.mean((density.pdf(x) - law.pdf(x)) ** 2)
