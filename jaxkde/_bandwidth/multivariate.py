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
from jax import Array, lax

from jaxkde._bandwidth.kernel_sums import squared_distances, whitened
from jaxkde._binning.chains import (
    BLOCKS,
    LEAST_WALKERS,
    STRETCHES,
    blocks_per_chain,
    chain_of_each_block,
    evenly_spread_rows,
)
from jaxkde._binning.dependence import repeat_factor
from jaxkde._binning.grid import CELLS
from jaxkde._binning.histogram import COARSENING, deposit, on_nodes
from jaxkde._binning.mixing import CLEARLY_MORE, across_over_along
from jaxkde._binning.probe import SAMPLE_SIZE, Sample
from jaxkde._core.numerics import divide, matmul, outer, take
from jaxkde._core.stages import stage
from jaxkde._core.types import Numbers

# Zeta for a kernel estimate in any number of dimensions, where no grid can hold the draws. Along
# the chains it comes from how much two draws' kernels overlap at each lag. Repeats and interacting
# chains are found by the same tests as for one variable, on a projection of the draws. Draws are
# whitened, `(d, n)`, and are chains of one length, end to end.

_LAGS, _STARTS = 24, 4096  # a ladder of lags, and the draws from which each is followed
_UNRELATED = 4  # far-off partners for each of those draws
_REPEATS_ONLY = 1e-3  # sds: a kernel so narrow that little but a repeat overlaps it
_FOLDS_PER_SD = 8  # a projection is wound this tightly round the cells, so as to fill them evenly
# Groups are looked for with a kernel by which unrelated normal draws overlap so much, at the
# ladder's first two lags and at its sixth to ninth.
_CHANCE, _NEAR_LAGS, _FAR_LAGS = 0.15, slice(2), slice(5, 9)
_SURE = 4  # standard errors by which the overlap must exceed chance
_LEVEL = 0.15  # the share of its range by which it may fall between those lags
_ONE_WAY, _LEAST_MOVES = 0.9, 16  # of a coordinate's moves, the net share that makes it sorted


class Counted(NamedTuple):
    """The draws that have any weight, in their order. Padding then changes nothing."""

    order: Array  # (n,): their positions come first
    size: Array  # how many they are

    @classmethod
    def of(cls, weights: Array) -> "Counted":
        n, has_weight = len(weights), weights > 0
        ranks = jnp.where(has_weight, jnp.cumsum(has_weight, dtype=jnp.int32) - 1, n)
        order = jnp.zeros(n, jnp.int32).at[ranks].set(jnp.arange(n, dtype=jnp.int32), mode="drop")
        return cls(order, has_weight.sum(dtype=jnp.int32))

    def evenly_spread(self, most: int) -> tuple[Array, Array]:
        """The ranks of up to `most` of them, jittered, and which of those exist."""
        k = np.arange(min(most, len(self.order)), dtype=np.int32)
        places = ((k + k * 0.618034 % 1) / most).astype(np.float32)
        spread = (places * self.size.astype(np.float32)).astype(jnp.int32)
        return jnp.where(self.size > most, spread, k), self.size > k


class _Partners(NamedTuple):
    """Some draws, each with a partner at every lag and then some far off: `(partner, draw)`."""

    lags: Array
    squares: Array  # the squared distance between the two
    weights: Array  # the product of theirs; 0 if the partner is not in the same chain
    own: Array  # (draw,): the draws' own weights


