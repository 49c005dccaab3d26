"""`Unconstraining`: its two directions agree, and its Jacobian is that of autodiff."""

import jax
import numpy as np
import pytest
from helpers import approx

from jaxkde._model.unconstraining import Unconstraining

ENDS = np.array([[-np.inf, np.inf], [2, np.inf], [-np.inf, 5], [2, 5]])


@pytest.mark.parametrize("kind", ["bounds", "angles", "ordered"])
def test_there_and_back(rng, kind):
    x = np.sort(rng.uniform(2.5, 4.5, (50, 4)))
    record = {
        "bounds": Unconstraining((4,), None, ENDS),
        "angles": Unconstraining.around(x, (4,), np.tile([0.0, 6.0], (4, 1))),
        "ordered": Unconstraining((4,), "ordered", ENDS),
    }[kind]
    z, log_jacobians = record.forward(x)
    by_autodiff = np.linalg.slogdet(jax.jit(jax.jacobian(record.inverse))(z[0]))[1]
    assert jax.jit(record.inverse)(z[0]) == approx(x[0], rel=1e-5)
    assert jax.jit(record.log_jacobian)(z[0]) == approx(by_autodiff, abs=1e-4)
    assert log_jacobians[0] == approx(by_autodiff, abs=1e-4)
