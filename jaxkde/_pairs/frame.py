"""The frame: coordinates for smoothing a pair, in which it is near a round normal density.

One variable *leads*, and is only standardised: u = (z1 - centre) / spread. The other is measured
from a cubic in u, in units that grow with u: v = (z2 - mean(u)) / sd(u). That straightens a curved
ridge and opens a funnel. Terms that the draws do not clearly call for are shrunk to 0.
"""

import math
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._core.numerics import (
    backward_solve,
    divide,
    forward_solve,
    matmul,
    root,
    small_cholesky,
    sums,
)
from jaxkde._core.stages import stage
from jaxkde._core.status import Status, flag
from jaxkde._core.types import Tree
from jaxkde._fitting.columns import SAMPLED_ROWS
from jaxkde._pairs.axis import Axis

NODES = 80  # along each side of the grid
_ITERATIONS = 6
# A curved term counts only as far as its square exceeds this many times its variance.
_SHRINKAGE = 8
# Residuals are weighted as under Student's t, so that a few outliers do not set the frame.
_DEGREES_OF_FREEDOM = 10
# The log of the ratio of that law's sd to its scale.
_SD_OVER_SCALE = math.log(_DEGREES_OF_FREEDOM / (_DEGREES_OF_FREEDOM - 2)) / 2
# A frame is curved only if the kurtosis suggests one mode, or if it gains this many nats a draw. A
# normal density's kurtosis is 3, and that of two equal modes is near 1.
_LEAST_KURTOSIS, _GREAT_GAIN = 2.3, 0.6
_ROUGH_WIDTH = 0.22  # the bandwidth of the rough density in `_local_shape`, in sds
_LEAST_RESIDUAL_SD = 1e-3  # as a share of the following variable's sd
_EVEN, _SOFTNESS = 3.5, 0.7  # the grid is even for this many sds, and logarithmic beyond
_MARGIN = 0.7  # how far the grid extends beyond the sampled draws, in sds
# A pair is collinear if a line in one variable leaves under this share of the other's sd.
_COLLINEAR = 5e-4


def squash(u: Array) -> Array:
    """Compress standardised values logarithmically beyond `_EVEN` sds, and leave the rest alone."""
    beyond = jnp.maximum(abs(u) - _EVEN, 0)
    return jnp.clip(u, -_EVEN, _EVEN) + jnp.sign(u) * _SOFTNESS * jnp.log1p(beyond / _SOFTNESS)


def _unsquash(a: Array) -> Array:
    beyond = jnp.maximum(abs(a) - _EVEN, 0)
    return jnp.clip(a, -_EVEN, _EVEN) + jnp.sign(a) * _SOFTNESS * jnp.expm1(beyond / _SOFTNESS)


def _terms(u: Array) -> tuple[Array, Array]:
    """Return the regression terms in u for the conditional mean, and for the log sd.

    Each set is stacked on a first axis. Squashing u makes the terms stop curving far out.
    """
    tame, one = squash(u), jnp.ones_like(u)
    return jnp.stack([one, u, tame**2, tame**3]), jnp.stack([one, tame, tame**2])


def _combined(coefficients: Array, terms: Array) -> Array:
    return reduce(jnp.add, (c * term for c, term in zip(coefficients, terms, strict=True)))


