"""The root of a monotone function, and its derivative."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxkde._base.numerics import divide


def bisect(too_low: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """The last point of a bracket that is `too_low`, after 32 halvings. It has no derivative."""

    def halve(_: int, bracket: Array) -> Array:
        middle = bracket.mean()
        return jnp.where(too_low(middle), bracket.at[0].set(middle), bracket.at[1].set(middle))

    return lax.stop_gradient(
        lax.fori_loop(0, 32, halve, lax.stop_gradient(jnp.stack([low, high])))
    )[0]


def with_implicit_derivative(root: Array, residual: Array, slope: Array) -> Array:
    """`root` unchanged, but with the derivative that the implicit function theorem gives it.

    `residual` is the equation's value at the root, and `slope` how fast that falls as the root
    grows.
    """
    return root + (residual - lax.stop_gradient(residual)) * lax.stop_gradient(divide(1, slope))
