"""What ArviZ calls for densities. This module imports ArviZ, and so is imported only when used."""

import math
from collections.abc import Iterable, Iterator, Sequence
from types import FrameType, SimpleNamespace
from typing import NamedTuple, cast

import jax
import numpy as np
import xarray as xr
from arviz_stats.base import array_stats
from arviz_stats.base.dataarray import BaseDataArray
from arviz_stats.base.stats_utils import round_num
from arviz_stats.validate import validate_ci_prob, validate_dims
from jax import Array

from jaxkde._binning.coordinate import Coordinate
from jaxkde._core.placement import fetch
from jaxkde._core.status import NO_ESTIMATE, has
from jaxkde._core.types import Foreign, Numbers
from jaxkde._density.marginal import exact_positions, make_marginals
from jaxkde._density.results import Density
from jaxkde._fitting.tasks import DensityOptions
from jaxkde._inputs.origin import origin_total
from jaxkde._pairs.results import Density2D, contour_levels
from jaxkde.plot._arviz import (
    Arranged,
    arranged,
    arviz_calls,
    fitted,
    fitted_pair,
    options_of,
    tell,
)

_UNDRAWN = 5e-4  # This share of the mass is left undrawn beyond each end of a curve.
# An even grid loses the curve's shape if one step holds more of the mass than this.
_MOST_IN_A_STEP = 0.03
# Detail finer than this share of the central 90% interval is narrower than a pixel, and is drawn as
# its mean height.
_FINEST = 1 / 2000
# A tail is drawn at most this share of the draws' range beyond them, or it would squeeze the rest.
_BEYOND = 0.1
# A peak is a spike if it is this many times the height that is left after smoothing with
# Silverman's bandwidth. The peaks of the claw density have a ratio of 1.5.
_SPIKE = 2
# A spike is smoothed over at least this share of the range, about as on ArviZ's own grid.
_NARROWEST_SPIKE = 1 / 256
# The number of draws from a pair's density with which its cells' masses are estimated.
_SAMPLES = 2**18
# A mesh is too coarse for point heights if they miss a total mass of 1 by this much.
_LOST_MASS = 0.05


