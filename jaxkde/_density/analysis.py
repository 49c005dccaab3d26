"""What every method needs to know of a histogram: its scale, its dependence, and its faults."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._bandwidth import (
    ZETA_POINTS,
    Dependence,
    Distances,
    Series,
    Zeta,
    exact_zeta,
    measure_dependence,
)
from jaxkde._base import IQR_PER_SD, Status, flag, has, root, sums, take, wrap
from jaxkde._density.edges import Edges, undeclared_edges
from jaxkde._density.settings import Settings
from jaxkde._histogram import LEAST_ESS, Histogram, quantile_cells

_LAG_WIDTH = 0.4  # of the scale: the kernel for which the lags are cut
# Of the scale. A narrow kernel hides slow mixing, so the effective size of the whole curve, which
# decides whether to trust it, is measured with this wide one.
_TRUST_WIDTH = 0.5


class Analysis(NamedTuple):
    """What every method needs from a histogram. Lengths are in cells."""

    n: Array
    cell: Array  # its width where the draws are
    iqr: Array
    scale: Array
    dependence: Dependence
    zeta: Zeta
    ess: Array  # for the curve as a whole
    edges: Edges
    status: Array

    def distances(self, histogram: Histogram, settings: Settings) -> Distances:
        return Distances.of(histogram.mass, self.n, settings.periodic, 4 if settings.exact else 2)


def _exact_iqr(series: Series, histogram: Histogram, periodic: bool) -> Array:
    values = series.values - histogram.grid.origin
    values = wrap(values, *histogram.grid.extent) if periodic else values
    keyed = jnp.where(series.weights > 0, values, histogram.grid.extent[1]).ravel()
    order = jnp.argsort(lax.stop_gradient(keyed))
    # Ranks as NumPy and R count them; in units of draws, the sum is exact where it can be.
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


def _zeta_from_draws(series: Series, histogram: Histogram, periodic: bool) -> Zeta:
    grid, cell = histogram.grid, histogram.grid.cell[0]
    first, last = lax.stop_gradient(grid.to_cells(histogram.coordinate.forward(histogram.extremes)))
    even = jnp.linspace(first, last, ZETA_POINTS, endpoint=not periodic)
    # Where the draws crowd into a small part of their range, put the points where they are.
    levels = (np.arange(ZETA_POINTS) + 0.5) / ZETA_POINTS
    crowded = lax.stop_gradient(quantile_cells(histogram.mass, levels))
    sparse = jnp.median(jnp.diff(crowded)) * 12 < even[1] - even[0]
    x, widths = grid.from_cells(jnp.where(sparse, crowded, even))
    series = series._replace(values=series.values - grid.origin)
    period = grid.extent[1] - grid.extent[0] if periodic else None
    return lambda h: exact_zeta(series, x, widths / cell, sparse, h * cell, period)


def _spread(histogram: Histogram, quartiles: Array, iqr: Array) -> tuple[Array, Array]:
    """The IQR for the paper's pilots, and a robust scale. The sd stands in for a point mass."""
    u = jnp.arange(histogram.cells + 1, dtype=histogram.mass.dtype) - quartiles[0]
    first, second = sums(u * histogram.mass, u**2 * histogram.mass)
    sd = jnp.maximum(root(second - first**2), 1)
    spanned = quartiles[1] - quartiles[0]
    collapsed = (spanned < 2) & has(histogram.status, Status.POINT_MASS | Status.CONSTANT)
    iqr = jnp.where(collapsed | (iqr <= 0), IQR_PER_SD * sd, iqr)
    return iqr, jnp.where(collapsed, sd, jnp.clip(spanned / IQR_PER_SD, 1, sd))


def analyse(histogram: Histogram, settings: Settings, series: Series | None = None) -> Analysis:
    """`series` replaces the blocks and the binned quartiles with exact ones."""
    grid, cell = histogram.grid, histogram.grid.cell[0]
    quartiles = quantile_cells(histogram.mass, np.array([0.25, 0.75]))
    x, _ = grid.from_cells(quartiles)
    iqr = x[1] - x[0] if series is None else _exact_iqr(series, histogram, settings.periodic)
    iqr, scale = _spread(histogram, quartiles, iqr / cell)
    dependence = measure_dependence(histogram, _LAG_WIDTH * scale)
    zeta: Zeta = dependence.zeta
    if series is not None and not settings.independent:
        zeta = _zeta_from_draws(series, histogram, settings.periodic)

    ess = histogram.size / dependence.zeta(_TRUST_WIDTH * scale)
    edges, piled = undeclared_edges(histogram, ess, settings.periodic)
    too_few = (jnp.minimum(ess, histogram.size) < LEAST_ESS) | dependence.unresolved
    status = flag(too_few, Status.LOW_ESS) | flag(piled, Status.UNDECLARED_BOUND)
    n = jnp.maximum(histogram.size, 2)
    return Analysis(n, cell, iqr, scale, dependence, zeta, ess, edges, status)
