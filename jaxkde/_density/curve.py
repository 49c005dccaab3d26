"""One density as a curve with two tails, and its distribution functions.

The body is linear between nodes in the variable's coordinate y. Every function here takes and gives
positions x, relative to the density's origin.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._binning.coordinate import OUTWARD, Coordinate
from jaxkde._core.numerics import divide, rank_in, root, safe_log, take
from jaxkde._density.empirical import Empirical
from jaxkde._density.tails import Tail

_GAP_SLOPE = 4  # e-folds per bandwidth, by which `logpdf` falls into a gap between the draws
# A segment's end slopes may pass a monotone cubic's limits by this many e-folds per segment. The
# cubic then overshoots by 0.25 at most.
_SLACK = 1
# A second derivative is taken over this many nodes. Over fewer, float32's round-off would swamp it.
_BEND_NODES = 4
_RAREST = 1e-12  # quantiles go no further into a tail than this share of it, and so stay finite


class _TailStarts(NamedTuple):
    """Where a curve's tails begin, by their outward positions: see `tails.py`. Each is `(2,)`."""

    at_pole: Array
    outward: Array
    log_height: Array
    whole: Array  # the tail's mass, if it had no bound
    cut_off: Array  # the share of that which its bound cuts off


class Curve(NamedTuple):
    """One scalar's density: a piecewise linear body, and a tail at each end.

    The masses of the body's trapezoids and of the tails sum to 1.
    """

    nodes: Array  # in y
    values: Array  # the density of y
    errors: Array  # its Monte Carlo standard errors
    grid: Array  # the nodes in x
    heights: Array  # the density of x
    coordinate: Coordinate
    tails: Tail
    support: Array  # (2,): the bounds or the period
    h: Array  # in y; 0 for a constant, and NaN where there is no estimate
    mean: Array  # the mean of the draws
    sd: Array  # the sd of the draws
    # What the draws say that the curve cannot. The methods below are of the curve alone, and
    # `distribution.py` joins the two. It may be None if it is not in use.
    empirical: Empirical | None = None

    @property
    def domain(self) -> Array:
        """`(2,)`: the range of x in which the density can be positive."""
        return self.coordinate.domain(self.support)

    @property
    def body(self) -> Array:
        """`(2,)`: the nodes at which the tails take over."""
        last_nodes = np.array([len(self.nodes) - 1, 0], np.int32)
        return self.tails.node * OUTWARD.astype(np.int32) + last_nodes

    def _tail_starts(self) -> _TailStarts:
        at_pole, body = self.coordinate.at_pole(self.support), self.body
        y, height, signs = (
            take(self.nodes, body),
            take(self.values, body),
            OUTWARD.astype(self.nodes.dtype),
        )
        outward = jnp.where(at_pole, y, take(self.grid, body)) * signs
        log_height = safe_log(height) + jnp.where(at_pole, 0, self.coordinate.log_slope(y))
        open_ended = at_pole | jnp.isinf(self.support)
        room = jnp.maximum(jnp.where(open_ended, 0, signs * self.support - outward), 0)
        whole = jnp.where(height > 0, jnp.exp(log_height + jnp.log(self.tails.scale)), 0)
        cut_off = jnp.where(open_ended, 0, jnp.exp(self.tails.log_survival(room)))
        return _TailStarts(at_pole, outward, log_height, whole, cut_off)

    def _masses(self, starts: _TailStarts) -> Array:
        """The masses of the lower tail, of each segment of the body, and of the upper tail."""
        tails, (first, last) = starts.whole * (1 - starts.cut_off), jnp.unstack(self.body)
        segment = np.arange(len(self.nodes) - 1, dtype=np.int32)
        areas = jnp.diff(self.nodes) * (self.values[:-1] + self.values[1:]) / 2
        areas = jnp.where((segment >= first) & (segment < last), areas, 0)
        return jnp.concatenate([tails[:1], areas, tails[1:]])

    def total_mass(self) -> Array:
        return self._masses(self._tail_starts()).sum()

    def cdf_at_nodes(self) -> Array:
        """The cdf at each node, by trapezoids alone. It leaves out the little beyond the grid."""
        through = jnp.pad(
            jnp.cumsum(jnp.diff(self.nodes) * (self.values[:-1] + self.values[1:])), (1, 0)
        )
        return divide(through, through[-1])

    def _in_body(self, segment: Array) -> Array:
        """The nearest segment that lies between the tails."""
        first, last = jnp.unstack(self.body)
        return jnp.clip(segment, first, jnp.maximum(last - 1, 0))

    def _place(self, x: Array) -> tuple[Array, Array, Array]:
        """Locate x: return y, the body's nearest segment, and how far along that segment y lies."""
        y = self.coordinate.forward(jnp.where(jnp.isfinite(x), x, 0))
        index = jnp.searchsorted(self.nodes, y, side="right") - 1
        index = self._in_body(index)
        left, right = take(self.nodes, index), take(self.nodes, index + 1)
        inside = jnp.where(y < left, left, jnp.where(y > right, right, y))
        return y, index, divide(inside - left, right - left)

    def _in_tails(
        self, x: Array, y: Array, starts: _TailStarts
    ) -> list[tuple[Array, Array, Array]]:
        """For each end: whether x is in its tail, the log density, and the log survival there."""
        (at_pole, outward, log_heights, _, cut_off), found = starts, []
        x, log_slope = jnp.where(jnp.isfinite(x), x, 0), self.coordinate.log_slope(y)
        for end, tail in enumerate(map(Tail._make, zip(*self.tails, strict=True))):
            excess = int(OUTWARD[end]) * jnp.where(at_pole[end], y, x) - outward[end]
            inside = (excess > 0) & (cut_off[end] < 1)
            excess = jnp.where(inside, excess, 0)
            log_density = log_heights[end] + tail.log_fall(excess)
            log_density += jnp.where(at_pole[end], log_slope, 0)
            found.append((inside, log_density, tail.log_survival(excess)))
        return found

    def _impossible(self, x: Array) -> Array:
        """Mark the points with no density: those out of bounds, or all for constant draws."""
        low, high = self.domain
        return (x < low) | (x > high) | jnp.isinf(x) | (self.h == 0)

    def _or_nan(self, result: Array, x: Array) -> Array:
        return jnp.where(jnp.isnan(x) | jnp.isnan(self.h), jnp.nan, result)

    def _curvature(self, table: Array, index: Array) -> Array:
        """A table's second derivative along a segment, from its slopes some nodes to each side."""
        nodes, table = lax.stop_gradient((self.nodes, table))
        k = _BEND_NODES
        rise, run, width = table[k:] - table[:-k], nodes[k:] - nodes[:-k], jnp.diff(nodes)[k:-k]
        before, after = slice(-k - 1), slice(k + 1, None)
        change = rise[after] * divide(width, run[after]) - rise[before] * divide(width, run[before])
        apart = width + (run[before] + run[after]) / 2
        return take(change * divide(width, apart), jnp.maximum(index - k, 0))

    def pdf(self, x: Array) -> Array:
        """The density at x: linear in y between nodes, and each tail's law beyond the body."""
        y, index, along = self._place(x)
        height = between_nodes(self.values, index, along)
        height += _bending(along, self._curvature(self.values, index))
        height *= jnp.exp(self.coordinate.log_slope(y))
        for inside, log_density, _ in self._in_tails(x, y, self._tail_starts()):
            height = jnp.where(inside, jnp.exp(log_density), height)
        return self._or_nan(jnp.where(self._impossible(x), 0, height), x)

    def mcse(self, x: Array) -> Array:
        """The standard error of the density at x.

        Beyond the grid, the error keeps the ratio to the density that it has at the end.
        """
        y = self._place(x)[0]
        error, height = (jnp.interp(y, self.nodes, table) for table in (self.errors, self.values))
        return self.pdf(x) * divide(error, height)

    def _log_values(self) -> Array:
        """The log density of y at each node. In a gap it falls away from both sides."""
        index, alive = jnp.arange(len(self.nodes)), self.values > 0
        logs = safe_log(self.values)
        before = lax.cummax(jnp.where(alive, index, 0))
        after = lax.cummin(jnp.where(alive, index, len(index) - 1), reverse=True)

        def falling_from(node: Array) -> Array:
            apart = jnp.minimum(jnp.abs(self.nodes - take(self.nodes, node)), 1e30 * self.h)
            return take(logs, node) - _GAP_SLOPE * lax.stop_gradient(divide(apart, self.h))

        return jnp.where(alive, logs, jnp.maximum(falling_from(before), falling_from(after)))

    def _log_slopes(self, logs: Array) -> Array:
        """The slopes of a monotone cubic through `logs`, which meets each tail without a kink."""
        secants = jnp.pad(divide(jnp.diff(logs), jnp.diff(self.nodes)), 1, "edge")
        left, right = secants[:-1], secants[1:]
        slopes = 2 * left * divide(abs(right), abs(left) + abs(right))
        slopes = jnp.where(jnp.sign(left) == jnp.sign(right), slopes, 0)

        y = take(self.nodes, self.body)
        log_slope, bend = jax.jvp(self.coordinate.log_slope, (y,), (jnp.ones_like(y),))
        in_outward = -OUTWARD * (1 + self.tails.shape) / self.tails.scale
        at_pole = self.coordinate.at_pole(self.support)
        in_y = jnp.where(at_pole, in_outward, in_outward * jnp.exp(-log_slope) - bend)
        has_tail = self._tail_starts().cut_off < 1
        return slopes.at[self.body].set(jnp.where(has_tail, in_y, take(slopes, self.body)))

    def logpdf(self, x: Array) -> Array:
        """The log density at x.

        It is a cubic through the nodes' logarithms, so that its gradient is continuous.
        """
        y, index, t = self._place(x)
        logs = self._log_values()
        slopes = self._log_slopes(logs)
        rise = take(logs, index + 1) - take(logs, index)
        width = take(self.nodes, index + 1) - take(self.nodes, index)
        # A tail's slope may be far from the body's. A kink there is better than a hump.
        limits = jnp.minimum(3 * rise, 0) - _SLACK, jnp.maximum(3 * rise, 0) + _SLACK
        first, second = (jnp.clip(width * take(slopes, index + k), *limits) - rise for k in (0, 1))
        # A segment's bend hardly changes with the draws, so its derivative is dropped.
        first, second = lax.stop_gradient((first, second))
        result = between_nodes(logs, index, t) + t * (1 - t) * (first * (1 - t) - second * t)
        own = first * (6 * t - 4) + second * (6 * t - 2)
        result += _bending(t, self._curvature(logs, index) - own) + self.coordinate.log_slope(y)
        for inside, log_density, _ in self._in_tails(x, y, self._tail_starts()):
            result = jnp.where(inside, log_density, result)
        return self._or_nan(jnp.where(self._impossible(x), -jnp.inf, result), x)

    def cdf(self, x: Array) -> Array:
        """The mass below x."""
        return self._masses_beside(x)[0]

    def sf(self, x: Array) -> Array:
        """The mass above x, which keeps its digits far into the upper tail."""
        return self._masses_beside(x)[1]

    def _masses_beside(self, x: Array) -> tuple[Array, Array]:
        y, index, along = self._place(x)
        starts = self._tail_starts()
        below, left, right = (
            jnp.cumsum(self._masses(starts)),
            take(self.values, index),
            take(self.values, index + 1),
        )
        share = divide(along * (2 * left + along * (right - left)), left + right)
        mass = between_nodes(below, index, share)
        whole, cut_off = starts.whole, starts.cut_off
        for end, (inside, _, log_survival) in enumerate(self._in_tails(x, y, starts)):
            beyond = whole[end] * jnp.maximum(jnp.exp(log_survival) - cut_off[end], 0)
            mass = jnp.where(inside, below[-1] - beyond if end else beyond, mass)
        low, high = self.domain
        p = jnp.where(self.h == 0, x >= self.grid[0], jnp.minimum(divide(mass, below[-1]), 1))
        p = self._or_nan(jnp.where(x >= high, 1, jnp.where((x <= low) & (self.h > 0), 0, p)), x)
        in_upper_tail = inside & (x < high) & (self.h > 0)
        return p, jnp.where(in_upper_tail, divide(beyond, below[-1]), 1 - p)

    def _body_quantile(self, target: Array, below: Array) -> Array:
        """Find the y in the body with the mass `target` below it, given that below each node."""
        index = self._in_body(rank_in(below, target) - 1)
        start, stop = take(below, index), take(below, index + 1)
        share = jnp.clip(divide(target - start, stop - start), 0, 1)
        height = take(self.values, index)
        left = divide(height, height + take(self.values, index + 1))
        # The root of `cdf`'s quadratic, in the form that is stable on a level segment.
        along = jnp.minimum(divide(share, left + root(left**2 + share * (1 - 2 * left))), 1)
        node = take(self.nodes, index)
        return node + along * (take(self.nodes, index + 1) - node)

    def quantile(self, p: Array, q: Array | None = None) -> Array:
        """The x that has the mass p below it. `q` is 1 - p, for callers who know more digits."""
        starts, q = self._tail_starts(), 1 - p if q is None else q
        below = jnp.cumsum(self._masses(starts))
        total = below[-1]
        target = p * total
        upper = target > take(below, self.tails.node[1])
        in_tail = upper | (target < below[0])

        end = upper.astype(jnp.int32)
        own, tail = jax.tree.map(lambda pair: take(pair, end), (starts, self.tails))
        survival = divide(jnp.where(upper, q, p) * total, own.whole, 1.0) + own.cut_off
        outward = own.outward + tail.excess(jnp.clip(survival, _RAREST, 1))
        place = jnp.where(upper, outward, -outward)
        y = jnp.where(in_tail & own.at_pole, place, self._body_quantile(target, below))
        x = jnp.where(in_tail & ~own.at_pole, place, self.coordinate.inverse(y))

        low, high = jnp.unstack(jnp.where(starts.at_pole, self.coordinate.poles, self.support))
        closed = jnp.unstack((starts.at_pole | (starts.cut_off > _RAREST)) & (self.h > 0))
        x = jnp.where((x < low) | (closed[0] & (p <= 0)), low, x)
        x = jnp.where((x > high) | (closed[1] & (q <= 0)), high, x)
        return jnp.where((p >= 0) & (p <= 1), x, jnp.nan)


def _bending(t: Array, curvature: Array) -> Array:
    """Make a term that is 0, with no slope in t, but whose second derivative is `curvature`.

    Added to an interpolant, it supplies the second derivative of the smooth curve behind it.
    """
    return jnp.nan_to_num(lax.stop_gradient(curvature)) / 2 * (t - lax.stop_gradient(t)) ** 2


def between_nodes(table: Array, index: Array, along: Array) -> Array:
    """Interpolate a table linearly, the share `along` of the way from `index` to the next node."""
    return take(table, index) * (1 - along) + take(table, index + 1) * along


def band_around(height: Array, error: Array, prob: Array) -> tuple[Array, Array]:
    """Make a band `(lower, upper)` of coverage `prob` from a density and its standard error.

    It is symmetric in the density's square root, whose variance is nearly constant.
    """
    half_width = 2**0.5 * lax.erf_inv(prob) * divide(error, 2 * height)
    return height * jnp.maximum(1 - half_width, 0) ** 2, height * (1 + half_width) ** 2
