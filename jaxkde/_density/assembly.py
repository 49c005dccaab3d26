"""From a density on a histogram's cells to a `Curve` in the draws' units, with its tails."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._binning.coordinate import circular_mean, wrap
from jaxkde._binning.histogram import Histogram
from jaxkde._core.numerics import divide, matmul, root, take
from jaxkde._core.status import Status, has
from jaxkde._core.types import PyTree
from jaxkde._density.curve import Curve
from jaxkde._density.empirical import Empirical
from jaxkde._density.tails import GridEnd, Tail, kernel_tail, pareto_tail, sides, towards_each_end

TailFitter = Callable[[Histogram, GridEnd, Array, Array, Tail, Array, Array], tuple[Array, Tail]]


def _unrolled(nodes: Array, tables: Array, period: Array) -> tuple[Array, Array]:
    """Turn a periodic curve, whose seam is opposite the draws, to start at its period's low end."""
    low, high = period
    nodes = wrap(nodes[:-1], low, high)
    order = (jnp.arange(len(nodes)) + jnp.argmin(nodes)) % len(nodes)
    nodes, tables = jnp.clip(nodes[order], low, high), tables[:, order]
    along = divide(high - nodes[-1], high - nodes[-1] + nodes[0] - low)
    seam = tables[:, -1:] * (1 - along) + tables[:, :1] * along
    return jnp.concatenate([low[None], nodes, high[None]]), jnp.hstack([seam, tables, seam])


def moments(grid: Array, mass: Array, period: Array | None) -> tuple[Array, Array]:
    """The mean and the sd of masses on a grid; for an angle, about the circular mean."""
    centre = take(grid, jnp.argmax(mass))
    offsets = jnp.where(mass != 0, grid - centre, 0)
    if period is None:
        mean = centre + matmul(mass, offsets)
        offsets = jnp.where(mass != 0, grid - mean, 0)
    else:
        turn = period[1] - period[0]
        mean = wrap(
            centre + circular_mean(offsets, mass, jnp.array([-0.5, 0.5], turn.dtype) * turn),
            *period,
        )
        offsets = wrap(grid - mean, -turn / 2, turn / 2)
    unit = lax.stop_gradient(abs(offsets).max())  # squares of the offsets themselves may overflow
    return mean, unit * root(matmul(mass, divide(offsets, unit) ** 2))


def _positions(histogram: Histogram) -> Array:
    """The nodes in x, ending exactly on any bound that the grid reaches."""
    (low, high), walls, node = (
        histogram.support,
        histogram.grid.walls,
        np.arange(histogram.cells + 1),
    )
    grid = jnp.where(walls[0] & (node == 0), low, histogram.nodes.x)
    return jnp.where(walls[1] & (node == node[-1]), high, grid)


def with_fitted_tails(
    histogram: Histogram,
    ends: GridEnd,
    tables: Array,
    areas: Array,
    tails: Tail,
    ess: Array,
    sharp: Array,
) -> tuple[Array, Tail]:
    """Fit a Pareto law at each end, and fade the curve into it where it fits.

    Args:
        histogram: the binned draws.
        ends: the grid as seen from each end.
        tables: `(2, node)`, the density of y and its error.
        areas: the curve's mass in each cell.
        tails: the kernel's own tails, which are kept at an end where no law fits.
        ess: the effective size of the whole curve.
        sharp: whether gradients have corrected the curve.

    Returns:
        The new `tables` and `tails`.
    """
    smooth = ~has(histogram.status, Status.POINT_MASS | Status.DISCRETE | Status.DRIFTING)
    tails, *by_end = jax.vmap(pareto_tail, (0, 0, 0, 0, None, None, 0, None))(
        ends,
        towards_each_end(tables[0]),
        towards_each_end(areas),
        towards_each_end(histogram.mass),
        jnp.where(smooth, ess, 0),
        histogram.size,
        tails,
        sharp,
    )
    lower, upper = jnp.stack(by_end, axis=1)
    for weight, *law in (lower[:, ::-1], upper):
        tables = (1 - weight)[None] * tables + weight[None] * jnp.stack(law)
    return tables, tails


