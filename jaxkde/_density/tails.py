"""Tails fitted to the draws' own: a generalised Pareto law beyond the last few draws.

A kernel estimate ends with the draws, in bumps and then a cliff. So the outermost draws at each end
give the scale and the shape of a law that goes on. It takes over only the last few draws' own mass,
and only if those draws spread as it says: where there are draws, they decide.

Each end is seen as an upper one, along its *outward position*: x itself, or y where the end is a
pole. There an exponential tail in y is a power of the distance from the bound.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._binning.coordinate import OUTWARD, Coordinate
from jaxkde._core.numerics import (
    computed_once,
    divide,
    matmul,
    outer,
    running_sum,
    safe_log,
    smoothstep,
    take,
)

# Fitting a generalised Pareto distribution to a sample's largest values. Zhang and Stephens (2009),
# "A new and efficient estimation method for the generalized Pareto distribution", Technometrics 51.
# Vehtari and others (2024), "Pareto smoothed importance sampling", JMLR 25, judge weights by its
# shape k.

WORST_K = 0.7  # Beyond this shape k, a weighted mean converges too slowly to be of use.
_POINTS = 32
# The cuts divide a tail into parts. They are closer far out, where the draws tell the shape.
_CUTS = np.linspace(1, 0, _POINTS + 1) ** 1.6
# A tail is given as its quantiles. These are the shares of it that lie beyond each one.
TAIL_LEVELS = (_CUTS[:-1] + _CUTS[1:]) / 2
_SHARES = -np.diff(_CUTS)  # The share of the tail that each quantile stands for.


def pareto_fit(
    excess: Array, draws: Array, least: float, exponential: Array | bool = False
) -> tuple[Array, Array]:
    """Fit a generalised Pareto distribution to a tail, and return its scale and shape.

    The ratio shape / scale is estimated by its likelihood-weighted mean over a grid.

    Args:
        excess: the tail's quantiles at `TAIL_LEVELS`, less its threshold.
        draws: the number of draws in the tail.
        least: roughly the least shape to return.
        exponential: whether to take that least shape, whatever the quantiles say.
    """
    steps = (np.sqrt(24 / (np.arange(24) + 0.5)) - 1).astype(excess.dtype)
    unit = jnp.maximum(excess[np.argmax(TAIL_LEVELS < 0.75)], 1e-6 * excess[-1])
    e = jnp.maximum(divide(excess, unit, 1.0), 1e-6)
    ratios = steps / 3 - 1 / e[-1]
    ratios = jnp.where(abs(ratios) < 1e-5, 1e-5, ratios)
    shares = _SHARES.astype(e.dtype)
    shapes = matmul(jnp.log1p(outer(ratios, e)), shares)
    # Past a few hundred draws the likelihood would be sharper than the grid.
    weights = jax.nn.softmax(jnp.minimum(draws, 300) * (jnp.log(ratios / shapes) - shapes))
    ratio = jnp.maximum(
        jnp.where(exponential, 0, matmul(weights, ratios)), least / matmul(e, shares)
    )
    shape = matmul(jnp.log1p(ratio * e), shares)
    return jnp.where(unit > 0, unit, 1) * shape / ratio, shape


def pareto_k(weights: Array) -> Array:
    """Estimate the Pareto shape k of the weights' upper tail, which is about 0 if it is light.

    The tail is the largest 3 sqrt(n) of the n positive weights, or a fifth of them if that is
    fewer.
    """
    weights = lax.stop_gradient(weights.ravel())
    count = (weights > 0).sum(dtype=weights.dtype)
    draws = jnp.minimum(3 * jnp.sqrt(count), count / 5)
    largest = lax.top_k(weights, min(3 * math.isqrt(len(weights)) + 4, len(weights)))[0]
    quantiles = take(
        largest, (np.append(1, TAIL_LEVELS).astype(draws.dtype) * draws).astype(jnp.int32)
    )
    excess = quantiles[1:] - quantiles[0]
    # Weights that tie at the threshold take a few values only, and have no tail.
    has_tail = (excess[np.argmax(TAIL_LEVELS < 0.75)] > 0) & (draws >= 10)
    return jnp.where(has_tail, pareto_fit(excess, draws, 1e-3)[1], 0)


# The least Pareto shape. It is positive, so no tail stops, and it is so near an exponential that no
# separate case is needed.
LEAST_SHAPE = 1e-3
# The law is fitted to the outer 3 sqrt(ess) effective draws, but to at most 20% of them.
_TAIL_DRAWS, _MOST_SHARE = 3, 0.2
_LEAST_DRAWS = 10  # With fewer effective draws in that share, no law is used.
# The law stands for the last 8 effective draws, but for at most 0.2% of the mass, so that it moves
# no quantile that is quoted. In a short run it still needs 3 draws.
_LAST_DRAWS, _MOST_MASS, _FEWEST_LAST = 8, 0.002, 3
# Draws that stop within this share of the law's median excess are a far mode, or have met an edge.
_LEAST_EXCESS = 1 / 3
# A draw's depth is minus the log of the law's mass beyond it. The last draws' median depth should
# be log 2, and may be off by at most this factor either way. Eight draws exceed that by chance once
# in 2,000 times. One stray draw can make the law far too wide.
_MOST_OFF = 14
# A tail that a bound cuts off within this many of its scales is left to the kernel.
_LEAST_ROOM = 5
# A far draw keeps its own bump as the log ratio of the kernel estimate to the law crosses this
# range.
_STRAY = 5.0, 8.0
# A draw is unexplained if it is this many e-folds past where the law expects its last.
_UNEXPLAINED = 3
# Where the tail starts, the kernel estimate may still add at most this many times the law.
_MOST_ABOVE_LAW = 2
_KERNEL_MASS = 1e-4  # the most mass in a kernel's tail, for an estimate that the grid has cut short
_KERNEL_SLOPE = 4  # e-folds per bandwidth: a kernel's slope where it sinks into round-off


class Tail(NamedTuple):
    """A generalised Pareto tail beyond a node.

    In a `Curve`, each field has an entry for each end.
    """

    node: Array  # where it starts, counted from the opposite end
    scale: Array
    shape: Array

    def log_survival(self, excess: Array) -> Array:
        """The log of the share of the tail that lies further out than `excess`."""
        ratio = jnp.minimum(excess / self.scale, 1e30)
        return -jnp.log1p(self.shape * ratio) / self.shape

    def log_fall(self, excess: Array) -> Array:
        """The log of the density at `excess` over the density at the tail's start."""
        return (1 + self.shape) * self.log_survival(excess)

    def excess(self, survival: Array) -> Array:
        """The distance past the start that leaves the share `survival` of the tail beyond it."""
        return self.scale * jnp.expm1(jnp.minimum(-self.shape * jnp.log(survival), 70)) / self.shape


