"""How precise a run's probabilities and its mean are, as effective sample sizes.

Each of those numbers is the mean of some function of a draw, so the blocks of time give its
variance. All that is kept is small, and needs no draws, so a stream has it too.
"""

from statistics import NormalDist
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._binning.chains import BLOCKS
from jaxkde._binning.dependence import Dependence
from jaxkde._binning.histogram import COARSENING, Histogram, quantile_cells
from jaxkde._core.numerics import divide, matmul, running_sum, take
from jaxkde._core.status import Status, has

# The probabilities at which the cdf's errors are measured. Further out, few runs have enough draws.
LEVELS = np.array([NormalDist().cdf(score) for score in np.linspace(-2.5, 2.5, 11)])
# A share of the draws is taken to be uncertain by about this many of them, even if it is 0.
_UNSEEN_DRAWS = 0.5
_LEAST_TAU = 0.02  # added to every autocorrelation time, so that no error is 0 by chance

# A few draws rule a mean if its variance rests on fewer than so many, in a tail whose Pareto index
# is over this. Beyond that index, a mean does not settle in any run of a practical length.
_RULING_DRAWS, _WORST_INDEX, _TAIL_SHARE = 25, 0.7, 0.05


class Precision(NamedTuple):
    """The Monte Carlo errors of one scalar's distribution."""

    # (level, level): the covariance of the cdf's errors, at the quantiles of `LEVELS`
    covariance: Array
    of_one_draw: Array  # the same, if there were a single draw
    mean_size: Array  # the variance of the draws over that of their mean
    ess_bulk: Array
    r_hat: Array

    def share_error(self, low: Array, high: Array) -> Array:
        """The standard error of the mass between the two points whose cdfs are `low` and `high`."""
        places = np.r_[0, LEVELS, 1].astype(low.dtype)
        position = jnp.interp(
            jnp.stack([low, high]).clip(1e-6, 1 - 1e-6), places, np.arange(len(places))
        )
        tents = jnp.maximum(1 - abs(position[:, None] - np.arange(1, len(LEVELS) + 1)[None]), 0)
        # The least weight on every level decides where the two ends cancel.
        weights = divide(tents[1] - tents[0], abs(tents[1] - tents[0]).max()) + 1e-3
        actual, of_one = (matmul(weights, matmul(each, weights)) for each in self[:2])
        per_draw, share = divide(actual, of_one), high - low
        return jnp.sqrt(per_draw * (share * (1 - share) + _UNSEEN_DRAWS * per_draw))


def below_each_level(mass: Array) -> Array:
    """`(node, level)`: the share of each node's mass that lies below each level, less its mean."""
    levels, before = LEVELS.astype(mass.dtype)[None], running_sum(mass) - mass
    return jnp.clip((levels - before[:, None]) / (mass[:, None] + 1e-20), 0, 1) - levels


def _pulls_on_the_mean(histogram: Histogram, mass: Array, periodic: bool) -> tuple[Array, Array]:
    """Each coarse node's pull on the mean, and its offset, which differ only for an angle."""
    x = lax.slice_in_dim(histogram.nodes.x, 0, None, COARSENING)
    offsets = jnp.where(mass > 0, x - matmul(mass, jnp.where(mass > 0, x, 0)), 0)
    if not periodic:
        return (divide(offsets, abs(offsets).max()),) * 2  # squares of x itself may overflow
    angles = offsets * (2 * np.pi / jnp.ptp(histogram.support))
    sines = jnp.sin(angles) / jnp.maximum(matmul(mass, jnp.cos(angles)), 1e-3)
    return sines - matmul(mass, sines), angles


