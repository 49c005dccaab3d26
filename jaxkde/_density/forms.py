"""The two forms that a curve can have: a plain Gaussian KDE, and the adaptive blend."""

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
from jaxkde._histogram import Histogram, Transform, cell_widths, fits_poorly, misses_detail

_CROWDED_NODE = 0.1  # of the draws


class CurveForm(NamedTuple):
    """The functions that make one form of curve, once its width has been chosen."""

    # A width in cells, as the bandwidth in y and as the one to report.
    bandwidths: Callable[[Histogram, Array], tuple[Array, Array]]
    # Whether the grid is too coarse for a width in cells.
    outruns_grid: Callable[[Histogram, Array], Array]
    # The density on the cells, given the effective size at that width.
    on_cells: Callable[[Histogram, Analysis, Settings, Width, Array], CellDensity]
    # Hands the ends over to fitted tails. None keeps the kernel's own.
    fit_tails: TailFitter | None
    # Whether the finished curve contradicts the draws, given its masses and the effective size.
    is_poor: Callable[[Histogram, Array, Array], Array]
    usual_transform: Transform  # what transform="auto" stands for
    mirrors_at_bounds: bool  # and so must be compiled for them


def _kernel_bandwidths(histogram: Histogram, width: Array) -> tuple[Array, Array]:
    """A plain KDE reports its kernel, in y."""
    return width * histogram.grid.cell[0], width * histogram.grid.cell[0]


def _typical_bandwidths(histogram: Histogram, width: Array) -> tuple[Array, Array]:
    """The blend reports its width at a typical draw, in x."""
    cell = histogram.grid.cell[0]
    log_widths = jnp.stack(cell_widths(histogram.grid, histogram.coordinate, histogram.cells))
    in_y, in_x = width * jnp.exp(matmul(log_widths, histogram.mass))
    # The first only shapes the curve where it is all but 0, and so need only follow the grid.
    return lax.stop_gradient(in_y) * cell, in_x * cell


def _kernel_outruns_grid(histogram: Histogram, width: Array) -> Array:
    return width < NARROWEST


def _blend_outruns_grid(histogram: Histogram, width: Array) -> Array:
    """The blend narrows only where it must, so a spike of little mass needs no finer grid."""
    return (width < NARROWEST) & (histogram.mass.max() > _CROWDED_NODE)


def _kernel_on_cells(
    histogram: Histogram, analysis: Analysis, settings: Settings, width: Width, ess: Array
) -> CellDensity:
    smoother = Smoother.plain(histogram, settings)
    density, variance = plain_kde(smoother, histogram.mass, width.in_cells, ess, analysis.scale)
    return CellDensity(density, root(variance * analysis.dependence.profile(width.in_cells)))


def _blend_on_cells(
    histogram: Histogram, analysis: Analysis, settings: Settings, width: Width, ess: Array
) -> CellDensity:
    assert width.blend is not None
    return width.blend


def _blend_is_poor(histogram: Histogram, areas: Array, ess: Array) -> Array:
    """Unlike a plain KDE, the blend should not blur what is finer than its typical width."""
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
