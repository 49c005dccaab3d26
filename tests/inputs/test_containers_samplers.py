"""Real runs of nested and importance samplers, on a model whose posterior is known."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from helpers import approx, flags, quiet_kde
from numpyro.infer import MCMC, NUTS, SA
from scipy import stats

import jaxkde
from jaxkde import Status
from jaxkde._inputs.numpyro_runs import from_mcmc

# Flat priors on (-10, 10), and normal likelihoods.
MEAN, SD = np.array([0.5, -1.0]), np.array([0.1, 1.0])
TRUTH = np.array(stats.norm(MEAN[0], SD[0]).interval(0.9))


def log_likelihood(x):
    return -0.5 * (((x - MEAN) / SD) ** 2).sum(axis=-1)


def from_cube(u):
    return 20 * u - 10


def assert_true_interval(density):
    """Within three standard errors of a 5% quantile."""
    error = SD[0] * np.sqrt(0.05 * 0.95 / density.ess) / stats.norm.pdf(1.645)
    assert flags(density) == Status.OK and density.ess > 400
    assert np.array(density.hdi(0.9)) == approx(TRUTH, abs=3 * error)


def sampled(kernel, draws=1000, **options):
    mcmc = MCMC(kernel, num_warmup=300, num_samples=draws, progress_bar=False)
    mcmc.run(jax.random.key(0), **options)
    return mcmc


@pytest.fixture(scope="module")
def nested():
    import dynesty

    sampler = dynesty.NestedSampler(
        log_likelihood, from_cube, 2, nlive=300, rstate=np.random.default_rng(0)
    )
    sampler.run_nested(print_progress=False)
    return sampler


def test_dynesty(nested):
    for data in (nested.results, nested, nested.results.asdict()):
        assert_true_interval(jaxkde.kde(data)[0])


def test_anesthetic(nested):
    import anesthetic

    results = nested.results
    frame = anesthetic.NestedSamples(
        results.samples,
        columns=["a", "b"],
        logL=results.logl,
        logL_birth=300,
        labels={"a": r"$\alpha$"},
    )
    densities = quiet_kde(frame)
    assert list(densities) == ["a", "b", "logL"]
    assert_true_interval(densities["a"])
    assert_true_interval(jaxkde.kde(frame["a"]))
    assert r"$\alpha$" in jaxkde.summary(densities).to_latex()


@pytest.mark.slow
def test_ultranest(tmp_path):
    import ultranest

    np.random.seed(0)
    sampler = ultranest.ReactiveNestedSampler(
        ["a", "b"], log_likelihood, from_cube, vectorized=True, log_dir=tmp_path, resume="overwrite"
    )
    results = sampler.run(show_status=False, viz_callback=False)
    file = jaxkde.read(tmp_path / "chains/weighted_post.txt")
    for data in (results, sampler, file):
        assert_true_interval(jaxkde.kde(data)["a"])


def test_numpyro():
    def model():
        numpyro.factor("f", log_likelihood(numpyro.sample("x", dist.Uniform(-10, 10).expand([2]))))

    assert_true_interval(jaxkde.kde(sampled(NUTS(model), 4000))["x"][0])


@pytest.mark.slow
def test_bilby(tmp_path):
    import bilby

    class Likelihood(bilby.Likelihood):
        def log_likelihood(self, parameters=None):
            return log_likelihood(np.array([parameters["a"], parameters["b"]]))

    bilby.core.utils.random.seed(0)
    priors = {
        "a": bilby.prior.Uniform(-10, 10, latex_label=r"$\alpha$ [m]"),
        "b": bilby.prior.Uniform(-10, 10, boundary="periodic"),
    }
    np.random.seed(0)
    options = {"sampler": "nestle", "nlive": 400, "method": "single", "verbose": False}
    result = bilby.run_sampler(Likelihood(), priors, outdir=str(tmp_path), **options)
    run = jaxkde.read(tmp_path / "label_result.json")
    assert run.independent and (run.bounds, run.period) == ({"a": (-10, 10)}, {"b": (-10, 10)})
    assert run.labels["a"] == r"\alpha\mathrm{~[m]}"
    for data in (run, result):
        assert_true_interval(jaxkde.kde(data)["a"])


def test_blackjax_smc():
    def log_prior(position):
        return 0 * position["x"].sum()

    def move(key, state, logdensity):
        return blackjax.additive_step_random_walk.normal_random_walk(
            logdensity, jnp.asarray(SD)
        ).step(key, state)

    smc = blackjax.tempered_smc(
        log_prior,
        lambda position: log_likelihood(position["x"]),
        move,
        blackjax.additive_step_random_walk.init,
        {},
        blackjax.smc.resampling.systematic,
        20,
    )
    state, step = (
        smc.init({"x": from_cube(jax.random.uniform(jax.random.key(0), (4000, 2)))}),
        jax.jit(smc.step),
    )
    for number, heat in enumerate((0.001, 0.01, 0.1, 0.3, 1.0)):
        earlier, state = state, step(jax.random.key(number), state, heat)[0]
    assert_true_interval(jaxkde.kde(state)["x"][0])
    with pytest.raises(jaxkde.JaxKDEWarning, match="tempered"):
        jaxkde.kde(earlier)


@pytest.mark.slow
def test_numpyro_bounds_are_never_guessed():
    def model():
        turns = numpyro.sample("phase_unwrapped", dist.Normal(10.0, 0.5))
        numpyro.deterministic("phase", turns % (2 * jnp.pi))
        numpyro.sample("x", dist.Uniform(0.0, numpyro.sample("top", dist.Uniform(1.0, 10.0))))
        s = numpyro.sample("s", dist.HalfNormal(1.0))
        numpyro.deterministic("d", {"a": s, "b": 2 * s})
        numpyro.sample("R", dist.LKJ(3))

    with pytest.warns(jaxkde.JaxKDEWarning) as seen:
        densities = jaxkde.kde(sampled(NUTS(model), extra_fields=("~z.top",)))
    assert "a bound of x is not known to be constant" in str(seen[0].message)
    assert sorted(densities) == ["R", "d.a", "d.b", "phase", "phase_unwrapped", "s", "x"]
    assert densities["phase_unwrapped"].mean() == approx(10, abs=0.1)
    assert densities["x"].support == (0, np.inf)
    assert np.diag(densities["R"].status).tolist() == [Status.CONSTANT] * 3


def test_a_model_with_a_callback_or_one_that_cannot_be_inspected():
    def model():
        a = numpyro.sample("a", dist.HalfNormal(1.0))
        scalar = jax.ShapeDtypeStruct((), jnp.float32)
        numpyro.factor("f", jax.pure_callback(lambda a: np.float32(-a * a), scalar, a))

    mcmc = sampled(SA(model))
    assert quiet_kde(mcmc)["a"].support == (0, np.inf)
    mcmc._args = ("one too many",)
    with pytest.warns(jaxkde.JaxKDEWarning) as seen:
        assert jaxkde.kde(mcmc)["a"].support == (-np.inf, np.inf)
    assert "could not be inspected" in str(seen[0].message)


def test_joined_and_semidefinite_constraints():
    from jaxkde._inputs.numpyro_runs import _bounds

    assert _bounds(dist.constraints.positive_semidefinite, (2, 2), pytest.fail)[0].tolist() == [
        [0, -np.inf],
        [-np.inf, 0],
    ]
    if hasattr(dist.constraints, "cat"):
        joined = dist.constraints.cat(
            [dist.constraints.positive, dist.constraints.unit_interval], 0, [1, 2]
        )
        assert np.array(_bounds(joined, (3,), pytest.fail)).tolist() == [[0, 0, 0], [np.inf, 1, 1]]


@pytest.mark.slow
def test_a_warm_up_alone_is_no_run_and_a_gibbs_kernel_has_divergences():
    def model():
        numpyro.sample("k", dist.Bernoulli(0.5))
        numpyro.sample("L", dist.ImproperUniform(support, (), (2, 2)))

    support = dist.constraints.scaled_unit_lower_cholesky
    kernel = numpyro.infer.DiscreteHMCGibbs(NUTS(model, max_tree_depth=1))
    mcmc = MCMC(kernel, num_warmup=5, num_samples=5, progress_bar=False)
    fields = ("hmc_state.diverging",)
    mcmc.warmup(jax.random.key(0), extra_fields=fields)
    with pytest.raises(ValueError, match="only warmed up"):
        jaxkde.kde(mcmc)
    mcmc.run(jax.random.key(1), extra_fields=fields)
    run = from_mcmc(mcmc)
    assert run.divergent.shape == (1, 5) and run.constraints == {"L": "lower_cholesky"}
