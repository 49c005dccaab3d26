"""A criterion in a researcher's hands, and the selectors under a researcher's optimiser."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import SHAPE, approx, metropolis, quiet, slow_but_for

import jaxkde
from jaxkde import JaxKDEWarning, Status, study


def by_adam(criterion, start):
    adam, slope = optax.adam(0.05), jax.grad(lambda log_h: jnp.log(criterion(jnp.exp(log_h))))

    def step(carry, _):
        updates, state = adam.update(slope(carry[0]), carry[1])
        return (optax.apply_updates(carry[0], updates), state), None

    log_h = jnp.log(start)
    return jnp.exp(jax.lax.scan(step, (log_h, adam.init(log_h)), length=300)[0][0])


@pytest.mark.parametrize("method", slow_but_for(["msjmin"], ["mbcv", "msjmin"]))
def test_adam_and_lbfgs_find_the_selectors_own_bandwidth(method):
    lbfgs, minimise = optax.lbfgs(), jax.jit(by_adam)
    for target in study.NORMAL, study.MIXTURE, study.LOG_NORMAL:
        chain = np.asarray(study.metropolis(jax.random.key(2), target, 10_000))
        h = jaxkde.select_bandwidth(chain, method).h
        assert minimise(jaxkde.criterion(chain, method), h / 2) == approx(h, rel=0.001)
        assert jaxkde.select_bandwidth(chain, method, optimizer=lbfgs).h == approx(h, rel=0.001)


@pytest.mark.parametrize("rate", slow_but_for([1e3], [0.0, 1e3]))
def test_an_optimiser_that_does_not_converge_is_flagged(rng, rate):
    with pytest.warns(JaxKDEWarning, match="NOT_CONVERGED"):
        jaxkde.select_bandwidth(metropolis(rng), "mbcv", optimizer=optax.sgd(rate))
    with pytest.raises(ValueError, match="selectors that minimise"):
        jaxkde.select_bandwidth(metropolis(rng), "msjse", optimizer=optax.sgd(rate))


def test_it_is_the_objective_for_each_element(rng):
    draws = np.stack([metropolis(rng), 3 * metropolis(rng), np.ones(SHAPE)], axis=-1)
    held, h = quiet(jaxkde.criterion, draws, "mbcv"), np.array([[0.3], [0.6]])
    expected = quiet(jaxkde.objective, draws[..., 0], h[:, 0], "mbcv")
    assert held(h)[:, 0] == approx(expected, rel=0.02) and held[1](0.6) == approx(
        held(h)[1, 1], rel=1e-5
    )
    assert held.zeta(h)[:, 0] == approx(jaxkde.zeta(draws[..., 0], h[:, 0]), rel=0.02)
    assert np.isnan(held(0.3)[2]) and held.status[2] == Status.CONSTANT


@pytest.mark.slow
def test_derivatives_in_the_draws(rng):
    """Scaling the draws and h by s divides the error by s, and scales the best h."""
    draws = jnp.asarray(metropolis(rng))
    value, slope = jax.value_and_grad(lambda s: jaxkde.criterion(s * draws, "msj")(0.3 * s))(1.0)
    assert slope == approx(-value, rel=0.01)
    adam = optax.adam(0.01)
    h, slope = jax.value_and_grad(
        lambda s: jaxkde.select_bandwidth(s * draws, "mbcv", optimizer=adam).h
    )(1.0)
    assert slope == approx(h, rel=0.01)
