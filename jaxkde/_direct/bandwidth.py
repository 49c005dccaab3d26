"""The default bandwidth of `gaussian_kde`: a rule in d dimensions, akin to the paper's mSJmin.

It minimises the same kind of objective, zeta(h) / (n (4 pi)^(d/2) h^d) + h^4 R / 4, where R is the
integral of the density's squared Laplacian. But it estimates zeta and R in its own way. R is held
as the sd of the normal density that has the same R. The draws are whitened, so h is SciPy's factor.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkde._base import Numbers, divide, matmul, take
from jaxkde._dependence import Counted, zetas_in_any_dimension
from jaxkde._direct.sums import squared_distances, whitened
from jaxkde._execution import stage

# R comes from the pairs between two samples of the draws, of these sizes in each round. The first
# rounds only set the last one's pilot width. More draws would change h by a few percent.
_SAMPLES = (256, 512), (512, 1024), (1024, 2048)
_PILOT = 1.24  # Sheather and Jones's width for R, on a normal density in one dimension
_SMOOTHEST = 1.1  # no density of unit variance has a smaller R than a normal of about this sd
_SEARCH = np.geomspace(0.08, 4, 32)  # the bandwidths that are tried, as multiples of Scott's factor
_MEASURED = np.geomspace(0.08, 4, 9)  # those at which zeta is measured
# The bandwidths are averaged, each weighted by its error to the power of minus this.
_SHARPNESS = 60


class _Sample(NamedTuple):
    """Some of the whitened draws, in a shuffled order, so that the first few stand for them all."""

    z: Array  # (d, draw)
    weights: Array
    time: Array  # each draw's rank among all that have weight
    chain: Array

    @classmethod
    def of(cls, z: Array, weights: Array, chains: int, counted: Counted) -> "_Sample":
        most = _SAMPLES[-1][1]
        ranks, exists = counted.evenly_spread(most)
        shuffled = np.argsort(np.random.RandomState(0).permutation(most)[: len(ranks)])
        kept = Counted.of(exists[shuffled])
        ranks = take(ranks[shuffled], kept.order)
        rows, exists = take(counted.order, ranks), kept.size > np.arange(len(ranks))
        own = jnp.where(exists, take(weights, rows), 0)
        return cls(take(z.T, rows).T, own, ranks, rows // (len(weights) // chains))

    def first(self, count: int) -> "_Sample":
        """The first few of them, with weights that sum to 1."""
        some = jax.tree.map(lambda table: table[..., :count], self)
        return some._replace(weights=divide(some.weights, some.weights.sum()))


def _refined(
    sd: Array, a: _Sample, b: _Sample, gap: Array, effective: Array, count: Array
) -> Array:
    """Improve the sd, by comparing R at its pilot width with what a normal density would give.

    Only pairs that are distinct, and over `gap` apart in time or in different chains, are used. All
    the `count` draws are worth `effective` independent ones.
    """
    d, squares = len(a.z), squared_distances(a.z, b.z)
    near = (a.chain[:, None] == b.chain[None]) & (abs(a.time[:, None] - b.time[None]) <= gap)
    apart = ~near & (squares > 1e-9)  # a repeat would pass for a sharp peak
    unsampled = jnp.maximum(1 - len(b.weights) / count, 0)
    draws = jnp.minimum(1 / (matmul(b.weights, b.weights) + unsampled / effective), effective)
    pilot = _PILOT * draws ** (-1 / (d + 6))

    u, spread = squares * (1 / (pilot * sd) ** 2), 1 + 2 / pilot**2
    bilaplacian = (u**2 - 2 * (d + 2) * u) * (1 / (d * (d + 2))) + 1
    kernel = jnp.exp(jnp.maximum((d + 4) / 2 * jnp.log(spread) - u / 2, -40))
    terms = jnp.where(apart, bilaplacian * kernel, 0)
    scale = divide(1, matmul(a.weights, matmul(apart.astype(sd.dtype), b.weights)))
    excess = scale * matmul(a.weights, matmul(terms, b.weights)) - 1
    # A pair counts twice if both of its draws are in the first sample.
    twice = 1 + divide(matmul(b.weights, b.weights), matmul(a.weights, a.weights))
    noise = (
        twice * scale**2 * matmul(a.weights**2, matmul(jnp.minimum(terms**2, 1e30), b.weights**2))
    )
    ratio = 1 + excess * excess**2 / (excess**2 + noise + 1e-12)
    blurred = (1 + pilot**2 / 2) * jnp.maximum(ratio, 0.1) ** (-2 / (d + 4))
    return jnp.minimum(sd * jnp.sqrt(jnp.maximum(blurred - pilot**2 / 2, 0.16)), _SMOOTHEST)


def _normal_sd(z: Array, weights: Array, chains: int, no_chain: Array, effective: Array) -> Array:
    """Estimate R for whitened draws `(d, n)`, as the sd of the normal density with the same R."""
    counted, sd = Counted.of(weights), jnp.ones((), z.dtype)
    sample, gap = (
        _Sample.of(z, weights, chains, counted),
        jnp.where(no_chain, 0, counted.size // chains // 8),
    )
    for sizes in _SAMPLES:
        a, b = map(sample.first, sizes)
        sd = jax.checkpoint(_refined)(sd, a, b, gap, effective, counted.size.astype(z.dtype))
    return sd


def _white(data: Array, weights: Array, root: Array) -> Array:
    """Centre the draws, and whiten them by the Cholesky factor `root`. Padding becomes 0."""
    return whitened(root, jnp.where(weights[None] > 0, data - matmul(data, weights)[:, None], 0))


@stage("chains", hot_loop=True)
def zeta_at(
    data: Array, weights: Array, root: Array, factor: Array, chains: int, independent: Numbers
) -> Array:
    """How many times dependence inflates the estimate's variance, at the bandwidth `factor`."""
    z = _white(data, weights, root)
    return zetas_in_any_dimension(data, z, weights, chains, independent, factor[None])[0][0]


@stage("chains", hot_loop=True)
def dependent_factor(
    data: Array, weights: Array, root: Array, chains: int, independent: Numbers
) -> tuple[Array, Array]:
    """Choose the bandwidth factor of least estimated error, allowing for dependence.

    `data` is `(d, n)`, with `chains` chains end to end. `weights` sum to 1, and `root` is the
    Cholesky factor of the draws' covariance. The second result is whether their order was ignored.
    """
    z, d, n = _white(data, weights, root), len(data), 1 / matmul(weights, weights)
    h, some = (n ** (-1 / (d + 4)) * each.astype(n.dtype) for each in (_SEARCH, _MEASURED))
    zetas, no_chain = zetas_in_any_dimension(data, z, weights, chains, independent, some)
    tents = [np.interp(np.log(_SEARCH), np.log(_MEASURED), unit) for unit in np.eye(len(some))]
    zetas = jnp.exp(matmul(jnp.log(zetas), np.array(tents, n.dtype)))
    sd = _normal_sd(z, weights, chains, no_chain, n / zetas[len(h) * 2 // 3])
    variance = jnp.log(zetas / n) - d * jnp.log(h)
    bias = 4 * jnp.log(h) + math.log(d * (d + 2) / 16) - (d + 4) * jnp.log(sd)
    shares = jax.nn.softmax(-_SHARPNESS * jnp.logaddexp(variance, bias))
    return jnp.exp(matmul(shares, jnp.log(h))), no_chain
