"""Whether two runs' histograms differ, by Neyman's smooth test, and how far."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaincc, ndtr, ndtri

from jaxkde._binning.assessment import count_draws, plan_from, take_probe
from jaxkde._binning.chains import Chains, in_value_order
from jaxkde._binning.coordinate import wrap
from jaxkde._binning.dependence import Dependence
from jaxkde._binning.histogram import LEAST_ESS, Counts, Histogram, make_histogram
from jaxkde._binning.long_run import long_run_variance, slow_waves
from jaxkde._binning.plan import Plan
from jaxkde._binning.probe import Probe, pooled_probe
from jaxkde._core.numerics import divide, matmul, outer, root, small_solve, t_as_normal
from jaxkde._core.stages import stage
from jaxkde._core.status import NO_ESTIMATE, Status, flag, has
from jaxkde._density.assembly import moments
from jaxkde._density.methods import Settings, analyse

DEGREE = 16
# Ranks crowd together the tails, where a change of scale shows, while normal scores give a few far
# draws too much influence. A normal score that is squashed beyond this many sds lies between the
# two.
_SQUASH = 1.5
# A score with less variance than this is spanned by those before it, as for discrete draws.
_LEAST_NORM = 1e-4


def mid_ranks(mass: Array) -> Array:
    """Return the cdf at the middle of each node's mass, kept just inside (0, 1)."""
    return jnp.clip(jnp.cumsum(mass) - mass / 2, 1e-6, 1 - 1e-6)


def polynomial_scores(mass: Array) -> Array:
    """Build polynomials in the squashed normal score that are orthonormal under `mass`.

    The result is `(node, DEGREE + 1)`. After the constant, its columns measure location, scale,
    skew and so on.
    """
    place = jnp.tanh(ndtri(mid_ranks(mass)) / _SQUASH)

    def add_degree(degree: Array, scores: Array) -> Array:
        score = place * scores[degree - 1]
        for _ in range(2):  # Gram-Schmidt needs a second pass in float32
            score -= matmul(matmul(scores, mass * score), scores)
        norm = matmul(mass, score**2)
        unit = jnp.where(norm > _LEAST_NORM, lax.rsqrt(jnp.maximum(norm, _LEAST_NORM)), 0)
        return scores.at[degree].set(score * unit)

    constant = jnp.zeros((DEGREE + 1, len(mass)), mass.dtype).at[0].set(1)
    return lax.fori_loop(1, DEGREE + 1, add_degree, constant).T


# The covariance gets a degree of freedom for this many effective draws. With fewer it is too small,
# since it then takes in frequencies at which the chain's spectrum has fallen. With more, the test
# loses power.
_DRAWS_PER_FREEDOM = 6
_LEAST_FREEDOM, _MOST_FREEDOM = 6, 96
# Time blocks are taken to be correlated if their autocorrelation time, in blocks, is above this.
# Independent ones give 1, with an sd of 0.15.
_ALIKE = 1.5


class NoisyHistogram(NamedTuple):
    """One run's coarse histogram, with a factor of its Monte Carlo covariance."""

    mass: Array  # (node,)
    deviations: Array  # (row, node): their outer products sum to the covariance of `mass`
    freedom: Array  # the degrees of freedom of that covariance
    ess: Array  # for location or scale, whichever has less

    def empty_stretches(self) -> Array:
        """Mark the nodes of each unbroken stretch that has no draw, as `(node, stretch)`."""
        empty = self.mass <= 0
        same = jnp.cumsum(~empty)[:, None] == np.arange(len(empty))[None]
        return (empty[:, None] & same).astype(self.mass.dtype)

    def covariance(self, functions: Array) -> Array:
        """Return the Monte Carlo covariance of the means of `functions` `(node, function)`."""
        projected = matmul(self.deviations, functions)
        return matmul(projected.T, projected)

    def variance(self, function: Array) -> Array:
        """Return the Monte Carlo variance of the mean of one function, given at the nodes."""
        return (matmul(self.deviations, function) ** 2).sum()