class GridEnd(NamedTuple):
    """The grid as seen from one end, with the nodes in order towards it."""

    outward: Array  # (node,): x, or y at a pole, with the sign that makes it rise towards the end
    outward_slope: Array  # (node,): d(outward) / dy
    limit: Array  # the outward position of the bound, or infinity
    at_pole: Array


def towards_each_end(values: Array) -> Array:
    """Stack values in the order that runs towards the lower end, and towards the upper end."""
    return jnp.stack([values[::-1], values])


def sides(
    coordinate: Coordinate, nodes: Array, grid: Array, log_slopes: Array, support: Array
) -> GridEnd:
    """View the grid from each of its two ends, given its nodes in y, in x, and log(dy/dx)."""
    at_pole = coordinate.at_pole(support)
    in_y = at_pole[:, None]
    outward = jnp.where(in_y, towards_each_end(nodes), towards_each_end(grid)) * OUTWARD[:, None]
    outward_slope = jnp.where(in_y, 1, towards_each_end(jnp.exp(-log_slopes)))
    return GridEnd(outward, outward_slope, jnp.where(at_pole, np.inf, OUTWARD * support), at_pole)


def _last(condition: Array) -> Array:
    """The index of the last true entry, or 0 if there is none."""
    return jnp.where(condition, jnp.arange(len(condition), dtype=jnp.int32), 0).max()


