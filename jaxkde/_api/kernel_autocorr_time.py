"""`kernel_autocorr_time`: how far dependence inflates a KDE's variance at one point."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxkde._base import GAUSSIAN, Foreign, PyTree
from jaxkde._fitting import origin_of
from jaxkde._inputs import (
    ChainAxis,
    Default,
    Draws,
    as_pair,
    checked_positive,
    less_origin,
    working_dtype,
)
from jaxkde._quantities import kernel_times, quantity_of_each


def kernel_autocorr_time(
    draws: Foreign,
    x: ArrayLike,
    h: ArrayLike,
    *,
    kernel: str = GAUSSIAN,
    chain_axis: ChainAxis = Default.AXIS,
    draw_axis: int | None = None,
) -> PyTree:
    """The integrated autocorrelation time of a kernel of the draws, centred at `x`.

    This is the paper's tau(K_{h,x}): the factor by which dependence inflates a KDE's variance at x.

    `x` and `h` broadcast against each other and against the batch shape.

    Args:
        draws: anything that `kde` takes, without weights.
        x: where the kernel is centred.
        h: the kernel's standard deviation.
        kernel: as in `kde`.
        chain_axis: as in `kde`.
        draw_axis: as in `kde`.

    Returns:
        An array, or a tree of them like `draws`.

    References:
        Kim, MacEachern and Jung (2016), "Bandwidth selection for kernel density estimation with a
        Markov chain Monte Carlo sample", arXiv:1607.08274.

    >>> draws = jnp.repeat(jax.random.normal(jax.random.key(0), (5000,)), 4)
    >>> round(float(jaxkde.kernel_autocorr_time(draws, 0.0, 0.3)))
    4
    """
    widths = checked_positive(h, "h")

    def points(draws: Draws) -> Array:
        dtype = working_dtype(draws.values)
        origin = origin_of(draws).reshape(*draws.shape, 2)
        pairs, shift = jnp.broadcast_arrays(as_pair(x, dtype, "x"), origin)
        both = jnp.broadcast_arrays(less_origin(pairs, shift), jnp.asarray(widths, dtype))
        return jnp.stack(both, axis=-1)

    return quantity_of_each(
        draws, (chain_axis, draw_axis), kernel_times(kernel), points, point_axes=1
    )