class Line(NamedTuple):
    """One density's heights and distribution function at its own nodes, in float64."""

    x: np.ndarray
    heights: np.ndarray
    cdf: np.ndarray
    periodic: bool

    def span(self, least: float, most: float) -> tuple[float, float]:
        """Choose the interval to draw, given the least and the greatest draw.

        It covers the draws and some of the mass beyond them. An end that comes close to a bound is
        moved onto it.
        """
        if self.periodic:
            return self.x[0], self.x[-1]
        low, high = np.interp([_UNDRAWN, 1 - _UNDRAWN], self.cdf, self.x)
        if least < most:
            room = _BEYOND * (most - least)
            low, high = min(max(low, least - room), least), max(min(high, most + room), most)
        if 0 <= least <= most:  # nobody expects a curve of positive draws to pass 0
            low = max(low, 0)
        near = (high - low) / 100
        return (
            self.x[0] if low - near < self.x[0] and low != 0 else low,
            self.x[-1] if high + near > self.x[-1] else high,
        )

    def within(self, span: Sequence[float]) -> "Line":
        """Rescale the density so that the mass between two limits is 1."""
        below, through = np.interp(span, self.x, self.cdf)
        mass = through - below or 1
        return self._replace(heights=self.heights / mass, cdf=(self.cdf - below) / mass)

    def points(self, span: Sequence[float], count: int, even: bool = False) -> np.ndarray:
        """Choose `count` points over the span at which to draw the curve.

        They are evenly spaced if that shows the curve or `even` is set, and otherwise closer where
        the mass is.
        """
        grid = np.linspace(span[0], span[1], count)
        if even or np.diff(np.interp(grid, self.x, self.cdf)).max() < _MOST_IN_A_STEP:
            return grid
        x = np.r_[span[0], self.x[(self.x > span[0]) & (self.x < span[1])], span[1]]
        finest = _FINEST * np.ptp(np.interp([0.05, 0.95], self.cdf, self.x)) + 1e-300
        mass = np.minimum(np.diff(np.interp(x, self.x, self.cdf)), np.diff(x) / (finest * count))
        effort = np.r_[0, np.cumsum(2 * mass + np.diff(x) / np.ptp(x))]
        return np.interp(np.linspace(0, effort[-1], count), effort, x)

    def at(self, points: np.ndarray) -> np.ndarray:
        """Return the density's height at each of some rising points.

        Where a step holds many nodes its mean height is given, so that a narrow mode keeps its
        mass.
        """
        edges = cell_edges(points)
        nodes = np.diff(np.searchsorted(self.x, edges))
        mean = np.diff(np.interp(edges, self.x, self.cdf)) / np.maximum(np.diff(edges), 1e-300)
        return np.where(nodes > 4, mean, np.interp(points, self.x, self.heights, 0, 0))

    def _smoothed(self, points: np.ndarray, width: float, span: Sequence[float]) -> np.ndarray:
        """Smooth the density with a Gaussian kernel of sd `width`, mirrored at the span's ends."""
        places = np.clip(
            np.interp((np.arange(400) + 0.5) / 400, self.cdf, self.x), span[0], span[1]
        )
        images = np.r_[places, 2 * span[0] - places, 2 * span[1] - places]
        kernels = np.exp(-np.minimum((points[:, None] - images[None]) ** 2 / width**2 / 2, 50))
        return kernels.sum(axis=1) / (len(places) * width * (2 * np.pi) ** 0.5)

    def drawn(self, span: Sequence[float], count: int, draws: int, even: bool) -> np.ndarray:
        """Return the points and heights to draw, as an array `(2, count)`.

        A spike is widened so that it can be seen, and keeps its mass. The number of `draws` sets
        that width, by Silverman's rule.
        """
        low, high = np.interp([0.16, 0.84], self.cdf, self.x)
        width = 0.9 * (high - low) / 2 * draws**-0.2 + 1e-9 * np.ptp(span)
        points = self.points(span, count, even)
        peaks = np.clip(self.x[[self.heights.argmax()]], span[0], span[1])
        if self.heights.max() < _SPIKE * self._smoothed(peaks, width, span)[0]:
            return np.array([points, self.at(points)])
        width = max(width, _NARROWEST_SPIKE * np.ptp(span))
        points = np.linspace(span[0], span[1], count)
        heights, smooth = self.at(points), self._smoothed(points, width, span)
        spikes = np.r_[peaks, points[(heights > _SPIKE * smooth) & (heights > smooth.max() / 2)]]
        near = np.clip(2.5 - abs(points[:, None] - spikes[None]).min(axis=1) / width / 2, 0, 1)
        return np.array([points, near * smooth + (1 - near) * heights])


def cell_edges(points: np.ndarray) -> np.ndarray:
    """Return the edges of a cell around each point: the midpoints, and the two end points."""
    return np.r_[points[0], points[:-1] / 2 + points[1:] / 2, points[-1]]


def lines_of(density: Density) -> Iterator[Line | None]:
    """Yield a `Line` for each element of a density's batch, or None where there is no curve."""
    curve, count = jax.tree.map(fetch, density._curve), math.prod(density.batch_shape)

    def by_element(array: Numbers) -> np.ndarray:
        return np.reshape(array, (count, *array.shape[len(density.batch_shape) :]))

    coordinates = map(Coordinate._make, zip(*map(by_element, curve.coordinate), strict=True))
    tables = map(
        by_element,
        (curve.nodes, curve.values, curve.support, curve.h, origin_total(density._origin)),
    )
    for coordinate, nodes, values, support, h, origin in zip(coordinates, *tables, strict=True):
        if not h > 0:
            yield None
            continue
        x, slope = exact_positions(coordinate, nodes)
        areas = np.r_[0, np.cumsum(np.diff(nodes) * (values[1:] + values[:-1]), dtype=float)]
        yield Line(x.clip(*support) + origin, values * slope, areas / areas[-1], density._periodic)