def _split_r_hat(histogram: Histogram, scores: Array, variances: Array) -> Array:
    """The greatest split R-hat of some centred scores `(coarse node, score)`.

    It is NaN unless there are several chains, and each has blocks of its own.
    """
    if histogram.blocks is None:
        return jnp.full((), np.nan, scores.dtype)
    share, chain = histogram.blocks.sum(axis=1), histogram.block_chain
    same_chain = chain[:, None] == chain[None]
    # This is the share of its chain that comes before each block, less that which comes after.
    order = np.sign(np.subtract.outer(*[np.arange(BLOCKS)] * 2)).astype(share.dtype)
    is_late = matmul(same_chain * order, share) > 0
    same_half = (same_chain & (is_late[:, None] == is_late[None])).astype(share.dtype)
    of_block = divide(share, matmul(same_half, share))
    sums = matmul(same_half, matmul(histogram.blocks, scores))
    between = matmul(divide(of_block**2, share), sums**2)

    halves = of_block.sum()
    kept = 1 - halves / histogram.size
    squared = kept * (1 + divide(between, variances - between) * halves / (halves - 1))
    is_split = (halves > 3) & (is_late & (share > 0)).any() & ~histogram.pooled_in_time
    return jnp.where(is_split, jnp.sqrt(squared.max()), np.nan)


def measure_precision(histogram: Histogram, dependence: Dependence, periodic: bool) -> Precision:
    """Measure the errors of a histogram's cdf and mean, with its bulk ESS and its R-hat.

    The last two follow Vehtari and others (2021), Bayesian Analysis 16, with the ranks of the
    coarse nodes in place of the draws' own.
    """
    mass = dependence.pooled
    rank = 2 * running_sum(mass) - mass - 1  # from -1 to 1
    # These are the normal scores of the ranks, and of the ranks folded about the median.
    scores = lax.erf_inv(jnp.stack([rank, 2 * abs(rank) - 1], axis=1).clip(-0.9999, 0.9999))
    scores -= matmul(mass, scores)[None]
    pull, offsets = _pulls_on_the_mean(histogram, mass, periodic)

    functions = jnp.concatenate([pull[:, None], scores, below_each_level(mass)], axis=1)
    actual = dependence.covariance_of_means(functions)
    of_one = matmul(functions.T * mass[None], functions)
    if histogram.blocks is not None:
        # Coarse binning shares each tied draw between two nodes, which is no variance of the draws.
        along = (np.arange(COARSENING) / COARSENING).astype(mass.dtype)[None, :, None]
        fine = functions[:-1, None] + along * jnp.diff(functions, axis=0)[:, None]
        fine = jnp.concatenate([fine.reshape(histogram.cells, -1), functions[-1:]])
        is_tied = has(histogram.status, Status.DISCRETE | Status.POINT_MASS)
        of_one = jnp.where(is_tied, matmul(fine.T * histogram.mass[None], fine), of_one)
    most = histogram.size / dependence.floor
    mean_size, ess_bulk = jnp.minimum(
        divide(jnp.stack([matmul(mass, offsets**2), of_one[1, 1]]), jnp.diag(actual)[:2], most),
        most,
    )
    r_hat = _split_r_hat(histogram, scores, jnp.diag(of_one)[1:3])
    least = of_one[3:, 3:] * (_LEAST_TAU / histogram.size)
    found = Precision(actual[3:, 3:] + least, of_one[3:, 3:], mean_size, ess_bulk, r_hat)
    return lax.stop_gradient(found)


def unless_a_few_rule(precision: Precision, histogram: Histogram) -> Precision:
    """Give the mean an effective size of 0 if a few draws rule it, by Hill's index of each tail."""
    mass, x = lax.stop_gradient((histogram.mass, histogram.nodes.x))
    nodes = jnp.round(quantile_cells(mass, np.array([_TAIL_SHARE, 0.5, 1 - _TAIL_SHARE])))
    low, median, high = take(x, nodes.astype(jnp.int32))
    offsets = jnp.where(mass > 0, x - median, 0)
    # Where the draws are tied, a tail starts no nearer than the next value that they take.
    nearest = jnp.where(
        has(histogram.status, Status.POINT_MASS), abs(offsets).max(), histogram.step
    )
    starts = jnp.maximum(jnp.stack([median - low, high - median]), nearest)
    excess = divide(jnp.stack([-offsets, offsets]), starts[:, None])
    index = matmul(jnp.log(jnp.maximum(excess, 1)), mass).max() / _TAIL_SHARE
    squares = divide(offsets, abs(offsets).max()) ** 2
    ruling = histogram.size * divide(matmul(mass, squares) ** 2, matmul(mass, squares**2))
    is_ruled = (index > _WORST_INDEX) & (ruling < _RULING_DRAWS)
    return precision._replace(mean_size=jnp.where(is_ruled, 0, precision.mean_size))
