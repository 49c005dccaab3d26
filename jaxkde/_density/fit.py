"""From one variable's summary to its bandwidth and curve, whatever the draws' shape."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxkde._bandwidth import Selector, Series, select_width
from jaxkde._base import NO_ESTIMATE, Status, divide, flag, has, root, wrap
from jaxkde._density.adaptive import Local, fit_adaptive, fit_auto
from jaxkde._density.analysis import Analysis, analyse
from jaxkde._density.curve import Curve
from jaxkde._density.settings import FIXED, THINNED, Settings
from jaxkde._density.smoothing import NARROWEST, Smoother, gaussian_kde
from jaxkde._summary import LEAST_ESS, Summary

STEP_WIDTH = 0.7  # a kernel this many steps wide shows no comb on discrete draws


class Fit(NamedTuple):
    h: Array
    zeta: Array
    ess: Array
    status: Array
    origin: Array  # (2,): see `_origin`
    edges: Array  # (2,): an extreme draw where the draws pile against it, else NaN
    curve: Curve | None


def _unroll(curve: Curve) -> Curve:
    """Turn a periodic curve, whose seam is opposite the draws, to start at its period's low end."""
    low, high = curve.support
    nodes = wrap(curve.nodes[:-1], low, high)
    order = (jnp.arange(len(nodes)) + jnp.argmin(nodes)) % len(nodes)
    nodes = jnp.clip(nodes[order], low, high)
    along = divide(high - nodes[-1], high - nodes[-1] + nodes[0] - low)

    def closed(values: Array) -> Array:
        values = values[order]
        seam = values[-1:] * (1 - along) + values[:1] * along
        return jnp.concatenate([seam, values, seam])

    nodes = jnp.concatenate([low[None], nodes, high[None]])
    return curve._replace(nodes=nodes, values=closed(curve.values), errors=closed(curve.errors))


def _curve(
    summary: Summary, settings: Settings, density: Array, error: Array, h: Array, point: Array
) -> Curve:
    """Move a density from cells to the draws' units. `point` marks a constant variable."""
    nodes, widths = summary.grid.nodes(summary.cells)
    heights = density / (widths / summary.grid.cell[0])
    area = (jnp.diff(nodes) / summary.grid.cell[0] * (heights[:-1] + heights[1:])).sum() / 2
    values, errors = (divide(a, area) / widths for a in (density, error))
    curve = Curve(nodes, values, errors, summary.support, h)
    value = summary.extremes[0]
    if settings.periodic:
        curve, value = _unroll(curve), wrap(value, *summary.support)
    blank = jnp.where(point, 0, jnp.nan).astype(h.dtype)
    missing = point | jnp.isnan(h)
    return curve._replace(
        nodes=jnp.where(missing, value + blank, curve.nodes),
        values=jnp.where(missing, blank, curve.values),
        errors=jnp.where(missing, blank, curve.errors),
    )


def _choose_width(
    summary: Summary,
    seen: Analysis,
    smoother: Smoother,
    settings: Settings,
    given: Array,
    selector: Selector | None,
) -> tuple[Array, Array, Local | None]:
    """The width in cells, flags on its choice, and the adaptive density if one was made."""
    least = STEP_WIDTH * summary.step / seen.cell
    if settings.method == FIXED:
        valid = (given > 0) & (given < jnp.inf)
        return jnp.where(valid, given / seen.cell, 1), flag(~valid, Status.BAD_OPTION), None
    if settings.method == THINNED:
        # Thinning can leave a single value where all the draws have more.
        return jnp.where(given > 0, given / seen.cell, seen.scale), jnp.int32(0), None
    if selector is not None:
        costly = settings.exact
        distances = seen.distances(summary, settings)
        width, found = select_width(selector, distances, seen.iqr, seen.zeta, costly=costly)
        status = jnp.where(width < least, int(Status.DISCRETE), found)
        return jnp.maximum(width, least), status, None
    fit = fit_adaptive if settings.method == "adaptive" else fit_auto
    local = fit(smoother, summary.mass, seen.n, seen.scale, least, seen.dependence)
    return local.width, flag(local.unresolved, Status.COARSE_GRID), local


def _in_own_units(summary: Summary, settings: Settings, width: Array) -> Array:
    """A width in cells as a bandwidth. An adaptive one takes the typical draw's cell."""
    cell = summary.grid.cell[0]
    if settings.method != "adaptive":
        return width * cell
    widening = jnp.log(summary.grid.nodes(summary.cells)[1] / cell)
    return width * cell * jnp.exp((summary.mass * widening).sum())


def estimate(
    summary: Summary,
    settings: Settings,
    given: Array,
    selector: Selector | None,
    series: Series | None = None,
    seen: Analysis | None = None,
) -> Fit:
    """`given` is the bandwidth if the method is `FIXED` or `THINNED`."""
    seen = seen or analyse(summary, settings, series)
    walls = summary.grid.walls if settings.bounded else None
    smoother = Smoother.plain(walls, summary.mass, settings.periodic)
    width, status, local = _choose_width(summary, seen, smoother, settings, given, selector)
    h = given if settings.method == FIXED else _in_own_units(summary, settings, width)
    zeta = seen.zeta(width)
    ess = seen.n / zeta
    status |= seen.status | flag(width < NARROWEST, Status.COARSE_GRID)
    status |= flag(ess < LEAST_ESS, Status.LOW_ESS)

    # Flags on an estimate say nothing where there is none.
    failed = has(summary.status | status, NO_ESTIMATE)
    constant = has(summary.status, Status.CONSTANT)
    status = summary.status | jnp.where(failed | constant, status & int(Status.BAD_OPTION), status)
    point = constant & ~failed & (settings.method != FIXED)
    h = jnp.where(failed, jnp.nan, jnp.where(point, 0, h))
    zeta = jnp.where(failed, jnp.nan, jnp.where(constant, 1, zeta))

    curve = None
    if settings.curve:
        if local is not None and local.variance is not None:
            density, variance = local.density, local.variance
        else:
            density, variance = gaussian_kde(smoother, summary.mass, width, ess, seen.scale)
            variance *= seen.dependence.profile(width)
        curve = _curve(summary, settings, density, root(variance), h, point)
    edges = jnp.where(seen.piled, summary.extremes, jnp.nan)
    origin = jnp.pad(summary.grid.origin[None], (0, 1))
    return Fit(h, zeta, summary.size / zeta, status, origin, edges, curve)
