"""Bridge sampling: each half of the draws fits a proposal, and is bridged to the other half."""

import math
from collections.abc import Callable
from operator import itemgetter
from statistics import NormalDist
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._binning.coordinate import Coordinate
from jaxkde._binning.histogram import LEAST_ESS
from jaxkde._binning.long_run import BATCHES, mean_and_variance
from jaxkde._core.numerics import (
    bisect,
    divide,
    matmul,
    outer,
    root,
    spaced_rows,
    t_as_normal,
    with_implicit_derivative,
)
from jaxkde._core.placement import is_traced, library_for
from jaxkde._core.stages import stage
from jaxkde._core.status import Status, flag
from jaxkde._core.types import Numbers, PyTree
from jaxkde._density.tails import WORST_K, pareto_k
from jaxkde._fitting.columns import flat_rows
from jaxkde._joint.chart import Chart, MarginShape
from jaxkde._joint.mixture import Mixture, whitened
from jaxkde._joint.selection import fit_joint
from jaxkde._model.check import Halved

_RIDGE = 1e-5  # on standardised covariances, which are singular if the draws are few


class Proposal(NamedTuple):
    mixture: Mixture
    charts: Chart | None  # None for one normal, about whose mean the posterior is mirrored

    @stage(hot_loop=True)
    def logpdf(self, z: Numbers) -> Array:
        if self.charts is None:
            return self.mixture.logpdf(jnp.asarray(z))
        free, log_slopes = jax.vmap(Chart.to_free, (0, 1), 1)(self.charts, jnp.asarray(z))
        return self.mixture.logpdf(free) + log_slopes.sum(axis=1)

    @stage("count", hot_loop=True)
    def sample(self, key: Array, count: int) -> Array:
        z = self.mixture.sample(key, count)
        return z if self.charts is None else jax.vmap(Chart.from_free, (0, 1), 1)(self.charts, z)


def _normal(mean: Array, factor: Array) -> Proposal:
    return Proposal(Mixture(jnp.zeros(1, mean.dtype), mean[None], factor[None]), None)


def _moments(rows: Array, share: Array) -> tuple[Array, Array]:
    mean = matmul(share, rows)
    centred = rows - mean[None]
    return mean, matmul(centred.T * share[None], centred)


@stage(hot_loop=True)
def normal_proposals(z: Numbers, gradients: Numbers | None, weights: Numbers) -> list[Proposal]:
    """From rows: the moments' normal; and with gradients, the nearest in Fisher divergence.

    That one's covariance is the geometric mean of the draws' and the inverse of the gradients'. For
    a normal posterior it is exact, from few draws. Its diagonal form needs fewer still.
    """
    z, gradients, weights = lax.stop_gradient((z, gradients, weights))  # Any proposal gives log Z.
    share, identity = divide(weights, weights.sum()), np.eye(z.shape[1], dtype=z.dtype)
    mean, covariance = _moments(jnp.asarray(z), share)
    spare = jnp.diag(jnp.diag(covariance) == 0).astype(
        z.dtype
    )  # Spare columns are standard normal.
    covariance += spare
    sd = root(jnp.diag(covariance))
    colour = sd[:, None] * jnp.linalg.cholesky(covariance / outer(sd, sd) + _RIDGE * identity)
    if gradients is None:
        return [_normal(mean, colour)]
    # Where the draws' covariance is the identity, that mean is the gradients' to the power -1/2.
    pull, curvature = _moments(matmul(gradients, colour), share)
    sizes, axes = jnp.linalg.eigh(
        curvature + spare + _RIDGE * matmul(colour.T / sd[None] ** 2, colour)
    )
    white = matmul(axes * jax.lax.rsqrt(jnp.maximum(sizes, _RIDGE**2))[None], axes.T)
    full = _normal(
        mean + matmul(colour, matmul(white, pull)), matmul(colour, jnp.linalg.cholesky(white))
    )
    slope = matmul(share, gradients)
    variance = divide(sd, root(matmul(share, (gradients - slope[None]) ** 2)), 1.0)
    return [_normal(mean, colour), full, _normal(mean + variance * slope, jnp.diag(root(variance)))]


@stage()
def _outlines(z: Numbers) -> MarginShape:
    def one(column: Array) -> MarginShape:
        line = jnp.array([-np.inf, np.inf], column.dtype)
        return MarginShape(
            Coordinate.linear(column.dtype), line, column.mean(), column.std(), jnp.array(False)
        )

    return jax.vmap(one, 1)(jnp.asarray(z))


