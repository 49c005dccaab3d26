"""Zeta for a kernel estimate in any number of dimensions, where no grid can hold the draws.

Along the chains it comes from how much two draws' kernels overlap at each lag. Repeats and
interacting chains are found by the same tests as for one variable, on a projection of the draws.
Draws are whitened, `(d, n)`, and are chains of one length, end to end.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._base import Numbers, divide, matmul, outer, take
from jaxkde._dependence.population import CLEARLY_MORE, across_over_along
from jaxkde._dependence.repeats import repeat_factor
from jaxkde._histogram import (
    BLOCKS,
    CELLS,
    COARSENING,
    LEAST_WALKERS,
    SAMPLE_SIZE,
    STRETCHES,
    Sample,
    blocks_per_chain,
    chain_of_each_block,
    deposit,
    evenly_spread_rows,
    on_nodes,
)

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
