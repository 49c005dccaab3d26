"""The last two steps of a fit, from a histogram to a bandwidth and a curve.

Neither depends on the shape of the draws.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxkde._bandwidth import Selector
from jaxkde._base import NO_ESTIMATE, Status, flag, has, wrap
from jaxkde._curve import Curve
from jaxkde._density.adaptive import (
    CellDensity,
)
from jaxkde._density.analysis import Analysis
from jaxkde._density.assembly import assemble, blanked
from jaxkde._density.settings import Settings
from jaxkde._dependence import Hidden, Precision, measure_precision
from jaxkde._histogram import LEAST_ESS, Edges, Histogram

# A curve that gradients have corrected no longer follows the draws' noise, so the check against
# them counts this share of their effective size. Its false alarms then fall from 1% to under
# 0.001%.
_TRUST_IF_SHARP = 0.4


class Fit(NamedTuple):
    """The outcome of fitting one scalar: its bandwidth, its flags and, if wanted, its curve."""

    h: Array
    zeta: Array
    ess: Array
    status: Array
    origin: Array  # (2,): see `_inputs/origin.py`
    edges: Edges
    hidden: Hidden
    curve: Curve | None
    # the factor by which gradients cut the squared error, if any were used
    gain: Array | None = None
    precision: Precision | None = None  # None if there is no curve


class Smoothed(NamedTuple):
    """A fit whose width is chosen, and whose density is still on the cells, with no tails."""

    fit: Fit  # with no curve yet
    on_cells: CellDensity | None
    h_in_y: Array
    ess: Array  # for the curve as a whole
    width_was_given: Array  # If so, constant draws get a curve too: the kernel itself.
    # The masses whose mean and sd are reported, if gradients have improved on the histogram.
    mass_for_moments: Array | None = None


def _where_there_is_one(
    fit: Fit, histogram: Histogram, width_was_given: Array, periodic: bool
) -> Fit:
    """Blank the fit of a constant or unusable variable, and add the histogram's flags.

    The fit's own flags mean nothing for such a variable, so all but `BAD_OPTION` are dropped.
    """
    failed = has(histogram.status | fit.status, NO_ESTIMATE)
    constant = has(histogram.status, Status.CONSTANT)
    own_flags = jnp.where(failed | constant, fit.status & int(Status.BAD_OPTION), fit.status)
    point = constant & ~failed & ~width_was_given
    value = wrap(histogram.extremes[0], *histogram.support) if periodic else histogram.extremes[0]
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
    """Choose the width, and make the density on the cells. `given` is an h, if one is known."""
    rule, form = settings.method.choose_width, settings.method.form
    assert rule is not None
    width = rule.choose(histogram, analysis, settings, given, selector)
    in_y, h = form.bandwidths(histogram, width.in_cells) if width.given is None else (given, given)
    zeta = analysis.zeta(width.in_cells)
    ess = analysis.n / zeta

    status = width.status | analysis.status | flag(ess < LEAST_ESS, Status.LOW_ESS)
    status |= flag(form.outruns_grid(histogram, width.in_cells), Status.COARSE_GRID)
    fit = Fit(
        h=h,
        zeta=zeta,
        ess=histogram.size / zeta,
        status=status,
        origin=jnp.pad(histogram.grid.origin[None], (0, 1)),
        edges=analysis.edges,
        hidden=analysis.dependence.hidden,
        curve=None,
    )
    on_cells = None
    if settings.curve:
        density, error = form.on_cells(histogram, analysis, settings, width, ess)
        on_cells = CellDensity(density, error * analysis.dependence.allowance)
        precision = measure_precision(histogram, analysis.dependence, settings.periodic)
        fit = fit._replace(precision=precision)
    whole_ess = lax.stop_gradient(analysis.ess)
    return Smoothed(fit, on_cells, in_y, whole_ess, jnp.asarray(width.given is not None))


def conclude(histogram: Histogram, smoothed: Smoothed, settings: Settings) -> Fit:
    """Make the curve in the draws' units, with its tails, and check it against the draws."""
    fit, on_cells, h_in_y, ess, width_was_given, mass = smoothed
    if on_cells is not None:
        sharp = jnp.asarray(fit.gain is not None and fit.gain > 1)
        mass = histogram.mass if mass is None else mass
        curve, areas = assemble(histogram, settings, *on_cells, mass, h_in_y, ess, sharp)
        trust = jnp.where(sharp, _TRUST_IF_SHARP, 1)
        poor = settings.method.form.is_poor(
            histogram, areas, trust * jnp.minimum(ess, histogram.size)
        )
        fit = fit._replace(curve=curve, status=fit.status | flag(poor, Status.POOR_FIT))
    return _where_there_is_one(fit, histogram, width_was_given, settings.periodic)
