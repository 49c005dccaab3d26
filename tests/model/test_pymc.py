"""Real PyMC runs gain, and give log Z, as the same models do in NumPyro."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from helpers import approx, nuts, quiet
from scipy import special, stats

import jaxkde
from jaxkde._model.of_pymc import _converter

pm = pytest.importorskip("pymc", minversion="6")
pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True, scope="module")
def in_float64():
    """PyMC turns this on only once, and other tests want it off."""
    _converter()
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
COUNTS = np.array([9, 3, 14, 6])
RNG = np.random.default_rng(3)
PAIRS = RNG.multivariate_normal([0, 0], [[1, 0.9], [0.9, 2]], 25)
X, GROUP = RNG.normal(2, 1, 60), np.arange(60) % 6
Y = 1 + 0.5 * X + RNG.normal(size=6)[GROUP] + RNG.normal(0, 0.7, 60)
SAMPLING = {"chains": 4, "cores": 1, "tune": 500, "random_seed": 1, "progressbar": False}


def sampled(model, **options):
    options = {"nuts_sampler": "pymc", "compute_convergence_checks": False} | options
    return pm.sample(model=model, **SAMPLING | options)


def assert_as_in_numpyro(data, model, mcmc, names):
    """The gains, the means and log Z agree. Two runs' gains vary by about a factor of two."""
    ours, theirs = quiet(jaxkde.kde, data, gradients=model), quiet(jaxkde.kde, mcmc)
    for name, other in names.items():
        one, two = ours[name], theirs[other]
        varies = np.ravel(one.sd()) > 1e-4
        gains = np.array([np.ravel(each.gain)[varies] for each in (one, two)])
        assert gains[0].min() > 1 and abs(np.log(gains[0] / gains[1]).mean()) < 1.2, (name, gains)
        error = np.hypot(one.mean_mcse(), two.mean_mcse())
        assert np.all(abs(one.mean() - two.mean()) <= 5 * error + 1e-5), name
    one, two = quiet(jaxkde.evidence, data, model), quiet(jaxkde.evidence, mcmc)
    assert abs(one.log_z - two.log_z) < 4 * np.hypot(one.mcse, two.mcse) + 1e-3
    assert one.status == 0 and one.mcse < 0.05
    return ours, one


def schools_in_pymc():
    with pm.Model(coords={"school": list("ABCDEFGH")}) as model:
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
        z = pm.Normal("z", dims="school")
        theta = pm.Deterministic("theta", mu + tau * z, dims="school")
        pm.Normal("y", theta, ERRORS, observed=pm.Data("effects", EFFECTS))
    return model


def schools():
    mu, tau = numpyro.sample("mu", dist.Normal(0, 5)), numpyro.sample("tau", dist.HalfCauchy(5))
    z = numpyro.sample("z", dist.Normal().expand([8]))
    numpyro.sample(
        "y", dist.Normal(numpyro.deterministic("theta", mu + tau * z), ERRORS), obs=EFFECTS
    )


@pytest.fixture(scope="module")
def hierarchy():
    model = schools_in_pymc()
    return sampled(model, target_accept=0.9), model


def test_a_non_centred_hierarchy(hierarchy):
    mcmc = nuts(schools, kernel={"target_accept_prob": 0.9})
    found, _ = assert_as_in_numpyro(*hierarchy, mcmc, {n: n for n in ("mu", "tau", "theta")})
    assert found["tau"].pdf(-0.01) == 0 and found["theta"]["C"].gain > 2


def test_draws_that_are_not_the_models_are_refused(hierarchy):
    data, model = hierarchy
    posterior = data["posterior"].to_dataset()
    wrong = {
        "they lack z": posterior.drop_vars("z"),
        "z has the shape": posterior.isel(school=slice(5)),
        "no density": posterior.assign(tau=-posterior["tau"]),
        "other values of theta": posterior.assign(theta=posterior["theta"] + 3),
    }
    for message, draws in wrong.items():
        with pytest.raises(ValueError, match=message):
            jaxkde.kde(draws, gradients=model)
    changed = schools_in_pymc()
    changed.set_data("effects", EFFECTS + 2)
    with pytest.raises(ValueError, match="have its data changed"):
        jaxkde.evidence(data, changed)
    assert quiet(jaxkde.kde, data.sel(draw=slice(100, None)), gradients=model)["mu"].gain > 2


