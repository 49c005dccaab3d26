"""Gradients for quantities that are computed from the parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import slow_gradients
from exact_models import Truth, draws_of, fitted, groups
from helpers import SHAPE, approx, nuts, quiet_kde, squared_error
from scipy import stats

import jaxkde
from jaxkde import Status
from jaxkde._fitting.tasks import inputs_of, make_tasks

LAWS = {"contrast": stats.norm(0, 5**0.5), "odds": stats.lognorm(0.3 * 2**0.5)}


def reported(z):
    return {"contrast": z[0] - 2 * z[1], "odds": jnp.exp(0.3 * (z[1] + z[2]))}


@pytest.fixture
def z(rng):
    return rng.normal(size=(*SHAPE, 3)).astype(np.float32)


def test_curves_means_and_sds_of_derived_quantities_gain(z):
    plain, found = (jaxkde.kde(z, derived=reported, gradients=g) for g in (False, -z))
    assert list(found) == ["draws", "contrast", "odds"]
    assert plain["contrast"].mean() == approx(np.mean(z[..., 0] - 2 * z[..., 1]), abs=1e-3)
    for name, law in LAWS.items():
        assert squared_error(found[name], law) < squared_error(plain[name], law) / 10
        standard_error = law.std() / z[..., 0].size ** 0.5
        assert found[name].mean() == approx(law.mean(), abs=0.4 * standard_error)
        assert found[name].sd() == approx(law.std(), abs=standard_error)


def test_a_variable_that_is_left_out_still_helps(z):
    every = jaxkde.kde(z, derived=reported, gradients=-z)
    some = jaxkde.kde(z, derived=reported, gradients=-z, variables=["~draws"])
    assert list(some) == ["contrast", "odds"]
    assert some["odds"].values == approx(every["odds"].values, abs=1e-4)
    assert list(jaxkde.kde(z, derived=reported, variables=["*s", "~d*"])) == ["odds"]


def test_a_quantity_that_is_not_smooth_keeps_its_curve_and_spoils_no_other(z):
    def awkward(z):
        jumps = z[0] + 0.5 * (z[1] > 0.3)
        return {"jumps": jumps, "count": (z > 0).sum(), "fixed": 2.0, "sum": z[0] + z[1]}

    plain, found = (quiet_kde(z, derived=awkward, gradients=g) for g in (False, -z))
    for name in "jumps", "count", "fixed":
        np.testing.assert_array_equal(found[name].values, plain[name].values)
        assert found[name].gain == 1 and not found[name].status & Status.BAD_GRADIENTS
    assert found["sum"].gain > 20


def test_a_heavy_tail_leaves_the_mean_as_the_draws_have_it(rng):
    x = rng.standard_t(1.5, (*SHAPE, 3))
    found = quiet_kde(x, gradients=-2.5 * x / (1.5 + x**2))
    assert np.all(abs(found.mean() - x.mean(axis=(0, 1))) < x.std(axis=(0, 1)) / 4000**0.5)


def test_a_mean_gains_even_where_its_curve_cannot(z):
    found = quiet_kde(z, derived=lambda z: {"y": 3 * z[0] + 0.2 * (z[1] > 0)}, gradients=-z)["y"]
    plain = quiet_kde(z, derived=lambda z: {"y": 3 * z[0]}, gradients=lambda z: -z @ z / 2)["y"]
    assert found.gain == 1 and found.mean() == approx(0.1, abs=0.1 * 3 / 4000**0.5)
    assert abs(plain.mean()) < 3 * plain.mean_mcse() < 0.3 * 3 / 4000**0.5


def test_a_mean_is_honest_beside_a_thin_wall_or_a_point_mass(rng):
    law, errors = stats.truncnorm(-2.4, np.inf), []
    for _ in range(8):
        found = quiet_kde(law.rvs(SHAPE, rng), gradients=lambda x: -(x**2) / 2)
        errors.append(abs(found.mean() - law.mean()) / found.mean_mcse())
    assert np.median(errors) < 3 and max(errors) < 8
    x = (rng.normal(size=SHAPE) + 1) * (rng.random(SHAPE) > 0.03)
    draws = {"x": x, "y": x + rng.normal(size=SHAPE)}
    found = quiet_kde(draws, gradients=lambda d: -((d["x"] - 1) ** 2 + (d["y"] - d["x"]) ** 2) / 2)
    assert found["y"].status & Status.BAD_GRADIENTS
    assert [found[name].mean() for name in "xy"] == approx([x.mean(), draws["y"].mean()], abs=1e-3)


def test_mistakes_in_derived_are_named(z):
    with pytest.raises(TypeError, match="must return a dict"):
        jaxkde.kde(z, derived=lambda z: z[0])
    with pytest.raises(ValueError, match="a variable already"):
        jaxkde.kde({"a": z}, derived=lambda d: {"a": d["a"][0]})


def test_the_readings_are_the_manuals_less_its_control_variates(z):
    options = {"gradients": -z, "derived": lambda z: {"y": z[0] + z[1] * z[2] / 4}}
    (task,) = make_tasks(inputs_of(z, options), options, wanted=["y"])
    ours, rows = task.slopes.readings[:, :1000, 0].T.ravel(), z.swapaxes(0, 1).reshape(-1, 3)
    hessian = np.array([[0, 0, 0], [0, 0, 0.25], [0, 0.25, 0]])
    raw, variates = slow_gradients.mean_force(
        rows, -rows, lambda z: np.array([1, z[2] / 4, z[1] / 4]), lambda _: hessian
    )
    taken, y = raw - ours, rows[:, 0] + rows[:, 1] * rows[:, 2] / 4
    score = stats.norm.ppf(stats.rankdata(y) / (len(y) + 1)).clip(-2.33, 2.33)
    variates = np.c_[variates, variates * score[:, None]]
    for half in np.split(np.arange(len(rows)), 2):
        left = taken[half] - variates[half] @ np.linalg.lstsq(variates[half], taken[half])[0]
        assert left.std() < 0.15 * taken.std()
    assert np.var(ours + y / y.var()) < np.var(raw + y / y.var()) / 2


@pytest.mark.slow
def test_many_predictions_are_read_as_each_is_alone(z, rng):
    design = rng.normal(size=(64, 3)).astype(np.float32)

    def predicted(z):
        return {"p": jax.nn.sigmoid(design @ z), "bent": z[0] + 0.2 * z[1] * z[2]}

    def readings(wanted):
        options = {"gradients": -z, "derived": predicted}
        tasks = make_tasks(inputs_of(z, options), options, wanted=wanted)
        return np.dstack([tasks[0].slopes.readings[..., 5], tasks[1].slopes.readings])[:, :1000]

    together, alone = readings(["p", "bent"]), readings(["p[5]", "bent"])
    assert np.quantile(abs(together - alone), 0.99) < 0.01 * np.median(abs(alone))


@pytest.mark.slow
def test_the_effects_of_a_non_centred_hierarchy(rng):
    known = groups(np.linspace(-3, 3, 12), np.full(12, 1.0), 2)
    mcmc = nuts(known.model, kernel={"target_accept_prob": 0.95})
    plain, found = (fitted(mcmc, known, known.quantities, g) for g in (False, "auto"))
    ratios = []
    for key, law in known.quantities.items():
        truth = Truth.of(law, draws_of(mcmc, known, key))
        errors = [truth.squared_error(each[key].pdf(truth.x)) for each in (found, plain)]
        ratios.append(errors[0] / errors[1])
    assert stats.gmean(ratios) < 0.4


@pytest.mark.slow
def test_a_moving_bound_gains_and_a_random_site_does_not():
    def model():
        top = numpyro.sample("top", dist.Normal(0, 2))
        numpyro.sample("below", dist.TruncatedNormal(top, 1, high=top))
        numpyro.deterministic("noisy", top + jax.random.normal(numpyro.prng_key()))

    mcmc = nuts(model)
    mcmc._states["z"]["noisy"] += np.random.default_rng(0).normal(size=SHAPE)
    found = quiet_kde(mcmc)
    assert found["below"].gain > 1.5 and found["noisy"].gain == 1
    assert quiet_kde(mcmc, variables="below")["below"].gain == approx(found["below"].gain, 1e-3)


@pytest.mark.slow
def test_under_jit_and_for_accelerators(z):
    job = jax.jit(lambda z: jaxkde.kde(z, derived=reported, gradients=-z, variables="odds")["odds"])
    plain_call = jaxkde.kde(z, derived=reported, gradients=-z)["odds"]
    assert job(z).values == approx(plain_call.values, abs=3e-3) and plain_call.gain > 10
    assert "callback" not in jax.export.export(job, platforms=["cuda", "tpu"])(z).mlir_module()
