"""Log densities that do not fit their draws, and ones that must not be refused."""

import gc
import weakref

import blackjax
import jax.numpy as jnp
import numpy as np
import pytest
import wrong_inputs
from helpers import SHAPE, approx, ar1, quiet, quiet_kde, slow_but_for
from scipy import stats
from wrong_inputs import SIZE, normal

import jaxkde
from jaxkde import JaxKDEWarning, Status

SIZES = {"wall": 0.02, "jump": 0.06, "tempering": 0.25, "jacobian": 0.4, "variational_fit": 0.3}


def spoilt(rng, kind):
    return getattr(wrong_inputs, kind)(rng, SHAPE, SIZES[kind])


@pytest.fixture
def draws(rng):
    return rng.normal(size=(*SHAPE, SIZE))


@pytest.mark.parametrize("kind", slow_but_for(["wall", "jump", "variational_fit"], SIZES))
def test_a_function_that_is_not_the_draws_own_is_flagged_and_not_used(rng, kind):
    case = spoilt(rng, kind)
    with pytest.warns(JaxKDEWarning, match="BAD_GRADIENTS"):
        found = jaxkde.kde(case.draws, gradients=case.logdensity, **case.options or {})
    assert np.all(found.gain == 1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["tempering", "jacobian", "variational_fit"])
def test_values_that_are_not_the_draws_own_flag_the_evidence(rng, kind):
    assert quiet(wrong_inputs.evidence_is_honest, spoilt(rng, kind), "values")[0]


def test_a_column_that_is_not_read_is_named_and_spoils_nothing(draws):
    draws[..., 4] = np.exp(draws[..., 0]) - draws[..., 1]
    with pytest.warns(JaxKDEWarning, match=r"no gradient in draws\[4\]"):
        found = jaxkde.kde(draws, gradients=lambda x: normal(x[:4]))
    assert np.all(found.gain[:4] > 20) and found.gain[4] == 1 and not np.any(found.status)


@pytest.mark.slow
def test_the_evidence_leaves_out_a_derived_column_or_flags_it(draws):
    draws[..., 4] = 3 * draws[..., 0] - draws[..., 1]
    with pytest.warns(JaxKDEWarning, match="does not read"):
        found = jaxkde.evidence(draws, lambda x: normal(x[:4]))
    assert found.log_z == approx(2 * np.log(2 * np.pi), abs=0.01) and not found.status
    from_values = quiet(jaxkde.evidence, draws, -(draws[..., :4] ** 2).sum(axis=-1) / 2)
    assert from_values.status & Status.COLLINEAR and "variables=" in str(from_values)


def test_weights_make_another_target_than_the_stored_gradients(draws):
    states = blackjax.mcmc.hmc.HMCState(draws, np.zeros(SHAPE), -draws)
    with pytest.warns(JaxKDEWarning, match="another target"):
        found = jaxkde.kde(states, log_weights=-0.2 * draws[..., 1])
    assert np.all(found.gain == 1) and found.quantile(0.5)[1] == approx(-0.2, abs=0.06)


def test_a_state_that_keeps_the_likelihood_alone_is_refused(draws):
    states = blackjax.mcmc.elliptical_slice.EllipSliceState(draws, np.zeros(SHAPE))
    with pytest.raises(ValueError, match="the likelihood alone"):
        jaxkde.evidence(states)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_function_is_neither_stale_nor_kept(draws, dtype):
    centre = np.zeros(SIZE, dtype)

    def logdensity(x):
        return normal(x - centre)

    assert np.all(jaxkde.kde(draws, gradients=logdensity).gain > 20)
    centre += 2
    assert np.all(jaxkde.kde(draws + 2, gradients=logdensity).gain > 20)
    watched = weakref.ref(logdensity)
    del logdensity
    gc.collect()
    assert watched() is None


def test_resampled_draws_keep_their_gain(rng, draws):
    copies = draws.reshape(-1, SIZE)[rng.integers(700, size=SHAPE)]
    found = jaxkde.kde(copies, gradients=-copies)
    assert np.all(found.gain > 10) and not np.any(found.status)


@pytest.mark.slow
def test_short_sound_runs_are_seldom_flagged(rng):
    runs = np.moveaxis(ar1(rng, 0.7, (150, SIZE, 4, 100)), 1, -1)
    status = np.array([quiet_kde(x, gradients=-x).status for x in runs])
    assert np.mean(status & (Status.BAD_GRADIENTS | Status.POOR_FIT) > 0) <= 0.015


@pytest.mark.parametrize(
    ("law", "slope"),
    [
        (stats.t(1.5), lambda x: -2.5 * x / (1.5 + x**2)),
        (stats.laplace_asymmetric(2), lambda x: np.where(x > 0, -2, 0.5)),
        (stats.gumbel_r(), lambda x: np.expm1(-x)),
    ],
)
def test_bands_hold_with_heavy_tails_cusps_and_steep_edges(rng, law, slope):
    points, covered = law.ppf(np.linspace(0.01, 0.99, 99)), []
    for _ in range(8):
        x = law.rvs((*SHAPE, SIZE), random_state=rng)
        low, high = quiet_kde(x, gradients=slope(x)).band(points[:, None])
        covered.append((low < law.pdf(points)[:, None]) & (law.pdf(points)[:, None] < high))
    assert np.mean(covered) > 0.8


@pytest.mark.slow
def test_the_evidence_of_copies_of_wrong_shares_and_of_rounded_draws(rng, draws):
    copies = draws.reshape(-1, SIZE)[rng.integers(600, size=SHAPE)]
    found = jaxkde.evidence(copies, -(copies**2).sum(axis=-1) / 2)
    assert abs(found.log_z - wrong_inputs.LOG_Z) < 4 * found.mcse

    lopsided = draws + np.where(rng.random((*SHAPE, 1)) < 0.8, 3, -3)
    both = quiet(jaxkde.evidence, lopsided, lambda x: jnp.logaddexp(normal(x - 3), normal(x + 3)))
    assert both.status & Status.POOR_FIT

    dates = quiet(jaxkde.evidence, 2e5 + 0.02 * draws, lambda x: normal((x - 2e5) / 0.02))
    assert dates.status & Status.COARSE_GRID