def test_a_simplex():
    with pm.Model() as model:
        pm.Multinomial("counts", COUNTS.sum(), pm.Dirichlet("p", np.full(4, 2.0)), observed=COUNTS)

    def shares():
        p = numpyro.sample("p", dist.Dirichlet(jnp.full(4, 2.0)))
        numpyro.sample("counts", dist.Multinomial(int(COUNTS.sum()), p), obs=COUNTS)

    _, found = assert_as_in_numpyro(sampled(model), model, nuts(shares), {"p": "p"})
    exact = stats.dirichlet_multinomial.logpmf(COUNTS, np.full(4, 2.0), COUNTS.sum())
    assert found.log_z == approx(exact, abs=0.01)


def test_an_lkj_prior():
    with pm.Model() as model:
        scales = pm.LogNormal.dist(0, 0.5, shape=2)
        factor, *_ = pm.LKJCholeskyCov("L", n=2, eta=2, sd_dist=scales)
        pm.MvNormal("y", np.zeros(2), chol=factor, observed=PAIRS)

    def correlated():
        sds = numpyro.sample("sds", dist.LogNormal(0, 0.5).expand([2]))
        factor = numpyro.sample("factor", dist.LKJCholesky(2, 2.0))
        numpyro.deterministic("corr", factor @ factor.T)
        normal = dist.MultivariateNormal(jnp.zeros(2), scale_tril=sds[:, None] * factor)
        numpyro.sample("y", normal, obs=PAIRS)

    names = {"L_stds": "sds", "L_corr": "corr"}
    assert_as_in_numpyro(sampled(model), model, nuts(correlated), names)


def test_a_run_of_nutpies(tmp_path):
    nutpie = pytest.importorskip("nutpie")
    with pm.Model() as model:
        share, rate = pm.Uniform("share", 1, 3), pm.Gamma("rate", 3, 2)
        angle = pm.VonMises("angle", 3, 4)
        pm.Poisson("counts", pm.Deterministic("mean", share * rate), observed=COUNTS)
        pm.Normal("heading", pm.math.cos(angle), 1, observed=-0.5)

    def bounded():
        share = numpyro.sample("share", dist.Uniform(1, 3))
        mean = numpyro.deterministic("mean", share * numpyro.sample("rate", dist.Gamma(3, 2)))
        numpyro.sample("counts", dist.Poisson(mean), obs=COUNTS)
        with numpyro.handlers.reparam(config={"angle": numpyro.infer.reparam.CircularReparam()}):
            angle = numpyro.sample("angle", dist.VonMises(3, 4))
        numpyro.sample("heading", dist.Normal(jnp.cos(angle)), obs=-0.5)

    stored = {"store_gradient": True, "store_unconstrained": True}
    compiled = nutpie.compile_pymc_model(model)
    data = nutpie.sample(compiled, chains=4, seed=1, progress_bar=False, **stored)
    found = quiet(jaxkde.kde, data, gradients=model)
    reference = quiet(jaxkde.kde, nuts(bounded))
    for name in ("share", "rate", "mean"):
        assert abs(np.log(found[name].gain / reference[name].gain)) < 2
    # The angle's part of log Z is one integral, and the rest is two more.
    t, s, r = np.linspace(-np.pi, np.pi, 2001), np.linspace(1, 3, 401), np.linspace(0.01, 12, 1200)
    of_angle = np.trapezoid(stats.vonmises.pdf(t, 4, 3) * stats.norm.pdf(-0.5, np.cos(t)), t)
    logs = stats.poisson.logpmf(COUNTS, np.outer(s, r)[..., None]).sum(axis=-1)
    of_rest = np.trapezoid(np.trapezoid(np.exp(logs) * stats.gamma.pdf(r, 3, scale=0.5), r), s) / 2
    assert jaxkde.evidence(data, model).log_z == approx(np.log(of_angle * of_rest), abs=0.03)

    # With no model, its stored gradients serve the sampled variables, and show their bounds.
    data["posterior"].to_dataset().to_netcdf(tmp_path / "a.nc", group="posterior")
    numbers = data["sample_stats"].to_dataset()[["gradient", "unconstrained_draw"]]
    numbers.to_netcdf(tmp_path / "a.nc", mode="a", group="sample_stats")
    for draws in (data, jaxkde.read(tmp_path / "a.nc").burn_in(10)):
        with pytest.warns(jaxkde.JaxKDEWarning, match="cannot reach .*mean.*pass the PyMC model"):
            alone = jaxkde.kde(draws, period={"angle": (-np.pi, np.pi)})
        assert alone["rate"].gain > 3 and alone["share"].gain > 1 and alone["mean"].gain == 1
        for name in ("rate", "share"):
            assert abs(np.log(alone[name].gain / found[name].gain)) < 1.5
        assert alone["share"].pdf(3.001) == 0 < alone["share"].pdf(2.999)
        assert alone["rate"].mean() == approx(found["rate"].mean(), abs=0.03)


