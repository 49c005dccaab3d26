"""The default bandwidth of `gaussian_kde`: a rule in d dimensions, akin to the paper's mSJmin.

It minimises the same kind of objective, zeta(h) / (n (4 pi)^(d/2) h^d) + h^4 R / 4, where R is the
integral of the density's squared Laplacian. But it estimates zeta and R in its own way. R is held
as the sd of the normal density that has the same R. The draws are whitened, so h is SciPy's factor.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._base import divide, matmul, take
from jaxkde._dependence import zetas_in_any_dimension
from jaxkde._direct.sums import squared_distances, whitened
from jaxkde._execution import stage
from jaxkde._histogram import evenly_spread_rows

# R comes from all pairs of this many draws. More would change h by a few percent.
_PILOT_DRAWS = 2048
_PILOT = 1.24  # Sheather and Jones's width for R, on a normal density in one dimension
_ROUNDS = 3  # how many times the pilot width is refined
_SMOOTHEST = 1.1  # no density of unit variance has a smaller R than a normal of about this sd
_SEARCH = np.geomspace(0.08, 4, 32)  # the bandwidths that are tried, as multiples of Scott's factor
# Those bandwidths are averaged, each weighted by its error to the power of minus this.
_SHARPNESS = 60


def _normal_sd(z: Array, weights: Array, chains: int, effective: Array) -> Array:
    """Estimate R, and return the sd of the normal density that has the same R.

    Only pairs of draws that are far apart in time, or in different chains, are used. `z` holds the
    whitened draws `(d, n)`, and `effective` is their effective size.
    """
    (d, n), length, rows = (
        z.shape,
        len(weights) // chains,
        evenly_spread_rows(len(weights), _PILOT_DRAWS),
    )
    some, own, index = take(z.T, rows).T, take(weights, rows), jnp.asarray(rows)
    own = divide(own, own.sum())
    near = (index[:, None] // length == index[None] // length) & (
        abs(index[:, None] - index[None]) <= length // 8
    )
    squares = squared_distances(some, some)
    # A repeat would pass for a sharp peak.
    apart = ~near & (squares > 1e-9)
    scale = divide(1, matmul(own, matmul(apart.astype(z.dtype), own)))
    draws = 1 / (matmul(own, own) + (1 - len(rows) / n) / effective)
    pilot = _PILOT * jnp.minimum(draws, effective) ** (-1 / (d + 6))

    @jax.checkpoint
    def refined(sd: Array, _: None) -> tuple[Array, None]:
        """Improve the sd, by comparing R at its pilot width with what a normal would give."""
        u, spread = squares / (pilot * sd) ** 2, 1 + 2 / pilot**2
        bilaplacian = (u**2 - 2 * (d + 2) * u) / (d * (d + 2)) + 1
        terms = jnp.where(
            apart, bilaplacian * jnp.exp(jnp.maximum((d + 4) / 2 * jnp.log(spread) - u / 2, -40)), 0
        )
        excess = scale * matmul(own, matmul(terms, own)) - 1
        noise = 2 * scale**2 * matmul(own**2, matmul(jnp.minimum(terms**2, 1e30), own**2))
        ratio = 1 + excess * excess**2 / (excess**2 + noise + 1e-12)
        blurred = (1 + pilot**2 / 2) * jnp.maximum(ratio, 0.1) ** (-2 / (d + 4))
        return jnp.minimum(
            sd * jnp.sqrt(jnp.maximum(blurred - pilot**2 / 2, 0.16)), _SMOOTHEST
        ), None

    return lax.scan(refined, jnp.ones((), z.dtype), length=_ROUNDS)[0]


def _white(data: Array, weights: Array, root: Array) -> Array:
    """Centre the draws, and whiten them by the Cholesky factor `root`."""
    return whitened(root, data - matmul(data, weights)[:, None])


@stage("chains", hot_loop=True)
def zeta_at(data: Array, weights: Array, root: Array, factor: Array, chains: int) -> Array:
    """How many times dependence inflates the estimate's variance, at the bandwidth `factor`."""
    return zetas_in_any_dimension(data, _white(data, weights, root), weights, chains, factor[None])[
        0
    ]


@stage("chains", hot_loop=True)
def dependent_factor(data: Array, weights: Array, root: Array, chains: int) -> Array:
    """Choose the bandwidth factor of least estimated error, allowing for dependence.

    `data` is `(d, n)`, with `chains` chains end to end. `weights` sum to 1, and `root` is the
    Cholesky factor of the draws' covariance.
    """
    z, d, n = _white(data, weights, root), len(data), 1 / matmul(weights, weights)
    h = n ** (-1 / (d + 4)) * _SEARCH.astype(n.dtype)
    zetas = zetas_in_any_dimension(data, z, weights, chains, h)
    sd = _normal_sd(z, weights, chains, n / zetas[len(h) * 2 // 3])
    variance = jnp.log(zetas / n) - d * jnp.log(h)
    bias = 4 * jnp.log(h) + math.log(d * (d + 2) / 16) - (d + 4) * jnp.log(sd)
    return jnp.exp(matmul(jax.nn.softmax(-_SHARPNESS * jnp.logaddexp(variance, bias)), jnp.log(h)))
