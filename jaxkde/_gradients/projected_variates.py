"""A quantity's readings, less their regression on control variates along its level sets.

Each control variate of `control_variates.py` comes from a vector field. Projected along v, that
field lies in a level set of y, and its variate has mean 0 given y::

    c_k = g_k - J_k r - (H v)_k,   and   (z_k - mean) c_k + 1 - v_k J_k

For a free number these are the other free numbers' own variates. Otherwise they differ for each
quantity, and a full regression on them would cost too much. So it is on those of the few free
numbers that matter most, and on three sums of them all, whose weights come from inverses that all
quantities share. Tables are `(2, row, ...)`, by half, and what is fitted to one is applied to the
other.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._base import divide, matmul, root, small_solve, sorted_where, take
from jaxkde._gradients.control_variates import (
    RIDGE,
    Variates,
    inverse_gram,
    mean_over,
    quietest,
    ridges_for,
)
from jaxkde._gradients.fields import MOST_DENSE, Field

_MOST_CHOSEN = 12  # free numbers
_SCORES = np.linspace(-3, 3, 25)  # the normal scores at which a quantity's quantiles are read
_THIN = 0.95  # the correlation above which a pair is a thin ridge
_OUTLIER = 4  # mean deviations, beyond which a reading's weight in the regression falls


class Shared(NamedTuple):
    """What the regressions of all the quantities have in common."""

    variates: Variates
    shares: Array  # (2, row)
    units: Array  # (2 * free,): they scale both kinds of variate to a mean square of 1
    inverses: tuple[Array, Array] | None  # of each half's products: of the first kind, and of both


def shared_parts(variates: Variates, shares: Array) -> Shared:
    """Prepare the regressions."""
    both = jnp.concatenate([variates.gradient, variates.scale], axis=2)
    units = divide(1, root(mean_over(shares, both**2)))
    _, rows, count = variates.gradient.shape
    if count > MOST_DENSE:
        return Shared(variates, shares, units, None)

    def inverses(width: int) -> Array:
        inverse = partial(inverse_gram, ridge=ridges_for(width, rows)[0])
        return lax.map(
            lambda half: inverse(*half), ((both * units[None, None])[..., :width], shares)
        )

    return Shared(variates, shares, units, (inverses(count), inverses(2 * count)))


def _normal_scores(y: Array, present: Array) -> Array:
    ordered, count = sorted_where(y.ravel(), present.ravel())
    levels = np.array([(1 + math.erf(score / 2**0.5)) / 2 for score in _SCORES], y.dtype)
    quantiles = take(ordered, (levels * (count - 1).astype(y.dtype)).astype(jnp.int32))
    return jnp.where(present, jnp.interp(y, quantiles, _SCORES.astype(y.dtype)), 0)


def _trend(values: Array, basis: Array, weights: Array) -> Array:
    """The weighted fit to the values of some functions `(function, 2, row)` of the quantities."""
    basis = basis.reshape(len(basis), -1)
    weighted = basis * divide(weights, weights.sum()).ravel()[None]
    fitted = small_solve(matmul(weighted, basis.T), matmul(weighted, values.reshape(-1, 1)), 1e-6)
    return matmul(fitted[:, 0], basis).reshape(values.shape)


def _own_scores(y: Array, scores: Array, weights: Array) -> Array:
    """For each of a pair `(quantity, 2, row)`, what the other leaves unexplained of it, in sds."""
    share = divide(weights, weights.sum())[None]

    def standardised(table: Array) -> Array:
        table = jnp.where(share > 0, table - (share * table).sum(axis=(1, 2), keepdims=True), 0)
        table = divide(table, abs(table).max(axis=(1, 2), keepdims=True))
        return divide(table, root((share * table**2).sum(axis=(1, 2), keepdims=True)))

    # The scores are too coarse to show a thin ridge, and the values too wild in a heavy tail.
    u = standardised(jnp.where(share > 0, y, 0))
    is_thin = abs((share[0] * u[0] * u[1]).sum()) > _THIN
    u = jnp.where(is_thin, u, standardised(scores))
    return jnp.clip(standardised(u - (share[0] * u[0] * u[1]).sum() * u[::-1]), -4, 4)


def _cubics(first: Array, second: Array | None) -> Array:
    """The terms of a cubic in one score, or in two."""
    powers = [(a, b) for a in range(4) for b in range(1 if second is None else 4 - a)]
    return jnp.stack([first**a * (1 if second is None else second**b) for a, b in powers])


def _times_inverse(inverse: Array | None, vectors: Array) -> Array:
    return vectors if inverse is None else matmul(inverse, vectors[..., None])[..., 0]


def _by_half(weights: Array, table: Array) -> Array:
    """`(2, column)`: each half's weighted sums."""
    return matmul(weights[:, None], table)[:, 0]