def mixture_proposal(z: Array, weights: Array, independent: bool) -> Proposal:
    """What `joint` would fit to rows z, taken as one chain."""
    lengths, zero = np.full(1, len(z), np.int32), np.zeros((), z.dtype)
    rows = flat_rows(
        weights[None], lengths, zero, np.asarray(independent), zero + 1, np.asarray(False)
    )
    fit = fit_joint(z, _outlines(z), rows)
    return Proposal(fit.mixture, fit.charts)


# log Z from the log ratio of the posterior to a proposal, and tests that the two belong together.
# Meng and Wong (1996), "Simulating ratios of normalizing constants via a simple identity",
# Statistica Sinica 6. With no points of the proposal's, Gelfand and Dey (1994), "Bayesian model
# choice: asymptotics and exact calculations", JRSS B 56.

_KEPT = 0.9  # of the proposal's mass; cut there, its tails are lighter than any posterior's
_LEAST_SLOPE, _MOST_SLOPE = 0.5, 2.0  # of the values on a density that was fitted to their draws
_MOST_PRODUCTS = 400  # of two coordinates; if there are more, those of near neighbours are kept
_MOST_SLANTED = 10  # parameters; with more, a hull's near faces are mostly chance
_LEANING = 3.0  # e-folds by which a second bridge favours the proposal's points over the draws


class HeldOut(NamedTuple):
    """One half of the draws, to which the proposal was not fitted."""

    z: Array  # (row, free)
    values: Array  # (row,): the log density
    gradients: Array | None
    weights: Array  # (row,), and 0 on rows that do not count
    blocks: Array  # (2, row): see `Halves`


class Part(NamedTuple):
    """The estimate from one half of the draws."""

    log_z: Array
    of_draws: Array  # the variance that comes from them
    of_points: Array  # the variance that comes from the proposal's points
    distance: Array  # the held-out mean of the log ratio: log Z, and the proposal's KL divergence
    status: Array
    # Figures whose means are 0 if the draws are the density's own, and their variances. The first
    # is in units of log Z, and is the error that such a mismatch would cause. Any others are in
    # sds.
    gaps: Array
    gap_variances: Array


def _overlap_flag(terms: Array) -> Array:
    """Flag a mean that a few terms rule. Terms that hardly vary may have any Pareto k."""
    worth = divide(terms.sum() ** 2, matmul(terms, terms))
    heavy = (pareto_k(terms) > WORST_K) & (4 * worth < (terms > 0).sum())
    return flag(heavy | ~(worth > LEAST_ESS / 2), Status.UNEVEN_WEIGHTS)


def _solved(
    at_draws: Array, at_points: Array, share: Array, odds: Array
) -> tuple[Array, Array, Array]:
    """Solve the bridge's equation for log Z. Also returns its terms, each over their mean.

    `odds` is the log of the weight of all the points over that of all the draws.
    """

    def terms(log_z: Array) -> tuple[Array, Array]:
        return jax.nn.sigmoid(log_z + odds - at_draws), jax.nn.sigmoid(at_points - log_z - odds)

    def excess(log_z: Array) -> Array:
        of_draws, of_points = terms(log_z)
        return jnp.exp(odds) * of_points.mean() - matmul(share, of_draws)

    distance = matmul(share, at_draws)
    low, high = lax.stop_gradient((jnp.minimum(at_points.max(), distance) - 30, distance + 30))
    log_z = bisect(lambda at: excess(at) > 0, low, high)
    residual, slope = jax.jvp(excess, (log_z,), (jnp.ones_like(log_z),))
    log_z = with_implicit_derivative(log_z, residual, -slope)
    of_draws, of_points = terms(log_z)
    return log_z, divide(of_draws, matmul(share, of_draws)), divide(of_points, of_points.mean())


