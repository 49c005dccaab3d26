"""Choosing a joint density's charts and components on held-out draws, and checking the fit."""

import math
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp, ndtr

from jaxkde._binning.histogram import LEAST_ESS
from jaxkde._binning.long_run import long_run_variance
from jaxkde._core.numerics import divide, even_steps, kish_size, matmul, outer, own_jitter, take
from jaxkde._core.stages import stage
from jaxkde._core.status import Status, flag
from jaxkde._fitting.columns import FOLDS, SAMPLED_ROWS, TIME_BLOCKS, Rows
from jaxkde._joint.chart import Chart, MarginShape, bare_chart, plain_chart, shaped_chart
from jaxkde._joint.mixture import (
    MOST_COMPONENTS,
    UNUSED,
    Mixture,
    Training,
    coloured,
    doubled,
    fit_component,
    log_component,
    normal_scores,
    one_normal,
    refitted,
    single,
    used_components,
    whiten,
    whitened,
)

# A fit is poor if its normal scores have a skew, a kurtosis or a dependence of this size beyond
# their noise, or if its own draws' mean log density exceeds new ones' by this many nats.
_WORST_MOMENT, _NOISE_SDS = 0.15, 5
_WORST_OPTIMISM, _OPTIMISM_PER_SCALAR = 1.0, 0.05
# It is also poor if a margin's cdf is this far from the held-out draws', beyond their noise.
_WORST_GAP, _GAP_NOISE_SDS = 0.03, 3.5


def misshapen(mixture: Mixture, data: Training) -> Array:
    """Test whether the draws' normal scores are clearly not independent standard normals."""
    scores = jax.vmap(normal_scores, (None, 0))(mixture, data.z)
    hermite = (
        (scores**2 - 1) / 2**0.5,
        (scores**3 - 3 * scores) / 6**0.5,
        (scores**4 - 6 * scores**2 + 3) / 24**0.5,
    )
    second, third, fourth = (jnp.where(data.varies[None], term, 0) for term in hermite)
    weighted, apart = second.T * data.share[None], 1 - np.eye(len(data.varies), dtype=scores.dtype)
    moments = (
        matmul(data.share, third),
        matmul(data.share, fourth),
        matmul(weighted, scores) * apart,
        matmul(weighted, second) * apart,
    )
    # Dependence that is spread over many pairs, as on a thin shell, shows in the radius.
    radius = second.sum(axis=1) / jnp.sqrt(jnp.maximum(data.varies.sum(), 1).astype(scores.dtype))
    spread = jnp.sqrt(matmul(data.share, radius**2) - matmul(data.share, radius) ** 2)
    worst = jnp.stack([abs(moment).max() for moment in (*moments, (spread - 1) / 2)]).max()
    return worst > _WORST_MOMENT + _NOISE_SDS / jnp.sqrt(data.ess)


def overfitted(optimism: Array, varies: Array) -> Array:
    """Test whether `optimism`, the fit's gain in nats on its own draws, is too great."""
    return optimism > _WORST_OPTIMISM + _OPTIMISM_PER_SCALAR * varies.sum()


def margins_miss(by_fold: Mixture, fold: Array, data: Training, blocks: Array) -> Array:
    """Test whether some scalar's held-out draws are clearly not uniform under the fitted cdf.

    Args:
        by_fold: for each fold, the mixture that was fitted without it.
        fold: each row's fold.
        data: the rows, in the same coordinates as the mixtures.
        blocks: `(block, row)`, 1 where a row is in a time block. The blocks' scatter gives the
            noise.
    """

    def add_component(total: Array, component: Mixture) -> tuple[Array, None]:
        sds = jnp.sqrt((component.factors**2).sum(axis=-1))
        below = ndtr((data.z - take(component.means, fold)) / take(sds, fold))
        return total + jnp.exp(take(component.log_weights, fold))[:, None] * below, None

    by_component = jax.tree.map(lambda a: a.swapaxes(0, 1), by_fold)
    cdf = lax.scan(add_component, jnp.zeros_like(data.z), by_component)[0]

    def gap_and_noise(level: Array) -> tuple[Array, Array]:
        by_block = matmul(blocks * data.share[None], (cdf < level) - level)
        gap = by_block.sum(axis=0)
        return abs(gap), long_run_variance(by_block - outer(matmul(blocks, data.share), gap))

    gaps, variances = lax.map(gap_and_noise, even_steps(33, 1, cdf.dtype)[1:-1])
    allowed = _WORST_GAP + _GAP_NOISE_SDS * jnp.sqrt(variances.max(axis=0))
    return ((gaps.max(axis=0) > allowed) & data.varies).any()


