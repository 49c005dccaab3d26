"""Measuring what every method needs from a histogram: its scale, dependence and flags."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxkde._bandwidth import Distances, Objective, Selector, Zeta, pilot_factor
from jaxkde._base import IQR_PER_SD, take, wrap
from jaxkde._density.settings import Settings
from jaxkde._dependence import (
    BlockZeta,
    Dependence,
    ExactZeta,
    Series,
    Spread,
    assess,
    spread_of,
)
from jaxkde._histogram import Edges, Histogram


class Analysis(NamedTuple):
    """A histogram's scale, dependence and flags. Lengths are in cells."""

    n: Array  # the sample size, but at least 2
    cell: Array  # the width of a cell in the first core, in y
    iqr: Array
    scale: Array
    dependence: Dependence
    zeta: Zeta
    ess: Array  # for the curve as a whole
    edges: Edges
    status: Array

    def objective(self, histogram: Histogram, settings: Settings, selector: Selector) -> Objective:
        """One of the paper's criteria for this histogram, as a function of h in cells."""
        padding = 4 if settings.exact else 2
        distances = Distances.of(histogram.mass, self.n, settings.periodic, padding)
        pilot = pilot_factor(distances, self.iqr, settings.kernel)
        return Objective(selector, distances, pilot, self.zeta, settings.kernel, settings.exact)


def _exact_iqr(series: Series, histogram: Histogram, periodic: bool) -> Array:
    """The interquartile range of the draws themselves, and not of their histogram."""
    values = series.values - histogram.grid.origin
    values = wrap(values, *histogram.grid.extent) if periodic else values
    keyed = jnp.where(series.weights > 0, values, histogram.grid.extent[1]).ravel()
    order = jnp.argsort(lax.stop_gradient(keyed))
    # Ranks are counted as in NumPy and R. In units of draws, their sum is exact where it can be.
    ranks = jnp.cumsum(series.weights.ravel()[order] / series.weights.max())
    unit = ranks[-1] / jnp.maximum(histogram.size, 1)
    position = jnp.array([0.25, 0.75], keyed.dtype) * (histogram.size - 1)
    whole = jnp.floor(position)
    below, above = (
        take(keyed[order], jnp.searchsorted(ranks, (whole + offset) * unit))
        for offset in (0.5, 1.5)
    )
    quartiles = below + (position - whole) * (above - below)
    return quartiles[1] - quartiles[0]


def _pilot_iqr(
    histogram: Histogram, spread: Spread, series: Series | None, periodic: bool
) -> Array:
    """The IQR for the paper's pilots, in cells. The sd stands in for it at a point mass."""
    if series is None:
        x, _ = histogram.grid.from_cells(spread.quartiles)
        iqr = (x[1] - x[0]) / histogram.grid.cell[0]
    else:
        iqr = _exact_iqr(series, histogram, periodic) / histogram.grid.cell[0]
    return jnp.where(spread.collapsed | (iqr <= 0), IQR_PER_SD * spread.sd, iqr)


def analyse(histogram: Histogram, settings: Settings, series: Series | None = None) -> Analysis:
    """Measure a histogram's scale and dependence. Given a `series`, zeta and the IQR are exact."""
    spread = spread_of(histogram)
    dependence, worth = assess(histogram, spread.scale, settings.periodic)
    zeta: Zeta = BlockZeta(dependence.variances, dependence.floor, settings.kernel)
    if series is not None and not settings.independent:
        zeta = ExactZeta.of(series, histogram, dependence, settings.periodic, settings.kernel)
    return Analysis(
        n=jnp.maximum(histogram.size, 2),
        cell=histogram.grid.cell[0],
        iqr=_pilot_iqr(histogram, spread, series, settings.periodic),
        scale=spread.scale,
        dependence=dependence,
        zeta=zeta,
        ess=worth.ess,
        edges=worth.edges,
        status=worth.status,
    )
