"""Pairs from gradients, against known densities."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import SHAPE, approx, ar1, quiet
from scipy import stats

import jaxkde
from jaxkde import Status

GRID = np.meshgrid(*[np.linspace(-2.5, 2.5, 60)] * 2, indexing="ij")


def banana(x):
    return -(x[0] ** 2 + (x[1] - (x[0] ** 2 - 1) / 2 - 0.5 * x[2]) ** 2 / 0.36 + x[2] ** 2) / 2


def true_banana(x, y):
    return stats.norm.pdf(x) * stats.norm.pdf(y, (x**2 - 1) / 2, 0.61**0.5)


@pytest.fixture
def draws(rng):
    a, b, c = ar1(rng, 0.5, (3, *SHAPE))
    return np.stack([a, (a**2 - 1) / 2 + 0.5 * c + 0.6 * b, c], axis=-1)


def error(pair, truth, x, y):
    return np.mean((pair.pdf(x, y) - truth(x, y)) ** 2)


def test_a_pair_gains_and_keeps_the_margins_of_kde(draws, tmp_path):
    plain, found = (jaxkde.pairs(draws, [0, 1], gradients=g)[0, 1] for g in (False, banana))
    assert error(found, true_banana, *GRID) < error(plain, true_banana, *GRID) / 3
    assert plain.gain == 1 and found.gain > 2
    np.testing.assert_array_equal(
        found.marginal(1).values, jaxkde.kde(draws, gradients=banana).values[1]
    )
    jaxkde.save(tmp_path / "a.npz", found)
    assert jaxkde.load(tmp_path / "a.npz").gain == found.gain


def test_wrong_gradients_leave_the_pair_as_it_was(draws):
    plain = jaxkde.pairs(draws, [0, 1])[0, 1]
    found = quiet(jaxkde.pairs, draws, [0, 1], gradients=-draws)[0, 1]
    assert found.status & Status.BAD_GRADIENTS and found.gain == 1
    assert found.pdf(*GRID) == approx(plain.pdf(*GRID), abs=1e-6)


def test_separate_modes_keep_the_masses_of_their_draws(rng):
    far = rng.random((*SHAPE, 1)) < 0.25
    offsets = rng.normal(size=(*SHAPE, 3))
    found = jaxkde.pairs(offsets + 9 * far, [0, 1], gradients=-offsets)[0, 1]
    assert found.pdf(9.0, 9.0) / found.pdf(0.0, 0.0) == approx(far.mean() / (~far).mean(), rel=0.1)


@pytest.mark.slow
def test_derived_quantities_a_bound_and_weights(rng):
    """Weights turn draws of a wider normal into the standard one's."""
    z = 1.2 * rng.normal(size=(*SHAPE, 3))
    options = {
        "derived": lambda z: {"size": jnp.exp(z[0] / 2), "sum": z[0] + z[1] + z[2]},
        "bounds": {"size": (0, None)},
        "log_weights": -(z**2).sum(axis=-1) / 2 * (1 - 1 / 1.44),
    }

    def truth(size, total):
        return stats.lognorm(0.5).pdf(size) * stats.norm.pdf(total, 2 * np.log(size), 2**0.5)

    plain, found = (jaxkde.pairs(z, ["size", "sum"], gradients=g, **options) for g in (False, -z))
    points = np.exp(GRID[0] / 2), 2 * GRID[1]
    assert error(found[0, 1], truth, *points) < error(plain[0, 1], truth, *points) / 5


@pytest.mark.slow
def test_under_jit_and_for_accelerators(draws):
    x, points = draws.astype(np.float32), np.float32(GRID)
    job = jax.jit(lambda x: jaxkde.pairs(x, [0, 1], gradients=banana)[0, 1].pdf(*points))
    assert job(x) == approx(jaxkde.pairs(x, [0, 1], gradients=banana)[0, 1].pdf(*points), abs=2e-3)
    assert "callback" not in jax.export.export(job, platforms=["cuda", "tpu"])(x).mlir_module()
