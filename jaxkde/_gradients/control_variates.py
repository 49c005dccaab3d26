"""From a run's gradients to a reading, at every draw, of the slope of each marginal log density.

That slope is the mean of the free number's own gradient g, given its value. Each other free number
k gives two control variates whose mean is then 0: g_k, and (z_k - mean) g_k + 1. The first kind
takes away all the noise of a normal posterior, and the second much of a funnel's. See Mira, Solgi
and Imparato (2013), "Zero variance Markov chain Monte Carlo", Statistics and Computing 23.

Tables are `(2, row, column)`, by half. What is fitted to one half is applied to the other.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_factor, cho_solve

from jaxkde._base import divide, matmul, root, small_solve
from jaxkde._model import Halved

_MOST_TOGETHER = 512  # free numbers in one regression, whose cost grows as their cube
RIDGE = 1e-4  # of a column's variance: enough for float32
_SHRINKAGE = 2  # a stronger ridge is this times the columns over the rows
_WORTH_IT = 0.99  # of the size; a regression that wins by chance adds noise, most beside a bound


class Variates(NamedTuple):
    """The two kinds of control variate, and the offsets z - mean from which the second is made."""

    gradient: Array
    scale: Array
    offsets: Array


def mean_over(shares: Array, table: Array) -> Array:
    """Each column's weighted mean over both halves."""
    return matmul(shares.ravel() / 2, table.reshape(shares.size, -1))


def variates_of(data: Halved) -> Variates:
    """Make the control variates. Those of a column that is no parameter are 0."""
    assert data.gradients is not None
    shares = data.halves.shares
    offsets = data.z - mean_over(shares, data.z)[None, None]
    is_placed = data.moves & (mean_over(shares, abs(offsets)) > 0)
    present = (shares > 0)[..., None]
    offsets = jnp.where(present & is_placed[None, None], offsets, 0)
    g = jnp.where(data.moves[None, None], data.gradients, 0)
    return Variates(g, jnp.where(present & is_placed[None, None], offsets * g + 1, 0), offsets)


def ridges_for(columns: int, rows: int) -> list[float]:
    """The ridges to try: a slight one unless the columns are too many, and a strong one if many."""
    crowding = columns / rows
    return [RIDGE] * (crowding < 0.8) + [_SHRINKAGE * crowding] * (crowding > 0.05)


def inverse_gram(variates: Array, share: Array, ridge: float) -> Array:
    """The inverse of one half's weighted products of variates `(row, column)`, with a ridge."""
    identity = np.eye(variates.shape[1], dtype=share.dtype)
    gram = matmul(variates.T * share[None], variates) + ridge * identity
    return cho_solve(cho_factor(gram), jnp.asarray(identity))


def quietest(target: Array, fits: Sequence[Array], shares: Array) -> Array:
    """For each column, the held-out fit that leaves least of its target; 0 if none is worth it."""
    options = [jnp.zeros_like(target), *fits]
    # The root of the size is nearly what a bin's precision depends on, and no outlier rules it.
    sizes = jnp.stack([mean_over(shares, jnp.sqrt(abs(target - fit))) for fit in options])
    sizes = sizes.at[0].multiply(_WORTH_IT)
    best = jnp.where(jnp.isnan(sizes), np.inf, sizes).argmin(axis=0)
    return lax.select_n(jnp.broadcast_to(best[None, None], target.shape), *options)


def _coefficients(variates: Array, target: Array, share: Array, ridge: float) -> Array:
    """Regress each column of one half's target on the variates of all the other columns."""
    count = target.shape[1]
    kinds = variates.shape[1] // count
    inverse = inverse_gram(variates, share, ridge)
    own = np.tile(np.eye(count, dtype=bool), (kinds, 1))
    coefficients = matmul(inverse, jnp.where(own, 0, matmul(variates.T * share[None], target)))
    # One inverse serves every column: its own variates are taken out afterwards.
    by_kind = inverse.reshape(-1, kinds, count)
    corner = jnp.diagonal(by_kind.reshape(kinds, count, kinds, count), axis1=1, axis2=3)
    unwanted = jnp.diagonal(coefficients.reshape(kinds, count, count), axis1=1, axis2=2)
    amounts = jax.vmap(small_solve, (2, 2, None), 2)(corner, unwanted[:, None], 1e-30)[:, 0]
    return jnp.where(own, 0, coefficients - (by_kind * amounts[None]).sum(axis=1))


def _noise(variates: Variates, shares: Array) -> Array:
    """The part of each gradient that the other columns' variates explain."""
    _, rows, count = variates.gradient.shape
    # The gradient of a normal margin is taken off first, since it would only blur the regression.
    precision = divide(1, mean_over(shares, variates.offsets**2))
    target = variates.gradient + variates.offsets * precision[None, None]
    both = jnp.concatenate([variates.gradient, variates.scale], axis=2)
    both *= divide(1, root(mean_over(shares, both**2)))[None, None]

    def held_out_fit(some: Array, ridge: float) -> Array:
        fitted = lax.map(
            lambda half: partial(_coefficients, ridge=ridge)(*half), (some, target, shares)
        )
        return matmul(some, fitted[::-1])

    widths = (count, 2 * count) if count > 1 else ()
    fits = [held_out_fit(both[..., :w], ridge) for w in widths for ridge in ridges_for(w, rows)]
    return quietest(target, fits, shares)


def quiet_gradients(variates: Variates, shares: Array) -> Array:
    """Each free number's gradient, less what the others' control variates explain of it."""
    count = variates.gradient.shape[2]
    groups = math.ceil(count / _MOST_TOGETHER)

    def in_groups(table: Array) -> Array:
        table = jnp.pad(table, [(0, 0), (0, 0), (0, -count % groups)])
        return jnp.moveaxis(table.reshape(*shares.shape, groups, -1), 2, 0)

    noise = lax.map(lambda some: _noise(some, shares), jax.tree.map(in_groups, variates))
    return variates.gradient - jnp.moveaxis(noise, 0, 2).reshape(*shares.shape, -1)[..., :count]
