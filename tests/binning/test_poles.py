"""A coordinate with poles, against the logarithm and the logit that it stands for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import approx
from scipy import stats

from jaxkde._binning.coordinate import Coordinate
from jaxkde._binning.plan import _hill_index


@pytest.mark.parametrize("logged", [(True, False), (False, True), (True, True)])
def test_the_map_its_inverse_and_its_slope(logged):
    zeros, x = jnp.zeros(2), np.linspace(1.1, 2.9, 7)
    coordinate = Coordinate(jnp.array(logged), jnp.array([1.0, 3]), jnp.ones(()), zeros, zeros)
    y = logged[0] * np.log(x - 1) - logged[1] * np.log(3 - x)
    assert jax.jit(coordinate.forward)(x) == approx(y, abs=1e-5)
    assert jax.jit(coordinate.inverse)(y) == approx(x, rel=1e-5)
    slope = logged[0] / (x - 1) + logged[1] / (3 - x)
    assert jax.jit(coordinate.log_slope)(y) == approx(np.log(slope), abs=1e-5)


@pytest.mark.parametrize("power", [0.2, 1, 3])
def test_the_hill_index_is_one_over_the_power_of_the_cdf(power):
    distances = stats.powerlaw(power).ppf((np.arange(1024) + 0.5) / 1024)
    assert jax.jit(_hill_index)(distances, 1024) == approx(1 / power, rel=0.03)
