"""From a run's gradients to a reading, at every draw, of the slope of each marginal log density.

That slope is the mean of the variable's own gradient g, given its value. Each other variable k,
free of bounds, gives two control variates whose mean is then 0: g_k, and (z_k - mean) g_k + 1.
The first kind takes away all the noise of a normal posterior, and the second much of a funnel's.
See Mira, Solgi and Imparato (2013), "Zero variance Markov chain Monte Carlo", Stat. Comput. 23.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_factor, cho_solve
from jax.scipy.special import ndtri

from jaxkde._base import Numbers, circular_mean, divide, matmul, root, small_solve, t_as_normal
from jaxkde._dependence import BATCHES, mean_and_variance, time_blocks
from jaxkde._execution import stage
from jaxkde._unconstraining import unbounded

_MOST_TOGETHER = 512  # variables in one regression, whose cost grows as their cube
_RIDGE = 1e-4  # of a column's variance: enough for float32
_SHRINKAGE = 2  # a stronger ridge: this times the columns over the rows
_WORTH_IT = 0.99  # of the size; a regression that wins by chance adds noise, most beside a bound
# Of runs, if the means were normal and nothing were harmless. On NUTS runs of 4 x 100, the skewed
# second kind passes its level, while the readings keep under a tenth of theirs. Those find a jump
# in five such runs of six or more, and the control variates in half.
_FALSE_ALARMS, _FALSE_ALARMS_OF_READINGS = 1e-3, 0.04
_HARMLESS_MEAN = 0.03  # sds


class Slopes(NamedTuple):
    readings: Numbers  # (chain, padded draw, variable), in x; NaN where there is none
    sound: Numbers  # whether the gradients can be those of the draws' density


class _Columns(NamedTuple):
    """Each field is `(row, variable)`."""

    gradient: Array
    scale: Array  # the second kind of control variate
    target: Array  # the gradient, less that of a normal margin, which would only add noise


def _residuals(variates: Array, target: Array, halves: Array, ridge: float) -> Array:
    """Each target, less its regression on the other variables' variates in the other half."""
    count = target.shape[1]
    kinds = variates.shape[1] // count

    def fitted_to(share: Array) -> Array:
        weighted = variates.T * share[None]
        gram = matmul(weighted, variates) + ridge * np.eye(kinds * count, dtype=share.dtype)
        inverse = cho_solve(cho_factor(gram), jnp.eye(kinds * count, dtype=share.dtype))
        own = np.tile(np.eye(count, dtype=bool), (kinds, 1))
        coefficients = matmul(inverse, jnp.where(own, 0, matmul(weighted, target)))
        # One inverse serves every variable: its own columns are taken out afterwards.
        by_kind = inverse.reshape(-1, kinds, count)
        corner = jnp.diagonal(by_kind.reshape(kinds, count, kinds, count), axis1=1, axis2=3)
        unwanted = jnp.diagonal(coefficients.reshape(kinds, count, count), axis1=1, axis2=2)
        amounts = jax.vmap(small_solve, (2, 2, None), 2)(corner, unwanted[:, None], 1e-30)[:, 0]
        return jnp.where(own, 0, coefficients - (by_kind * amounts[None]).sum(axis=1))

    first, second = (matmul(variates, each) for each in lax.map(fitted_to, halves))
    return target - jnp.where(halves[0][:, None] > 0, second, first)


def _quietest(columns: _Columns, halves: Array) -> Array:
    """What to take off each gradient: of several regressions, the best on held-out draws."""
    share, (rows, count) = halves.mean(axis=0), columns.target.shape
    both = jnp.concatenate([columns.gradient, columns.scale], axis=1)
    both *= divide(1, root(matmul(share, both**2)))[None]
    options = [columns.target]
    for kinds in (1, 2) if count > 1 else ():
        crowding = kinds * count / (rows / 2)
        ridges = [_RIDGE] * (crowding < 0.8) + [_SHRINKAGE * crowding] * (crowding > 0.05)
        options += [_residuals(both[:, : kinds * count], columns.target, halves, r) for r in ridges]
    # The root of the size is nearly what a bin's precision depends on, and no outlier rules it.
    sizes = jnp.stack([matmul(share, jnp.sqrt(abs(option))) for option in options])
    sizes = sizes.at[0].multiply(_WORTH_IT)
    best = jnp.where(jnp.isnan(sizes), np.inf, sizes).argmin(axis=0)
    return columns.target - lax.select_n(jnp.broadcast_to(best[None], (rows, count)), *options)


