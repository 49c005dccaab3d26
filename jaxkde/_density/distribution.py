"""A scalar's whole distribution: its curve and its `Empirical` table, read as one."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._binning.coordinate import wrap
from jaxkde._core.numerics import divide, matmul, take
from jaxkde._density.curve import Curve
from jaxkde._density.empirical import KNOTS, MOST_ATOMS, Empirical
from jaxkde._density.regions import AtNodes, curve_hdi, curve_hdr, curve_limits, curve_mode

_ROUND_OFF = 1e-6  # of a probability
_TAIL = 1e-4
HEAVY = 0.02  # A value with this share of the mass stands out from any curve.


def _either(curve: Curve, smooth: Array, whole: Callable[[Empirical], Array]) -> Array:
    """The `smooth` answer of a distribution that is all curve, and else the `whole` one."""
    if curve.empirical is None:
        return smooth
    return jnp.where(curve.empirical.rest < 1, whole(curve.empirical), smooth)


def _area(curve: Curve) -> Array | float:
    return 1.0 if curve.empirical is None else curve.empirical.area


def _tail(table: Empirical) -> Array:
    """The probability at each end that is left to the curve, since continuous draws stop short."""
    return jnp.where(table.masses.max() > 0, 0, _TAIL)


def _with_tails(table: Empirical, p: Array, smooth: Array, other_side: Array) -> Array:
    """A cdf or an sf that was read off the table, with the curve's own far tails."""
    return jnp.clip(p, jnp.minimum(smooth, _tail(table)), 1 - jnp.minimum(other_side, _tail(table)))


def read_pdf(curve: Curve, x: Array) -> Array:
    """The density of what lies outside any point masses."""
    return curve.pdf(x) * _area(curve)


def read_logpdf(curve: Curve, x: Array) -> Array:
    """The logarithm of `read_pdf`."""
    return curve.logpdf(x) + jnp.log(_area(curve))


def read_mcse(curve: Curve, x: Array) -> Array:
    """The standard error of `read_pdf`."""
    return curve.mcse(x) * _area(curve)


def read_cdf(curve: Curve, x: Array, counting_x: bool = True) -> Array:
    """The mass below x, and by default that at x."""
    smooth = (
        curve.cdf(x) if counting_x else jnp.where(curve.h == 0, x > curve.grid[0], curve.cdf(x))
    )
    return _either(
        curve,
        smooth,
        lambda table: _with_tails(
            table, table.cdf(x, counting_x) + table.rest * smooth, smooth, 1 - smooth
        ),
    )


def read_sf(curve: Curve, x: Array) -> Array:
    """The mass above x."""
    smooth = curve.sf(x)
    return _either(
        curve,
        smooth,
        lambda table: _with_tails(
            table, table.through[-1] - table.cdf(x) + table.rest * smooth, smooth, 1 - smooth
        ),
    )


def _at_knots(curve: Curve, table: Empirical) -> tuple[Array, Array]:
    """The whole mass below each of the table's values, and through it."""
    of_curve = lax.cummax(lax.stop_gradient(table.rest * curve.cdf(table.values)))
    return table.below + of_curve, table.through + of_curve


def _quantile(curve: Curve, table: Empirical, p: Array) -> Array:
    below, through = _at_knots(curve, table)
    wanted = jnp.maximum(p - _ROUND_OFF * jnp.minimum(10 * p, 1), 1e-30)
    after = jnp.searchsorted(
        through, jnp.where(table.rest > 0, wanted, jnp.minimum(wanted, through[-1]))
    )
    before, is_past = jnp.maximum(after - 1, 0), after == KNOTS
    right = jnp.where(is_past, np.inf, take(table.values, after))
    left = jnp.where(after > 0, take(table.values, before), -np.inf)
    passed = jnp.where(after > 0, take(table.through, before), 0)
    on_curve = curve.quantile(
        jnp.where(table.rest > 0, jnp.clip(divide(p - passed, table.rest), 0, 1), p)
    )
    is_between = jnp.isfinite(left) & jnp.isfinite(right)
    low, high = (jnp.where(is_between, end, 0) for end in (left, right))
    spread = low + (high - low) * jnp.minimum(
        divide(p - passed, take(table.below, after) - passed), 1
    )
    spread = jnp.where(is_between, jnp.where(table.whole_numbers, jnp.ceil(spread), spread), right)
    is_on_knot = ~is_past & (wanted > take(below, after))
    found = jnp.where(is_on_knot, right, jnp.where(table.rest > 0, on_curve, spread))
    found = jnp.where(p < _tail(table), jnp.minimum(found, on_curve), found)
    found = jnp.where(p > 1 - _tail(table), jnp.maximum(found, on_curve), found)
    return jnp.where((p >= 0) & (p <= 1), found, np.nan)


