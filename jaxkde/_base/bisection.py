"""Finding the root of a monotone function by bisection, and giving that root a derivative."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxkde._base.numerics import divide


def bisect(too_low: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Find the point between `low` and `high` at which `too_low` stops being true.

    The result is the lower end of the bracket after 32 halvings. It has no derivative.
    """

    def halve(_: int, bracket: Array) -> Array:
        middle = bracket.mean()
        return jnp.where(too_low(middle), bracket.at[0].set(middle), bracket.at[1].set(middle))

    return lax.stop_gradient(
        lax.fori_loop(0, 32, halve, lax.stop_gradient(jnp.stack([low, high])))
    )[0]


def with_implicit_derivative(root: Array, residual: Array, slope: Array) -> Array:
    """Return `root` unchanged, but with the derivative from the implicit function theorem.

    `residual` is the equation's value at the root, and `slope` how fast that falls as the root
    grows.
    """
    return root + (residual - lax.stop_gradient(residual)) * lax.stop_gradient(divide(1, slope))
