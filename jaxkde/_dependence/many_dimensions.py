"""Zeta for a kernel estimate in any number of dimensions, where no grid can hold the draws.

Along the chains it comes from how much two draws' kernels overlap at each lag. Repeats and
interacting chains are found by the same tests as for one variable, on a projection of the draws.
Draws are whitened, `(d, n)`, and are chains of one length, end to end.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._base import divide, matmul, outer, take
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
_FOLDS_PER_SD = (
    8  # a projection is wound this tightly round the cells, so that it fills them evenly
)


def _partners(n: int, length: int, lags: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Some draws; their partners at each lag and then far off; and which partners count."""
    start = evenly_spread_rows(n, _STARTS)
    far_off = np.random.RandomState(0).randint(n // 4, n - n // 4, (_UNRELATED, len(start)))
    steps = np.concatenate([np.broadcast_to(lags[:, None], (len(lags), len(start))), far_off])
    in_chain = start[None] % length + lags[:, None] < length
    counted = np.concatenate([in_chain, np.ones(far_off.shape, bool)])
    return start, ((start[None] + steps) % n).astype(np.int32), counted


def _along_chains(z: Array, weights: Array, chains: int, h: Array) -> Array:
    """Zeta at each h, from the kernels' overlap at each lag over that of unrelated draws."""
    n, length = len(weights), len(weights) // chains
    if length < 4:
        return jnp.ones_like(h)
    lags = np.unique(np.geomspace(1, length // 2, _LAGS).astype(np.int32))
    start, partners, counted = _partners(n, length, lags)

    rows, own = z.T, take(weights, start)
    squares = ((take(rows, partners) - take(rows, start)[None]) ** 2).sum(axis=-1)
    both = jnp.where(counted, take(weights, partners) * own[None], 0)
    overlaps = (jnp.exp(-jnp.minimum(outer(1 / (4 * h**2), squares), 40)) * both[None]).sum(axis=-1)
    totals = both.sum(axis=-1)
    chance = divide(overlaps[:, len(lags) :].sum(axis=1), totals[len(lags) :].sum())[:, None]
    rho = divide(overlaps - chance * totals[None], (1 - chance) * matmul(own, own))[:, : len(lags)]

    # As in Geyer's rule, the correlations are made to fall, and end at the first that is 0.
    earlier = np.tri(len(lags), dtype=bool)[None]
    falling = jnp.maximum(jnp.where(earlier, rho[:, None], 1).min(axis=-1), 0)
    return 1 + 2 * matmul(falling, np.gradient(lags).astype(h.dtype))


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


def zetas_in_any_dimension(data: Array, z: Array, weights: Array, chains: int, h: Array) -> Array:
    """Zeta at each of the widths h. `z` is the data whitened, and the weights sum to 1."""
    zetas = _along_chains(z, weights, chains, h)
    data, z, weights = lax.stop_gradient((data, z, weights))
    direction = np.sqrt(np.arange(1, len(z) + 1))  # few lattice points project alike
    projection = matmul((direction / np.linalg.norm(direction)).astype(z.dtype), z)
    explained = _along_chains(z, weights, chains, jnp.full(1, _REPEATS_ONLY, z.dtype))[0]
    hidden = _repeats(projection, data, weights, explained)
    if chains >= LEAST_WALKERS:
        hidden *= _interaction(projection, weights, chains)
    return zetas * hidden