_SIGNIFICANCE = 2  # standard errors by which a candidate must beat one normal
_PATIENCE = 0.3  # A mixture that is this many nats worse than the best so far is not split again.
# A mixture of several components gets one broad normal, of this weight and this many times the
# draws' width, so that its tails are not too light.
_SAFETY_WEIGHT, _SAFETY_WIDTH = 0.002, 1.5
# Given the other scalars, each must keep this share of its sd, or float32 cannot resolve it.
_LEAST_CONDITIONAL_SD = 5e-5


class JointFit(NamedTuple):
    """A fitted joint density: a chart for each scalar, and the mixture that their z follow."""

    charts: Chart
    mixture: Mixture
    ess: Array
    status: Array


class _Candidate(NamedTuple):
    """A mixture of some size, fitted once for each fold, with its cross-validated scores."""

    merit: Array  # held-out nats a draw over one normal, less `_SIGNIFICANCE` standard errors
    optimism: Array  # the mean log density of rows that were fitted, less that when held out
    components: Array
    mixtures: Mixture  # for each training set of `_folds`


class _Sampled(NamedTuple):
    """The sample of rows on which the charts and the number of components are chosen."""

    y: Array  # (row, scalar)
    share: Array
    fold: Array
    blocks: Array  # (block, row): membership
    ess: Array


def _effective_size(z: Array, share: Array, blocks: Array, rows: Rows, varies: Array) -> Array:
    """Estimate the average scalar's effective sample size, from the time blocks' means."""
    scatter = long_run_variance(matmul(blocks * share[None], z)).sum() / jnp.maximum(
        varies.sum(), 1
    )
    kish = kish_size(rows.weights.sum(), (rows.weights**2).sum())
    along_chains = jnp.where(rows.independent, kish, jnp.minimum(divide(1, scatter, kish), kish))
    return jnp.maximum(along_chains / rows.repeated, 1)


def _standardised(charts: Chart, y: Array) -> tuple[Array, Array]:
    z, log_slopes = jax.vmap(Chart.standardised, (0, 1), 1)(charts, y)
    return z, log_slopes.sum(axis=1)


def _with_safety(mixture: Mixture, data: Training, components: Array) -> Mixture:
    """Append the broad component that keeps the tails up. A single normal gives it no weight."""
    mean, factor = one_normal(data)
    weight = jnp.where(components > 1, math.log(_SAFETY_WEIGHT), UNUSED).astype(mean.dtype)
    broad = jnp.where(data.varies, _SAFETY_WIDTH, 1)[:, None] * factor
    joined = jax.tree.map(
        lambda table, new: jnp.concatenate([table, new[None]]),
        mixture,
        Mixture(weight, mean, broad),
    )
    return joined._replace(log_weights=jax.nn.log_softmax(joined.log_weights))


def _folds(charts: Chart, sampled: _Sampled) -> tuple[Training, Array]:
    """Make a training set without each fold in turn, and a last one with all the sampled rows.

    Returns:
        The sets, which differ only along a first axis of `share` and `ess`, and each row's log
        Jacobian from y to the whitened z.
    """
    z, log_slope = _standardised(charts, sampled.y)
    shares = sampled.share[None] * (sampled.fold[None] != np.arange(FOLDS + 1)[:, None])
    kept = shares.sum(axis=1)
    data = whiten(z, sampled.share, sampled.ess, charts.varies)
    log_slope -= jnp.log(jnp.diag(data.colour)).sum()
    return data._replace(share=divide(shares, kept[:, None]), ess=sampled.ess * kept), log_slope


_BY_FOLD = Training(None, 0, 0, None, None)  # type: ignore[arg-type]


def _scores(
    mixtures: Mixture, components: Array, folds: Training, sampled: _Sampled
) -> tuple[Array, Array]:
    """Return each row's log density under the fit that left it out, and under the fit to all."""

    def logpdf(mixture: Mixture, data: Training) -> Array:
        safety = jax.tree.map(itemgetter(-1), _with_safety(mixture, data, components))
        return jnp.logaddexp(
            logsumexp(used_components(mixture, data.z, components), axis=0),
            log_component(safety, data.z),
        )

    logs = jax.vmap(logpdf, (0, _BY_FOLD))(mixtures, folds)
    return jnp.take_along_axis(logs, sampled.fold[None], axis=0)[0], logs[-1]