def have_mean_zero(
    variates: Array, share: Array, blocks: list[Array], level: float = _FALSE_ALARMS
) -> Array:
    """They do not if there is a wall or a jump, or if the gradients are another density's."""
    mean, variance = mean_and_variance(variates, share, blocks)
    excess = jnp.maximum(abs(mean) - _HARMLESS_MEAN * root(matmul(share, variates**2)), 0)
    score = t_as_normal(excess**2 / (variance + 1e-30), jnp.asarray(BATCHES - 1, mean.dtype))
    return (score < -ndtri(level / 2 / len(mean))).all()


@stage(hot_loop=True, lengthy=True)
def marginal_slopes(
    x: Numbers,
    gradients: Numbers,
    support: Numbers,
    periodic: Numbers,
    others: Numbers,
    weights: Numbers,
    independent: Numbers,
) -> Slopes:
    """From draws and their gradients, `(chain, draw, variable)`, with weights of 0 on padding.

    `others` holds the gradients in coordinates that are no variable's own, such as a simplex's.
    """
    shape, count = x.shape, x.shape[2]
    x, gradients, others = (
        jnp.reshape(lax.stop_gradient(a), (weights.size, -1)) for a in (x, gradients, others)
    )
    low, high = lax.stop_gradient(jnp.asarray(support)).T[:, None]
    angle = jnp.asarray(periodic)[None]
    place = unbounded(x, jnp.where(angle, -np.inf, low), jnp.where(angle, np.inf, high), jnp)
    g = jnp.concatenate([place.in_z(gradients), others], axis=1)
    usable = jnp.isfinite(g).at[:, :count].min(jnp.isfinite(place.z) & (place.stretch > 0))
    kept = jnp.where(usable.all(axis=1), lax.stop_gradient(weights).ravel(), 0)
    share, present = divide(kept, kept.sum()), kept[:, None] > 0

    z = jnp.where(present, place.z, 0)
    pace = jnp.where(angle, 2 * np.pi / (high - low), 1)
    centre = circular_mean(pace * z, share[:, None], np.array([[-np.pi], [np.pi]], z.dtype))
    offset = pace * z - jnp.where(angle, centre[None], matmul(share, z)[None])
    lever, rate = (
        jnp.where(angle, jnp.sin(offset), offset),
        jnp.where(angle, pace * jnp.cos(offset), 1),
    )
    varies = (
        jnp.where(present, z, -np.inf).max(axis=0) > jnp.where(present, z, np.inf).min(axis=0)
    )[None]
    normal = -lever * divide(matmul(share, rate), matmul(share, lever**2))[None]
    g = jnp.where(present, g, 0).at[:, :count].multiply(varies)
    spare = [(0, 0), (0, others.shape[1])]
    scale = jnp.pad(jnp.where(present & varies, lever * g[:, :count] + rate, 0), spare)
    columns = _Columns(g, scale, g - jnp.pad(jnp.where(present, normal, 0), spare))

    blocks = time_blocks(kept.reshape(shape[:2]) > 0, jnp.asarray(independent))
    halves = share[None] * (2 * blocks[0][None] // BATCHES == np.arange(2)[:, None])
    halves = divide(halves, halves.sum(axis=1, keepdims=True))
    groups = math.ceil(g.shape[1] / _MOST_TOGETHER)

    def in_groups(table: Array) -> Array:
        table = jnp.pad(table, [(0, 0), (0, -g.shape[1] % groups)])
        return table.reshape(len(table), groups, -1).swapaxes(0, 1)

    noise = lax.map(lambda some: _quietest(some, halves), jax.tree.map(in_groups, columns))
    quiet = g[:, :count] - noise.swapaxes(0, 1).reshape(len(g), -1)[:, :count]
    sound = have_mean_zero(jnp.concatenate([g, scale], axis=1), share, blocks)
    sound &= have_mean_zero(quiet, share, blocks, _FALSE_ALARMS_OF_READINGS)
    enough = kept.sum() > 0.5 * jnp.sum(weights)  # most gradients are finite
    return Slopes(jnp.where(present, place.in_x(quiet), np.nan).reshape(shape), sound & enough)
