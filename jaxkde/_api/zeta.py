"""`zeta`: how far dependence inflates the variance of a whole KDE."""

import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxkde._base import GAUSSIAN, Foreign, PyTree
from jaxkde._inputs import ChainAxis, Default, checked_positive
from jaxkde._quantities import at_bandwidths, quantity_of_each


def zeta(
    draws: Foreign,
    h: ArrayLike,
    *,
    exact: bool = False,
    kernel: str = GAUSSIAN,
    chain_axis: ChainAxis = Default.AXIS,
    draw_axis: int | None = None,
) -> PyTree:
    """The factor by which dependence inflates the variance of a KDE of bandwidth `h`.

    It is `kernel_autocorr_time` averaged under the KDE f, as the integral of `tau(x, h) f(x)`.
    `h` broadcasts against the batch shape.

    Args:
        draws: anything that `kde` takes, without weights.
        h: one bandwidth, or several.
        exact: use the draws themselves, and not the histograms of their time blocks.
        kernel: as in `kde`.
        chain_axis: as in `kde`.
        draw_axis: as in `kde`.

    Returns:
        An array, or a tree of them like `draws`; 1 for independent draws.

    References:
        Kim, MacEachern and Jung (2016), "Bandwidth selection for kernel density estimation with a
        Markov chain Monte Carlo sample", arXiv:1607.08274.

    >>> draws = jnp.repeat(jax.random.normal(jax.random.key(0), (2000,)), 5)
    >>> round(float(jaxkde.zeta(draws, 0.2)))
    5
    """
    job = at_bandwidths(None, bool(exact), kernel)
    widths = jnp.asarray(checked_positive(h, "h"), float)
    return quantity_of_each(draws, (chain_axis, draw_axis), job, lambda _: widths, exact=exact)
