"""`autocorr_time`: the integrated autocorrelation time of the draws."""

import jax.numpy as jnp

from jaxkde._base import Foreign, PyTree
from jaxkde._inputs import ChainAxis, Default
from jaxkde._quantities import DRAW_TIMES, quantity_of_each


def autocorr_time(
    draws: Foreign, *, chain_axis: ChainAxis = Default.AXIS, draw_axis: int | None = None
) -> PyTree:
    """The integrated autocorrelation time of the draws, by Geyer's initial monotone sequence.

    It is 1 for independent draws, and below 1 for antithetic ones. Constant draws give NaN and
    a warning.

    Args:
        draws: anything that `kde` takes, without weights.
        chain_axis: as in `kde`.
        draw_axis: as in `kde`.

    Returns:
        An array of the batch shape, or a tree of them like `draws`.

    References:
        Geyer (1992), "Practical Markov chain Monte Carlo", Statistical Science 7, 473-483.

    >>> draws = jnp.repeat(jax.random.normal(jax.random.key(0), (5000,)), 4)
    >>> round(float(jaxkde.autocorr_time(draws)))
    4
    """
    return quantity_of_each(draws, (chain_axis, draw_axis), DRAW_TIMES, lambda _: jnp.zeros(()))