def test_a_model_of_bambis():
    bambi, pandas = pytest.importorskip("bambi"), pytest.importorskip("pandas")
    priors = {
        "Intercept": bambi.Prior("Normal", mu=0, sigma=3),
        "x": bambi.Prior("Normal", mu=0, sigma=1),
        "1|g": bambi.Prior("Normal", mu=0, sigma=bambi.Prior("HalfNormal", sigma=1)),
        "sigma": bambi.Prior("HalfNormal", sigma=1),
    }
    frame = pandas.DataFrame({"y": Y, "x": X, "g": GROUP.astype(str)})
    model = bambi.Model("y ~ x + (1|g)", frame, priors=priors)
    data = model.fit(**SAMPLING, target_accept=0.9, compute_convergence_checks=False)

    def regression():
        centre, slope = (
            numpyro.sample("centre", dist.Normal(0, 3)),
            numpyro.sample("x", dist.Normal()),
        )
        spread, sigma = (numpyro.sample(name, dist.HalfNormal()) for name in ("spread", "sigma"))
        offsets = numpyro.sample("offsets", dist.Normal().expand([6]))
        effects = numpyro.deterministic("effects", spread * offsets)
        intercept = numpyro.deterministic("intercept", centre - slope * X.mean())
        numpyro.sample("y", dist.Normal(intercept + slope * X + effects[GROUP], sigma), obs=Y)

    names = {"Intercept": "intercept", "x": "x", "sigma": "sigma", "1|g": "effects"}
    assert_as_in_numpyro(data, model, nuts(regression, kernel={"target_accept_prob": 0.9}), names)
    with pytest.raises(ValueError, match="pass the bambi model itself"):
        jaxkde.evidence(data, model.backend.model)


def test_what_stands_in_the_way_is_named(rng):
    from pytensor import wrap_py
    from pytensor.tensor import dscalar

    draws = {"x": rng.normal(size=(4, 1000))}
    with pm.Model() as flat:
        pm.Normal("y", pm.Flat("x"), observed=0.0)
    assert jaxkde.kde(draws, gradients=flat)["x"].gain > 10
    with pytest.raises(ValueError, match="prior of x is improper"):
        jaxkde.evidence(draws, flat)

    with pm.Model() as with_potential:
        pm.Potential("pull", -(pm.Normal("x", 0, 2**0.5) ** 2) / 4)
    with pytest.warns(jaxkde.JaxKDEWarning, match="Potential pull"):
        assert jaxkde.evidence(draws, with_potential).log_z == approx(-np.log(2) / 2, abs=0.01)

    with pm.Model() as discrete:
        pm.Normal("x", pm.Bernoulli("k", 0.5))
    with pytest.raises(ValueError, match="k is discrete"):
        jaxkde.kde(draws, gradients=discrete)

    with pm.Model() as opaque:
        in_python = wrap_py([dscalar], [dscalar])(lambda x: np.asarray(special.erf(x)))
        pm.Normal("y", in_python(pm.Normal("x")), observed=0.0)
    with pytest.raises(ValueError, match="no JAX form"):
        jaxkde.kde(draws, gradients=opaque)


def test_moving_bounds_and_orders_come_from_the_transforms(rng):
    with pm.Model() as model:
        pm.Uniform("part", 0, pm.Gamma("whole", 4, 1))
        pm.Normal("pair", shape=2, transform=pm.distributions.transforms.ordered)
    whole = rng.gamma(4, size=(4, 1000))
    draws = {"whole": whole, "part": whole * rng.random((4, 1000))}
    draws["pair"] = np.sort(rng.normal(size=(4, 1000, 2)))
    with pytest.warns(jaxkde.JaxKDEWarning) as caught:
        found = jaxkde.evidence(draws, model)
    assert "part is not constant" in str([str(each.message) for each in caught])
    assert found.log_z == approx(0, abs=0.03)
    assert quiet(jaxkde.kde, draws, gradients=model)["pair"].gain.min() > 2