def _best_mixture(charts: Chart, sampled: _Sampled, baseline: Array) -> _Candidate:
    """Grow a mixture through 1, 2, 4... components, and return the best on held-out rows.

    `baseline` is each row's held-out log density under one normal.
    """
    folds, log_slope = _folds(charts, sampled)
    count = charts.varies.sum()
    most = jnp.minimum(MOST_COMPONENTS, sampled.ess / ((count + 1) * (count + 2) / 2))

    def judged(mixtures: Mixture, components: Array) -> _Candidate:
        held_out, seen = _scores(mixtures, components, folds, sampled)
        gains = held_out + log_slope - baseline
        gain = matmul(sampled.share, gains)
        error = jnp.sqrt(long_run_variance(matmul(sampled.blocks, sampled.share * (gains - gain))))
        merit = jnp.nan_to_num(gain - _SIGNIFICANCE * error, nan=-np.inf)
        return _Candidate(
            merit,
            matmul(sampled.share, seen - held_out),
            components,
            mixtures,
        )

    def promising(state: tuple[Mixture, _Candidate, _Candidate]) -> Array:
        _, last, best = state
        stalled = last.components >= 4 * best.components
        return (2 * last.components <= most) & (last.merit > best.merit - _PATIENCE) & ~stalled

    def grow(
        state: tuple[Mixture, _Candidate, _Candidate],
    ) -> tuple[Mixture, _Candidate, _Candidate]:
        mixtures, last, best = state
        mixtures = jax.vmap(doubled, (_BY_FOLD, 0, None))(folds, mixtures, last.components)
        last = judged(mixtures, 2 * last.components)
        return mixtures, last, jax.tree.map(partial(jnp.where, last.merit > best.merit), last, best)

    mixtures = jax.vmap(single, (_BY_FOLD,))(folds)
    first = judged(mixtures, jnp.int32(1))
    return lax.while_loop(promising, grow, (mixtures, first, first))[2]


def _choose(plain: Chart, sampled: _Sampled) -> tuple[Chart, Array, _Candidate]:
    """Choose the charts and the mixture together.

    Plain charts are tried first. Shaped ones are then tried where they fit a margin better: for the
    bounded scalars alone, and then for all.

    Returns:
        The shaped charts, a mask of the scalars that use them, and the best mixture.
    """
    shaped, better = jax.vmap(shaped_chart, (0, 1, None, None))(
        plain, sampled.y, sampled.share > 0, sampled.ess
    )
    masks = jnp.stack([better & False, better & plain.coordinate.logged.any(axis=1), better])
    folds, log_slope = _folds(plain, sampled)
    baseline = (
        _scores(jax.vmap(single, (_BY_FOLD,))(folds), jnp.int32(1), folds, sampled)[0] + log_slope
    )

    def attempt(earlier: _Candidate, own: tuple[Array, Array]) -> tuple[_Candidate, _Candidate]:
        mask, is_new = own
        found = lax.cond(
            is_new,
            lambda: _best_mixture(_mixed(mask, shaped, plain), sampled, baseline),
            lambda: earlier,
        )
        return found, found

    nothing = _Candidate(
        baseline[0],
        baseline[0],
        jnp.int32(1),
        jax.vmap(single, (_BY_FOLD,))(folds),
    )
    found = lax.scan(
        attempt, nothing, (masks, jnp.append(True, (masks[1:] != masks[:-1]).any(axis=1)))
    )[1]
    best = found.merit.argmax()
    return shaped, masks[best], jax.tree.map(itemgetter(best), found)


def _mixed(mask: Array, shaped: Chart, plain: Chart) -> Chart:
    """Take the shaped chart for each scalar in `mask`, and the plain one for the rest."""
    return jax.vmap(lambda use, a, b: jax.tree.map(partial(jnp.where, use), a, b))(
        mask, shaped, plain
    )


