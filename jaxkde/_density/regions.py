"""Where a curve is high: its mode, and its highest-density intervals and regions."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._core.numerics import bisect, divide, even_steps, rank_in, safe_log, take
from jaxkde._density.curve import Curve, between_nodes

_HDI_STEPS = 257


class AtNodes(NamedTuple):
    """A curve at its nodes, with all that its modes and regions are read from."""

    curve: Curve
    logs: Array  # the log density of x; near a pole the density itself would overflow float32
    cdf: Array
    distances: tuple[Array, Array]  # from the two poles
    at_pole: Array  # (2,)
    domain: Array  # (2,)
    ends: Array  # (2,): the grid's, but an end that stops just short of a pole is moved onto it

    @classmethod
    def of(cls, curve: Curve) -> "AtNodes":
        distances, at_pole = (
            curve.coordinate.distances(curve.nodes),
            curve.coordinate.at_pole(curve.support),
        )
        logs = safe_log(curve.values) + curve.coordinate.log_slope_at(distances)
        domain = jnp.where(at_pole, curve.coordinate.poles, curve.support)
        ends = jnp.where(at_pole, domain, _outermost(curve.grid))
        logs = jnp.where(curve.values > 0, logs, -1e30)
        return cls(curve, logs, curve.cdf_at_nodes(), distances, at_pole, domain, ends)


def _outermost(table: Array) -> Array:
    """A table's first and last entries."""
    return lax.slice_in_dim(table, 0, None, len(table) - 1)


def curve_mode(at_nodes: AtNodes) -> Array:
    """Find the mode: the highest node, moved to the top of the parabola through its neighbours."""
    curve, logs, last = at_nodes.curve, at_nodes.logs, len(at_nodes.logs) - 1
    top = jnp.argmax(logs)
    around = jnp.clip(top + jnp.arange(-1, 2), 0, last)
    left, middle, right = jnp.unstack(jnp.exp(take(logs, around) - logs.max()))
    before, here, after = jnp.unstack(take(curve.grid, around))
    shift = jnp.where((top > 0) & (top < last), divide(right - left, 2 * middle - left - right), 0)
    mode = here + shift * (after - before) / 4
    # A density that keeps rising towards a pole is highest on it.
    unresolved = curve.coordinate.unresolved(take(jnp.stack(at_nodes.distances, axis=1), top))
    on_pole = at_nodes.at_pole & ((top == np.array([0, last], np.int32)) | unresolved)
    return jnp.where(on_pole.any(), take(at_nodes.domain, on_pole.argmax()), mode)


def _reached_at(cdf: Array, p: Array) -> tuple[Array, Array]:
    """The segment in which the cdf reaches p, and how far along it."""
    node = jnp.clip(rank_in(cdf, p) - 1, 0, len(cdf) - 2)
    left, right = take(cdf, node), take(cdf, node + 1)
    return node, jnp.clip(divide(p - left, right - left), 0, 1)


def curve_hdi(at_nodes: AtNodes, prob: Array, periodic: bool) -> Array:
    """The shortest interval that holds `prob`.

    On a circle it may pass the seam. Its search reads the nodes alone, and only its answer
    is placed exactly.
    """
    curve, logs, cdf, (above, below) = at_nodes[:4]
    most = jnp.ones_like(prob) if periodic else 1 - prob
    # Between two spikes, widths differ by less than float32 can show. The distances from the two
    # poles keep those digits, so they are compared instead.
    from_lower, from_upper = (
        jnp.where(curve.coordinate.logged.all(), a, curve.grid) for a in (above, -below)
    )

    def through(start: Array) -> Array:
        stop = start + prob
        return jnp.where(stop > 1, stop - 1, stop) if periodic else jnp.minimum(stop, 1)

    def at_both_ends(start: Array, tables: tuple[Array, Array]) -> tuple[Array, Array]:
        """Read a table at each end of the intervals that have this mass below them."""
        node, along = map(jnp.unstack, _reached_at(cdf, jnp.stack([start, through(start)])))
        lower, upper = map(between_nodes, tables, node, along)
        return lower, upper

    steps = even_steps(_HDI_STEPS, 1, prob.dtype)
    lower, upper = at_both_ends(most * steps, (from_lower, from_upper))
    if periodic:
        upper += jnp.where(through(steps) < steps, jnp.ptp(curve.support), 0)
    best = most * take(steps, jnp.argmin(upper - lower))
    # The width is flat at its minimum, so finish on its slope: equal heights at both ends.
    starts = jnp.clip(best + most * (2 * steps - 1) / (_HDI_STEPS - 1), 0, most)
    widening = jnp.greater(*at_both_ends(starts, (logs, logs)))
    start = take(starts, jnp.where(widening.any(), jnp.argmax(widening), _HDI_STEPS - 1))
    beyond = 1 - through(start) if periodic else most - start
    ends = curve.quantile(jnp.stack([start, through(start)]), jnp.stack([1 - start, beyond]))
    # The search ignores the tails, so an interval that takes in a whole side stops with the grid.
    for past, end in zip((jnp.less, jnp.greater), jnp.unstack(at_nodes.ends), strict=True):
        ends = jnp.where((prob < 1) & past(ends, end), end, ends)
    return jnp.where((prob > 0) & (prob <= 1), ends, jnp.nan)