def no_contours(shape: tuple[int, ...], probs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return heights and levels that draw nothing.

    Two heights are finite, since ArviZ takes its levels from the least and the greatest.
    """
    heights = np.full(shape, np.nan)
    heights[0, 0], heights[-1, -1] = 0, 1
    return heights, 1 - probs


def on_mesh(
    pair: Density2D, x: np.ndarray, y: np.ndarray, probs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a pair's heights on the mesh `(x, y)`, and the contour level for each of `probs`.

    A ridge or a spike may slip between the points. Each point then stands for its cell's mean
    height, which is estimated by sampling.
    """
    edges = cell_edges(x), cell_edges(y)
    areas = np.maximum(np.outer(*map(np.diff, edges)), 1e-300)
    inner = [
        np.clip(p, (e[0] + e[1]) / 2, (e[-2] + e[-1]) / 2)
        for p, e in zip((x, y), edges, strict=True)
    ]
    heights = np.asarray(pair.pdf(inner[0][:, None], inner[1][None]), float)
    levels = np.asarray(pair.level(np.minimum(probs, 1 - _UNDRAWN)), float)
    if not abs((heights * areas).sum() - 1) < _LOST_MASS:
        sample = np.asarray(pair.sample(cast(Array, np.zeros(2, np.uint32)), _SAMPLES), float)
        mass = np.histogramdd(sample, edges)[0] / _SAMPLES
        heights = mass / areas
        levels = contour_levels(heights, mass, probs)
    if not heights.max() > 0:  # there is no density, which has been flagged
        return no_contours(heights.shape, probs)
    # Levels must differ, and stay under the peak, or matplotlib refuses them.
    return heights, np.minimum(levels, heights.max()) * (1 - 1e-9 * probs)


# A null value within this share of the draws' range from their end may be on their bound.
_AT_AN_EDGE = 0.01
# These plots integrate a curve as the sum of its heights times its first step.
_NEED_AN_EVEN_GRID = ("plot_dgof", "plot_dgof_dist")


def _labelled(values: np.ndarray, batch: xr.DataArray, *dims: str) -> xr.DataArray:
    """Label a flat array of the elements' values with the batch's axes, followed by `dims`."""
    shaped = values.reshape(batch.shape + values.shape[values.ndim - len(dims) :])
    return xr.DataArray(shaped, batch.coords, (*batch.dims, *dims), batch.name)


def _ranges(draws: Arranged) -> np.ndarray:
    """Return each element's least and greatest finite draw, as an array `(element, 2)`."""
    values = draws.values.reshape(-1, draws.batch.size).astype(float)
    finite = np.isfinite(values)
    ends = values.min(0, where=finite, initial=np.inf), values.max(0, where=finite, initial=-np.inf)
    return np.stack(ends, axis=1)


def _null_is_beyond(call: FrameType | None, name: object, ranges: np.ndarray) -> bool:
    """Whether ArviZ's `bayes_factor` has a null value outside the draws' range.

    No draw can tell the height there, and ArviZ warns of that itself.
    """
    given = call.f_locals if call else {}
    null = dict(zip(given.get("var_names", ()), given.get("ref_vals", ()), strict=False)).get(name)
    low, high = ranges.T
    return null is not None and bool(
        (np.maximum(low - null, null - high) > _AT_AN_EDGE * (high - low)).any()
    )


def _most_probable(density: Density, prob: float, most: int, name: object) -> np.ndarray:
    """Return up to `most` pieces of each element's HDR, as ArviZ's multimodal HDI has them.

    The shape is `(element, mode, 2)`, padded with NaN. A piece that crosses the ends of an angle's
    period has lower > upper.
    """
    kept = []
    for each in map(density.__getitem__, np.ndindex(density.batch_shape)):
        pieces = np.asarray(each.hdr(prob), float)
        masses = np.diff(each.cdf(pieces))[:, 0]
        if (
            each._periodic
            and len(pieces) > 1
            and np.allclose(pieces[[0, -1], [0, 1]], each.support)
        ):
            pieces[-1, 1], masses = pieces[0, 1], np.r_[masses[1:-1], masses[0] + masses[-1]]
            pieces = pieces[1:]
        if len(pieces) > most:
            tell(
                [], [f"{name} has over {most} modes, and only the most probable are given."], False
            )
            pieces = pieces[np.argsort(-masses)[:most]]
        kept.append(pieces)
    rows = max(map(len, kept))
    return np.array([np.r_[own, np.full((rows - len(own), 2), np.nan)] for own in kept])


def _axis(margin: Density, count: int) -> np.ndarray:
    """Choose the points along one side of a pair's mesh. A constant lies on the middle one."""
    if line := next(lines_of(margin)):
        return line.points(line.span(np.inf, -np.inf), count)
    value = np.nan_to_num(float(margin.mean()))
    return value + (abs(value) or 1) * (np.arange(count) - count // 2) / count


class Stats(BaseDataArray):
    """ArviZ's statistics, with ours in place of those that need a density."""

    def __init__(self, options: DensityOptions) -> None:
        super().__init__()
        self.options = options

    def _prepared(
        self, da: xr.DataArray, dim: Foreign, circular: bool | str
    ) -> tuple[Arranged, DensityOptions]:
        """Arrange an array's draws as chains, and look up the options for its variable."""
        # ArviZ draws angles in radians, even if they are given in degrees.
        da = da * (np.pi / 180) if circular == "degrees" else da
        draws = arranged(da, validate_dims(dim), validate_dims(None))
        return draws, options_of(da.name, self.options, bool(circular))

    def kde(
        self,
        da: xr.DataArray,
        dim: Foreign = None,
        circular: bool | str = False,
        grid_len: int = 512,
        *,
        custom_lims: Sequence[float] | None = None,
        cumulative: bool = False,
        **tuning: Foreign,
    ) -> xr.DataArray:
        draws, options = self._prepared(da, dim, circular)
        ranges, callers = _ranges(draws), {call.f_code.co_name: call for call in arviz_calls()}
        if tuning:
            _say_whose_estimator(tuning)
        if tuning or _null_is_beyond(callers.get("bayes_factor"), da.name, ranges):
            return super().kde(
                da,
                dim,
                circular,
                grid_len,
                custom_lims=custom_lims,
                cumulative=cumulative,
                **tuning,
            )
        # ArviZ takes zeros and NaN to mean that there is no curve.
        curves, widths = (
            np.zeros((2, draws.batch.size, grid_len)),
            np.full(draws.batch.size, np.nan),
        )
        curves[1] = np.nan
        if density := fitted(draws, options):
            even = any(name in callers for name in _NEED_AN_EVEN_GRID)
            widths = np.where(fetch(density.h) > 0, density.h, np.nan).astype(float)
            for index, (line, ends) in enumerate(zip(lines_of(density), ranges, strict=True)):
                if not line:
                    continue
                span = line.span(*ends)
                if custom_lims is not None:
                    span = tuple(array_stats.check_custom_lims(custom_lims, *ends))
                    line = line.within(span)
                x = line.points(span, grid_len, even)
                # These heights are used as numbers, so spikes are not widened for drawing.
                if cumulative or "bayes_factor" in callers:
                    curves[:, index] = (
                        x,
                        np.interp(x, line.x, line.cdf) if cumulative else line.at(x),
                    )
                else:
                    curves[:, index] = line.drawn(
                        span, grid_len, draws.values.size // len(ranges), even
                    )
        result = _labelled(np.moveaxis(curves, 0, 1), draws.batch, "plot_axis", "kde_dim")
        bandwidth = "bw" if da.name is None else f"bw_{da.name}"
        return result.transpose("plot_axis", ...).assign_coords(
            {
                "plot_axis": ["x", "y"],
                bandwidth: (draws.batch.dims, widths.reshape(draws.batch.shape)),
            }
        )

    def kde2d(
        self,
        da_x: xr.DataArray,
        da_y: xr.DataArray,
        dim: Foreign = None,
        gridsize: tuple[int, int] = (128, 128),
        circular: bool | str = False,
        hdi_probs: Foreign = None,
    ) -> xr.Dataset:
        both, options = zip(
            *(self._prepared(da, dim, circular) for da in xr.broadcast(da_x, da_y)),
            strict=True,
        )
        probs, batch, found = (
            np.atleast_1d(0.5 if hdi_probs is None else hdi_probs),
            both[0].batch,
            [],
        )
        for index in np.ndindex(batch.shape):
            pair = fitted_pair(both, index, options)
            if pair is None or has(pair.status, NO_ESTIMATE):
                x, y = (np.linspace(0, 1, count) for count in gridsize)
                found.append((x, y, *no_contours(gridsize, probs)))
            else:
                x, y = (_axis(pair.marginal(axis), count) for axis, count in enumerate(gridsize))
                found.append((x, y, *on_mesh(pair, x, y, probs)))
        x, y, heights, levels = map(np.array, zip(*found, strict=True))
        result = xr.Dataset(
            {
                "density": _labelled(heights, batch, "kde2d_x", "kde2d_y"),
                "x_coords": _labelled(x, batch, "kde2d_x"),
                "y_coords": _labelled(y, batch, "kde2d_y"),
            }
        )
        if hdi_probs is None:
            return result
        return result.assign(
            contours=_labelled(levels, batch, "hdi_prob").assign_coords(hdi_prob=probs)
        )

    def mode(
        self, da: xr.DataArray, round_to: Foreign = None, skipna: bool = False, dim: Foreign = None
    ) -> xr.DataArray:
        if da.dtype.kind != "f":  # ArviZ draws integers as bars, so its own mode is the right one.
            return super().mode(da, round_to, skipna, dim)
        draws, options = self._prepared(da, dim, False)
        density = fitted(draws, options)
        modes = (
            [each.mode for each in make_marginals(density)]
            if density
            else [np.nan] * draws.batch.size
        )
        return _labelled(np.array([round_num(mode, round_to) for mode in modes]), draws.batch)

    def hdi(
        self,
        da: xr.DataArray,
        prob: float | None = None,
        dim: Foreign = None,
        method: str = "nearest",
        **others: Foreign,
    ) -> xr.DataArray:
        multimodal = method.startswith("multimodal") and da.dtype.kind == "f"
        if multimodal and (tuning := others.keys() - {"circular", "max_modes", "skipna"}):
            _say_whose_estimator(tuning)
        if not multimodal or tuning:
            return super().hdi(da, prob, dim, method, **others)
        draws, options = self._prepared(da, dim, others.get("circular", False))
        prob, intervals = validate_ci_prob(prob), np.full((draws.batch.size, 1, 2), np.nan)
        if density := fitted(draws, options):
            intervals = _most_probable(density, prob, others.get("max_modes", 10), da.name)
        ends = xr.DataArray(
            ["lower", "upper"], dims="ci_bound", attrs={"ci_kind": "hdi", "ci_prob": prob}
        )
        modes = "mode" if da.name is None else f"{da.name}_mode"
        return _labelled(intervals, draws.batch, modes, "ci_bound").assign_coords(ci_bound=ends)


def _say_whose_estimator(tuning: Iterable[str]) -> None:
    """Note that ArviZ's own estimator was used, because of these arguments that only it takes."""
    names = ", ".join(sorted(tuning))
    tell([], [f"ArviZ's own estimator was used, since only that takes {names}."], strict=False)


def stats_module(options: DensityOptions) -> SimpleNamespace:
    """Build the object that ArviZ's setting `stats.module` takes, with our densities in it."""
    stats = Stats(options)
    return SimpleNamespace(
        dataarray_stats=stats, array_stats=array_stats, eti=stats.eti, rhat=stats.rhat
    )
