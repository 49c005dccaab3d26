"""Joint densities that keep their support, their digits and their narrow modes."""

import jax
import numpy as np
import pytest
from helpers import SHAPE, approx, flags, quiet, slow_but_for
from numpyro.distributions import constraints
from scipy import stats

import jaxkde
from jaxkde import Status

KEY = jax.random.key(0)


def scatter(rng):
    z = rng.normal(size=(*SHAPE, 2, 12)) + rng.normal(size=(*SHAPE, 1, 12))
    return z @ z.swapaxes(-1, -2)


def correlation(rng):
    z = rng.normal(size=(*SHAPE, 3, 12))
    z /= np.linalg.norm(z, axis=-1, keepdims=True)
    return z @ z.swapaxes(-1, -2)


def centred(z):
    return z - z.mean(axis=-1, keepdims=True)


# Each has three unconstrained parameters, so that all share their programs.
KINDS = {
    "simplex": (lambda rng: rng.dirichlet([7, 3, 2, 0.8], SHAPE), constraints.simplex),
    "ordered": (lambda rng: np.sort(rng.normal(size=(*SHAPE, 3))), constraints.ordered_vector),
    "positive_ordered": (
        lambda rng: np.sort(rng.gamma(2, size=(*SHAPE, 3))),
        constraints.positive_ordered_vector,
    ),
    "zero_sum": (
        lambda rng: centred(rng.normal(size=(*SHAPE, 4))),
        lambda x: abs(x.sum(-1)) < 1e-5,
    ),
    "corr_cholesky": (lambda rng: np.linalg.cholesky(correlation(rng)), constraints.corr_cholesky),
    "corr_matrix": (
        correlation,
        lambda x: (np.linalg.eigvalsh(x)[:, 0] > 0) & (abs(x[:, 1, 1] - 1) < 1e-5),
    ),
    "lower_cholesky": (lambda rng: np.linalg.cholesky(scatter(rng)), constraints.lower_cholesky),
    "positive_definite": (scatter, constraints.positive_definite),
}


@pytest.mark.parametrize("kind", slow_but_for(["simplex", "corr_cholesky"], KINDS))
def test_samples_keep_to_the_support_and_match_the_draws(rng, kind):
    sample, allows = KINDS[kind]
    draws = sample(rng)
    prior = jaxkde.joint({"v": draws}, constraints={"v": kind})
    drawn = np.asarray(prior.sample(KEY, 4000)["v"])
    assert np.all(allows(drawn)) and flags(prior) == Status.OK
    assert np.all(abs(drawn.mean(0) - draws.mean((0, 1))) < 0.1 * draws.std((0, 1)) + 1e-5)
    assert np.all(allows(np.asarray(prior.from_unit_cube(rng.random((50, 3)))["v"])))


@pytest.mark.slow
def test_the_density_is_on_numpyros_measure(rng):
    draws = KINDS["simplex"][0](rng)
    prior = jaxkde.joint(draws, constraints="simplex")
    exact = stats.dirichlet.logpdf(draws[0].T, [7, 3, 2, 0.8])
    assert np.mean(prior.logpdf(draws[0]) - exact) == approx(0, abs=0.05)
    assert prior.logpdf(np.array([0.5, 0.5, 0.5, 0.5])) == -np.inf


def test_plain_draws_with_a_constraint_get_its_name(rng):
    with pytest.raises(ValueError, match=r"constraints=.*simplex"):
        jaxkde.joint({"w": KINDS["simplex"][0](rng)})
    with pytest.warns(jaxkde.JaxKDEWarning, match=r"constraints=.*ordered"):
        jaxkde.joint({"c": KINDS["ordered"][0](rng)})
    with pytest.raises(ValueError, match="ordered"):
        jaxkde.joint({"c": rng.normal(size=(*SHAPE, 3))}, constraints={"c": "ordered"})


@pytest.mark.parametrize("gap", [1e-4, 1e-7])
def test_a_thin_ridge_keeps_its_digits(rng, gap):
    z, across = rng.normal(size=(*SHAPE, 3)), np.sqrt(1 - (1 - gap) ** 2)
    draws = np.stack([40 * z[..., 0], (1 - gap) * z[..., 0] + across * z[..., 1], z[..., 2]], -1)
    prior = jaxkde.joint(draws)
    exact = stats.norm.logpdf(z[0]).sum(axis=-1) - np.log(40 * across)
    assert np.mean(prior.logpdf(draws[0]) - exact) == approx(0, abs=0.03)
    x, y, _ = np.asarray(prior.sample(KEY, 4000), float).T
    assert np.std(y - x / 40) == approx(across, rel=0.1)


def test_far_modes_keep_their_own_widths(rng):
    draws = rng.normal(size=(*SHAPE, 3))
    draws[..., 0] = np.where(rng.random(SHAPE) < 0.3, 2 + 4e-4 * draws[..., 0], 50 + draws[..., 0])
    x = np.asarray(quiet(jaxkde.joint, draws).sample(KEY, 4000)[:, 0], float)
    assert np.mean(abs(x - 2) < 2e-3) == approx(0.3, abs=0.03)
    assert stats.iqr(x[abs(x - 2) < 1]) == approx(1.349 * 4e-4, rel=0.15)


def test_a_fit_that_misses_a_margin_is_flagged(rng):
    draws = rng.normal(size=(*SHAPE, 3))
    draws[..., 0] = (
        np.where(rng.random(SHAPE) < 0.5, 1e-9, 1)
        * rng.lognormal(0, 6, SHAPE)
        * np.sign(draws[..., 0])
    )
    assert Status.POOR_FIT in flags(quiet(jaxkde.joint, draws))


@pytest.mark.slow
def test_a_sparse_simplex_is_right_in_its_corners(rng):
    gammas = rng.gamma(0.08, size=(6000, 4))
    shares = gammas / gammas.sum(axis=1, keepdims=True)
    fit = quiet(jaxkde.joint, shares[:4000].reshape(*SHAPE, 4), constraints="simplex")
    corners = shares[4000:][shares[4000:, -1] < 1e-17]
    miss = fit.logpdf(corners) - stats.dirichlet(np.full(4, 0.08)).logpdf(corners.T)
    assert len(corners) > 30 and abs(np.median(miss)) < 1 and miss.max() < 5
    drawn = fit.sample(jax.random.key(0), 4000)[:, -1]
    assert np.mean(drawn < 1e-12) == approx(np.mean(shares[:, -1] < 1e-12), rel=0.3)
    assert fit.pdf(np.full(4, 0.25)) == approx(np.exp(fit.logpdf(np.full(4, 0.25))), rel=1e-5)


@pytest.mark.slow
def test_a_shell_that_no_margin_shows_is_flagged(rng):
    z = rng.normal(size=(*SHAPE, 20))
    assert not flags(jaxkde.joint(z))
    shell = z / np.linalg.norm(z, axis=-1, keepdims=True) * rng.normal(3, 0.2, (*SHAPE, 1))
    with pytest.warns(jaxkde.JaxKDEWarning, match="POOR_FIT") as caught:
        jaxkde.joint(shell, bounds=(-5, 5))
    assert "bounds" not in str(caught[0].message)