def read_quantile(curve: Curve, p: Array) -> Array:
    """The least x at which `read_cdf` reaches p."""
    return _either(curve, curve.quantile(p), lambda table: _quantile(curve, table, p))


def _mode(at_nodes: AtNodes) -> Array:
    smooth = curve_mode(at_nodes)

    def heaviest(table: Empirical) -> Array:
        masses = jnp.where(jnp.isinf(table.values), 0, table.masses)
        of_curve = jnp.where(table.whole_numbers, jnp.round(smooth), smooth)
        return jnp.where(masses.max() >= HEAVY, take(table.values, masses.argmax()), of_curve)

    return _either(at_nodes.curve, smooth, heaviest)


def _shortest(curve: Curve, table: Empirical, prob: Array, periodic: bool) -> Array:
    """The shortest interval between the table's values that holds `prob`, fullest of any ties."""
    starts, through = _at_knots(curve, table)
    starts = jnp.where(table.rest > 0, starts, starts.at[0].set(0))
    stops = starts + prob
    wraps = periodic & (stops > 1 + _ROUND_OFF)
    ends = _quantile(curve, table, jnp.minimum(jnp.where(wraps, stops - 1, stops), 1))
    widths = jnp.where(ends == table.values, 0, ends - table.values)
    widths += jnp.where(wraps, jnp.ptp(curve.support), 0)
    widths = jnp.where(wraps | (stops <= 1 + 10 * _ROUND_OFF), jnp.minimum(widths, 1e37), np.inf)
    held = take(through, jnp.searchsorted(table.values, ends, side="right") - 1) - starts
    merit = jnp.where(widths < 1e37, held, starts)  # of endless intervals, the last is the least
    best = jnp.where(widths <= widths.min() * (1 + _ROUND_OFF), merit, -1).argmax()
    found = jnp.stack([take(table.values, best), take(ends, best)])
    return jnp.where(
        widths.min() < np.inf, found, _quantile(curve, table, jnp.stack([1 - prob, 1]))
    )


def _hdi(at_nodes: AtNodes, prob: Array, periodic: bool) -> Array:
    curve, smooth = at_nodes.curve, curve_hdi(at_nodes, prob, periodic)

    def of_all(table: Empirical) -> Array:
        # The shortest interval of continuous draws is noisy. So the curve says where it starts,
        # unless the curve has missed a far shorter one.
        start = jnp.minimum(curve.cdf(smooth[0]), 1 if periodic else 1 - prob)
        stop = jnp.where(start + prob > 1, start + prob - 1 if periodic else 1, start + prob)
        placed = _quantile(curve, table, jnp.stack([start, stop]))
        placed = jnp.where((smooth == curve.support) | jnp.isinf(placed), smooth, placed)
        both = jnp.stack([placed, _shortest(curve, table, prob, periodic)])
        widths = both[:, 1] - both[:, 0]
        widths += jnp.where(widths < 0, jnp.ptp(curve.support), 0)
        return jnp.where((_tail(table) > 0) & (widths[1] > 0.7 * widths[0]), both[0], both[1])

    return _either(curve, smooth, of_all)