class Frame(NamedTuple):
    """The map from a pair's (z1, z2) to the grid on which it is smoothed.

    Wherever a field or an argument has a value for each variable, the leader's comes first.
    """

    swapped: Array  # whether the second variable leads
    centre: Array
    spread: Array
    mean: Array  # (4,): the coefficients of the follower's mean, for `_terms`
    log_sd: Array  # (3,): those of its log sd
    shear: Array  # v is then measured from this multiple of u
    aspect: Array  # the width of a round kernel in u, over that in v
    corner: Array  # (2,): the first node, in squashed u and v
    step: Array  # (2,): the distance between nodes, in the same units
    wraps: Array  # (2,): whether each variable goes right round a circle

    @property
    def lengths(self) -> Array:
        """The distance between nodes along each side, in units in which the kernel is round."""
        return self.step * jnp.stack([self.aspect**-0.5, self.aspect**0.5])

    def ordered(self, first: Tree, second: Tree) -> tuple[Tree, Tree]:
        """Put two things from the variables' order into the frame's, or back again."""

        def either(a: Tree, b: Tree) -> Tree:
            return jax.tree.map(lambda a, b: jnp.where(self.swapped, b, a), a, b)

        return either(first, second), either(second, first)

    def _conditional(self, u: Array) -> tuple[Array, Array]:
        """Return the follower's mean and log sd, given the standardised leader u."""
        mean_terms, sd_terms = _terms(u)
        return _combined(self.mean, mean_terms), jnp.clip(_combined(self.log_sd, sd_terms), -16, 2)

    def standardised(self, z1: Array, z2: Array) -> tuple[Array, Array, Array]:
        """Map (z1, z2) to squashed u and v, and return those with the map's log Jacobian."""
        u = (z1 - self.centre) / self.spread
        mean, log_sd = self._conditional(u)
        log_sd += jnp.log1p(self.shear**2) / 2
        v = (z2 - mean) * jnp.exp(-log_sd) - self.shear * lax.rsqrt(1 + self.shear**2) * u
        widening = sum(jnp.log1p(jnp.maximum(abs(w) - _EVEN, 0) / _SOFTNESS) for w in (u, v))
        return squash(u), squash(v), -jnp.log(self.spread) - log_sd - widening

    def to_nodes(self, z1: Array, z2: Array) -> tuple[Array, Array, Array]:
        """Map (z1, z2) to fractional node numbers, and return those with the map's log Jacobian."""
        a, b, log_jacobian = self.standardised(z1, z2)
        i, j = (a - self.corner[0]) / self.step[0], (b - self.corner[1]) / self.step[1]
        return i, j, log_jacobian - jnp.log(self.step[0] * self.step[1])

    def unsquashed(self, i: Array, j: Array) -> tuple[Array, Array]:
        """Map fractional node numbers to u and v."""
        u, v = (_unsquash(self.corner[k] + self.step[k] * node) for k, node in enumerate((i, j)))
        return u, v

    def residual(self, u: Array, v: Array) -> Array:
        """The follower's distance from its conditional mean, in its conditional sds."""
        return v * jnp.sqrt(1 + self.shear**2) + self.shear * u

    def from_standardised(self, u: Array, v: Array) -> tuple[Array, Array, Array]:
        """Map u and v back to (z1, z2). Also returns the log Jacobian, up to a constant."""
        mean, log_sd = self._conditional(u)
        return self.centre + self.spread * u, mean + jnp.exp(log_sd) * self.residual(u, v), log_sd

    def from_nodes(self, i: Array, j: Array) -> tuple[Array, Array]:
        """Map fractional node numbers back to (z1, z2)."""
        return self.from_standardised(*self.unsquashed(i, j))[:2]


def _shrunk_fit(terms: Array, target: Array, weights: Array, variance: Array, free: int) -> Array:
    """Fit by weighted least squares, shrinking each term after the first `free` by its noise.

    `variance` is that of a coefficient once the terms are made orthonormal, in their order.
    """
    weighted = terms * weights[None]
    gram = matmul(weighted, terms.T)
    factor = small_cholesky(gram + 1e-5 * jnp.diag(jnp.diag(gram) + 1e-12))
    scores = forward_solve(factor, matmul(weighted, target))
    earned = jnp.maximum(1 - divide(_SHRINKAGE * variance, scores**2, 1.0), 0)
    kept = jnp.where(np.arange(len(terms)) < free, 1, earned)
    return backward_solve(factor, scores * kept)


def _standardise(z: Array, share: Array) -> tuple[Array, Array]:
    centre = matmul(share, z)
    return centre, jnp.maximum(root(matmul(share, (z - centre) ** 2)), 1e-4)