def with_noise(histogram: Histogram, dependence: Dependence, scores: Array) -> NoisyHistogram:
    """Estimate the Monte Carlo covariance of a run's coarse histogram.

    For independent draws it comes from their weights, and otherwise from the time blocks. The
    location and scale columns of `scores` set the effective sample size.
    """
    mass, size = dependence.pooled, jnp.maximum(histogram.size, 1)
    if histogram.blocks is None or dependence.residuals is None:
        assert dependence.squares is not None
        centred = jnp.eye(len(mass), dtype=mass.dtype) - mass[None]
        ess = size / dependence.hidden.repeated
        return NoisyHistogram(
            mass, root(dependence.squares)[:, None] * centred, jnp.maximum(ess - 1, 1), ess
        )
    times = divide(*dependence.local_variances(scores[:, 1:3], size), 1.0)
    ess = lax.stop_gradient(size / jnp.maximum(times.max(), 1))
    share = histogram.blocks.sum(axis=1)
    # Many walkers in one chain are worth many draws, and yet that chain may hold few stretches that
    # are independent of each other. `memory` is the blocks' autocorrelation time, in blocks.
    sums = lax.stop_gradient(matmul(dependence.residuals, scores[:, 1:3]))
    memory = divide(long_run_variance(sums, dependence.window), long_run_variance(sums)).max()
    stretches = jnp.where(memory > _ALIKE, (share > 0).sum().astype(ess.dtype) / memory, np.inf)
    freedom = jnp.clip(
        jnp.minimum(ess, stretches) / _DRAWS_PER_FREEDOM, _LEAST_FREEDOM, _MOST_FREEDOM
    )
    return NoisyHistogram(
        mass, *slow_waves(dependence.residuals, share, histogram.block_chain, freedom), ess
    )


# The scores' weights in the test statistic. A power of 2 would give Cramer and von Mises's. This
# one makes a shift of 0.2 sd and a scale of 1.2 about equally easy to find in a slow chain.
_WEIGHTS = 1 / np.arange(1, DEGREE + 1) ** 1.75
# The least variance that is assumed for a score within one run. In both together it is 1.
_LEAST_SPREAD = 0.25
# The share of the level that is spent on the most deviant score alone, which finds narrow features.
_FOR_THE_LARGEST = 0.05
# The share of the degrees of freedom that is used. A sticky chain's sums are not quite normal, and
# with all of them a p-value of 0.0005 comes twice as often as it should.
_HEAVY_TAILS = 0.5
# For the test of mass that only one run has: about how many stretches could show it, and the share
# of a chain's effective size that is left where it seldom goes.
_STRETCHES, _IN_A_TAIL = 20, 0.5
_LEAST_VARIANCE = 1e-10  # above the square of float32's round-off in a mean


def _quadratic_form_tail(value: Array, covariance: Array) -> Array:
    """Approximate P(|z|^2 > value) for a normal z, by a chi-square with the same three moments."""
    squared = matmul(covariance, covariance)
    mean, second, third = jnp.trace(covariance), jnp.trace(squared), (squared * covariance).sum()
    freedom = divide(second**3, third**2, 1.0)
    standardised = freedom + (value - mean) * divide(second, third)
    tail = gammaincc(freedom / 2, jnp.maximum(standardised, 1e-10) / 2)
    return jnp.where(value > 0, tail, 1)


def _cautious_covariance(run: NoisyHistogram, scores: Array) -> Array:
    """Return the covariance of a run's mean scores, enlarged in case the run has missed a tail.

    Such a run also misses the noise of the higher scores, which are largest there. So past location
    and scale, a score's error is scaled up if it varies less in this run than in both together.
    """
    spread = matmul(run.mass, scores**2) - matmul(run.mass, scores) ** 2
    factor = jnp.where(np.arange(DEGREE) < 2, 1, 1 / jnp.clip(spread, _LEAST_SPREAD, 1))
    return run.covariance(scores) * outer(factor, factor)


def _missed_mass(seen: NoisyHistogram, other: NoisyHistogram) -> Array:
    """Return a p-value for the largest stretch of values in which only `seen` has draws.

    It is the chance that so many effective draws in a row, by value, all come from one run.
    """
    member = other.empty_stretches()
    share = matmul(seen.mass, member)
    variance = (matmul(seen.deviations, member) ** 2).sum(axis=0)
    draws = jnp.minimum(divide(share**2, variance, np.inf), share * seen.ess).max()
    return _STRETCHES * jnp.exp(-draws * jnp.log1p(_IN_A_TAIL * divide(other.ess, seen.ess)))