def _partners(z: Array, weights: Array, chains: int, counted: Counted) -> _Partners:
    start, exists = counted.evenly_spread(_STARTS)
    longest = jnp.maximum(counted.size // chains // 2, 1)
    ladder = longest.astype(np.float32) ** np.linspace(0, 1, _LAGS, dtype=np.float32)
    lags = jnp.maximum(ladder.astype(jnp.int32), np.arange(1, _LAGS + 1, dtype=np.int32))
    far_off = np.random.RandomState(0).uniform(0.25, 0.75, (_STARTS, _UNRELATED))[: len(start)].T
    unrelated = (far_off.astype(np.float32) * counted.size).astype(jnp.int32)
    ranks = start[None] + jnp.concatenate([lags[:, None].repeat(len(start), axis=1), unrelated])
    first, second = take(counted.order, start), take(counted.order, ranks % counted.size)

    length = len(weights) // chains
    follows = (ranks[:_LAGS] < counted.size) & (second[:_LAGS] // length == first[None] // length)
    follows &= (lags <= longest)[:, None] & (longest > 1)
    own = jnp.where(exists, take(weights, first), 0)
    both = (
        take(weights, second)
        * own[None]
        * jnp.pad(follows, [(0, _UNRELATED), (0, 0)], constant_values=True)
    )
    squares = ((take(z.T, second) - take(z.T, first)[None]) ** 2).sum(axis=-1)
    return _Partners(lags, squares, both, own)


def _overlaps(partners: _Partners, h: Array) -> Array:
    """`(width, partner, draw)`: how far two draws' kernels overlap, from 0 to 1."""
    return jnp.exp(-jnp.minimum(outer(1 / (4 * h**2), partners.squares), 40))


def _along_chains(partners: _Partners, h: Array) -> Array:
    """Zeta at each h, from the kernels' overlap at each lag over that of unrelated draws."""
    overlaps = (_overlaps(partners, h) * partners.weights[None]).sum(axis=-1)
    totals, own = partners.weights.sum(axis=-1), matmul(partners.own, partners.own)
    chance = divide(overlaps[:, _LAGS:].sum(axis=1), totals[_LAGS:].sum())[:, None]
    rho = divide(overlaps - chance * totals[None], (1 - chance) * own)[:, :_LAGS]

    # As in Geyer's rule, the correlations are made to fall, and end at the first that is 0.
    earlier = np.tri(_LAGS, dtype=bool)[None]
    falling = jnp.maximum(jnp.where(earlier, rho[:, None], 1).min(axis=-1), 0)
    return 1 + 2 * matmul(falling, jnp.asarray(jnp.gradient(partners.lags.astype(h.dtype))))


def _is_grouped(partners: _Partners, dimensions: int) -> Array:
    """Whether draws are as alike several steps apart as side by side, and more than by chance.

    A Markov chain's draws drift apart from the first step. Groups that lie end to end do not, nor
    do a nested sampler's, whose order is that of the likelihood.
    """
    h = np.array([(_CHANCE ** (-2 / dimensions) - 1) ** -0.5], partners.squares.dtype)
    overlaps = _overlaps(partners, jnp.asarray(h))[0]

    def mean_and_variance(rows: slice) -> tuple[Array, Array]:
        share = divide(partners.weights[rows], partners.weights[rows].sum())
        mean = (share * overlaps[rows]).sum()
        return mean, ((share * (overlaps[rows] - mean)).sum(axis=0) ** 2).sum()

    (near, of_near), (far, of_far), (chance, of_chance) = map(
        mean_and_variance, (_NEAR_LAGS, _FAR_LAGS, slice(_LAGS, None))
    )
    is_alike = far - chance > _SURE * jnp.sqrt(of_far + of_chance)
    allowed = _LEVEL * jnp.minimum(near - chance, 1 - far) + 2 * jnp.sqrt(of_near + of_far)
    return is_alike & (near - far < jnp.minimum(allowed, (far - chance) / 2))


def _is_sorted(data: Array, counted: Counted) -> Array:
    """Whether some coordinate nearly always moves the same way, as no stationary chain does."""
    ranks, exists = counted.evenly_spread(_STARTS)
    after, before = (take(data.T, take(counted.order, ranks + k)) for k in (1, 0))
    signs = jnp.where((exists & (ranks + 1 < counted.size))[:, None], jnp.sign(after - before), 0)
    moves = abs(signs).sum(axis=0)
    return ((abs(signs.sum(axis=0)) > _ONE_WAY * moves) & (moves >= _LEAST_MOVES)).any()


def _histograms(u: Array, weights: Array, rows: np.ndarray, count: int, cells: int) -> Array:
    """`deposit`'s table `(count, cells)` of draws at cell numbers u, each in its own row."""
    u = jnp.clip(u, 0, cells - 1e-3)
    table = jnp.zeros(count * cells, jnp.result_type(u.dtype, jnp.complex64))
    return deposit(table, rows * cells + u.astype(jnp.int32), u, weights).reshape(count, cells)


def _is_rounded(values: Array, weights: Array) -> Array:
    """Whether one coordinate's draws lie on a lattice."""
    rows = evenly_spread_rows(len(values), SAMPLE_SIZE)
    some = jnp.where(take(weights, rows) > 0, take(values, rows), np.nan)
    moves = (some[1:] != some[:-1]).sum() + 1
    step, _ = Sample.of(some, jnp.nanmin(some), jnp.nanmax(some)).step(moves.astype(some.dtype))
    return step > 0


def _repeats(projection: Array, data: Array, weights: Array, explained: Array) -> Array:
    """`repeat_factor` for whole rows. They tie by chance only if every coordinate is rounded."""
    u = jnp.mod(projection * _FOLDS_PER_SD, 1) * CELLS
    mass = on_nodes(_histograms(u, weights, np.zeros(len(u), np.int32), 1, CELLS))[0]
    by_chance = jax.vmap(_is_rounded, (0, None))(data, weights).all()
    return repeat_factor(mass, 1 / matmul(weights, weights), explained, by_chance)


def _interaction(projection: Array, weights: Array, chains: int) -> Array:
    """The factor by which the whole population varies more than its chains allow; mostly 1."""
    length, each, cells = len(weights) // chains, blocks_per_chain(chains), CELLS // COARSENING
    chain, time = np.divmod(np.arange(len(weights), dtype=np.int32), length)
    block = chain * each % BLOCKS + time * min(each, length) // length
    stretch = time * min(STRETCHES, length) // length
    u = cells * (1 + projection * lax.rsqrt(4 + projection**2)) / 2
    blocks, population = (
        on_nodes(_histograms(u, weights, rows, BLOCKS, cells)) for rows in (block, stretch)
    )
    ratio = across_over_along(blocks, jnp.asarray(chain_of_each_block(each)), population)
    return jnp.where(ratio > CLEARLY_MORE, ratio, 1)


def zetas_in_any_dimension(
    data: Array, z: Array, weights: Array, chains: int, independent: Numbers, h: Array
) -> tuple[Array, Array]:
    """Zeta at each of the widths h. `z` is the data whitened, and the weights sum to 1.

    Also returns whether the order was ignored: because the draws are `independent`, or because they
    are sorted or grouped, and so are no chain.
    """
    counted = Counted.of(weights)
    partners = _partners(z, weights, chains, counted)
    zetas = _along_chains(partners, jnp.append(h, _REPEATS_ONLY))
    data, z, weights, partners = lax.stop_gradient((data, z, weights, partners))
    no_chain = independent | _is_sorted(data, counted) | _is_grouped(partners, len(z))
    zetas = jnp.where(no_chain, 1, zetas)

    direction = np.sqrt(np.arange(1, len(z) + 1))  # few lattice points project alike
    projection = matmul((direction / np.linalg.norm(direction)).astype(z.dtype), z)
    hidden = _repeats(projection, data, weights, lax.stop_gradient(zetas[-1]))
    if chains >= LEAST_WALKERS:
        hidden *= jnp.where(no_chain, 1, _interaction(projection, weights, chains))
    return zetas[:-1] * hidden, jnp.asarray(no_chain)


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