@stage()
def bridged(at_draws: Numbers, at_points: Numbers, weights: Array, blocks: Array) -> Part:
    """Estimate log Z by Meng and Wong's optimal bridge, from log ratios at draws and at points.

    A second bridge leans on the points, which cannot be wrong. It gives the same answer only if the
    draws are the density's own, so the gap between the two shows, for one, wrong shares of modes.
    """
    share = divide(weights, weights.sum())
    at_draws = jnp.where(share > 0, at_draws, 0)
    at_points = jnp.where(at_points < np.inf, jnp.maximum(at_points, -1e30), -1e30)  # NaN too
    odds = jnp.log(len(at_points) * matmul(share, share)) + jnp.array([0, _LEANING], share.dtype)
    log_zs, *terms = jax.vmap(_solved, (None, None, None, 0))(at_draws, at_points, share, odds)

    of_draws, of_points = (jnp.stack([own[0], own[0] - own[1]], axis=1) for own in terms)
    from_draws = mean_and_variance(of_draws, share, blocks)[1]
    from_points = of_points.var(axis=0) / len(of_points)
    return Part(
        log_z=log_zs[0],
        of_draws=from_draws[0],
        of_points=from_points[0],
        distance=matmul(share, at_draws),
        status=_overlap_flag(share * of_draws[:, 0]) | _overlap_flag(of_points[:, 0]),
        gaps=(log_zs[0] - log_zs[1])[None],
        gap_variances=(from_draws + from_points)[1:],
    )