def _on_all_rows(found: _Candidate, data: Training) -> Mixture:
    """Refit the chosen mixture to every row, and not only the sampled ones.

    Gradients pass through the last step of EM alone.
    """
    mean, whole = one_normal(data)
    fixed, settled = lax.stop_gradient(data), jax.tree.map(itemgetter(-1), found.mixtures)
    if len(data.z) > SAMPLED_ROWS:
        settled = refitted(fixed, settled, found.components)
    logs = lax.map(lambda component: log_component(component, fixed.z), settled)
    last = Mixture(*lax.map(partial(fit_component, data, whole), jax.nn.softmax(logs, axis=0)))
    used = np.arange(MOST_COMPONENTS) < found.components
    several = used & (found.components > 1)
    mixture = Mixture(
        jnp.where(used, last.log_weights, UNUSED),
        jnp.where(several[:, None], last.means, mean[None]),
        jnp.where(several[:, None, None], last.factors, whole[None]),
    )
    return _with_safety(mixture, data, found.components)


def _sample_for_choosing(
    plain: Chart, y: Array, weights: Array, rows: Rows
) -> tuple[_Sampled, Array]:
    """The sampled rows on which the mixture's size is chosen, and the run's effective size."""
    picked = lax.stop_gradient(take(y, rows.sampled))
    present = jnp.where(take(weights, rows.sampled) > 0, rows.sampled_weights, 0)
    in_block = take(rows.blocks(y), rows.sampled)[None] == np.arange(TIME_BLOCKS)[:, None]
    blocks, share = in_block.astype(y.dtype), divide(present, present.sum())
    z = _standardised(plain, picked)[0]
    ess = lax.stop_gradient(_effective_size(z, share, blocks, rows, plain.varies))
    folds = take(rows.fold, rows.sampled)
    return _Sampled(picked, share, folds, blocks, jnp.minimum(ess, SAMPLED_ROWS)), ess


@stage(hot_loop=True, lengthy=True)
def fit_joint(x: Array, outlines: MarginShape, rows: Rows) -> JointFit:
    """Fit and check the joint density of many scalars.

    Args:
        x: the draws `(row, scalar)`, less their origins. A row with an unusable value in any scalar
            is left out.
        outlines: each scalar's `MarginShape`, stacked.
        rows: the run's weights, folds and sampled rows.
    """
    charts = jax.vmap(bare_chart)(outlines)
    weights = jnp.where(jax.vmap(Chart.allows, (0, 1))(charts, x).all(axis=0), rows.weights, 0)
    share = divide(weights, weights.sum())
    jitter = jax.vmap(own_jitter, 2, 2)(rows.by_chain(x)).reshape(x.shape)
    y = jax.vmap(Chart.unbounded, (0, 1, 1), 1)(charts, x, jitter)
    plain = jax.vmap(plain_chart, (0, 1, None))(charts, y, share)

    sampled, ess = _sample_for_choosing(lax.stop_gradient(plain), y, weights, rows)
    shaped, mask, found = _choose(lax.stop_gradient(plain), sampled)
    charts = _mixed(mask, shaped, plain)

    # The chosen mixture describes the whitened sample, so all rows get that same whitening.
    folds = _folds(lax.stop_gradient(charts), sampled)[0]
    z = _standardised(charts, y)[0]
    data = folds._replace(z=whitened(jnp.zeros_like(z[0]), folds.colour, z), share=share, ess=ess)
    mixture = coloured(_on_all_rows(found, data), data)

    on_sample = data._replace(z=take(z, rows.sampled), share=sampled.share, ess=sampled.ess)
    fitted, checked = lax.stop_gradient((mixture, on_sample))
    by_fold = jax.vmap(coloured, (0, None))(found.mixtures, folds)
    poor = (
        misshapen(fitted, checked)
        | overfitted(found.optimism, charts.varies)
        | margins_miss(by_fold, sampled.fold, checked, sampled.blocks)
        | ~jnp.isfinite(fitted.factors.sum() + fitted.means.sum() + fitted.log_weights.sum())
    )
    status = (
        flag(poor, Status.POOR_FIT)
        | flag(~(jnp.diag(folds.colour) > _LEAST_CONDITIONAL_SD).all(), Status.COLLINEAR)
        | flag(ess < LEAST_ESS, Status.LOW_ESS)
        | flag(~(weights.sum() > 0), Status.NO_DRAWS)
    )
    return JointFit(charts, mixture, ess, status)