def kernel_tail(side: GridEnd, values: Array, width: Array) -> Tail:
    """Make a steep exponential tail, from where the estimate sinks into round-off.

    `width` is the bandwidth in y.
    """
    node = _last(values > 0)
    scale = jnp.minimum(width / _KERNEL_SLOPE, divide(_KERNEL_MASS, take(values, node), 1.0))
    scale *= take(side.outward_slope, node)
    return Tail(node, jnp.where(scale > 0, scale, 1), jnp.full_like(scale, LEAST_SHAPE))


def _law(side: GridEnd, beyond: Array, share: Array, last: Array, ess: Array) -> tuple[Tail, Array]:
    """Fit a Pareto law to the outer `share` of the draws, and restrict it to the `last` share.

    `beyond` is the share of the draws past each node. Returns the law, and where it starts.
    """
    levels = jnp.append(share * np.append(1, TAIL_LEVELS).astype(beyond.dtype), last)
    inner = jnp.clip((beyond[None] > levels[:, None]).sum(axis=1) - 1, 0, len(beyond) - 2)
    (left, right), (near, far) = (
        take(v, jnp.stack([inner, inner + 1])) for v in (beyond, side.outward)
    )
    quantiles = near + (far - near) * jnp.clip(divide(left - levels, left - right), 0, 1)
    excess = quantiles[1:-1] - quantiles[0]
    scale, shape = pareto_fit(lax.stop_gradient(excess), share * ess, LEAST_SHAPE, side.at_pole)
    # Under `grad` the law keeps its shape, and stretches with the draws.
    scale *= divide(excess.sum(), lax.stop_gradient(excess.sum()), 1.0)
    growth = jnp.exp(jnp.minimum(shape * jnp.log(share / last), 40))
    return Tail(jnp.int32(0), scale * growth, shape), quantiles[-1]


def _relative_error(depth: Array, draws: Array) -> Array:
    """The sd of the law's log density, `depth` e-folds out, from its mass, scale and shape."""
    variance = 1 + (depth - 1) ** 2 + (depth**2 / 2 - 2 * depth + 1) ** 2
    return jnp.sqrt(variance / jnp.maximum(draws, 1))


def _tail_shares(ess: Array, size: Array) -> tuple[Array, Array]:
    """The outer share of the draws to which the law is fitted, and the last that it stands for."""
    fitted = jnp.minimum(_TAIL_DRAWS / jnp.sqrt(jnp.maximum(ess, 1)), _MOST_SHARE)
    wanted = jnp.minimum(divide(_LAST_DRAWS, ess), _MOST_MASS)
    return fitted, jnp.minimum(jnp.maximum(wanted, divide(_FEWEST_LAST, size, 1.0)), fitted)


def _spread_as_the_law_says(
    depth: Array, excess: Array, outermost: Array, in_last_half: Array, draws: Array
) -> Array:
    """Whether the last draws lie where the law puts them.

    `depth` is the e-folds by which the law has fallen at each node, and `outermost` that at the
    last draw. `in_last_half` marks the nodes before the median of the last `draws` draws.
    """
    around_middle = jnp.minimum(_last(in_last_half) + jnp.arange(2), len(depth) - 1)
    middle = take(depth, around_middle).mean() / np.log(2).item()
    # Otherwise the whole law would fall between two nodes.
    resolved = take(depth, _last(excess == 0) + 1) < 0.5
    goes_far_enough = outermost > _LEAST_EXCESS * jnp.log(draws / np.log(2).item())
    return resolved & (abs(safe_log(middle)) < np.log(_MOST_OFF)) & goes_far_enough