def _per_unit_of_y(tables: Array, nodes: Array, widths: Array, cell: Array) -> tuple[Array, Array]:
    """A density and its error per unit of y, scaled to unit mass; and each cell's mass."""

    def areas(values: Array) -> Array:
        return jnp.diff(nodes) / cell * (values[:-1] + values[1:]) * (cell / 2)

    # Where two cores of very different scales meet, a cell's width jumps. The node there must be
    # spread over the gap that it borders, or its trapezoid would take mass from all the rest.
    gaps = jnp.pad(jnp.diff(nodes), 1, "edge")
    spacing = gaps[:-1] / 2 + gaps[1:] / 2
    tables /= jnp.where(spacing > 1.05 * widths, spacing, widths)[None]
    tables *= divide(1, areas(tables[0]).sum())
    return tables, areas(tables[0])


def assemble(
    histogram: Histogram,
    periodic: bool,
    fit_tails: TailFitter | None,
    density: Array,
    error: Array,
    mass: Array,
    h: Array,
    ess: Array,
    sharp: Array,
) -> tuple[Curve, Array]:
    """Turn a density on the grid's cells into a `Curve` of unit mass, with its tails.

    Args:
        histogram: the binned draws, with their grid and coordinate.
        periodic: whether the variable is an angle.
        fit_tails: what replaces the kernel's own tails, if anything.
        density: the density per cell, at each node.
        error: its standard error.
        mass: the masses at the nodes whose mean and sd are reported.
        h: the bandwidth in y.
        ess: the effective size of the whole curve.
        sharp: whether gradients have corrected the density.

    Returns:
        The curve, and its mass in each of the histogram's cells before the tails were added.
    """
    coordinate, cell = histogram.coordinate, histogram.grid.cell[0]
    nodes, widths, _, log_slopes = histogram.nodes
    grid = _positions(histogram)
    mean, sd = moments(grid, mass, histogram.support if periodic else None)

    tables, in_cells = _per_unit_of_y(jnp.stack([density, error]), nodes, widths, cell)
    if periodic:
        nodes, tables = _unrolled(nodes, tables, histogram.support)
        grid, log_slopes = nodes, jnp.zeros_like(nodes)
    ends = sides(coordinate, nodes, grid, log_slopes, histogram.support)
    tails = jax.vmap(kernel_tail, (0, 0, None))(ends, towards_each_end(tables[0]), h)
    if fit_tails is not None and not periodic:
        tables, tails = fit_tails(histogram, ends, tables, in_cells, tails, ess, sharp)

    curve = Curve(
        nodes,
        tables[0],
        tables[1],
        grid,
        tables[0],
        coordinate,
        tails,
        histogram.support,
        h,
        mean,
        sd,
        Empirical.unused(h.dtype),
    )
    values, errors = tables * divide(1, curve.total_mass())
    heights = jnp.minimum(values * jnp.exp(log_slopes), jnp.finfo(h.dtype).max)
    return curve._replace(values=values, errors=errors, heights=heights), in_cells


def blanked(curve: Curve, value: Array, point: Array, failed: Array) -> Curve:
    """Erase a curve where there is no density to show.

    If the draws are a single `point`, it collapses onto `value`. If the fit `failed`, it is NaN.
    """
    blank, missing = jnp.where(point, 0, jnp.nan).astype(value.dtype), point | failed
    places = {name: value + blank for name in ("nodes", "grid", "mean")}
    sizes = dict.fromkeys(("values", "errors", "heights", "h", "sd"), blank)
    changed: dict[str, PyTree] = {
        name: jnp.where(missing, new, getattr(curve, name))
        for name, new in (places | sizes).items()
    }
    return curve._replace(**changed)
