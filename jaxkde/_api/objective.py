"""`objective`: the estimated error that a bandwidth selector minimises."""

import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxkde._bandwidth import SELECTORS
from jaxkde._base import GAUSSIAN, Foreign, PyTree
from jaxkde._inputs import ChainAxis, Default, checked_positive
from jaxkde._quantities import at_bandwidths, quantity_of_each, selector_name


def objective(
    draws: Foreign,
    h: ArrayLike,
    method: str,
    *,
    exact: bool = False,
    kernel: str = GAUSSIAN,
    chain_axis: ChainAxis = Default.AXIS,
    draw_axis: int | None = None,
) -> PyTree:
    """Evaluate a selector's estimate of the integrated squared error at bandwidth `h`.

    The objectives are BCV, SJ, mBCV and mSJ. `h` broadcasts against the batch shape.

    Each is `R(K) zeta(h) / (n h) + h**4 R(f'') / 4`, as `select_bandwidth` explains.
    `method` is a selector's name, or `"sj"` or `"msj"`; the two Sheather-Jones selectors share
    an objective. Constant draws give NaN and a warning. Each call bins the draws again, so to call
    it often, hold a `criterion` instead.

    Args:
        draws: anything that `kde` takes, without weights.
        h: one bandwidth, or several.
        method: `"bcv"`, `"mbcv"`, `"sj"` or `"msj"`, in any letter case.
        exact: take zeta and the quartiles from the draws themselves.
        kernel: as in `kde`.
        chain_axis: as in `kde`.
        draw_axis: as in `kde`.

    Returns:
        The estimated integrated squared error, as an array or a tree of them like `draws`.

    References:
        Kim, MacEachern and Jung (2016), "Bandwidth selection for kernel density estimation with a
        Markov chain Monte Carlo sample", arXiv:1607.08274.
        Sheather and Jones (1991), "A reliable data-based bandwidth selection method for kernel
        density estimation", JRSS B 53, 683-690.

    >>> draws = jax.random.normal(jax.random.key(0), (4, 1000))
    >>> narrow, good = jaxkde.objective(draws, jnp.array([0.02, 0.2]), "msj")
    >>> bool(narrow > good)
    True
    """
    selector = SELECTORS[selector_name(method)]
    widths = jnp.asarray(checked_positive(h, "h"), float)
    job = at_bandwidths(selector, bool(exact), kernel)
    return quantity_of_each(draws, (chain_axis, draw_axis), job, lambda _: widths, exact=exact)