def test_pymcs_own_samplers_keep_their_precision_and_xla_its_devices():
    script = """
import jax, numpy as np, pymc as pm, jaxkde
with pm.Model() as model:
    pm.Normal("x")
jaxkde.kde({"x": np.random.default_rng(0).normal(size=(4, 1000))}, gradients=model)
assert jax.config.jax_enable_x64 and len(jax.devices()) == 1
"""
    subprocess.check_call([sys.executable, "-c", script])


def test_what_has_no_known_constant_is_refused_by_name(rng):
    ring, draws = np.ones((3, 3), int) - np.eye(3, dtype=int), {"x": rng.normal(size=(4, 1000, 3))}
    with pm.Model() as car:
        pm.CAR("x", np.zeros(3), ring, alpha=0.3, tau=2.0)
    with pm.Model() as unlike:
        pm.Normal("x", [0, 1, 2], transform=pm.distributions.transforms.ordered)
    with pm.Model() as walk:
        pm.GaussianRandomWalk("x", init_dist=pm.Flat.dist(), steps=2)
    with pm.Model() as cut:
        narrower = pm.distributions.transforms.Interval(-9, 9)
        pm.Uniform("x", -20, 20, shape=3, default_transform=narrower)
    causes = dict.fromkeys((car, unlike, cut), "of x lacks") | {walk: "of x is improper"}
    for model, cause in causes.items():
        with pytest.raises(ValueError, match=cause):
            jaxkde.evidence({"x": np.sort(draws["x"])}, model)


def test_a_check_of_a_parameter_is_a_wall():
    with pm.Model() as model:
        pm.Poisson("count", pm.Normal("rate", 3, 1), observed=0)
    draws = {"rate": stats.truncnorm(-2, np.inf, loc=2).rvs((4, 1000), random_state=1)}
    assert quiet(jaxkde.kde, draws, gradients=model)["rate"].status & jaxkde.Status.BAD_GRADIENTS


def test_a_bambi_fit_goes_to_a_table_a_ribbon_and_the_evidence():
    bambi, pandas = map(pytest.importorskip, ("bambi", "pandas"))
    model, new = bambi.Model("y ~ x", pandas.DataFrame({"x": X, "y": Y})), np.linspace(0, 4, 7)
    fit = model.fit(inference_method="pymc", **SAMPLING)
    before = jaxkde.evidence(fit, model)
    model.predict(fit, data=pandas.DataFrame({"x": new}))
    assert jaxkde.evidence(fit, model).log_z == before.log_z
    (row,) = jaxkde.summary(fit, gradients=model, variables="x").rows
    assert row["mean"] == approx(np.polyfit(X, Y, 1)[0], abs=0.02)
    line = jaxkde.plot.ribbon(fit, gradients=model, variables="mu", x=new).lines[0]
    assert line.get_ydata() == approx(np.polyval(np.polyfit(X, Y, 1), new), abs=0.05)


def test_the_zarr_stores_that_pymc_and_nutpie_write(tmp_path):
    nutpie, zarr = pytest.importorskip("nutpie"), pytest.importorskip("zarr")
    from pymc.backends.zarr import ZarrTrace

    with pm.Model() as model:
        pm.Normal("x", 2, 3)
    seen = {}

    def look(trace, draw):
        if (draw.chain, draw.draw_idx) == (0, 420):
            seen["live"] = quiet(jaxkde.read, tmp_path / "pymc.zarr")

    trace = ZarrTrace(zarr.storage.LocalStore(tmp_path / "pymc.zarr"), draws_per_chunk=50)
    options = SAMPLING | {"chains": 1, "tune": 300, "draws": 200, "nuts_sampler": "pymc"}
    data = pm.sample(model=model, trace=trace, callback=look, **options)
    run = quiet(jaxkde.read, tmp_path / "pymc.zarr")
    assert run["x"] == approx(data["posterior"]["x"].values) and run.divergent is not None
    assert seen["live"]["x"][0] == approx(run["x"][0][:100])

    (folder := tmp_path / "nutpie.zarr").mkdir()
    stored = {"store_gradient": True, "store_unconstrained": True, "progress_bar": False}
    store = nutpie.zarr_store.LocalStore(folder)
    nutpie.sample(nutpie.compile_pymc_model(model), chains=4, seed=1, zarr_store=store, **stored)
    found = quiet(jaxkde.kde, quiet(jaxkde.read, folder))["x"]
    assert found.gain > 10 and found.mean() == approx(2, abs=0.02)
