"""From one variable's histogram to its bandwidth and curve, whatever the draws' shape."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxkde._bandwidth import Selector, Series, select_width
from jaxkde._base import NO_ESTIMATE, Status, flag, has, matmul, root, wrap
from jaxkde._density.adaptive import Local, fit_adaptive, fit_auto
from jaxkde._density.analysis import Analysis, Edges, analyse
from jaxkde._density.assembly import assemble, blanked
from jaxkde._density.checks import fits_poorly
from jaxkde._density.curve import Curve
from jaxkde._density.settings import FIXED, THINNED, Settings
from jaxkde._density.smoothing import NARROWEST, Smoother, gaussian_kde
from jaxkde._histogram import LEAST_ESS, Histogram

STEP_WIDTH = 0.7  # a kernel this many steps wide shows no comb on discrete draws


class Fit(NamedTuple):
    h: Array
    zeta: Array
    ess: Array
    status: Array
    origin: Array  # (2,): see `_inputs/origin.py`
    edges: Edges
    curve: Curve | None


def _choose_width(
    histogram: Histogram,
    analysis: Analysis,
    smoother: Smoother,
    settings: Settings,
    given: Array,
    selector: Selector | None,
) -> tuple[Array, Array, Local | None]:
    """The width in cells, flags on its choice, and the adaptive density if one was made."""
    least = STEP_WIDTH * histogram.step / analysis.cell
    if settings.method == FIXED:
        valid = (given > 0) & (given < jnp.inf)
        return jnp.where(valid, given / analysis.cell, 1), flag(~valid, Status.BAD_OPTION), None
    if settings.method == THINNED:
        # Thinning can leave a single value where all the draws have more.
        return jnp.where(given > 0, given / analysis.cell, analysis.scale), jnp.int32(0), None
    if selector is not None:
        costly = settings.exact
        distances = analysis.distances(histogram, settings)
        width, found = select_width(selector, distances, analysis.iqr, analysis.zeta, costly=costly)
        status = jnp.where(width < least, int(Status.DISCRETE), found)
        return jnp.maximum(width, least), status, None
    fit = fit_adaptive if settings.method == "adaptive" else fit_auto
    local = fit(smoother, histogram.mass, analysis.n, analysis.scale, least, analysis.dependence)
    return local.width, flag(local.unresolved, Status.COARSE_GRID), local


def _in_own_units(histogram: Histogram, settings: Settings, width: Array) -> tuple[Array, Array]:
    """A width in cells as a bandwidth in y, and as the one to report.

    A plain KDE reports its kernel, in y. The adaptive width is a typical draw's, in x.
    """
    cell = histogram.grid.cell[0]
    if settings.method != "adaptive":
        return width * cell, width * cell
    nodes, widths = histogram.grid.nodes(histogram.cells)
    widening = jnp.log(widths / cell)
    in_y = width * cell * jnp.exp(matmul(histogram.mass, widening))
    return in_y, in_y * jnp.exp(-matmul(histogram.mass, histogram.coordinate.log_slope(nodes)))


def _where_there_is_one(fit: Fit, histogram: Histogram, settings: Settings) -> Fit:
    """The fit, blanked for a constant or unusable variable, of which its flags say nothing."""
    failed = has(histogram.status | fit.status, NO_ESTIMATE)
    constant = has(histogram.status, Status.CONSTANT)
    own_flags = jnp.where(failed | constant, fit.status & int(Status.BAD_OPTION), fit.status)
    point = constant & ~failed & (settings.method != FIXED)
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


def estimate(
    histogram: Histogram,
    settings: Settings,
    given: Array,
    selector: Selector | None,
    series: Series | None = None,
    analysis: Analysis | None = None,
) -> Fit:
    """`given` is the bandwidth if the method is `FIXED` or `THINNED`."""
    analysis = analysis or analyse(histogram, settings, series)
    smoother = Smoother.plain(histogram, settings)
    width, status, local = _choose_width(histogram, analysis, smoother, settings, given, selector)
    in_y, h = (
        (given, given) if settings.method == FIXED else _in_own_units(histogram, settings, width)
    )
    zeta = analysis.zeta(width)
    ess = analysis.n / zeta
    status |= analysis.status | flag(width < NARROWEST, Status.COARSE_GRID)
    status |= flag(ess < LEAST_ESS, Status.LOW_ESS)

    curve = None
    if settings.curve:
        if local is not None and local.variance is not None:
            density, variance = local.density, local.variance
        else:
            density, variance = gaussian_kde(smoother, histogram.mass, width, ess, analysis.scale)
            variance *= analysis.dependence.profile(width)
        curve, cdf = assemble(histogram, settings, density, root(variance), in_y, analysis.ess)
        status |= flag(fits_poorly(histogram, cdf, analysis.ess), Status.POOR_FIT)
    origin = jnp.pad(histogram.grid.origin[None], (0, 1))
    fit = Fit(h, zeta, histogram.size / zeta, status, origin, analysis.edges, curve)
    return _where_there_is_one(fit, histogram, settings)
