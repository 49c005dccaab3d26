"""`evidence`, on densities whose integrals are known."""

import emcee
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from helpers import SHAPE, approx, ar1, nuts, quiet
from scipy import special, stats

import jaxkde
from jaxkde import JaxKDEWarning, Status

SIZE = 30  # too many scalars for a mixture, which is slow to compile
LOG_Z = SIZE / 2 * np.log(2 * np.pi)


def normal(x):
    return -(x**2).sum(axis=-1) / 2


@pytest.fixture
def draws(rng):
    return np.moveaxis(ar1(rng, 0.5, (SIZE, *SHAPE)), 0, -1)


def assert_near(found, log_z, most):
    assert found.status == Status.OK and found.mcse < most
    assert abs(float(found.log_z) - log_z) < 4 * found.mcse


def test_a_normal_is_found_all_but_exactly_and_from_values_roughly(draws):
    assert_near(jaxkde.evidence(draws, normal), LOG_Z, 0.002)
    assert_near(jaxkde.evidence(draws, normal(draws)), LOG_Z, 0.05)


def test_a_large_log_density_keeps_its_digits_or_says_so(draws):
    found = jaxkde.evidence(1e9 + draws, normal(draws) - 1e9)
    assert_near(found, LOG_Z - 1e9, 0.05)
    with pytest.warns(JaxKDEWarning, match="float32"):
        jaxkde.evidence(draws, lambda x: normal(x) - 1e7)


def test_bounds_angles_and_constraints(rng):
    draws = {
        "rate": rng.gamma(3, size=(*SHAPE, 21)),
        "below": -rng.gamma(2, size=SHAPE),
        "chance": rng.beta(2, 5, SHAPE),
        "angle": rng.vonmises(3, 4, SHAPE),
        "shares": rng.dirichlet([3, 4, 5], SHAPE),
    }

    def logdensity(x):
        found = (2 * jnp.log(x["rate"]) - x["rate"]).sum() + jnp.log(-x["below"]) + x["below"]
        found += jnp.log(x["chance"]) + 4 * jnp.log1p(-x["chance"]) + 4 * jnp.cos(x["angle"] - 3)
        return found + jnp.log(x["shares"]) @ np.array([2.0, 3, 4])

    log_z = 21 * np.log(2) + special.betaln(2, 5) + np.log(2 * np.pi * special.i0(4))
    log_z += special.gammaln([3, 4, 5]).sum() - special.gammaln(12)
    options = {
        "bounds": {"rate": (0, None), "below": (None, 0), "chance": (0, 1)},
        "period": {"angle": (-np.pi, np.pi)},
        "constraints": {"shares": "simplex"},
    }
    assert_near(jaxkde.evidence(draws, logdensity, **options), log_z, 0.03)


def test_another_density_is_never_a_bare_number(draws, rng):
    with pytest.warns(JaxKDEWarning, match="another model's"):
        assert jaxkde.evidence(draws, lambda x: normal(x / 1.3)).status & Status.BAD_GRADIENTS
    with pytest.warns(JaxKDEWarning, match="do not rise and fall"):
        jaxkde.evidence(draws, rng.permuted(normal(draws), axis=1))
    with pytest.warns(JaxKDEWarning, match="overlap too little"):
        heavy = rng.standard_cauchy(draws.shape)
        jaxkde.evidence(heavy, stats.cauchy.logpdf(heavy).sum(axis=-1))
    with pytest.raises(ValueError, match="not finite at the draws"):
        jaxkde.evidence(draws, lambda x: jnp.log(x[0]))
    with pytest.raises(TypeError, match="needs the log density"):
        jaxkde.evidence(draws)
    stuck = draws + 3 * (np.arange(4) == 0)[:, None, None]
    assert quiet(jaxkde.evidence, stuck, normal).status & Status.NOT_MIXED


@pytest.mark.slow
def test_a_numpyro_run_needs_nothing_more(rng):
    y = rng.poisson(2, SIZE)

    def model():
        numpyro.sample(
            "y", dist.Poisson(numpyro.sample("rate", dist.Gamma(2, 1).expand([SIZE]))), obs=y
        )

    mcmc = nuts(model)
    assert_near(jaxkde.evidence(mcmc), stats.nbinom.logpmf(y, 2, 0.5).sum(), 0.03)

    def improper():
        rate = numpyro.sample("rate", dist.ImproperUniform(dist.constraints.positive, (), (SIZE,)))
        numpyro.factor("rest", dist.Gamma(2, 1).log_prob(rate) + dist.Poisson(rate).log_prob(y))

    def subsampled():
        with numpyro.plate("rows", 100, subsample_size=10):
            numpyro.deterministic("nothing", 0.0)
        model()

    for changed, message in (improper, "rate is improper"), (subsampled, "rows is subsampled"):
        mcmc.sampler._model, mcmc._states = changed, dict(mcmc._states)
        with pytest.raises(ValueError, match=message):
            jaxkde.evidence(mcmc)