def _features(z: Array, heights: Array, normal: Mixture) -> Array:
    """What two samples are compared on: a log density, whitened coordinates, and their products."""
    u = jnp.clip(whitened(normal.means[0], normal.factors[0], z), -4, 4)
    count = u.shape[1]
    lags = range(min(max(_MOST_PRODUCTS // count, 1), count))
    products = [u[:, lag:] * u[:, : count - lag] for lag in lags]
    return jnp.concatenate([heights[:, None], u, *products], axis=1)


def _rise_with_the_draws(values: Array, at_draws: Array, within: Array) -> Array:
    """Whether the values climb about as fast as the log density that was fitted to their draws."""
    fitted = at_draws - matmul(within, at_draws)
    slope = divide(matmul(within, fitted * values), matmul(within, fitted**2))
    return (slope > _LEAST_SLOPE) & (slope < _MOST_SLOPE)


def _faces(z: Array, weights: Array, normal: Mixture) -> tuple[Array, Array]:
    """Planes that enclose some rows, as normals and limits: their box, and their hull's near faces.

    Each of those is turned from an axis until the rows reach least far past it, as at a wall.
    """
    mean, factor, identity = normal.means[0], normal.factors[0], jnp.eye(z.shape[1], dtype=z.dtype)
    z, normals = jnp.where(weights[:, None] > 0, z, mean[None]), jnp.vstack([identity, -identity])
    u = whitened(mean, factor, z)

    def turn(directions: Array, sharpness: Array) -> tuple[Array, None]:
        pull = matmul(jax.nn.softmax(sharpness * matmul(directions, u.T), axis=1), u)
        pull -= directions * (pull * directions).sum(axis=1, keepdims=True)
        directions -= pull / sharpness
        return directions / jnp.linalg.norm(directions, axis=1, keepdims=True), None

    if z.shape[1] <= _MOST_SLANTED:
        turned = lax.scan(turn, normals, jnp.geomspace(2, 60, 100, dtype=z.dtype))[0]
        normals = jnp.vstack([normals, matmul(turned, whitened(0 * mean, factor, identity).T)])
    return normals, matmul(z, normals.T).max(axis=0)


@stage()
def from_values(
    held_out: HeldOut,
    at_draws: Array,
    points: Array,
    at_points: Array,
    normal: Mixture,
    fit: HeldOut,
) -> Part:
    """Estimate log Z by Gelfand and Dey's identity, from the posterior's values at the draws alone.

    `at_draws` and `at_points` are the proposal's log density at the draws and at its own `points`.
    The proposal is cut to the hull of the draws that `fit` it, since mass past a wall raises log Z.
    If the values are right, the draws, weighted by proposal over posterior, are a sample of the
    proposal. A Jacobian in the values shifts that sample, and a column that they ignore narrows it.
    """
    share = divide(held_out.weights, held_out.weights.sum())
    normals, limits = _faces(*lax.stop_gradient((fit.z, fit.weights, normal)))
    lowest = jnp.quantile(lax.stop_gradient(at_points[:2048]), 1 - _KEPT)
    inside, kept = (
        (heights > lowest) & (matmul(z, normals.T) <= limits[None]).all(axis=1)
        for heights, z in ((at_draws, held_out.z), (at_points, points))
    )
    inside &= share > 0
    mass = kept.mean(dtype=share.dtype)
    logs = jnp.where(inside, at_draws - held_out.values, -np.inf)
    top = lax.stop_gradient(logs.max())
    terms = jnp.exp(logs - top) / mass
    mean = matmul(share, terms)

    heights = jnp.where(inside, at_draws, 0)
    of_points = _features(points, at_points, normal)
    expected = matmul(kept / (mass * len(kept)), of_points)
    spread = matmul(kept / (mass * len(kept)), (of_points - expected[None]) ** 2)
    departures = divide(terms, mean)[:, None] * (
        _features(held_out.z, heights, normal) - expected[None]
    )
    columns = jnp.concatenate([divide(terms, mean)[:, None], departures], axis=1)
    means, variances = mean_and_variance(columns, share, held_out.blocks)

    within = divide(share * inside, matmul(share, inside))
    belongs = _rise_with_the_draws(jnp.where(inside, held_out.values, 0), heights, within)
    # Draws at a wrong temperature shift the mean of the proposal's log density. They shift log Z in
    # proportion, since the proposal is cut.
    per_height = divide(expected[0] - at_points.mean(), spread[0])
    units = divide(1, root(spread)).at[0].set(per_height)
    return Part(
        log_z=-top - jnp.log(mean),
        of_draws=variances[0],
        of_points=(1 - mass) / mass / len(kept),
        distance=-matmul(share, jnp.where(share > 0, at_draws, 0)),
        status=_overlap_flag(share * terms) | flag(~belongs, Status.POOR_FIT),
        gaps=means[1:] * units,
        gap_variances=(variances[1:] + spread / len(kept)) * units**2,
    )


_POINTS_PER_DRAW = 3  # a point costs a value or two, where NUTS spent many gradients on a draw
_MOST_POINTS = 2**15
# A normal's bridge whose error in log Z is no more than this needs no mixture.
_GOOD_ENOUGH = 0.02
_TRIED = 256  # held-out draws on which the normal proposals are compared
MOST_FOR_MIXTURE = 24  # scalars; with more, a mixture has too many parameters to beat a normal
_FALSE_ALARMS = 0.001  # the share of sound runs whose gaps may be called too great
_HARMLESS_GAP = 0.002  # of log Z, or in sds of a coordinate

LogDensity = Callable[[Numbers], Numbers]  # from rows to their values


class LogZ(NamedTuple):
    """log Z, less the offset that was taken off the values; its standard error; and flags."""

    log_z: Array
    mcse: Array
    status: Array


def _log_ratios(proposal: Proposal, logdensity: LogDensity, z: Numbers, values: Numbers) -> Numbers:
    """The log of the posterior over the proposal, at rows z where the posterior has these values.

    For a normal proposal, the posterior is first averaged with its mirror image, which keeps its
    integral and takes away its skew. This is Warp-III, of Meng and Schilling (2002), "Warp bridge
    sampling", JCGS 11.
    """
    library = library_for(proposal, z, values)
    values = library.asarray(values)
    if proposal.charts is None:
        image = logdensity(2 * library.asarray(proposal.mixture.means) - library.asarray(z))
        both = (library.where(each < np.inf, each, -np.inf) for each in (values, image))
        values = library.logaddexp(*both) - math.log(2)
    return values - library.asarray(proposal.logpdf(z))


@stage()
def _nearest(options: list[PyTree], distances: list[Array]) -> PyTree:
    best = jnp.nan_to_num(jnp.stack(distances), nan=np.inf).argmin()
    return jax.tree.map(lambda *each: jnp.stack(each)[best], *options)


def _best_normal(normals: list[Proposal], held_out: HeldOut, logdensity: LogDensity) -> Proposal:
    """The normal proposal that is nearest to a few of the held-out draws."""
    tables = held_out.z, held_out.values, held_out.weights
    z, values, weights = (spaced_rows(table, _TRIED) for table in tables)
    ratios = [_log_ratios(normal, logdensity, z, values) for normal in normals]
    return _nearest(normals, [(weights * each).sum() for each in ratios])


def _part(
    proposal: Proposal,
    held_out: HeldOut,
    logdensity: LogDensity | None,
    key: Array,
    normal: Proposal,
    fit: HeldOut,
) -> Part:
    """Estimate log Z on one half, with a proposal and a normal that were fitted to the other."""
    z = held_out.z
    if logdensity is None:
        points = proposal.sample(key, _MOST_POINTS)
        heights = proposal.logpdf(z), points, proposal.logpdf(points)
        return from_values(held_out, *heights, normal.mixture, fit)
    points = proposal.sample(key, min(_POINTS_PER_DRAW * len(z), _MOST_POINTS))
    at_draws = _log_ratios(proposal, logdensity, z, held_out.values)
    at_points = _log_ratios(proposal, logdensity, points, logdensity(points))
    return bridged(at_draws, at_points, held_out.weights, held_out.blocks)


@stage()
def _combined(first: Part, second: Part) -> LogZ:
    """Average the two halves' estimates, and test their gaps."""
    # Each half's error holds the product of both halves' errors in the proposal, so they correlate.
    shared = root(first.of_draws * second.of_draws)
    variance = (first.of_draws + second.of_draws + shared + first.of_points + second.of_points) / 4

    gaps = (first.gaps + second.gaps) / 2
    least_noise = (first.gap_variances + second.gap_variances) / 4
    noise = least_noise + root(first.gap_variances * second.gap_variances) / 4
    excess = jnp.maximum(abs(gaps) - _HARMLESS_GAP, 0)
    score = t_as_normal(divide(excess**2, noise), jnp.asarray(BATCHES - 1, gaps.dtype))
    limits = [NormalDist().inv_cdf(1 - _FALSE_ALARMS / 2 / tests) for tests in (1, len(gaps))]
    too_great = (score[0] > limits[0]) | (score > limits[1]).any()
    # A gap that falls short of a flag may still be real, and is then the error. The other gaps'
    # squares add up to a chi-squared distance, which is the bias of Gelfand and Dey's estimate.
    variance += (
        jnp.maximum(gaps[0] ** 2 - noise[0], 0)
        + jnp.maximum((gaps[1:] ** 2 - least_noise[1:]).sum(), 0) ** 2
    )
    status = first.status | second.status | flag(too_great, Status.POOR_FIT)
    return LogZ((first.log_z + second.log_z) / 2, root(variance), status)


def estimate_evidence(
    data: Halved, logdensity: LogDensity | None, key: Array, independent: bool, free: int
) -> LogZ:
    """Estimate log Z. Without a `logdensity` to call, only its values at the draws are used.

    Only the first `free` columns are parameters. Beside a normal proposal, the others are given a
    standard normal density, which cancels.
    """
    library = library_for(data)
    data = jax.tree.map(library.asarray, data)
    blocks = data.halves.blocks.reshape(2, -1)[:, data.halves.rows].swapaxes(0, 1)
    both = HeldOut(data.z, cast(Array, data.values), data.gradients, data.halves.weights, blocks)
    halves = [jax.tree.map(itemgetter(half), both) for half in (0, 1)]
    ways = list(zip(halves, halves[::-1], jax.random.split(key), strict=True))
    of_spare = -(data.z.shape[2] - free) * math.log(2 * math.pi) / 2

    def with_spare(rows: Numbers) -> Numbers:
        assert logdensity is not None
        rows = library_for(rows).asarray(rows)
        return logdensity(rows[:, :free]) + of_spare - (rows[:, free:] ** 2).sum(axis=1) / 2

    normals, parts = [], []
    for fit, held_out, own in ways:
        held_out = held_out._replace(values=held_out.values + of_spare)
        options = normal_proposals(fit.z, fit.gradients, fit.weights)
        normals.append(_best_normal(options, held_out, with_spare) if logdensity else options[0])
        parts.append(_part(normals[-1], held_out, logdensity and with_spare, own, normals[-1], fit))
    estimate = _combined(*parts)
    library = library_for(estimate)
    is_good = (library.asarray(estimate.mcse) < _GOOD_ENOUGH) & (
        library.asarray(estimate.status) == 0
    )
    if free > MOST_FOR_MIXTURE or (logdensity and not is_traced(is_good) and is_good):
        return estimate
    for way, (fit, held_out, own) in enumerate(ways):
        mixture = mixture_proposal(fit.z[:, :free], fit.weights, independent)
        held_out = held_out._replace(z=held_out.z[:, :free])
        part = _part(mixture, held_out, logdensity, own, normals[way], fit)
        # Under a trace a good bridge stands too, so that the answer is the same.
        distance = library.where(is_good & bool(logdensity), np.inf, library.asarray(part.distance))
        parts[way] = _nearest([parts[way], part], [parts[way].distance, distance])
    return _combined(*parts)
