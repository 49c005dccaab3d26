"""The generalised Pareto estimator, on laws whose shape is known."""

import jax
import numpy as np
import pytest
from helpers import approx
from scipy import stats

from jaxkde._density.tails import TAIL_LEVELS, pareto_fit, pareto_k


@pytest.mark.parametrize("shape", [0.1, 0.5, 1.0])
def test_it_finds_the_shape_and_the_scale(rng, shape):
    law = stats.genpareto(shape, scale=3)
    scale, found = jax.jit(pareto_fit, static_argnums=2)(
        np.float32(law.isf(TAIL_LEVELS)), 300.0, 1e-3
    )
    assert found == approx(shape, abs=0.05) and scale == approx(3, rel=0.05)
    of_samples = jax.jit(jax.vmap(pareto_k))(law.rvs((40, 4000), random_state=rng))
    assert np.mean(of_samples) == approx(shape, abs=0.07)
