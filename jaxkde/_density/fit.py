"""From one variable's histogram to its bandwidth and curve, whatever the draws' shape."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxkde._bandwidth import Hidden, Selector, select_width
from jaxkde._base import NO_ESTIMATE, Status, flag, has, matmul, root, wrap
from jaxkde._curve import Curve
from jaxkde._density.adaptive import (
    CellDensity,
    adaptive_density,
    plain_width,
)
from jaxkde._density.analysis import Analysis
from jaxkde._density.assembly import assemble, blanked
from jaxkde._density.edges import Edges
from jaxkde._density.settings import Settings
from jaxkde._density.smoothing import NARROWEST, STEP_WIDTH, Smoother, gaussian_kde
from jaxkde._histogram import LEAST_ESS, Histogram, cell_widths, fits_poorly, misses_detail

_CROWDED_NODE = 0.1  # of the draws


class Fit(NamedTuple):
    h: Array
    zeta: Array
    ess: Array
    status: Array
    origin: Array  # (2,): see `_inputs/origin.py`
    edges: Edges
    hidden: Hidden
    curve: Curve | None
    gain: Array | None = None  # from gradients, if there were any


class Smoothed(NamedTuple):
    fit: Fit  # with no curve yet
    on_cells: CellDensity | None
    h_in_y: Array
    ess: Array  # for the curve as a whole


def _choose_width(
    histogram: Histogram,
    analysis: Analysis,
    settings: Settings,
    given: Array,
    selector: Selector | None,
) -> tuple[Array, Array, CellDensity | None]:
    """The width in cells, flags on its choice, and the adaptive density if one was made."""
    least = STEP_WIDTH * histogram.step / analysis.cell
    if settings.method.fixed:
        valid = (given > 0) & (given < jnp.inf)
        return jnp.where(valid, given / analysis.cell, 1), flag(~valid, Status.BAD_OPTION), None
    if selector is not None:
        costly = settings.exact
        distances = analysis.distances(histogram, settings)
        width, found = select_width(selector, distances, analysis.iqr, analysis.zeta, costly=costly)
        status = jnp.where(width < least, int(Status.DISCRETE), found)
        return jnp.maximum(width, least), status, None
    if not settings.method.learned:  # it was chosen on thinned draws, which may all be one value
        return jnp.where(given > 0, given / analysis.cell, analysis.scale), jnp.int32(0), None
    blend = adaptive_density(histogram, analysis.dependence, settings.periodic)
    width = plain_width(blend.density, analysis.n, analysis.dependence, settings.periodic)
    return jnp.maximum(width, least), jnp.int32(0), blend


def _in_own_units(histogram: Histogram, settings: Settings, width: Array) -> tuple[Array, Array]:
    """A width in cells as a bandwidth in y, and as the one to report.

    A plain KDE reports its kernel, in y. The adaptive one is at a typical draw, in x.
    """
    cell = histogram.grid.cell[0]
    if not settings.method.blended:
        return width * cell, width * cell
    log_widths = jnp.stack(cell_widths(histogram.grid, histogram.coordinate, histogram.cells))
    in_y, in_x = width * jnp.exp(matmul(log_widths, histogram.mass))
    # The first only shapes the curve where it is all but 0, and so need only follow the grid.
    return lax.stop_gradient(in_y) * cell, in_x * cell


def _where_there_is_one(fit: Fit, histogram: Histogram, settings: Settings) -> Fit:
    """The fit, blanked for a constant or unusable variable, of which its flags say nothing."""
    failed = has(histogram.status | fit.status, NO_ESTIMATE)
    constant = has(histogram.status, Status.CONSTANT)
    own_flags = jnp.where(failed | constant, fit.status & int(Status.BAD_OPTION), fit.status)
    point = constant & ~failed & (not settings.method.fixed)
    value = (
        wrap(histogram.extremes[0], *histogram.support)
        if settings.periodic
        else histogram.extremes[0]
    )
    zeta = jnp.where(failed, jnp.nan, jnp.where(constant, 1, fit.zeta))
    return fit._replace(
        h=jnp.where(failed, jnp.nan, jnp.where(point, 0, fit.h)),
        zeta=zeta,
        ess=histogram.size / zeta,
        status=histogram.status | own_flags,
        curve=None if fit.curve is None else blanked(fit.curve, value, point, failed),
    )


def smooth(
    histogram: Histogram,
    settings: Settings,
    given: Array,
    selector: Selector | None,
    analysis: Analysis,
) -> Smoothed:
    """The bandwidth, and the density on the cells. `given` is a bandwidth that is known already."""
    width, status, blend = _choose_width(histogram, analysis, settings, given, selector)
    in_y, h = (given, given) if settings.method.fixed else _in_own_units(histogram, settings, width)
    zeta = analysis.zeta(width)
    ess = analysis.n / zeta
    # The blend narrows only where it must, so it needs no finer grid for a spike of little mass.
    crowded = histogram.mass.max() > _CROWDED_NODE if settings.method.blended else True
    status |= analysis.status | flag((width < NARROWEST) & crowded, Status.COARSE_GRID)
    status |= flag(ess < LEAST_ESS, Status.LOW_ESS)
    if not settings.curve:
        blend = None
    elif not settings.method.blended:
        smoother = Smoother.plain(histogram, settings)
        density, variance = gaussian_kde(smoother, histogram.mass, width, ess, analysis.scale)
        blend = CellDensity(density, root(variance * analysis.dependence.profile(width)))
    origin = jnp.pad(histogram.grid.origin[None], (0, 1))
    fit = Fit(
        h,
        zeta,
        histogram.size / zeta,
        status,
        origin,
        analysis.edges,
        analysis.dependence.hidden,
        None,
    )
    return Smoothed(fit, blend, in_y, lax.stop_gradient(analysis.ess))


def conclude(histogram: Histogram, smoothed: Smoothed, settings: Settings) -> Fit:
    """The curve in the draws' units, with its tails, checked against the draws."""
    fit, on_cells, h_in_y, ess = smoothed
    if on_cells is not None:
        sharp = jnp.asarray(fit.gain is not None and fit.gain > 1)
        curve, areas = assemble(histogram, settings, *on_cells, h_in_y, ess, sharp)
        poor = fits_poorly(histogram, areas, ess)
        if settings.method.blended:  # a plain KDE is known to blur what is finer than its kernel
            poor |= misses_detail(histogram, areas, ess)
        fit = fit._replace(curve=curve, status=fit.status | flag(poor, Status.POOR_FIT))
    return _where_there_is_one(fit, histogram, settings)
