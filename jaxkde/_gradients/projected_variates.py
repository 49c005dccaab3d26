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


def _trend(values: Array, scores: Array, weights: Array) -> Array:
    """The weighted fit to the values of a cubic in the quantity's normal score."""
    basis = jnp.stack([jnp.ones_like(scores), scores, scores**2, scores**3]).reshape(4, -1)
    weighted = basis * divide(weights, weights.sum()).ravel()[None]
    fitted = small_solve(matmul(weighted, basis.T), matmul(weighted, values.reshape(-1, 1)), 1e-6)
    return matmul(fitted[:, 0], basis).reshape(values.shape)


def _times_inverse(inverse: Array | None, vectors: Array) -> Array:
    return vectors if inverse is None else matmul(inverse, vectors[..., None])[..., 0]


def _by_half(weights: Array, table: Array) -> Array:
    """`(2, column)`: each half's weighted sums."""
    return matmul(weights[:, None], table)[:, 0]


def _combinations(shared: Shared, field: Field, scores: Array, pull: Array) -> Array:
    """`(2, 2 * free, column)`: the sums of variates to regress on, as each half chooses them.

    `pull` holds the variates' weighted products with the target. The first sum is the one that is
    exact for a linear function of a normal posterior. The first kind of variate comes next, then
    two sums of both kinds, and last the second kind.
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
    dependence = _by_half(shared.shares, abs(field.v * field.gradient))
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
    """One quantity's readings of the slope of its log density; NaN where it has no gradient."""
    g, offsets = shared.variates.gradient, shared.variates.offsets
    raw = (field.v * (g - 2 * field.bend)).sum(axis=2) + divide(curvature, field.spread)
    present = (shared.shares > 0) & (field.spread > 0) & jnp.isfinite(raw + y)
    raw, spread = jnp.where(present, raw, 0), jnp.where(present, field.spread, 1)
    field = jax.tree.map(
        lambda a: jnp.where(present.reshape(2, -1, *[1] * (a.ndim - 2)), a, 0), field
    )
    weights, scores = jnp.where(present, shared.shares, 0), _normal_scores(y, present)

    # In units of how fast y typically changes there, its readings are alike all along the curve.
    log_pace = _trend(jnp.log(spread) / 2, scores, weights)
    pace = jnp.exp(log_pace)
    # Where y changes slowly its readings are wild, and would rule a plain regression.
    weights *= jax.nn.sigmoid(jnp.log(spread) - 2 * log_pace) ** 2
    target = jnp.where(present, pace * raw - _trend(pace * raw, scores, weights), 0)
    weights /= (
        1 + divide(target, _OUTLIER * divide((weights * abs(target)).sum(), weights.sum())) ** 2
    )

    first = jnp.where(present[..., None], g - field.gradient * raw[..., None] - field.bend, 0)
    is_placed = shared.variates.scale - offsets * g  # 1 for a parameter, and else 0
    second = jnp.where(
        present[..., None], offsets * first + is_placed - field.v * field.gradient, 0
    )
    variates = jnp.concatenate([first, second], axis=2) * shared.units[None, None]

    sums = _combinations(shared, field, scores, _by_half(weights * target, variates))
    sums *= divide(1, root((sums**2).sum(axis=1, keepdims=True)))
    columns = matmul(variates.reshape(1, -1, variates.shape[2]), sums).reshape(2, *target.shape, -1)
    noise = quietest(target[..., None], _held_out_fits(columns, target, weights), shared.shares)
    return jnp.where(present, raw - noise[..., 0] / pace, np.nan)
