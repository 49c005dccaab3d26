"""What a run is worth, and whether to trust it, from its histogram and with no curve."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkde._base import IQR_PER_SD, Status, flag, has, root, sums
from jaxkde._dependence.dependence import Dependence, Hidden, measure_dependence
from jaxkde._histogram import LEAST_ESS, Edges, Histogram, quantile_cells, undeclared_edges

_LAG_WIDTH = 0.4  # of the scale: the kernel for which the lags are cut
# Of the scale. A narrow kernel hides slow mixing, so the effective size of the whole curve, which
# decides whether to trust it, is measured with this wide one.
_TRUST_WIDTH = 0.5


class Spread(NamedTuple):
    """How wide a histogram is, in cells."""

    quartiles: Array  # (2,)
    sd: Array
    collapsed: Array  # whether a point mass has shrunk the quartiles to one value
    scale: Array  # the sd that the quartiles imply, or the plain one if they have collapsed


class Worth(NamedTuple):
    """The effective size of one variable's draws, and the flags that need no curve."""

    ess: Array  # for the distribution as a whole
    status: Array
    hidden: Hidden
    edges: Edges


def spread_of(histogram: Histogram) -> Spread:
    """Measure a histogram's width, in a way that neither a tail nor a point mass upsets."""
    quartiles = quantile_cells(histogram.mass, np.array([0.25, 0.75]))
    u = jnp.arange(histogram.cells + 1, dtype=histogram.mass.dtype) - quartiles[0]
    first, second = sums(u * histogram.mass, u**2 * histogram.mass)
    sd = jnp.maximum(root(second - first**2), 1)
    spanned = quartiles[1] - quartiles[0]
    collapsed = (spanned < 2) & has(histogram.status, Status.POINT_MASS | Status.CONSTANT)
    scale = jnp.where(collapsed, sd, jnp.clip(spanned / IQR_PER_SD, 1, sd))
    return Spread(quartiles, sd, collapsed, scale)


def assess(histogram: Histogram, scale: Array, periodic: bool) -> tuple[Dependence, Worth]:
    """Measure a histogram's dependence, and judge it. The status holds only the new flags."""
    dependence = measure_dependence(histogram, _LAG_WIDTH * scale)
    ess = histogram.size / dependence.zeta(_TRUST_WIDTH * scale)
    edges, piled = undeclared_edges(histogram, ess, periodic)
    too_few = (jnp.minimum(ess, histogram.size) < LEAST_ESS) | dependence.unresolved
    status = flag(too_few, Status.LOW_ESS) | flag(piled, Status.UNDECLARED_BOUND)
    return dependence, Worth(ess, status, dependence.hidden, edges)
