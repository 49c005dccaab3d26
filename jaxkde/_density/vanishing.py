"""Densities that fall to 0 at a bound, such as a beta or a gamma. Lengths are in cells.

A smoother rounds that corner off, and leaves height at the bound. Here the draws choose between the
smooth curve and versions of it that are pressed down to 0 over a few depths, by their likelihoods.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkde._bandwidth import Dependence
from jaxkde._base import decay, matmul, outer

_DEPTHS = np.geomspace(0.25, 1.2, 4)  # in widths of the smoother


def pressed(smooth: Array, mass: Array, width: Array, n: Array, dependence: Dependence) -> Array:
    """`(end, node)`: for each end, the factor that corrects `smooth` if that end is a bound.

    `smooth` and `mass` are the masses of the curve and of the draws at each node.
    """
    depths = width * _DEPTHS.astype(mass.dtype)
    ess = n / dependence.zeta(depths)
    # The end node stands for half a cell, whose mass lies a third of a cell from the bound.
    t = outer(1 / depths, np.maximum(np.arange(len(mass)), 1 / 3).astype(mass.dtype))
    dent = decay(-t)

    def factor(smooth: Array, mass: Array) -> Array:
        # What the dent takes from the bound is put back a little further in.
        refill = matmul(dent, smooth) / (matmul(dent * t, smooth) + 1e-12)
        factors = jnp.maximum(1 - dent * (1 - refill[:, None] * t), 1e-3)
        gain = ess * (matmul(jnp.log(factors), mass) - matmul(factors - 1, smooth))
        # Akaike's price for one more parameter. Doubled, the odds leave a level density alone.
        shares = jax.nn.softmax(jnp.append(2 * (gain - 1) - np.log(len(depths)).item(), 0))
        return shares[-1] + matmul(shares[:-1], factors)

    low, high = jax.vmap(factor)(*(jnp.stack([a, a[::-1]]) for a in (smooth, mass)))
    return jnp.stack([low, high[::-1]])