@pytest.mark.slow
def test_two_modes_and_an_emcee_run(rng):
    x = rng.normal(size=(*SHAPE, 2)) + 6 * (rng.random((*SHAPE, 1)) < 0.3)

    def two_modes(x):
        return jnp.logaddexp(np.log(0.7) + normal(x), np.log(0.3) + normal(x - 6))

    assert_near(jaxkde.evidence(x, two_modes), np.log(2 * np.pi), 0.005)
    sampler = emcee.EnsembleSampler(32, 2, normal, vectorize=True)
    sampler.random_state = np.random.RandomState(0).get_state()
    sampler.run_mcmc(rng.normal(size=(32, 2)), 1000)
    with pytest.warns(JaxKDEWarning, match="hold every constant"):
        assert_near(jaxkde.evidence(sampler), np.log(2 * np.pi), 0.03)


@pytest.mark.slow
def test_under_jit(draws):
    assert_near(jax.jit(lambda x: jaxkde.evidence(x, normal))(draws), LOG_Z, 0.002)


def test_the_table_ranks_models_and_is_saved(draws, tmp_path):
    models = {
        "low": jaxkde.evidence(draws, normal(draws) - 2),
        "high": jaxkde.evidence(draws, normal),
    }
    jaxkde.save(tmp_path / "a.npz", (models, jaxkde.summary(models)))
    again, table = jaxkde.load(tmp_path / "a.npz")
    assert [row["name"] for row in table.rows] == ["high", "low"]
    assert table.rows[1]["log_bayes_factor"] == approx(-2, abs=0.1)
    assert str(jaxkde.summary(again)) == str(table) and "log Bayes factor" in table.to_markdown()


def test_savage_dickey_names_it_beyond_the_draws(rng):
    with pytest.warns(JaxKDEWarning, match=r"jaxkde\.evidence"):
        jaxkde.savage_dickey(jaxkde.kde(rng.normal(6, 1, SHAPE)), 0.1)


@pytest.mark.slow
def test_under_vmap_and_grad(draws):
    """Scaling the draws and their density by s adds SIZE log s to log Z."""

    def log_z(scale):
        return jaxkde.evidence(scale * draws, lambda x: normal(x / scale)).log_z

    scales = jnp.array([1.0, 2.0])
    assert jax.vmap(log_z)(scales) == approx(LOG_Z + SIZE * np.log(scales), abs=0.01)
    assert jax.grad(log_z)(2.0) == approx(SIZE / 2, rel=0.01)


def test_a_function_is_given_no_computed_column(rng):
    a, b = rng.normal(size=(2, 4, 1000))
    run = jaxkde.Run({"a": a, "b": b, "chi2": a**2 + b**2}, deterministic=("chi2",))
    found = jaxkde.evidence(run, lambda draw: -sum(x**2 for x in draw.values()) / 2)
    assert found.log_z == approx(np.log(2 * np.pi), abs=0.01)


def test_a_bound_at_which_the_density_vanishes_is_found_or_asked_for(rng):
    x = rng.gamma(2, size=(4, 1000, 30))
    values = stats.gamma(2).logpdf(x).sum(axis=-1)
    assert abs(quiet(jaxkde.evidence, x, values).log_z) < 0.5
    with pytest.raises(ValueError, match="declare it with bounds="):
        jaxkde.evidence(x + 7.3, values)
    for law in stats.gamma(2, 1), stats.beta(3, 3, 2, 5):
        x = law.rvs((4, 1000, 30), rng)
        found = quiet(jaxkde.evidence, x, law.logpdf(x).sum(axis=-1))
        assert abs(found.log_z) < 3 * found.mcse < 0.15


def test_values_alone_allow_for_slanted_walls(rng):
    runs = np.sort(rng.normal(size=(6, *SHAPE, 3)))
    found = [quiet(jaxkde.evidence, x, stats.norm.logpdf(x).sum(axis=-1)).log_z for x in runs]
    assert np.mean(found) == approx(-np.log(6), abs=0.014)
