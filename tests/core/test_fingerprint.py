"""Two traces share a program if, and only if, they compute the same thing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxkde._core.row_function import fingerprint


def name_of(function):
    return fingerprint(jax.make_jaxpr(lambda x: function(x))(np.ones(3, "f")).jaxpr)


@pytest.mark.parametrize(
    "with_constant",
    [
        lambda c: lambda x: jnp.where(x > c, x, 0).sum(),
        lambda c: jax.grad(lambda x: jax.scipy.stats.cauchy.logpdf(jax.nn.softplus(x), c).sum()),
        lambda c: lambda x: x + jax.random.normal(jax.random.key(int(c)), (3,)),
        lambda c: lambda x: jnp.zeros((3, 3)).at[jnp.tril_indices(3, -1)].set(c * x),
        lambda c: lambda x: jnp.linalg.cholesky(jnp.diag(x + c)),
    ],
)
def test_ordinary_functions_are_known_again(with_constant):
    first, again, other = (name_of(with_constant(c)) for c in (1.0, 1.0, 2.0))
    assert first.lasts and first.digest == again.digest != other.digest


def test_a_callback_is_never_known_again():
    class HiddenDependence:
        def __call__(self, x):
            return x

        def __repr__(self):
            return "HiddenDependence()"

    first, again = (
        name_of(lambda x: jax.pure_callback(HiddenDependence(), x, x)) for _ in range(2)
    )
    assert first.digest != again.digest and not first.lasts
