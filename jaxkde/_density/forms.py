"""The two forms that a curve can have: a plain KDE, and the adaptive blend."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxkde._base import matmul, root
from jaxkde._density.adaptive import CellDensity
from jaxkde._density.analysis import Analysis
from jaxkde._density.assembly import TailFitter, with_fitted_tails
from jaxkde._density.settings import Settings
from jaxkde._density.smoothing import NARROWEST, Smoother, plain_kde
from jaxkde._density.widths import Width
from jaxkde._histogram import Histogram, Transform, fits_poorly, misses_detail

_CROWDED_NODE = 0.1  # A node with more than this share of the draws is crowded.


class CurveForm(NamedTuple):
    """The functions that make one form of curve, once its width has been chosen."""

    # Converts a width in cells to the bandwidth in y, and to the one that is reported.
    bandwidths: Callable[[Histogram, Array], tuple[Array, Array]]
    # Tests whether the grid is too coarse for a width in cells.
    outruns_grid: Callable[[Histogram, Array], Array]
    # Makes the density on the cells, given the effective size at that width.
    on_cells: Callable[[Histogram, Analysis, Settings, Width, Array], CellDensity]
    # Replaces the curve's ends by fitted tails. None keeps the kernel's own.
    fit_tails: TailFitter | None
    # Tests whether the curve contradicts the draws, given its masses and the effective size.
    is_poor: Callable[[Histogram, Array, Array], Array]
    usual_transform: Transform  # if the user leaves it to us; "auto" chooses from the draws
    mirrors_at_bounds: bool  # If so, smoothing is compiled separately for bounded variables.


def _kernel_bandwidths(histogram: Histogram, width: Array) -> tuple[Array, Array]:
    """Convert a plain KDE's width to y, which is also how it is reported."""
    return width * histogram.grid.cell[0], width * histogram.grid.cell[0]


def _typical_bandwidths(histogram: Histogram, width: Array) -> tuple[Array, Array]:
    """Convert the blend's width to y and to x, at a typical draw. The one in x is reported."""
    cell = histogram.grid.cell[0]
    log_widths = jnp.stack(histogram.nodes.log_widths(histogram.grid.cell[0]))
    in_y, in_x = width * jnp.exp(matmul(log_widths, histogram.mass))
    # The width in y only shapes the curve where that is nearly 0, so under `grad` it need only
    # follow the grid.
    return lax.stop_gradient(in_y) * cell, in_x * cell


def _kernel_outruns_grid(histogram: Histogram, width: Array) -> Array:
    return width < NARROWEST


def _blend_outruns_grid(histogram: Histogram, width: Array) -> Array:
    """Test whether the blend needs a finer grid.

    It narrows only where it must, so a spike of little mass needs none.
    """
    return (width < NARROWEST) & (histogram.mass.max() > _CROWDED_NODE)


def _kernel_on_cells(
    histogram: Histogram, analysis: Analysis, settings: Settings, width: Width, ess: Array
) -> CellDensity:
    smoother = Smoother.plain(histogram, settings)
    density, variance = plain_kde(
        smoother, histogram.mass, width.in_cells, ess, analysis.scale, settings.kernel
    )
    return CellDensity(density, root(variance * analysis.dependence.profile(width.in_cells)))


def _blend_on_cells(
    histogram: Histogram, analysis: Analysis, settings: Settings, width: Width, ess: Array
) -> CellDensity:
    assert width.blend is not None
    return width.blend


def _blend_is_poor(histogram: Histogram, areas: Array, ess: Array) -> Array:
    """Test the blend's cdf against the draws', and its fine detail too.

    Unlike a plain KDE, the blend should not blur what is finer than its typical width.
    """
    return fits_poorly(histogram, areas, ess) | misses_detail(histogram, areas, ess)


PLAIN_KDE = CurveForm(
    bandwidths=_kernel_bandwidths,
    outruns_grid=_kernel_outruns_grid,
    on_cells=_kernel_on_cells,
    fit_tails=None,
    is_poor=fits_poorly,
    usual_transform="linear",
    mirrors_at_bounds=True,
)
BLEND = CurveForm(
    bandwidths=_typical_bandwidths,
    outruns_grid=_blend_outruns_grid,
    on_cells=_blend_on_cells,
    fit_tails=with_fitted_tails,
    is_poor=_blend_is_poor,
    usual_transform="auto",
    mirrors_at_bounds=False,
)
