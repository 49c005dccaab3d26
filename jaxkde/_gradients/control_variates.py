"""Readings of the slope of a marginal log density at each draw, and their control variates."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_factor, cho_solve

from jaxkde._binning.long_run import Halves, mean_and_variance
from jaxkde._core.numerics import (
    divide,
    matmul,
    root,
    small_solve,
    sorted_where,
    spaced_rows,
    take,
)
from jaxkde._core.stages import stage
from jaxkde._model.check import Halved

# From a run's gradients to a reading, at every draw, of the slope of each marginal log density.
# That slope is the mean of the unconstrained parameter's own gradient g, given its value. Each
# other free number k gives two control variates whose mean is then 0: g_k, and (z_k - mean) g_k +
# 1. The first kind takes away all the noise of a normal posterior, and the second much of a
# funnel's. See Mira, Solgi and Imparato (2013), "Zero variance Markov chain Monte Carlo",
# Statistics and Computing 23. Tables are `(2, row, column)`, by half. What is fitted to one half is
# applied to the other.

_MOST_TOGETHER = 512  # unconstrained parameters in one regression, whose cost grows as their cube
RIDGE = 1e-4  # of a column's variance: enough for float32
_SHRINKAGE = 2  # a stronger ridge is this times the columns over the rows
_WORTH_IT = 0.99  # of the size; a regression that wins by chance adds noise, most beside a bound
_MOST_VARYING = 16  # the noisiest parameters, whose coefficients may vary with their own value
_STEPS = 3, 12  # of conjugate gradients, after which such a fit is tried
_FARTHEST_SCORE = 2.33

Solver = Callable[[Array], Array]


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


def least_noisy(target: Array, fits: Sequence[Array], shares: Array) -> Array:
    """For each column, the held-out fit that leaves least of its target; 0 if none is worth it."""
    options = [jnp.zeros_like(target), *fits]
    # The root of the size is nearly what a bin's precision depends on, and no outlier rules it.
    sizes = jnp.stack([mean_over(shares, jnp.sqrt(abs(target - fit))) for fit in options])
    sizes = sizes.at[0].multiply(_WORTH_IT)
    best = jnp.where(jnp.isnan(sizes), np.inf, sizes).argmin(axis=0)
    return lax.select_n(jnp.broadcast_to(best[None, None], target.shape), *options)


def _solver(variates: Array, share: Array, ridge: float, which: Array, count: int) -> Solver:
    """Solve one half's normal equations for the columns `which`, each without its own variates."""
    inverse = inverse_gram(variates, share, ridge)
    own = which[None] + np.arange(0, len(inverse), count, dtype=np.int32)[:, None]  # (kind, column)
    is_own = (np.arange(len(inverse), dtype=np.int32)[:, None, None] == own[None]).astype(
        share.dtype
    )
    by_kind = matmul(inverse, is_own.reshape(len(inverse), -1)).reshape(is_own.shape)
    corner, others = (is_own[:, :, None] * by_kind[:, None]).sum(axis=0), 1 - is_own.sum(axis=1)

    # One inverse serves every column: its own variates are taken out afterwards.
    def solve(pull: Array) -> Array:
        coefficients = matmul(inverse, others * pull)
        unwanted = (is_own * coefficients[:, None]).sum(axis=0)
        amounts = jax.vmap(small_solve, (2, 2, None), 2)(corner, unwanted[:, None], 1e-30)[:, 0]
        return others * (coefficients - (by_kind * amounts[None]).sum(axis=1))

    return solve


def _varying_fit(
    variates: Array, target: Array, terms: Array, share: Array, solve: Solver
) -> Array:
    """Regress each column on the variates times its own `terms`, `(term, row, column)`.

    Conjugate gradients need only the inverse that all columns share. Returns the coefficients after
    each of their steps, since stopping early is what keeps a short run from being learned by heart.
    """

    def pull(values: Array) -> Array:
        return matmul((variates.T * share[None])[None], terms * values[None])

    def step(state: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], Array]:
        coefficients, left, direction, before = state
        turned = jax.vmap(solve)(slope := pull(left))
        size = (slope * turned).sum(axis=(0, 1))
        direction = turned + divide(size, before)[None, None] * direction
        change = (terms * matmul(variates[None], direction)).sum(axis=0)
        length = divide(size, matmul(share, change**2))
        coefficients += length[None, None] * direction
        return (coefficients, left - length[None] * change, direction, size), coefficients

    zeros = jnp.zeros((len(terms), variates.shape[1], target.shape[1]), target.dtype)
    start: tuple[Array, ...] = zeros, target, zeros, zeros[0, 0]
    return lax.scan(step, start, length=_STEPS[-1])[1]