def smooth_test(runs: tuple[NoisyHistogram, NoisyHistogram], scores: Array) -> tuple[Array, Array]:
    """Test whether two binned runs have the same distribution.

    Most of the level goes to a weighted sum of the scores' squared differences. The rest goes to
    the most deviant score alone, and to mass that only one run has.

    Returns:
        The p-value, and the standard error of the difference in location, in sds.
    """
    scores = scores[:, 1:]
    differences = matmul(runs[0].mass - runs[1].mass, scores)
    covariances = [_cautious_covariance(run, scores) for run in runs]
    covariance = covariances[0] + covariances[1]
    variances = jnp.diag(covariance) + _LEAST_VARIANCE
    # Welch and Satterthwaite's degrees of freedom.
    first, second = (
        (jnp.diag(own) / variances) ** 2 / run.freedom
        for own, run in zip(covariances, runs, strict=True)
    )
    squares = t_as_normal(differences**2 / variances, _HEAVY_TAILS / (first + second + 1e-6)) ** 2

    weights = _WEIGHTS.astype(squares.dtype)
    scale = jnp.sqrt(weights / variances)
    together = _quadratic_form_tail(matmul(weights, squares), covariance * outer(scale, scale))
    alone = 2 * DEGREE * ndtr(-root(squares.max()))
    missed = jnp.minimum(_missed_mass(*runs), _missed_mass(*runs[::-1]))
    pvalue = jnp.minimum(
        together / (1 - _FOR_THE_LARGEST), jnp.minimum(alone, missed) / _FOR_THE_LARGEST
    )
    return jnp.minimum(pvalue, 1), jnp.sqrt(variances[0])


# The Jensen-Shannon divergence and the overlap of two runs, from the ratio of their densities. Two
# curves that are smoothed apart differ by their biases, even if the runs agree. So the log ratio is
# fitted itself, by a logistic regression of "which run?" on a draw's place. That regression's mean
# log-likelihood, plus log 2, is the divergence.

_DEGREES = np.array([2, 4, 8, DEGREE], np.int32)
_BINS = 64  # The finest fit has this many bins of equal mass, and can follow a gap or an edge.
# A stretch where only one run has draws gets a bin of its own above this many effective draws,
# which chance gives once in 200 comparisons.
_ALONE = 12
_NEWTON_STEPS = 6  # at each degree, starting from the fit of the one before
_RIDGE = 1e-6  # Without a ridge, runs that do not overlap would have no best fit.
# A fit is chosen after subtracting this many times the noise's share of its divergence. Akaike's
# factor of 2 would often fit noise.
_PENALTY = 3


class Divergence(NamedTuple):
    """The Jensen-Shannon divergence and the overlap, each with its Monte Carlo standard error."""

    js: Array
    js_mcse: Array
    overlap: Array
    overlap_mcse: Array


class _Regression(NamedTuple):
    """A fitted log ratio of the two runs' densities, and the divergence that it gives."""

    log_ratio: Array  # (node,)
    js: Array  # measured on the draws that were fitted, and so too large
    noise: Array  # how much of that is expected of noise (Takeuchi's correction)
    noise_variance: Array


