"""The Jensen-Shannon divergence and the overlap of two runs, from the ratio of their densities.

Two curves that are smoothed apart differ by their biases, even if the runs agree. So the log ratio
is fitted itself, by a logistic regression of "which run?" on a draw's place. That regression's mean
log-likelihood, plus log 2, is the divergence.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._base import divide, matmul, root, small_solve
from jaxkde._comparison.noise import Binned
from jaxkde._comparison.scores import DEGREE, mid_ranks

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


def _polynomial_fits(runs: tuple[Binned, Binned], scores: Array) -> _Regression:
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
        noise = matmul(inverse, sum(map(Binned.covariance, runs, slopes)))
        js = (matmul(p, _gain(log_ratio)) + matmul(q, _gain(-log_ratio))) / 2
        return coefficients, _Regression(
            log_ratio, js, jnp.trace(noise) / 2, (noise * noise.T).sum() / 2
        )

    return lax.scan(fit, jnp.zeros(DEGREE + 1, scores.dtype), jnp.asarray(_DEGREES))[1]


def _gain(log_ratio: Array) -> Array:
    """Compute log(2p / (p + q)) from log(p / q), without losing digits near 0."""
    far = math.log(2) + jax.nn.log_sigmoid(log_ratio)
    return jnp.where(abs(log_ratio) < 1, jnp.log1p(jnp.tanh(jnp.clip(log_ratio, -1, 1) / 2)), far)


def _binned_fit(runs: tuple[Binned, Binned]) -> _Regression:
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


def _blurred(run: Binned) -> Binned:
    """Smooth a run's histogram as if it had been binned on cells of twice the width."""
    nodes = len(run.mass)
    kernel = np.eye(nodes) / 2 + (np.eye(nodes, k=1) + np.eye(nodes, k=-1)) / 4
    kernel = (kernel / kernel.sum(axis=1, keepdims=True)).astype(run.mass.dtype)
    return run._replace(mass=matmul(run.mass, kernel), deviations=matmul(run.deviations, kernel))


def divergence(runs: tuple[Binned, Binned], scores: Array) -> Divergence:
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
