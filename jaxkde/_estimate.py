"""From one variable's summary to its bandwidth and curve, whatever the draws' shape."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde import _adaptive, _checks, _selectors
from jaxkde._autocorr import ZETA_POINTS, Series, exact_zeta
from jaxkde._criteria import Pairs
from jaxkde._curve import Curve
from jaxkde._dependence import Dependence, measure
from jaxkde._numerics import IQR_PER_SD, divide, root, sums, take
from jaxkde._options import FIXED, THINNED, Settings
from jaxkde._probe import wrap
from jaxkde._selectors import Selector, Zeta
from jaxkde._smoothing import NARROWEST, Smoother, gaussian_kde
from jaxkde._status import NO_ESTIMATE, Status, flag, has
from jaxkde._summary import Summary, quantile_cells

STEP_WIDTH = 0.7  # a kernel this many steps wide shows no comb on discrete draws
_PROBABILITIES = np.r_[0.25, 0.75, _checks.EDGE_PROBABILITIES, 1 - _checks.EDGE_PROBABILITIES]


class Fit(NamedTuple):
    h: Array
    zeta: Array
    ess: Array
    status: Array
    origin: Array  # (2,): see `_origin`
    edges: Array  # (2,): an extreme draw where the draws pile against it, else NaN
    curve: Curve | None


class Analysis(NamedTuple):
    """What every method needs from a summary. Lengths are in cells."""

    n: Array
    cell: Array  # its width where the draws are
    iqr: Array
    scale: Array
    dependence: Dependence
    zeta: Zeta
    piled: Array  # (2,)
    status: Array

    def pairs(self, summary: Summary, settings: Settings) -> Pairs:
        return Pairs.of(summary.mass, self.n, settings.periodic, 4 if settings.exact else 2)


def _exact_iqr(series: Series, summary: Summary, periodic: bool) -> Array:
    values = series.values - summary.grid.origin
    values = wrap(values, *summary.grid.extent) if periodic else values
    keyed = jnp.where(series.weights > 0, values, summary.grid.extent[1]).ravel()
    order = jnp.argsort(lax.stop_gradient(keyed))
    # Ranks as NumPy and R count them; in units of draws, the sum is exact where it can be.
    ranks = jnp.cumsum(series.weights.ravel()[order] / series.weights.max())
    unit = ranks[-1] / jnp.maximum(summary.size, 1)
    position = jnp.array([0.25, 0.75], keyed.dtype) * (summary.size - 1)
    whole = jnp.floor(position)
    below, above = (
        take(keyed[order], jnp.searchsorted(ranks, (whole + offset) * unit))
        for offset in (0.5, 1.5)
    )
    quartiles = below + (position - whole) * (above - below)
    return quartiles[1] - quartiles[0]


def _zeta_from_draws(series: Series, summary: Summary, periodic: bool) -> Zeta:
    grid, cell = summary.grid, summary.grid.cell[0]
    first, last = grid.to_cells(summary.extremes)
    even = jnp.linspace(first, last, ZETA_POINTS, endpoint=not periodic)
    # Where the draws crowd into a small part of their range, put the points where they are.
    levels = (np.arange(ZETA_POINTS) + 0.5) / ZETA_POINTS
    crowded = lax.stop_gradient(quantile_cells(summary.mass, levels))
    sparse = jnp.median(jnp.diff(crowded)) * 12 < even[1] - even[0]
    x, widths = grid.from_cells(jnp.where(sparse, crowded, even))
    series = series._replace(values=series.values - grid.origin)
    period = grid.extent[1] - grid.extent[0] if periodic else None
    return lambda h: exact_zeta(series, x, widths / cell, sparse, h * cell, period)


def analyse(summary: Summary, settings: Settings, series: Series | None = None) -> Analysis:
    """`series` replaces the blocks and the binned quartiles with exact ones."""
    grid, mass = summary.grid, summary.mass
    quantiles = quantile_cells(mass, _PROBABILITIES)
    x, _ = grid.from_cells(quantiles)
    cell = grid.cell[0]
    u = jnp.arange(summary.cells + 1, dtype=mass.dtype) - quantiles[0]
    first, second = sums(u * mass, u**2 * mass)
    sd = jnp.maximum(root(second - first**2), 1)

    spanned = quantiles[1] - quantiles[0]
    iqr = (
        (x[1] - x[0]) / cell
        if series is None
        else _exact_iqr(series, summary, settings.periodic) / cell
    )
    collapsed = (spanned < 2) & has(summary.status, Status.POINT_MASS | Status.CONSTANT)
    iqr = jnp.where(collapsed | (iqr <= 0), IQR_PER_SD * sd, iqr)
    scale = jnp.where(collapsed, sd, jnp.clip(spanned / IQR_PER_SD, 1, sd))
    dependence = measure(summary, 0.4 * scale)
    zeta: Zeta = dependence.zeta
    if series is not None and not settings.independent:
        zeta = _zeta_from_draws(series, summary, settings.periodic)

    # A narrow kernel hides slow mixing, so trust is judged with a wide one.
    ess = summary.size / dependence.zeta(0.5 * scale)
    distances = jnp.abs(x[2:].reshape(2, -1) - summary.extremes[:, None])
    smooth = ~has(summary.status, Status.POINT_MASS | Status.DISCRETE | Status.CONSTANT)
    testable = smooth & (ess > 4 * _checks.LEAST_ESS) & (not settings.periodic)
    piled = _checks.piled(distances) & ~grid.walls & testable
    status = (
        flag(jnp.minimum(ess, summary.size) < _checks.LEAST_ESS, Status.LOW_ESS)
        | flag(_checks.chains_disagree(summary), Status.NOT_MIXED)
        | flag(piled.any(), Status.UNDECLARED_BOUND)
    )
    return Analysis(jnp.maximum(summary.size, 2), cell, iqr, scale, dependence, zeta, piled, status)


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
    least = STEP_WIDTH * summary.step / seen.cell
    status, local = seen.status, None

    if settings.method == FIXED:
        valid = (given > 0) & (given < jnp.inf)
        width = jnp.where(valid, given / seen.cell, 1)
        status |= flag(~valid, Status.BAD_OPTION)
    elif settings.method == THINNED:
        # Thinning can leave a single value where all the draws have more.
        width = jnp.where(given > 0, given / seen.cell, seen.scale)
    elif selector is not None:
        width, found = _selectors.select(
            selector,
            seen.pairs(summary, settings),
            seen.iqr,
            seen.zeta,
            costly=series is not None,
        )
        status |= jnp.where(width < least, int(Status.DISCRETE), found)
        width = jnp.maximum(width, least)
    else:
        local = _adaptive.fit(
            smoother, summary.mass, seen.n, seen.scale, least, seen.dependence, settings.method
        )
        status |= flag(local.unresolved, Status.COARSE_GRID)
        width = local.width
    status |= flag(width < NARROWEST, Status.COARSE_GRID)

    h = given if settings.method == FIXED else width * seen.cell
    if settings.method == "adaptive":
        stretch = jnp.log(summary.grid.nodes(summary.cells)[1] / seen.cell)
        h *= jnp.exp((summary.mass * stretch).sum())
    zeta = seen.zeta(width)
    ess = seen.n / zeta
    status |= flag(ess < _checks.LEAST_ESS, Status.LOW_ESS)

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