def _polynomial_fits(runs: tuple[NoisyHistogram, NoisyHistogram], scores: Array) -> _Regression:
    """Fit the log ratio as a polynomial of each of `_DEGREES`, and stack the fits."""
    (p, q), identity = (run.mass for run in runs), jnp.eye(DEGREE + 1, dtype=scores.dtype)

    def fit(start: Array, degree: Array) -> tuple[Array, _Regression]:
        basis = jnp.where(np.arange(DEGREE + 1)[None] <= degree, scores, 0)

        def newton(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            coefficients = state[0]
            excess = jnp.tanh(matmul(basis, coefficients) / 2)  # (p - q) / (p + q)
            slope = matmul(p - q - (p + q) * excess, basis) / 4 - _RIDGE * coefficients
            curvature = matmul(basis.T, ((p + q) * (1 - excess**2) / 8)[:, None] * basis)
            inverse = small_solve(curvature + _RIDGE * identity, identity, _RIDGE)
            return coefficients + matmul(inverse, slope), inverse

        coefficients, inverse = lax.fori_loop(0, _NEWTON_STEPS, newton, (start, identity))
        log_ratio = matmul(basis, coefficients)
        slopes = (jax.nn.sigmoid(side * log_ratio)[:, None] * basis / 2 for side in (-1, 1))
        noise = matmul(inverse, sum(map(NoisyHistogram.covariance, runs, slopes)))
        js = (matmul(p, _gain(log_ratio)) + matmul(q, _gain(-log_ratio))) / 2
        return coefficients, _Regression(
            log_ratio, js, jnp.trace(noise) / 2, (noise * noise.T).sum() / 2
        )

    return lax.scan(fit, jnp.zeros(DEGREE + 1, scores.dtype), jnp.asarray(_DEGREES))[1]


def _gain(log_ratio: Array) -> Array:
    """Compute log(2p / (p + q)) from log(p / q), without losing digits near 0."""
    far = math.log(2) + jax.nn.log_sigmoid(log_ratio)
    return jnp.where(abs(log_ratio) < 1, jnp.log1p(jnp.tanh(jnp.clip(log_ratio, -1, 1) / 2)), far)


def _binned_fit(runs: tuple[NoisyHistogram, NoisyHistogram]) -> _Regression:
    """Fit the log ratio as a constant in each bin.

    Each run has one more bin, for the long stretches in which only it has draws, as past an edge.
    """
    pooled = (runs[0].mass + runs[1].mass) / 2
    bin_of = jnp.minimum((mid_ranks(pooled) * _BINS).astype(jnp.int32), _BINS - 1)
    for own, (seen, other) in enumerate((runs, runs[::-1]), _BINS):
        stretches = other.empty_stretches()
        long = matmul(seen.mass, stretches) * jnp.minimum(seen.ess, other.ess) > _ALONE
        bin_of = jnp.where(matmul(stretches, long.astype(pooled.dtype)) > 0, own, bin_of)
    member = (bin_of[:, None] == np.arange(_BINS + 2)[None]).astype(pooled.dtype)
    p, q = (matmul(run.mass, member) + _RIDGE**2 for run in runs)
    of_p, of_q = (jnp.diag(run.covariance(member)) for run in runs)
    log_ratio = jnp.log(p) - jnp.log(q)
    # A bin that one run has missed would seem free of noise, so each gets half an effective draw.
    half_a_draw = (of_p + of_q) / (p + q) / 2
    odds = (p + half_a_draw) / (q + half_a_draw)
    noise = (of_p / odds + of_q * odds) / (p + q) / 4
    js = (matmul(p, _gain(log_ratio)) + matmul(q, _gain(-log_ratio))) / 2
    return _Regression(matmul(member, log_ratio), js, noise.sum(), 2 * (noise**2).sum())


def _blurred(run: NoisyHistogram) -> NoisyHistogram:
    """Smooth a run's histogram as if it had been binned on cells of twice the width."""
    nodes = len(run.mass)
    kernel = np.eye(nodes) / 2 + (np.eye(nodes, k=1) + np.eye(nodes, k=-1)) / 4
    kernel = (kernel / kernel.sum(axis=1, keepdims=True)).astype(run.mass.dtype)
    return run._replace(mass=matmul(run.mass, kernel), deviations=matmul(run.deviations, kernel))


def divergence(runs: tuple[NoisyHistogram, NoisyHistogram], scores: Array) -> Divergence:
    """Estimate the Jensen-Shannon divergence and the overlap of two binned runs.

    They come from the fit that does best after a penalty for its noise. Whatever another fit would
    add counts as error. `scores` is the result of `polynomial_scores`.
    """
    first, second = runs
    fits = jax.tree.map(
        lambda coarse, fine: jnp.concatenate([coarse, fine[None]]),
        _polynomial_fits(runs, scores),
        _binned_fit(runs),
    )
    js = jnp.clip(fits.js - fits.noise, 0, math.log(2))
    # The area between the curves grows as the root of a small divergence, and so does its noise.
    fitted = matmul(abs(jnp.tanh(fits.log_ratio / 2)), first.mass + second.mass) / 2
    apart = fitted * root(divide(js, fits.js))

    best = jnp.argmax(fits.js - _PENALTY * fits.noise)
    log_ratio = fits.log_ratio[best]
    of_js = (first.variance(_gain(log_ratio)) + second.variance(_gain(-log_ratio))) / 4
    of_area = sum(run.variance(jnp.sign(log_ratio) / 2) for run in runs)
    # The cells blur an edge or a narrow peak, and lose about as much as doubling them would.
    blurred = _binned_fit((_blurred(first), _blurred(second)))
    unresolved = jnp.maximum(js[-1] - jnp.maximum(blurred.js - blurred.noise, 0), 0)
    return Divergence(
        js=js[best],
        js_mcse=root(of_js + fits.noise_variance[best] + (js.max() - js[best] + unresolved) ** 2),
        overlap=jnp.clip(1 - apart[best], 0, 1),
        overlap_mcse=root(of_area + (jnp.maximum(fitted[best], apart.max()) - apart[best]) ** 2),
    )


# These flags are about curves, and none is fitted here.
_OF_CURVES = Status.POINT_MASS | Status.DISCRETE | Status.UNDECLARED_BOUND


class Measures(NamedTuple):
    """The figures that are computed for one scalar. `Comparison` describes them."""

    js: Array
    js_mcse: Array
    overlap: Array
    overlap_mcse: Array
    pvalue: Array
    status: Array
    shift_mcse: Array
    shift: Array
    scale: Array


def _direction(plan: Plan, histograms: list[Histogram], periodic: bool) -> tuple[Array, Array]:
    """Return the second run's mean less the first's, in their sds, and its sd over the first's."""
    x = histograms[0].nodes.x
    period = plan.support if periodic else None
    (first, of_first), (second, of_second) = (moments(x, each.mass, period) for each in histograms)
    apart = second - first
    if periodic:
        apart = wrap(apart, *(plan.support - plan.support.mean()))
    return divide(apart, jnp.hypot(of_first, of_second) / 2**0.5), divide(of_second, of_first, 1.0)


def _own_flags(probe: Probe) -> Array:
    """Return a run's flags, without `NOT_MIXED` if it is constant, since it is then not stuck."""
    return jnp.where(
        probe.extremes[0] == probe.extremes[1], probe.status & ~int(Status.NOT_MIXED), probe.status
    )


@stage("settings", lengthy=True)
def _measure(
    plan: Plan,
    probes: list[Probe],
    counts: list[Counts],
    repeats: list[Array],
    settings: Settings,
) -> Measures:
    """Compute the test, the divergence and the flags from both runs' counts on the shared grid."""
    histograms = [
        make_histogram(
            plan._replace(rows=probe.rows, status=plan.status | _own_flags(probe)), own, times
        )
        for probe, own, times in zip(probes, counts, repeats, strict=True)
    ]
    analyses = [analyse(histogram, settings) for histogram in histograms]
    scores = polynomial_scores((analyses[0].dependence.pooled + analyses[1].dependence.pooled) / 2)
    first, second = (
        with_noise(histogram, analysis.dependence, scores)
        for histogram, analysis in zip(histograms, analyses, strict=True)
    )
    pvalue, shift_mcse = smooth_test((first, second), scores)
    js, js_mcse, overlap, overlap_mcse = divergence((first, second), scores)
    shift, scale = _direction(plan, histograms, settings.periodic)

    of_draws = histograms[0].status | histograms[1].status
    status = of_draws | analyses[0].status | analyses[1].status
    status |= flag(jnp.minimum(first.ess, second.ess) < LEAST_ESS, Status.LOW_ESS)
    constant, failed = has(status, Status.CONSTANT), has(status, NO_ESTIMATE)
    status = jnp.where(constant | failed, of_draws & ~int(Status.NOT_MIXED), status)

    def figure(value: Array, if_identical: float) -> Array:
        return jnp.where(failed, np.nan, jnp.where(constant, if_identical, value))

    return Measures(
        js=figure(js, 0),
        js_mcse=figure(js_mcse, 0),
        overlap=figure(overlap, 1),
        overlap_mcse=figure(overlap_mcse, 0),
        pvalue=figure(pvalue, 1),
        status=status & ~int(_OF_CURVES),
        shift_mcse=figure(shift_mcse, 0),
        shift=figure(shift, 0),
        scale=figure(scale, 1),
    )


def compare_scalar(
    first: Chains, second: Chains, h: Array, settings: Settings, independent: tuple[bool, bool]
) -> Measures:
    """The pipeline from one scalar's draws in two runs to their comparison, on one shared grid.

    `independent` says, for each run, whether the order of its rows carries no dependence.
    """
    periodic, binning = settings.periodic, settings.binning.for_counting()
    runs = [
        (in_value_order(chains) if own else chains, own)
        for chains, own in zip((first, second), independent, strict=True)
    ]
    probes = [take_probe(chains, periodic, own) for chains, own in runs]
    pooled = pooled_probe(probes[0], probes[1], first.support, first.rounding, periodic)
    plan = plan_from(pooled, first.support, h, settings.binning)
    counts = [count_draws(chains, plan, binning._replace(independent=own)) for chains, own in runs]
    least = Settings(settings.method, curve=False, periodic=periodic)
    return _measure(plan, probes, counts, [first.repeats, second.repeats], least)