def _combinations(shared: Shared, reliance: Array, scores: Array, pull: Array) -> Array:
    """`(2, 2 * free, column)`: the sums of variates to regress on, as each half chooses them.

    `reliance` is how much the quantities depend on each free number, and `pull` holds the variates'
    weighted products with the target. The first sum is the one that is exact for a linear function
    of a normal posterior. The first kind of variate comes next, then two sums of both kinds, and
    last the second kind.
    """
    g, count = shared.variates.gradient, shared.variates.gradient.shape[2]
    of_first, of_both = shared.inverses or (None, None)
    weighted = shared.shares * scores
    with_score = jnp.concatenate(
        [_by_half(weighted, a) for a in (g, shared.variates.scale)], axis=1
    )
    with_score *= shared.units[None]
    linear = jnp.pad(_times_inverse(of_first, with_score[:, :count]), [(0, 0), (0, count)])
    dense = [_times_inverse(of_both, each)[..., None] for each in (with_score, pull)]

    # A free number matters if the quantity depends on it, or if its variates follow the target.
    dependence = _by_half(shared.shares, abs(reliance))
    following = pull[:, :count] ** 2 + pull[:, count:] ** 2
    importance = dependence + divide(following, following.sum(axis=1, keepdims=True))
    chosen = lax.top_k(importance, min(count, _MOST_CHOSEN))[1][:, None]
    variate = np.arange(2 * count, dtype=np.int32)[None, :, None]
    first, second = ((variate == chosen + kind * count).astype(g.dtype) for kind in (0, 1))
    return jnp.concatenate([linear[..., None], first, *dense, second], axis=2)


def _held_out_fits(columns: Array, target: Array, weights: Array) -> list[Array]:
    """Several regressions' fits. `columns` is `(choosing half, half, row, column)`."""
    own, other = (jnp.stack([columns[0, a], columns[1, 1 - a]]) for a in (0, 1))
    weighted = own.swapaxes(1, 2) * divide(weights, weights.sum(axis=1, keepdims=True))[:, None]
    gram, pull = matmul(weighted, own), matmul(weighted, target[..., None])
    count, (rows, width) = (columns.shape[3] - 3) // 2, own.shape[1:]
    sizes = jnp.diagonal(gram, axis1=1, axis2=2) + RIDGE

    is_dense = np.isin(np.arange(width), (0, count + 1, count + 2))
    left_out = [np.arange(width) > count, np.zeros(width, bool), np.zeros(width, bool), is_dense]
    strengths = np.array([RIDGE, RIDGE, 2 * width / rows, width / rows])
    ridges = np.where(left_out, 1e6, strengths[:, None]).astype(gram.dtype)

    def solved(gram: Array, pull: Array, sizes: Array) -> Array:
        matrices = gram[None] + jax.vmap(jnp.diag)(ridges * sizes[None])
        return jax.vmap(small_solve, (0, None, None), 1)(matrices, pull, 1e-12)[..., 0]

    fits = matmul(other, jax.vmap(solved)(gram, pull, sizes))[::-1]
    return [fits[..., option, None] for option in range(len(ridges))]


def quiet_readings(shared: Shared, field: Field, y: Array, curvature: Array) -> Array:
    """The readings of the slope of the log density of one quantity, or of a pair, along each.

    They are `(2, row, quantity)`, as are `y` and `curvature`, and are NaN where there is no field.
    """
    g, offsets = shared.variates.gradient, shared.variates.offsets
    raw = field.mean_force(g, curvature)
    slowness = jnp.diagonal(field.inverse, axis1=2, axis2=3)
    present = (shared.shares > 0) & ((slowness > 0) & jnp.isfinite(raw + y + slowness)).all(axis=2)

    def where_present(table: Array) -> Array:
        return jnp.where(present.reshape(2, -1, *[1] * (table.ndim - 2)), table, 0)

    raw, field, shares = jax.tree.map(where_present, (raw, field, shared.shares))
    reliance = (field.v * field.gradient).sum(axis=2)
    first = where_present(g - (field.gradient * raw[..., None]).sum(axis=2) - field.bend)
    is_placed = shared.variates.scale - offsets * g  # 1 for a parameter, and else 0
    second = where_present(offsets * first + is_placed - reliance)
    variates = jnp.concatenate([first, second], axis=2) * shared.units[None, None]

    def noise_in(raw: Array, slowness: Array, score: Array, other: Array | None) -> Array:
        # In units of how fast y typically changes there, its readings are alike all along the
        # curve.
        basis, log_speed = _cubics(score, other), -jnp.log(jnp.where(present, slowness, 1)) / 2
        log_pace = _trend(log_speed, basis, shares)
        pace = jnp.exp(log_pace)
        # Where y changes slowly its readings are wild, and would rule a plain regression.
        weights = shares * jax.nn.sigmoid(2 * (log_speed - log_pace)) ** 2
        target = where_present(pace * raw - _trend(pace * raw, basis, weights))
        typical = divide((weights * abs(target)).sum(), weights.sum())
        weights /= 1 + divide(target, _OUTLIER * typical) ** 2

        sums = _combinations(shared, reliance, score, _by_half(weights * target, variates))
        sums *= divide(1, root((sums**2).sum(axis=1, keepdims=True)))
        columns = matmul(variates.reshape(1, -1, variates.shape[2]), sums)
        fits = _held_out_fits(columns.reshape(2, *target.shape, -1), target, weights)
        return quietest(target[..., None], fits, shared.shares)[..., 0] / pace

    y = jnp.moveaxis(y, 2, 0)
    scores = jax.vmap(_normal_scores, (0, None))(y, present)
    if len(y) == 1:
        noise = noise_in(raw[..., 0], slowness[..., 0], scores[0], None)[..., None]
    else:
        own = _own_scores(y, scores, shares)
        noise = jax.vmap(noise_in, (2, 2, 0, 0), 2)(raw, slowness, own, scores[::-1])
    return jnp.where(present[..., None], raw - noise, np.nan)
