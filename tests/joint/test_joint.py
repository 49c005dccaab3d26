"""Joint densities. Most have three scalars, so that little is compiled."""

import jax
import numpy as np
import priors
import pytest
from helpers import SHAPE, approx, ar1, flags, quiet
from scipy import special, stats

import jaxkde
from jaxkde import Status

BOUNDS = {"s": (0, None), "p": (0, 1)}


@pytest.fixture(scope="module")
def draws():
    a, b, c = np.random.default_rng(1).normal(size=(3, *SHAPE))
    return {"s": abs(a), "m": a**2 / 2 + 0.4 * b, "p": special.expit(b + c)}


@pytest.fixture(scope="module")
def prior(draws):
    return jaxkde.joint(draws, bounds=BOUNDS)


@pytest.fixture(scope="module")
def cells(prior):
    """Midpoints in s, m and p, and the mass of each cell by `logpdf`."""
    edges = (
        np.append(0, np.geomspace(1e-4, 6, 119)),
        np.linspace(-2.5, 14, 160),
        special.expit(np.linspace(-8, 8, 50)),
    )
    points = np.meshgrid(*((e[1:] + e[:-1]) / 2 for e in edges), indexing="ij")
    volumes = np.einsum("i,j,k->ijk", *map(np.diff, edges))
    named = dict(zip("smp", points, strict=True))
    return named, np.exp(prior.logpdf(named)) * volumes


def test_it_integrates_to_one_inside_its_bounds(prior, cells):
    assert cells[1].sum() == approx(1, abs=0.01)
    outside = {"s": np.array([-0.1, 1, 1]), "m": 0.5, "p": np.array([0.5, 1.1, 0.5])}
    assert np.isneginf(prior.logpdf(outside)).tolist() == [True, True, False]


@pytest.mark.parametrize("way", ["sample", "from_unit_cube"])
def test_draws_follow_logpdf(prior, cells, rng, way):
    count = 20_000
    found = (
        prior.sample(jax.random.key(0), count)
        if way == "sample"
        else prior.from_unit_cube(rng.random((count, 3)))
    )
    assert list(found) == ["s", "m", "p"]
    for statistic in (
        lambda v: v["s"],
        lambda v: v["m"] ** 2,
        lambda v: v["p"] * v["m"],
        lambda v: np.cos(3 * v["m"]) * v["s"],
    ):
        values = np.asarray(statistic(found))
        expected = np.average(statistic(cells[0]), weights=cells[1])
        assert values.mean() == approx(expected, abs=0.003 + 4 * values.std() / count**0.5)


def test_tails_fall_smoothly_past_the_draws(prior):
    far = {"s": np.geomspace(5, 500, 8), "m": -np.geomspace(3, 300, 8), "p": np.full(8, 0.5)}
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(prior.logpdf)))(far)
    assert np.isfinite(values).all() and (np.diff(values) < 0).all()
    assert np.isfinite(list(slopes.values())).all()
    assert prior.marginal("s").pdf(0) == approx(0.798, rel=0.1)


@pytest.mark.slow
def test_dynesty_recovers_a_known_evidence(rng):
    import dynesty

    covariance = np.array([[1, 0.8, 0], [0.8, 1, 0], [0, 0, 4]])
    prior = jaxkde.joint(
        rng.multivariate_normal(np.zeros(3), covariance, SHAPE), bounds=(None, None)
    )
    likelihood = stats.multivariate_normal([1, 0.5, -1], 0.25)
    sampler = dynesty.NestedSampler(
        likelihood.logpdf, lambda u: np.asarray(prior.from_unit_cube(u)), 3, nlive=250, rstate=rng
    )
    sampler.run_nested(dlogz=0.5, print_progress=False)
    truth = stats.multivariate_normal(cov=covariance + 0.25 * np.eye(3)).logpdf([1, 0.5, -1])
    assert sampler.results.logz[-1] == approx(truth, abs=3 * sampler.results.logzerr[-1])


@pytest.mark.slow
def test_it_gains_on_shapes_and_does_not_learn_a_sticky_chain_by_heart(rng):
    assert quiet(priors.gain, priors.two_modes, rng, 0.0)[0] > 0.4
    for rho in (0, 0.99):
        assert quiet(priors.gain, priors.correlated(3), rng, rho)[0] > -0.1


@pytest.mark.slow
def test_eight_schools_and_a_thin_normal(rng):
    assert quiet(priors.gain, priors.eight_schools, rng, 0, positive=True)[0] > 3.5
    assert quiet(priors.gain, priors.correlated(30), rng, 0)[0] > -0.1


def test_constants_are_kept_and_a_poor_fit_is_flagged(rng):
    a, b = rng.normal(size=(2, *SHAPE))
    prior = quiet(
        jaxkde.joint, {"t": 1.126e9 + 0.01 * a, "one": 0 * a + 2.5, "b": a + b}, bounds=(None, None)
    )
    assert flags(prior) == Status.CONSTANT
    assert prior.logpdf({"t": 1.126e9, "one": 2.5, "b": 0.0}) == approx(
        np.log(100 / (2 * np.pi)), abs=0.06
    )
    found = prior.sample(jax.random.key(0), 20_000)
    assert np.all(found["one"] == 2.5) and found["t"].std() == approx(0.01, rel=0.05)
    walk = ar1(rng, 0.9995, (3, *SHAPE))
    assert (
        flags(quiet(jaxkde.joint, dict(zip("abc", walk, strict=True)), bounds=(None, None)))
        & Status.LOW_ESS
    )
    # The last third of each chain is unlike the rest, so no fit does well on draws it has not seen.
    moved = rng.normal(size=(3, *SHAPE)) + 20 * (np.arange(1000) > 666)
    assert (
        flags(quiet(jaxkde.joint, dict(zip("abc", moved, strict=True)), bounds=(None, None)))
        & Status.POOR_FIT
    )


def test_exact_constraints_are_refused_by_name(rng):
    mu, z = rng.normal(size=(2, *SHAPE))
    tau = np.exp(rng.normal(size=SHAPE) / 2)
    cases = {
        r"shares\[2\]": {"shares": rng.dirichlet([2, 3, 4], SHAPE).astype("float32")},
        "theta": {"mu": mu, "tau": tau, "z": z, "theta": mu + tau * z},
        "cube": {"mu": mu, "cube": np.sinh(mu) ** 3},
    }
    for name, draws in cases.items():
        with pytest.raises(ValueError, match=f"fix {name} exactly"):
            quiet(jaxkde.joint, draws, bounds=(None, None))


@pytest.mark.slow
def test_angles_arrays_and_transformations(rng):
    phase, x = rng.vonmises(np.pi, 3, SHAPE), rng.normal(size=(*SHAPE, 2))
    prior = jaxkde.joint({"phi": phase, "x": x}, period={"phi": (-np.pi, np.pi)})
    at = np.array([-3.0, 3.0, 3.0 - 2 * np.pi])
    truth = stats.vonmises.logpdf(at, 3, np.pi) - np.log(2 * np.pi)
    assert prior.logpdf({"phi": at, "x": np.zeros(2)}) == approx(truth, abs=0.12)
    assert abs(prior.sample(jax.random.key(0), 100)["phi"]).max() <= np.pi
    assert prior.marginal("x").batch_shape == (2,)

    def height(scale):
        return jaxkde.joint(scale * x, bandwidth=0.3).logpdf(np.zeros(2))

    assert np.array(jax.jit(jax.value_and_grad(height))(1.0)) == approx(
        [-np.log(2 * np.pi), -2], abs=0.05
    )
