"""Curves from gradients, against known margins and a plain twin."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import slow_gradients
from helpers import SHAPE, approx, ar1, nuts, quiet_kde, squared_error
from scipy import stats

import jaxkde
from jaxkde import JaxKDEWarning, Status
from jaxkde._gradients import control_variates
from jaxkde._gradients.readings import _coordinate_readings
from jaxkde._gradients.update import BINS, Rises, updated
from jaxkde._model.check import in_halves
from jaxkde._model.model import Coordinates, Model

MIXING = np.array([[1, 0.8, -0.5], [0, 0.6, 0.4], [0, 0, 0.7]])
PRECISION, SDS = np.linalg.inv(MIXING.T @ MIXING), np.linalg.norm(MIXING, axis=0)


def normal_draws(rng):
    x = np.moveaxis(ar1(rng, 0.5, (3, *SHAPE)), 0, -1) @ MIXING
    return x, -x @ PRECISION


def test_a_tree_and_a_function_give_one_far_better_curve(rng):
    (x, g), law = normal_draws(rng), stats.norm(0, SDS)
    plain, corrected = jaxkde.kde(x), jaxkde.kde(x, gradients=g)
    assert squared_error(corrected, law) < squared_error(plain, law) / 20
    assert np.all(plain.gain == 1) and np.all(corrected.gain > 20)
    assert corrected.quantile(0.9) == approx(law.ppf(0.9), abs=0.012)
    by_function = jaxkde.kde(x, gradients=lambda v: -v @ PRECISION @ v / 2)
    assert np.all(by_function.mcse(0.0) < plain.mcse(0.0) / 4)
    assert by_function.values == approx(corrected.values, abs=2e-3)


@pytest.mark.slow
def test_bounds_angles_and_weights(rng):
    laws = {"rate": stats.gamma(3), "share": stats.beta(2, 4), "angle": stats.vonmises(2)}
    draws = {name: law.rvs(SHAPE, rng) for name, law in laws.items()}
    draws |= {"count": rng.poisson(3, SHAPE), "twice": 2 * draws["rate"]}
    slopes = {
        "rate": 2 / draws["rate"] - 1,
        "share": 1 / draws["share"] - 3 / (1 - draws["share"]),
        "angle": -2 * np.sin(draws["angle"]),
    }
    options = {
        "bounds": {"rate": (0, None), "share": (0, 1)},
        "period": {"angle": (-np.pi, np.pi)},
        "weights": rng.uniform(0.2, 1, SHAPE),
    }
    plain, corrected = (quiet_kde(draws, gradients=g, **options) for g in (False, slopes))
    for name, law in laws.items():
        assert squared_error(corrected[name], law) < squared_error(plain[name], law) / 5, name
    np.testing.assert_array_equal(corrected["twice"].values, plain["twice"].values)
    gains = {row["name"]: row["gain"] for row in jaxkde.summary(corrected).rows}
    assert gains["twice"] == gains["count"] == 1 and gains["rate"] > 5


@pytest.mark.parametrize("fault", ["wrong sign", "another model", "a wall", "a jump", "NaN"])
def test_gradients_that_contradict_the_draws_are_not_used(rng, fault):
    x, g = normal_draws(rng)
    if fault in ("a wall", "a jump"):
        x = np.where(
            (x[..., :1] < 0) & (rng.random((*SHAPE, 1)) < (1 if fault == "a wall" else 0.5)), -x, x
        )
        g = -x @ PRECISION
    g = {"wrong sign": -g, "another model": g + 0.5, "NaN": g * np.nan}.get(fault, g)
    with pytest.warns(JaxKDEWarning, match="BAD_GRADIENTS"):
        found = jaxkde.kde(x, gradients=g, bounds=(None, None))
    assert np.all(found.status & Status.BAD_GRADIENTS) and np.all(found.gain == 1)
    np.testing.assert_array_equal(found.values, quiet_kde(x, bounds=(None, None)).values)


def test_mistakes_are_named(rng):
    x, g = normal_draws(rng)
    for message, options in {
        "has the shape": {"gradients": g[..., :2]},
        "needs a NumPyro run": {"gradients": True},
        "only the default curve": {"gradients": g, "bandwidth": "msjse"},
        "must be": {"gradients": "yes"},
    }.items():
        with pytest.raises(ValueError, match=message):
            jaxkde.kde(x, **options)


@pytest.mark.slow
def test_numpyro_runs_stored_or_rebuilt(tmp_path):
    centre = np.zeros(())

    def model(centre):
        scale = numpyro.sample("scale", dist.Gamma(4, 1))
        numpyro.deterministic("twice", 2 * scale)
        numpyro.sample("below", dist.TruncatedNormal(centre, 1.0, high=1.0))
        numpyro.sample("shares", dist.Dirichlet(jnp.full(3, 4.0)))

    mcmc = nuts(model, centre)
    stored, plain = jaxkde.kde(mcmc), jaxkde.kde(mcmc, gradients=False)
    for name, law in {"scale": stats.gamma(4), "below": stats.truncnorm(-np.inf, 1)}.items():
        assert squared_error(stored[name], law) < squared_error(plain[name], law) / 5, name
    for name, law in {"twice": stats.gamma(4, scale=2), "shares": stats.beta(4, 8)}.items():
        assert squared_error(stored[name], law) < squared_error(plain[name], law) / 4, name
    jaxkde.save(tmp_path / "a.npz", stored)
    assert jaxkde.load(tmp_path / "a.npz")["scale"].gain == stored["scale"].gain

    mcmc._states, mcmc._args = dict(mcmc._states), (centre + 1,)
    with pytest.warns(JaxKDEWarning, match="cannot reach shares, twice.*changed since"):
        from_stored = jaxkde.kde(mcmc)
    assert from_stored["scale"].gain > 5 and from_stored["twice"].gain == 1

    mcmc._states, mcmc._args = {"z": mcmc._states["z"]}, (centre,)
    assert jaxkde.kde(mcmc)["scale"].gain == 1
    assert jaxkde.kde(mcmc, gradients=True)["scale"].values == approx(
        stored["scale"].values, abs=1e-3
    )
    mcmc._states, mcmc._args = dict(mcmc._states), (centre + 1,)
    with pytest.raises(ValueError, match="changed since the run"):
        jaxkde.kde(mcmc, gradients=True)


def test_stacked_blackjax_states(rng):
    x, g = normal_draws(rng)
    states = blackjax.mcmc.hmc.HMCState({"x": x}, np.zeros(SHAPE), {"x": g})
    np.testing.assert_array_equal(jaxkde.kde(states)["x"].values, jaxkde.kde(x, gradients=g).values)


def test_the_control_variates_are_what_the_manual_says(rng, monkeypatch):
    v = rng.normal(size=(4, 1024, 1))
    x = np.concatenate([v, np.exp(v / 2) * rng.normal(size=(4, 1024, 2))], axis=-1)
    rest = x[..., 1:] * np.exp(-v)
    g = np.concatenate([-v - 1 + (rest * x[..., 1:]).sum(-1, keepdims=True) / 2, -rest], axis=-1)
    model = Model(np.float32(x), {"x": Coordinates(slice(3), None)}, np.ones(3, bool), None, g)
    data = in_halves(model, np.full(4, 1024), None, False)
    # The twin has constant coefficients. Those that vary are held to a known density, below.
    monkeypatch.setattr(control_variates, "_varying_noise", lambda _, __, usual, *rest: usual)
    ours, centred = jax.jit(lambda data: _coordinate_readings.__wrapped__(data))(data)
    ours = ours[..., :3]
    x, g = x.swapaxes(0, 1), g.swapaxes(0, 1)  # the halves are the run's first and last
    expected = slow_gradients.readings(x.reshape(-1, 3), g.reshape(-1, 3))
    assert centred and np.asarray(ours).swapaxes(0, 1).reshape(-1, 3) == approx(expected, abs=0.02)


def test_the_update_is_what_the_manual_says(rng):
    u = np.arange(1025.0)
    density = stats.norm.pdf(u, 500, 110)
    errors, edges = (
        0.002 * np.sqrt(density),
        505 + 355 * np.sinh(np.linspace(-1, 1, BINS + 1)) / np.sinh(1),
    )
    variance = np.where(np.arange(BINS) == 3, np.inf, rng.uniform(1e-6, 1e-4, BINS))
    rise = np.diff(0.04 * np.sin(edges / 70)) + 0.003 * rng.normal(size=BINS)
    rise[30] += 0.1  # as at a cusp
    rises = Rises(edges, rise, variance, np.where(np.arange(BINS) == 30, 0.02, 0))
    ours = jax.jit(updated, static_argnums=3)(density, errors, rises, False)
    change, sd = slow_gradients.update(density, errors, *rises)
    assert ours.change == approx(change, abs=1e-3) and ours.sd == approx(sd, rel=0.05)


@pytest.mark.slow
def test_it_lowers_for_accelerators():
    shape = jax.ShapeDtypeStruct((*SHAPE, 2), "float32")
    job = jax.jit(lambda x, g: jaxkde.kde(x, gradients=g).gain)
    assert (
        "callback"
        not in jax.export.export(job, platforms=["cuda", "tpu"])(shape, shape).mlir_module()
    )


@pytest.mark.slow
def test_under_jit(rng):
    x, g = (a.astype(np.float32) for a in normal_draws(rng))
    traced = jax.jit(lambda x: jaxkde.kde(x, gradients=lambda v: -v @ PRECISION @ v / 2))(x)
    assert traced.values == approx(jaxkde.kde(x, gradients=g).values, abs=2e-3)


def test_a_scale_gains_though_its_noise_grows_with_it(rng):
    def logdensity(draw):
        return -(draw["tau"] ** 2 + ((draw["z"] - draw["tau"] ** 2) ** 2).sum()) / 2

    tau, x = abs(rng.normal(size=SHAPE)), np.linspace(0.01, 3, 100)
    draws = {"tau": tau, "z": tau[..., None] ** 2 + rng.normal(size=(*SHAPE, 6))}
    plain, corrected = (
        jaxkde.kde(draws, bounds={"tau": (0, None)}, gradients=each)["tau"].pdf(x)
        for each in (False, logdensity)
    )
    errors = [np.mean((each - stats.halfnorm.pdf(x)) ** 2) for each in (plain, corrected)]
    assert errors[1] < 0.2 * errors[0]


def test_stored_gradients_claim_no_more_than_the_draws_show(rng):
    x = abs(rng.normal(size=SHAPE)) * rng.choice([-1, 1], SHAPE, p=[1 / 2.1, 1.1 / 2.1])
    found = quiet_kde(x, gradients=-x)
    assert abs(found.mean() - 0.1 / 2.1 * np.sqrt(2 / np.pi)) < 2 * found.mean_mcse()
    z = rng.normal(size=SHAPE)
    with pytest.warns(JaxKDEWarning, match="without their weights"):
        assert jaxkde.kde(z, gradients=-z, log_weights=z / 10).gain == 1


def test_far_modes_and_a_troubled_sibling_raise_no_alarm(rng):
    def logdensity(d):
        return (
            jax.numpy.logaddexp(-((d["x"] - 9) ** 2) / 2, -((d["x"] + 9) ** 2) / 2)
            - d["y"] ** 2 / 2
        )

    def derived(d):
        return {"double": 2 * d["y"], "root": jax.numpy.sqrt(jax.numpy.maximum(d["y"], 0))}

    for _ in range(4):
        x, y = rng.normal(size=(2, *SHAPE))
        draws = {"x": x + rng.choice([-9, 9], SHAPE), "y": y}
        found = quiet_kde(draws, gradients=logdensity, derived=derived)
        assert found["x"].status == 0 and found["double"].gain > 10