def _limits(at_nodes: AtNodes, prob: Array, periodic: bool, hdi: Array) -> Array:
    curve, limits = at_nodes.curve, curve_limits(at_nodes, prob, periodic, hdi)

    def of_all(table: Empirical) -> Array:
        one_tailed = jnp.where(
            limits == hdi, hdi, _quantile(curve, table, jnp.stack([1 - prob, prob]))
        )
        # A point mass may lie beyond the bound against which the curve rails.
        has_atoms = table.area < 1
        return jnp.where(has_atoms, hdi, jnp.where(jnp.isnan(limits), np.nan, one_tailed))

    return _either(curve, limits, of_all)


def read_mode(curve: Curve) -> Array:
    """The heaviest point mass, or else the place where the curve is highest."""
    return _mode(AtNodes.of(curve))


def read_hdi(curve: Curve, prob: Array, periodic: bool) -> Array:
    """The two ends of the shortest interval that holds `prob`."""
    return _hdi(AtNodes.of(curve), prob, periodic)


def read_limits(curve: Curve, prob: Array, periodic: bool) -> Array:
    """The two limits that `Density.limits` describes."""
    at_nodes = AtNodes.of(curve)
    return _limits(at_nodes, prob, periodic, _hdi(at_nodes, prob, periodic))


def read_hdr(curve: Curve, prob: Array, most: int) -> Array:
    """The highest-density region, as `curve_hdr` gives it. Each point mass is a part of it."""
    if (table := curve.empirical) is None:
        return curve_hdr(curve, prob, most)
    masses, places = lax.top_k(jnp.where(table.area < 1, table.masses, 0), MOST_ATOMS + 2)
    atoms = jnp.where(
        (masses > 0) & (jnp.cumsum(masses) - masses < prob), take(table.values, places), np.nan
    )
    spread = table._replace(rest=0 * table.rest).cdf(curve.grid)
    spread -= matmul(curve.grid[:, None] >= take(table.values, places)[None], masses)
    own = jnp.diff(curve.nodes) * (curve.values[:-1] + curve.values[1:])
    between = jnp.where(table.rest > 0, own, jnp.maximum(jnp.diff(spread), 0))
    pieces = curve_hdr(curve, divide(prob - masses.sum(), table.area), most, between)
    # A piece of discrete draws runs from the first of their values in it to the last.
    inside = jnp.stack(
        [table.cdf(pieces[:, 0], False) + 10 * _ROUND_OFF, table.cdf(pieces[:, 1])], 1
    )
    on_values = jnp.where(inside[:, :1] <= inside[:, 1:], _quantile(curve, table, inside), np.nan)
    pieces = jnp.where((table.rest > 0) | jnp.isnan(pieces), pieces, on_values)
    is_covered = (
        (atoms[:, None] >= pieces[None, :, 0]) & (atoms[:, None] <= pieces[None, :, 1])
    ).any(axis=1)
    every = jnp.concatenate([pieces, jnp.where(is_covered, np.nan, atoms)[:, None].repeat(2, 1)])
    every = take(every, jnp.argsort(every[:, 0]))
    last = jnp.where(jnp.isnan(every[most - 1, 0]), np.nan, jnp.nanmax(every[:, 1]))
    return every[:most].at[-1, 1].set(last)


def read_landmarks(curve: Curve, prob: Array, periodic: bool) -> tuple[Array, Array]:
    """All the points that a table or a plot shows, and the curve's cdf at its nodes.

    The twelve points are the mode; the median, between the quartiles and the equal tails; and the
    ends of the HDI, of the limits and of the domain. An angle's quantiles count from opposite its
    mean.
    """
    at_nodes = AtNodes.of(curve)
    hdi = _hdi(at_nodes, prob, periodic)
    levels = jnp.stack([(1 - prob) / 2, 0.25, 0.5, 0.75, (1 + prob) / 2])
    if periodic:
        opposite = wrap(curve.mean + jnp.ptp(curve.support) / 2, *curve.support)
        levels = (levels + read_cdf(curve, opposite)) % 1
    limits = _limits(at_nodes, prob, periodic, hdi)
    points = _mode(at_nodes)[None], read_quantile(curve, levels), hdi, limits, at_nodes.domain
    return jnp.concatenate(points), at_nodes.cdf
