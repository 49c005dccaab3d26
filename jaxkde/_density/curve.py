"""One density as a piecewise linear curve, and what can be read off it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxkde._base import divide, root, wrap

_TAIL_SLOPE = 4  # e-folds per bandwidth: a kernel's slope where it sinks into round-off


class Curve(NamedTuple):
    """Positions are relative to the density's origin. The trapezoids sum to 1."""

    nodes: Array
    values: Array
    errors: Array  # Monte Carlo standard errors
    support: Array  # (2,): the bounds or the period
    h: Array

    def _segment(self, x: Array) -> tuple[Array, Array]:
        """The segment that holds x, and how far along it x lies."""
        index = jnp.clip(jnp.searchsorted(self.nodes, x, side="right") - 1, 0, len(self.nodes) - 2)
        left, right = self.nodes[index], self.nodes[index + 1]
        inside = jnp.where(x < left, left, jnp.where(x > right, right, x))
        return index, divide(inside - left, right - left)

    def _read(self, table: Array, x: Array) -> Array:
        index, along = self._segment(x)
        return table[index] * (1 - along) + table[index + 1] * along

    def _on_grid(self, table: Array, x: Array) -> Array:
        return jnp.where((x < self.nodes[0]) | (x > self.nodes[-1]), 0, self._read(table, x))

    def _cumulative(self) -> Array:
        areas = jnp.diff(self.nodes) * (self.values[:-1] + self.values[1:]) / 2
        return jnp.pad(divide(jnp.cumsum(areas), areas.sum()), (1, 0))

    def _or_nan(self, result: Array, x: Array) -> Array:
        return jnp.where(jnp.isnan(x) | jnp.isnan(self.h), jnp.nan, result)

    def pdf(self, x: Array) -> Array:
        return self._or_nan(self._on_grid(self.values, x), x)

    def mcse(self, x: Array) -> Array:
        return self._or_nan(self._on_grid(self.errors, x), x)

    def logpdf(self, x: Array) -> Array:
        """log pdf, continued by exponential tails from the nearest node where it is positive."""
        index = jnp.arange(len(self.nodes))
        alive = self.values > 0
        logs = jnp.log(jnp.where(alive, self.values, 1))
        segment, _ = self._segment(x)
        before = lax.cummax(jnp.where(alive, index, -1))[segment]
        after = lax.cummin(jnp.where(alive, index, len(index)), reverse=True)[segment + 1]
        before = jnp.where(before < 0, after, before)
        after = jnp.where(after == len(index), before, after)
        before, after = (
            jnp.where(alive[-1] & (x > self.nodes[-1]), -1, i) for i in (before, after)
        )
        before, after = (jnp.where(alive[0] & (x < self.nodes[0]), 0, i) for i in (before, after))

        def tail(node: Array) -> Array:
            reach = jnp.minimum(jnp.abs(x - self.nodes[node]), 1e30 * self.h)
            return logs[node] - _TAIL_SLOPE * divide(reach, self.h)

        height = self._on_grid(self.values, x)
        direct = alive[segment] & alive[segment + 1] & (height > 0)
        result = jnp.where(
            direct, jnp.log(jnp.where(direct, height, 1)), jnp.maximum(tail(before), tail(after))
        )
        impossible = (x < self.support[0]) | (x > self.support[1]) | jnp.isinf(x) | ~alive.any()
        return self._or_nan(jnp.where(impossible, -jnp.inf, result), x)

    def cdf(self, x: Array) -> Array:
        index, along = self._segment(x)
        cumulative, left, right = self._cumulative(), self.values[index], self.values[index + 1]
        share = divide(along * (2 * left + along * (right - left)), left + right)
        inside = cumulative[index] + share * (cumulative[index + 1] - cumulative[index])
        return self._or_nan(jnp.where(x >= self.nodes[-1], 1, jnp.minimum(inside, 1)), x)

    def quantile(self, p: Array) -> Array:
        cumulative = self._cumulative()
        target = jnp.clip(p * cumulative[-1], jnp.finfo(p.dtype).tiny, None)
        index = jnp.clip(jnp.searchsorted(cumulative, target) - 1, 0, len(self.nodes) - 2)
        share = divide(target - cumulative[index], cumulative[index + 1] - cumulative[index])
        left = divide(self.values[index], self.values[index] + self.values[index + 1])
        # The root of `cdf`'s quadratic, in the form that is stable on a level segment.
        along = jnp.minimum(divide(share, left + root(left**2 + share * (1 - 2 * left))), 1)
        x = self.nodes[index] + along * (self.nodes[index + 1] - self.nodes[index])
        x = jnp.where(x > self.nodes[-1], self.nodes[-1], jnp.where(p == 0, self.nodes[index], x))
        return jnp.where((p >= 0) & (p <= 1), x, jnp.nan)

    def mean(self, periodic: bool) -> Array:
        left, right, width = self.values[:-1], self.values[1:], jnp.diff(self.nodes)
        areas = width * (left + right) / 2
        centres = self.nodes[:-1] + width * divide(left + 2 * right, 3 * (left + right))
        if not periodic:
            return divide((areas * centres).sum(), areas.sum(), self.nodes[0])
        low, high = self.support
        radians = 2 * jnp.pi / (high - low)
        angle = jnp.angle((areas * jnp.exp(1j * radians * (centres - low))).sum())
        return jnp.where(self.h == 0, self.nodes[0], wrap(low + angle / radians, low, high))

    def mode(self) -> Array:
        """The highest node, moved to the top of the parabola through its neighbours."""
        top = jnp.argmax(self.values)
        around = jnp.clip(top + jnp.arange(-1, 2), 0, len(self.nodes) - 1)
        (left, middle, right), x = self.values[around], self.nodes[around]
        interior = (top > 0) & (top < len(self.nodes) - 1)
        shift = jnp.where(interior, divide(right - left, 2 * middle - left - right), 0)
        return x[1] + shift * (x[2] - x[0]) / 4

    def hdi(self, prob: Array, periodic: bool) -> Array:
        """The shortest interval that holds `prob`; on a circle it may pass the seam."""
        turn = self.support[1] - self.support[0]

        def ends(below: Array) -> tuple[Array, Array, Array]:
            passes = (below + prob > 1) & periodic
            upper = self.quantile(jnp.where(passes, below + prob - 1, jnp.minimum(below + prob, 1)))
            lower = self.quantile(below)
            return lower, upper, upper - lower + jnp.where(passes & (self.h > 0), turn, 0)

        most = jnp.ones_like(prob) if periodic else 1 - prob
        steps = jnp.linspace(0, 1, 257, dtype=prob.dtype)
        below = most * steps
        best = below[jnp.argmin(ends(below)[2])]
        # The width is flat at its minimum, so finish on its slope: equal heights at both ends.
        below = jnp.clip(best + most * (2 * steps - 1) / 256, 0, most)
        lower, upper, _ = ends(below)
        wider = self._read(self.values, lower) > self._read(self.values, upper)
        best = below[jnp.where(wider.any(), jnp.argmax(wider), -1)]
        return jnp.where((prob > 0) & (prob <= 1), jnp.stack(ends(best)[:2]), jnp.nan)

    def _mass_above(self, level: Array) -> Array:
        left, right = self.values[:-1], self.values[1:]
        low, high = jnp.minimum(left, right), jnp.maximum(left, right)
        share = jnp.clip(divide(high - level, high - low, high > level), 0, 1)
        return (jnp.diff(self.nodes) * share * (high + jnp.maximum(low, level)) / 2).sum()

    def hdr(self, prob: Array, most: int) -> Array:
        """`(most, 2)`: where the curve is above the level that encloses `prob`, then NaN."""

        def halve(_: int, bracket: Array) -> Array:
            middle = bracket.mean()
            return bracket.at[jnp.where(self._mass_above(middle) >= prob, 0, 1)].set(middle)

        level = lax.fori_loop(0, 32, halve, jnp.array([0, 1], prob.dtype) * self.values.max())[0]
        above = jnp.pad((self.values > level) | (self.h == 0), 1)
        nodes, values = jnp.pad(self.nodes, 1, "edge"), jnp.pad(self.values, 1, "edge")
        along = divide(jnp.abs(level - values[:-1]), jnp.abs(jnp.diff(values)))
        crossings = nodes[:-1] + jnp.minimum(along, 1) * jnp.diff(nodes)
        rises, falls = ~above[:-1] & above[1:], above[:-1] & ~above[1:]
        starts, ends = (crossings[jnp.nonzero(turns, size=most)[0]] for turns in (rises, falls))
        ends = ends.at[-1].set(jnp.where(falls, crossings, -jnp.inf).max())
        found = (jnp.arange(most) < rises.sum()) & (prob > 0) & (prob <= 1)
        return jnp.where(found[:, None], jnp.stack([starts, ends], axis=-1), jnp.nan)