def _varying_noise(
    variates: Array, target: Array, usual: Array, z: Array, shares: Array, which: Array
) -> Array:
    """The noise in some gradients, if its size and coefficients may vary with their own parameter.

    So they do for a hierarchy's scale. Held-out residuals choose between that and the `usual` fit.
    """

    def prepared(z: Array, target: Array) -> tuple[Array, Array, Array]:
        score = jnp.clip(_normal_scores(z, shares > 0), -_FARTHEST_SCORE, _FARTHEST_SCORE)
        cubics = _cubics(score, None)
        unit = divide(z, root(mean_over(shares, z**2)[0]))
        powers = jnp.stack([unit, *((score / 2) ** k for k in range(6))])
        noise = target - _trend(target, powers, shares)
        size = jnp.exp(_trend(jnp.log(abs(noise) + 1e-20), cubics, shares))
        noise -= _trend(noise, powers, shares / size**2)  # A quiet part needs a finer trend.
        size = jnp.exp(_trend(jnp.log(abs(noise) + 1e-20), cubics, shares))
        return jnp.stack([cubics[0], score, (score**2 - 1) / 2**0.5], axis=1), noise / size, size

    terms, scaled, size = jax.vmap(prepared, 2, -1)(z, target)
    ridge = max(ridges_for(variates.shape[2], variates.shape[1])[0], 1 / variates.shape[1])

    def fitted(half: tuple[Array, ...]) -> Array:
        variates, scaled, terms, share = half
        solve = _solver(variates, share, ridge, which, variates.shape[1] // 2)
        constant = solve(matmul(variates.T * share[None], scaled))
        left = scaled - matmul(variates, constant)
        changes = _varying_fit(variates, left, terms, share, solve)[np.array(_STEPS) - 1]
        return jnp.pad(changes, [(1, 0), (0, 0), (0, 0), (0, 0)]).at[:, 0].add(constant[None])

    coefficients = lax.map(fitted, (variates, scaled, terms, shares))[::-1]
    fits = (terms[:, None] * matmul(variates[:, None, None], coefficients)).sum(axis=2)
    options = jnp.unstack(fits - (usual / size)[:, None], axis=1)
    return usual + size * least_noisy(scaled - usual / size, options, shares)


def _noise(variates: Variates, shares: Array) -> Array:
    """The part of each gradient that the other columns' variates explain."""
    _, rows, count = variates.gradient.shape
    # The gradient of a normal margin is taken off first, since it would only blur the regression.
    precision = divide(1, mean_over(shares, variates.offsets**2))
    target = variates.gradient + variates.offsets * precision[None, None]
    both = jnp.concatenate([variates.gradient, variates.scale], axis=2)
    both *= divide(1, root(mean_over(shares, both**2)))[None, None]

    def held_out_fit(some: Array, ridge: float) -> Array:
        def fitted(half: tuple[Array, ...]) -> Array:
            some, target, share = half
            solve = _solver(some, share, ridge, jnp.arange(count, dtype=jnp.int32), count)
            return solve(matmul(some.T * share[None], target))

        return matmul(some, lax.map(fitted, (some, target, shares))[::-1])

    widths = (count, 2 * count) if count > 1 else ()
    fits = [held_out_fit(both[..., :w], ridge) for w in widths for ridge in ridges_for(w, rows)]
    noise = least_noisy(target, fits, shares)
    left = mean_over(shares, abs((target - noise) * variates.offsets))
    which = lax.top_k(left, min(count, _MOST_VARYING))[1]
    target, usual, z = (each[..., which] for each in (target, noise, variates.offsets))
    return noise.at[..., which].set(_varying_noise(both, target, usual, z, shares, which))


def reduced_gradients(variates: Variates, shares: Array) -> Array:
    """Each parameter's gradient, less what the others' control variates explain of it."""
    count = variates.gradient.shape[2]
    groups = math.ceil(count / _MOST_TOGETHER)

    def in_groups(table: Array) -> Array:
        table = jnp.pad(table, [(0, 0), (0, 0), (0, -count % groups)])
        return jnp.moveaxis(table.reshape(*shares.shape, groups, -1), 2, 0)

    noise = lax.map(lambda some: _noise(some, shares), jax.tree.map(in_groups, variates))
    return variates.gradient - jnp.moveaxis(noise, 0, 2).reshape(*shares.shape, -1)[..., :count]


# A quantity's readings, less their regression on control variates along its level sets.
#
# Each control variate above comes from a vector field. Projected along v, that
# field lies in a level set of y, and its variate has mean 0 given y::
#
#     c_k = g_k - J_k r - (H v)_k,   and   (z_k - mean) c_k + 1 - v_k J_k
#
# For an unconstrained parameter these are the other unconstrained parameters' own variates.
# Otherwise they differ for each quantity, and a full regression on them would cost too much. So it
# is on those of the few free numbers that matter most, and on three sums of them all, whose weights
# come from inverses that all quantities share. Tables are `(2, row, ...)`, by half, and what is
# fitted to one is applied to the other.

MOST_DENSE = 256  # unconstrained parameters; with more, no matrix of them all is made
_MOST_CHOSEN = 12  # unconstrained parameters
_ROWS_TO_CHOOSE = 128  # of each half, which show the parameters that a quantity depends on
_SCORES = np.linspace(-3, 3, 25)  # the normal scores at which a quantity's quantiles are read
# The 8th draw from an end is about half as far from it as the 64th in a tail, and an eighth as far
# beside a wall.
_INWARD, _ABRUPT = (8, 64), 0.29
_THIN = 0.95  # the correlation above which a pair is a thin ridge
_OUTLIER = 4  # mean deviations, beyond which a reading's weight in the regression falls


class Reading(NamedTuple):
    """What one draw tells of a quantity or of a pair. With leading axes, what many draws tell."""

    raw: Array  # (quantity,): v . g + div v, or NaN if there is no field
    slowness: Array  # (quantity,): 1 / (J' M J)
    variates: Array  # (2 * free,): both kinds, projected into the level set; see above


class Shared(NamedTuple):
    """What the regressions of all the quantities have in common."""

    variates: Variates
    shares: Array  # (2, row)
    units: Array  # (2 * free,): they scale both kinds of variate to a mean square of 1
    inverses: tuple[Array, Array] | None  # of each half's products: of the first kind, and of both
    biases: Array  # (2 * free,): in those units, the means that they may owe to a wall


def _at_walls(offsets: Array, shares: Array) -> Array:
    """The terms of Stein's identity at each parameter's ends, where its draws stop abruptly.

    A wall of low density passes the check, and yet shifts the variates' means by this much.
    """
    (near, far), columns = _INWARD, offsets.reshape(shares.size, -1).T
    outermost = lax.top_k(jnp.stack([columns, -columns]), far)[0]
    gaps = [outermost[..., 0] - outermost[..., rank - 1] for rank in (near, far)]
    excess = jnp.maximum(1 - divide(gaps[0], _ABRUPT * gaps[1], 1.0), 0)
    density = 2 * divide(near * excess, (shares > 0).sum() * jnp.maximum(gaps[0], gaps[1] / far))
    return jnp.concatenate([density, density * outermost[..., 0]], axis=1).sum(axis=0)


def shared_parts(variates: Variates, shares: Array) -> Shared:
    """Prepare the regressions."""
    both = jnp.concatenate([variates.gradient, variates.scale], axis=2)
    units = divide(1, root(mean_over(shares, both**2)))
    (_, rows, count), biases = variates.gradient.shape, units * _at_walls(variates.offsets, shares)
    if count > MOST_DENSE:
        return Shared(variates, shares, units, None, biases)

    def inverses(width: int) -> Array:
        inverse = partial(inverse_gram, ridge=ridges_for(width, rows)[0])
        return lax.map(
            lambda half: inverse(*half), ((both * units[None, None])[..., :width], shares)
        )

    return Shared(variates, shares, units, (inverses(count), inverses(2 * count)), biases)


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


def _by_half(weights: Array, tables: Sequence[Array]) -> Array:
    """`(2, column)`: each half's weighted sums."""
    return jnp.stack([matmul(own, table) for own, table in zip(weights, tables, strict=True)])


def _reliance(shared: Shared, variates: Sequence[Array]) -> Array:
    """`(2, free)`: the mean of |v_k J_k| in each half, which the projected variates give back."""

    def of_half(own: Variates, projected: Array, share: Array) -> Array:
        own, projected, share = jax.tree.map(
            lambda table: spaced_rows(table, _ROWS_TO_CHOOSE), (own, projected, share)
        )
        first, second = jnp.split(projected, 2, axis=1)
        share *= (projected != 0).any(axis=1)
        reliance = own.scale - own.offsets * (own.gradient - first) - second
        return matmul(divide(share, share.sum()), abs(reliance))

    halves = (jax.tree.map(itemgetter(h), shared.variates) for h in (0, 1))
    return jnp.stack(list(map(of_half, halves, variates, shared.shares)))


def _regressors(shared: Shared, variates: Sequence[Array], scores: Array, target: Array) -> Array:
    """`(choosing half, half, row, column)`: what to regress a weighted target on.

    The first column is the sum of variates that is exact for a linear function of a normal
    posterior. The first kind of variate comes next, then two sums of both kinds, and the second
    kind. Last come all but those again, times the score, so that their coefficients may vary.
    """
    count, weighted = shared.variates.gradient.shape[2], shared.shares * scores
    pull = _by_half(target, variates) * shared.units[None]
    with_score = jnp.hstack([matmul(weighted[:, None], a)[:, 0] for a in shared.variates[:2]])
    with_score *= shared.units[None]
    linear, dense = with_score[:, :count, None], jnp.stack([with_score, pull], axis=2)
    if shared.inverses is not None:
        linear, dense = map(matmul, shared.inverses, (linear, dense))
    sums = jnp.concatenate([jnp.pad(linear, [(0, 0), (0, count), (0, 0)]), dense], axis=2)
    sums *= divide(1, root((sums**2).sum(axis=1, keepdims=True))) * shared.units[None, :, None]
    # A parameter matters if the quantity depends on it, or if its variates follow the target.
    following = pull[:, :count] ** 2 + pull[:, count:] ** 2
    importance = divide(following, following.sum(axis=1, keepdims=True))
    chosen = lax.top_k(importance + _reliance(shared, variates), min(count, _MOST_CHOSEN))[1]
    chosen = jnp.hstack([chosen, chosen + count])

    def of_half(table: Array) -> Array:
        summed = matmul(table, jnp.hstack(list(sums))).reshape(len(table), 2, -1)
        single = jnp.take(table, chosen, axis=1, mode="clip") * take(shared.units, chosen)[None]
        first, second = jnp.split(single, 2, axis=2)
        return jnp.concatenate([summed[..., :1], first, summed[..., 1:], second], axis=2)

    columns = jnp.moveaxis(jnp.stack(list(map(of_half, variates))), 2, 0)
    scores = jnp.clip(scores, -_FARTHEST_SCORE, _FARTHEST_SCORE)[None, ..., None]
    return jnp.concatenate([columns, columns[..., : chosen.shape[1] // 2 + 3] * scores], axis=3)


def _held_out_fits(columns: Array, target: Array, weights: Array) -> list[Array]:
    """Several regressions' fits. `columns` is `(choosing half, half, row, column)`."""
    own, other = (jnp.stack([columns[0, a], columns[1, 1 - a]]) for a in (0, 1))
    weighted = own.swapaxes(1, 2) * divide(weights, weights.sum(axis=1, keepdims=True))[:, None]
    gram, pull = matmul(weighted, own), matmul(weighted, target[..., None])
    count, (rows, width) = (columns.shape[3] - 6) // 3, own.shape[1:]
    sizes = jnp.diagonal(gram, axis1=1, axis2=2) + RIDGE

    is_dense = np.isin(np.arange(width), (0, count + 1, count + 2))
    varies, none = np.arange(width) >= 2 * count + 3, np.zeros(width, bool)
    left_out = [np.arange(width) > count, varies, varies, is_dense | varies, none, none]
    strengths = np.array([RIDGE, RIDGE, 4 * count / rows, 2 * count / rows, RIDGE, width / rows])
    ridges = np.where(left_out, 1e6, strengths[:, None]).astype(gram.dtype)

    def solved(gram: Array, pull: Array, sizes: Array) -> Array:
        matrices = gram[None] + jax.vmap(jnp.diag)(ridges * sizes[None])
        return jax.vmap(small_solve, (0, None, None), 1)(matrices, pull, 1e-12)[..., 0]

    fits = matmul(other, jax.vmap(solved)(gram, pull, sizes))[::-1]
    return [fits[..., option, None] for option in range(len(ridges))]


def reduced_readings(shared: Shared, halves: Sequence[Reading], y: Array) -> Array:
    """The readings of the slope of the log density of one quantity, or of a pair, along each.

    They are `(2, row, quantity)`, as is `y`, and are NaN where there is no field.
    """
    raw, slowness = (jnp.stack([each[field] for each in halves]) for field in (0, 1))
    present = (shared.shares > 0) & jnp.isfinite(raw + y).all(axis=2)
    shares, variates = jnp.where(present, shared.shares, 0), [each.variates for each in halves]
    raw = jnp.where(present[..., None], raw, 0)

    def noise_in(raw: Array, slowness: Array, score: Array, other: Array | None) -> Array:
        # In units of how fast y typically changes there, its readings are alike all along the
        # curve.
        basis, log_speed = _cubics(score, other), -jnp.log(jnp.where(present, slowness, 1)) / 2
        log_pace = _trend(log_speed, basis, shares)
        pace = jnp.exp(log_pace)
        # Where y changes slowly its readings are wild, and would rule a plain regression.
        weights = shares * jax.nn.sigmoid(2 * (log_speed - log_pace)) ** 2
        target = jnp.where(present, pace * raw - _trend(pace * raw, basis, weights), 0)
        typical = divide((weights * abs(target)).sum(), weights.sum())
        weights /= 1 + divide(target, _OUTLIER * typical) ** 2

        fits = _held_out_fits(
            _regressors(shared, variates, score, weights * target), target, weights
        )
        return least_noisy(target[..., None], fits, shares)[..., 0] / pace

    y = jnp.moveaxis(y, 2, 0)
    scores = jax.vmap(_normal_scores, (0, None))(y, present)
    if len(y) == 1:
        noise = noise_in(raw[..., 0], slowness[..., 0], scores[0], None)[..., None]
    else:
        own = _own_scores(y, scores, shares)
        noise = jax.vmap(noise_in, (2, 2, 0, 0), 2)(raw, slowness, own, scores[::-1])
    return jnp.where(present[..., None], raw - noise, np.nan)


@stage(hot_loop=True)
def controlled_means(shared: Shared, halves: Halves, draws: Array) -> Array:
    """What plain control variates do for the means of some columns `(chain, draw, column)`.

    Returns `(column, 2)`: the change in sds, and the share of the mean's variance that is left.
    """
    shares, y = shared.shares, halves.gathered(lax.stop_gradient(draws))
    y = jnp.where(shares[..., None] > 0, y - mean_over(shares, y)[None, None], 0)
    y = divide(y, abs(y).max(axis=(0, 1), keepdims=True))
    y = divide(y, root(mean_over(shares, y**2))[None, None])
    both = jnp.concatenate(shared.variates[:2], axis=2) * shared.units[None, None]
    # A half's own mean is no part of its regression.
    own = (y - matmul(shares[:, None], y)) * shares[..., None]
    pull, fits, biases = matmul(both.swapaxes(1, 2), own), [], [jnp.zeros(y.shape[2], y.dtype)]
    for inverse in shared.inverses or (None,):
        width = both.shape[2] // 2 if inverse is None else inverse.shape[1]
        coefficients = pull[:, :width] if inverse is None else matmul(inverse, pull[:, :width])
        fits.append(matmul(both[..., :width], coefficients[::-1]))
        biases.append(matmul(shared.biases[:width] ** 2, coefficients.mean(axis=0) ** 2))
    left = jnp.concatenate([y, *(y - fit for fit in fits)], axis=2).reshape(shares.size, -1)
    found = mean_and_variance(left, shares.ravel() / 2, halves.own_blocks.reshape(2, -1))
    means, variances = (each.reshape(-1, y.shape[2]) for each in found)
    variances += jnp.stack(biases)
    best = mean_over(shares, left**2).reshape(means.shape).argmin(axis=0)[None]
    change, variance = (jnp.take_along_axis(each, best, 0)[0] for each in (means, variances))
    # The halves' weights may differ, so the change is from the mean of all the rows.
    change -= mean_over(2 * divide(halves.weights, halves.weights.sum()), y)
    return jnp.stack([change, divide(variance, variances[0], 1.0)], axis=1)
