"""Whether gradients can be those of the draws' own density, by Stein's identity.

If g is the gradient of a smooth log density with no wall, then f(z) g + f'(z) has mean 0 under that
density, for any smooth f. Each such *variate* is tested.
"""

from statistics import NormalDist

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._base import divide, matmul, root, t_as_normal
from jaxkde._dependence import BATCHES, Halves, mean_and_variance

# The share of sound runs that the tests may reject, if the means were normal and none were
# harmless.
_FALSE_ALARMS = 0.002
_HARMLESS_MEAN = 0.02  # sds; a sampler's own slight bias shows in a long run
_FREQUENCIES = 1.2, 1.8  # per sd, of a cosine and a sine that find a wrong skew and wrong tails


def have_mean_zero(variates: Array, share: Array, blocks: Array, level: float) -> Array:
    """Test whether every column of `(row, variate)` has mean 0, at one level for them all.

    A skewed variate's mean is far from normal in a short run, so each t statistic gets Hall's
    (1992) correction, "On the removal of skewness by transformation", JRSS B 54.
    """
    mean, variance = mean_and_variance(variates, share, blocks)
    centred = variates - mean[None]
    sd = root(matmul(share, centred**2))
    excess = jnp.sign(mean) * jnp.maximum(abs(mean) - _HARMLESS_MEAN * sd, 0)
    t = excess * lax.rsqrt(variance + 1e-30)

    skew_of_mean = matmul(share, divide(centred, sd[None]) ** 3) * divide(root(variance), sd)
    bend = jnp.clip(skew_of_mean * t / 3, -0.5, 0)  # only the side on which t is too great
    corrected = t * (1 + bend + bend**2 / 3)
    score = t_as_normal(corrected**2, jnp.asarray(BATCHES - 1, mean.dtype))
    return (score < NormalDist().inv_cdf(1 - level / 2 / len(mean))).all()


def _across_coordinates(u: Array, g: Array, shares: Array) -> Array:
    """One variate for all pairs of coordinates: the mean of u_j g_k is 0 wherever j is not k.

    The pairs are weighted by their means in the first half, and the variate is kept for the second.
    A fit that has every margin right and lacks their correlations fails this alone.
    """
    g *= divide(1, root(matmul(shares[0], g[0] ** 2)))[None, None]
    means = matmul(u[0].T * shares[0][None], g[0])
    weights = jnp.where(np.eye(len(means), dtype=bool), 0, means)
    return (matmul(u[1], weights) * g[1]).sum(axis=1, keepdims=True)


def gradients_fit(z: Array, g: Array, moves: Array, halves: Halves) -> Array:
    """Whether gradients can belong to the draws. Both are `(2, row, free)`, by half.

    Only the columns that `moves` marks are tested. One whose z is not known is 0 throughout.
    """
    share = divide(halves.weights, halves.weights.sum()).ravel()
    offsets = z - matmul(share, z.reshape(len(share), -1))[None, None]
    # Unlike the sd, the mean deviation is hardly moved by a heavy tail.
    scale = (np.pi / 2) ** 0.5 * matmul(share, abs(offsets).reshape(len(share), -1))
    is_placed = (moves & (scale > 0))[None]
    u = jnp.where(is_placed[None], divide(offsets, scale[None, None]), 0)
    g = jnp.where(moves[None, None], g, 0) * jnp.where(scale > 0, scale, 1)[None, None]
    blocks = halves.own_blocks
    across = _across_coordinates(u, g, halves.shares)
    fits = have_mean_zero(across, halves.shares[1], blocks[:, 1], _FALSE_ALARMS / 4)

    u, g, (a, b) = u.reshape(len(share), -1), g.reshape(len(share), -1), _FREQUENCIES
    of_scale, of_skew, of_tails = (
        jnp.where(is_placed, variate, 0)
        for variate in (
            u * g + 1,
            jnp.cos(a * u) * g - a * jnp.sin(a * u),
            jnp.sin(b * u) * g + b * jnp.cos(b * u),
        )
    )
    of_temperature = of_scale.sum(
        axis=1, keepdims=True
    )  # tempering widens every coordinate a little
    variates = jnp.concatenate([g, of_scale, of_skew, of_tails, of_temperature], axis=1)
    return fits & have_mean_zero(variates, share, blocks.reshape(2, -1), _FALSE_ALARMS)