def _curved(u: Array, target: Array, share: Array, ess: Array) -> tuple[Array, Array]:
    """Fit the mean and the log sd of the standardised `target` as polynomials in u.

    The fit is by iteratively reweighted least squares. It returns the two sets of coefficients.
    """
    mean_terms, sd_terms = _terms(u)

    def improve(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        log_sd, trust = matmul(state[1], sd_terms), state[2]
        precision = jnp.exp(-2 * jnp.clip(log_sd, -9, 4))
        mean = _shrunk_fit(mean_terms, target, share * trust * precision, 1 / ess, free=2)
        squares = ((target - matmul(mean, mean_terms)) ** 2 + _LEAST_RESIDUAL_SD**2) * precision
        overall = jnp.maximum(matmul(share * trust, squares), 1e-12)
        trust = (_DEGREES_OF_FREEDOM + 1) / (_DEGREES_OF_FREEDOM + squares / overall)
        # One step of Fisher scoring, from the right overall scale.
        response = log_sd + (jnp.log(overall) + trust * squares / overall - 1) / 2
        return mean, _shrunk_fit(sd_terms, response, share, 0.5 / ess, free=1), trust

    start = jnp.zeros(4, u.dtype), jnp.zeros(3, u.dtype), jnp.ones_like(u)
    mean, log_sd, _ = lax.fori_loop(0, _ITERATIONS, improve, start)
    return mean, log_sd.at[0].add(_SD_OVER_SCALE)


def _kurtosis(values: Array, share: Array) -> Array:
    return divide(matmul(share, values**4), matmul(share, values**2) ** 2)


def _follow(
    z1: Array, z2: Array, share: Array, ess: Array, may_shear: Array
) -> tuple[tuple[Array, ...], Array]:
    """Fit a frame in which z1 leads, and score it.

    Returns:
        The fields `centre`, `spread`, `mean` and `log_sd`, and a score by which to choose the
        leader. A curved frame's score is its gain over a straight one, in nats a draw.
    """
    (centre, spread), (level, unit) = _standardise(z1, share), _standardise(z2, share)
    u, target = (z1 - centre) / spread, (z2 - level) / unit
    slope = jnp.where(may_shear, matmul(share, u * target), 0)
    straight_sd = jnp.log(matmul(share, (target - slope * u) ** 2) + _LEAST_RESIDUAL_SD**2) / 2

    mean, log_sd = _curved(u, target, share, ess)
    mean_terms, sd_terms = _terms(u)
    log_sds = jnp.clip(matmul(log_sd, sd_terms), -9, 4)
    v = (target - matmul(mean, mean_terms)) * jnp.exp(-log_sds)
    gain = straight_sd - matmul(share, log_sds)
    # A curve through several modes would bend each of them, so there it must gain a great deal.
    one_mode = jnp.minimum(_kurtosis(u, share), _kurtosis(v, share)) > _LEAST_KURTOSIS
    curved = may_shear & (one_mode | (gain > _GREAT_GAIN))
    mean = jnp.where(curved, mean, jnp.zeros_like(mean).at[1].set(slope))
    log_sd = jnp.where(curved, log_sd, jnp.zeros_like(log_sd).at[0].set(straight_sd))
    fields = centre, spread, (unit * mean).at[0].add(level), log_sd.at[0].add(jnp.log(unit))
    # Between two straight frames, any rule will do that ignores the variables' order.
    return fields, jnp.where(curved, gain, _kurtosis(u, share) / 1e4 - 1)


def _local_shape(a: Array, b: Array, share: Array) -> tuple[Array, Array]:
    """Estimate the shear that makes the density's features upright, and their width over height.

    Both come from the mean square gradient of a rough density. With several modes these follow the
    modes' own shapes, where the covariance would follow the line between them.
    """
    nodes = np.linspace(-_EVEN, _EVEN, 32).astype(a.dtype)
    along, across = (
        jnp.maximum(1 - abs(w[:, None] - nodes[None]) / (nodes[1] - nodes[0]), 0) for w in (a, b)
    )
    counts = matmul((along * share[:, None]).T, across)
    t = (nodes[:, None] - nodes[None]) / _ROUGH_WIDTH
    kernel = np.exp(-np.minimum(t**2 / 2, 30))
    by_a, by_b = (
        matmul(matmul(t * kernel, counts), kernel),
        matmul(matmul(kernel, counts), (t * kernel).T),
    )
    aa, ab, bb = sums((by_a**2).ravel(), (by_a * by_b).ravel(), (by_b**2).ravel())
    shear = jnp.clip(-divide(ab, bb), -2, 2)
    return shear, jnp.sqrt(jnp.clip(divide(bb, aa + shear * ab, 1.0), 0.05, 20))


def _collinear(x: Array, y: Array, share: Array) -> Array:
    """Test whether the draws of two variables lie on a straight line."""

    def unit_length(values: Array) -> Array:
        values = jnp.where(share > 0, values - matmul(share, values), 0)
        values = divide(values, abs(values).max())
        return divide(values, root(matmul(share, values**2)))

    x, y = unit_length(x), unit_length(y)
    apart = matmul(share, (x - jnp.sign(matmul(share, x * y)) * y) ** 2)
    return (apart < _COLLINEAR**2) & (abs(x).max() > 0)


class Framed(NamedTuple):
    """A fitted frame, with the flag `COLLINEAR` if it applies."""

    frame: Frame
    status: Array


@stage(lengthy=True)
def fit_frame(first: Axis, second: Axis, weights: Array) -> Framed:
    """Fit a pair's frame to the sampled draws, and lay its grid out around them.

    Each variable is tried as the leader, so the result does not depend on their order.
    """
    both = jnp.stack([first.sample, second.sample])
    present = ~jnp.isnan(both).any(axis=0) & (weights > 0)
    share = divide(present * weights, (present * weights).sum())
    both = jnp.where(present[None], both, 0.5)
    ess = jnp.clip(jnp.nan_to_num(jnp.minimum(first.ess, second.ess)), 1, SAMPLED_ROWS)
    # A shear would tear apart an angle that goes right round the circle.
    may_shear = ~(first.wraps | second.wraps)
    fields, fit = jax.vmap(_follow, (0, 0, None, None, None))(
        both, both[::-1], share, ess, may_shear
    )
    swapped = fit[1] > fit[0]
    centre, spread, mean, log_sd = (jnp.where(swapped, field[1], field[0]) for field in fields)
    wraps = jnp.where(
        swapped, jnp.stack([second.wraps, first.wraps]), jnp.stack([first.wraps, second.wraps])
    )
    unset = jnp.zeros_like(both[:, 0])
    frame = Frame(swapped, centre, spread, mean, log_sd, unset[0], unset[0], unset, unset, wraps)
    a, b, _ = frame.standardised(*frame.ordered(*both))
    shear, aspect = lax.stop_gradient(_local_shape(a, b, share))
    shear = jnp.where(may_shear, shear, 0)
    frame = frame._replace(shear=shear, aspect=aspect * jnp.sqrt(1 + shear**2))

    places = jnp.stack(frame.standardised(*frame.ordered(*both))[:2])
    turn = jnp.stack(frame.standardised(*jnp.array([[0, 1], [0, 1]], both.dtype))[:2])
    low = jnp.where(present[None], places, 0).min(axis=1) - _MARGIN
    high = jnp.where(present[None], places, 0).max(axis=1) + _MARGIN
    low, high = lax.stop_gradient(
        (jnp.where(wraps, turn[:, 0], low), jnp.where(wraps, turn[:, 1], high))
    )
    raw = lax.stop_gradient([jnp.where(present, axis.raw, 0) for axis in (first, second)])
    return Framed(
        frame._replace(corner=low, step=(high - low) / (NODES - 1)),
        flag(_collinear(raw[0], raw[1], share), Status.COLLINEAR),
    )