def _surely_above(curve: Curve, logs: Array, levels: Array) -> Array:
    """From each end, the first node at which the height is two errors above that end's level."""
    least = logs + safe_log(1 - 2 * divide(curve.errors, curve.values, 1.0))
    from_each_end = jnp.stack([least, least[::-1]]) > levels[:, None]
    first, last = from_each_end.argmax(axis=1)
    return take(curve.grid, jnp.stack([first, len(logs) - 1 - last]))


def curve_limits(at_nodes: AtNodes, prob: Array, periodic: bool, hdi: Array) -> Array:
    """Turn the HDI into the limits that a paper would quote: see `Density.limits`.

    An end that runs up against a bound is NaN. Both are NaN if the draws constrain nothing.
    """
    curve, logs, below, _, at_pole, domain, ends = at_nodes
    # A spike would make any height look small, so the peak is taken away from the ends.
    peak = jnp.where((below > 0.05) & (below < 0.95), logs, -1e30).max()
    high_enough = logs > peak - lax.erf_inv(prob) ** 2
    if periodic:
        return jnp.where(high_enough.all() & (curve.h > 0), jnp.nan, hdi)
    on_bound = hdi == domain
    rising = at_pole & (curve.tails.scale > 1)
    high = _outermost(high_enough) & (ends == domain)
    # On a plateau, noise decides where the shortest interval lies. The height at the bound is
    # steadier, so that decides.
    plateau = high & ~on_bound.any()
    far_ends = _reached_at(below, jnp.stack([1 - prob, prob]))
    # A density that vanishes at a bound is smoothed to a low height there, which is all error.
    inner = _surely_above(curve, logs, between_nodes(logs, *far_ends)[::-1])
    by_noise = on_bound & (inner != _outermost(curve.grid)) & ~high & ~at_pole
    rails = (on_bound & ~by_noise) | plateau | (rising | high).all()
    one_tailed = between_nodes(curve.grid, *far_ends)
    limits = jnp.where(plateau.any(), one_tailed, jnp.where(by_noise, inner, hdi))
    return jnp.where(rails & (curve.h > 0), jnp.nan, limits)


def _crossings(logs: Array, level: Array) -> Array:
    """How far along each segment the height meets exp(level), if it does."""
    ratio = jnp.exp(jnp.clip(logs - level, -60, 60))
    return jnp.minimum(divide(abs(1 - ratio[:-1]), abs(jnp.diff(ratio))), 1)


def _share_above(curve: Curve, logs: Array, level: Array, masses: Array | None) -> Array:
    """The share of the mass that lies where the log density of x is above `level`."""
    left, right, above = curve.values[:-1], curve.values[1:], logs > level
    along = _crossings(logs, level)
    start, stop = jnp.where(above[:-1], 0, along), jnp.where(above[1:], 1, along)
    areas = jnp.diff(curve.nodes) * (stop - start) * (left + (right - left) * (start + stop) / 2)
    whole = jnp.diff(curve.nodes) * (left + right) / 2
    if masses is not None:
        areas, whole = masses * divide(areas, whole, above[1:]), masses
    return divide(areas.sum(), whole.sum())


def curve_hdr(curve: Curve, prob: Array, most: int, masses: Array | None = None) -> Array:
    """Find the highest-density region that holds `prob`, as `(most, 2)` intervals in order.

    Spare rows are NaN. If there are more than `most` intervals, the last row spans the rest.
    `masses` may replace the curve's own between its nodes.
    """
    at_nodes = AtNodes.of(curve)
    logs = at_nodes.logs
    lowest = jnp.minimum(jnp.where(curve.values > 0, logs, np.inf).min() - 1, logs.max())
    level = bisect(
        lambda level: _share_above(curve, logs, level, masses) >= prob, lowest, logs.max()
    )
    above = jnp.pad((logs > level) | (curve.h == 0), 1)
    grid = jnp.pad(curve.grid.at[np.array([0, -1], np.int32)].set(at_nodes.ends), 1, "edge")
    crossings = grid[:-1] + _crossings(jnp.pad(logs, 1, "edge"), level) * jnp.diff(grid)
    rises, falls = ~above[:-1] & above[1:], above[:-1] & ~above[1:]
    starts, ends = (crossings[jnp.nonzero(turns, size=most)[0]] for turns in (rises, falls))
    ends = ends.at[-1].set(jnp.where(falls, crossings, -jnp.inf).max())
    found = (jnp.arange(most) < rises.sum()) & (prob > 0) & (prob <= 1)
    return jnp.where(found[:, None], jnp.stack([starts, ends], axis=-1), jnp.nan)