def _weight_of_law(
    depth: Array, outermost: Array, draws: Array, values: Array, log_law: Array
) -> Array:
    """The law's share of the curve at each node. A stray draw keeps its own bump."""
    # The law takes over by the outermost draw. Any later, it would rise out of the kernel's fall.
    weight = smoothstep(divide(depth, jnp.minimum(outermost, 1)))
    stray = smoothstep((safe_log(values) - log_law - _STRAY[0]) / (_STRAY[1] - _STRAY[0]))
    # If the law explains the outermost draw, what rises above it is only the kernel's overspill.
    unexplained = outermost > jnp.log(draws) + _UNEXPLAINED
    return weight * jnp.where((values > 0) & unexplained, 1 - stray, 1)


def pareto_tail(
    side: GridEnd,
    values: Array,
    areas: Array,
    mass: Array,
    ess: Array,
    size: Array,
    fallback: Tail,
    sharp: Array,
) -> tuple[Tail, Array, Array, Array]:
    """Fit a Pareto tail at one end, and decide how far it replaces the kernel estimate.

    Args:
        side: the grid as seen from this end. The next three arguments run in the same order.
        values: the kernel estimate of the density of y, at each node.
        areas: its mass in each cell.
        mass: the draws' share at each node.
        ess: the effective size of the whole curve; 0 rules the law out.
        size: the number of draws.
        fallback: the tail to use if the law does not fit.
        sharp: whether the estimate knows its tails' mass better than the draws do.

    Returns:
        The tail; and at each node the law's weight, its density in y, and that density's error.
    """
    share, last = _tail_shares(ess, size)
    beyond = running_sum(mass[::-1])[::-1] - mass / 2
    law, start = _law(side, beyond, share, last, ess)
    excess, draws = jnp.maximum(side.outward - start, 0), jnp.maximum(last * ess, 1)
    depth = -law.log_survival(excess)

    # The estimate's own mass past the start is the draws' with less noise, so the law takes that.
    # It is clipped, since in a light tail the kernel spills mass outwards.
    own = matmul(areas, jnp.clip(divide(excess[1:], jnp.diff(side.outward)), 0, 1))
    own = jnp.clip(own, last / 4, jnp.where(sharp, 1, last))
    log_law = safe_log(own * side.outward_slope) - jnp.log(law.scale) + law.log_fall(excess)
    density = jnp.exp(jnp.minimum(log_law, 80))

    outermost = take(depth, _last(mass > 0))
    fits = _spread_as_the_law_says(depth, excess, outermost, beyond > last / 2, draws)
    fits &= (share * ess >= _LEAST_DRAWS) & (side.limit - start > _LEAST_ROOM * law.scale)
    weight = jnp.where(fits, _weight_of_law(depth, outermost, draws, values, log_law), 0)
    weight = computed_once(lax.stop_gradient(weight))

    node = jnp.minimum(_last(weight < 1) + 1, len(mass) - 1)
    fitted = Tail(node, law.scale + law.shape * take(excess, node), law.shape)
    # The kernel's own tail serves past a stray draw, where the law may have sunk to nothing, and
    # where the grid ends on a bump that the law's long tail would only prolong.
    is_alive = log_law > jnp.log(jnp.finfo(mass.dtype).tiny) + 10
    has_taken_over = (1 - weight) * values < _MOST_ABOVE_LAW * density
    usable = fits & take(is_alive & has_taken_over, node)
    tail = jax.tree.map(lambda a, b: jnp.where(usable, a, b), fitted, fallback)

    whole_depth = jnp.minimum(depth + jnp.log(share / last), 100)
    return (
        tail,
        weight,
        density,
        density * jnp.minimum(_relative_error(whole_depth, share * ess), 3),
    )
