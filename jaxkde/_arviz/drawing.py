"""Reducing densities to the few points through which ArviZ draws its curves and contours."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, cast

import jax
import numpy as np
from jax import Array

from jaxkde._base import Numbers, fetch
from jaxkde._histogram import Coordinate
from jaxkde._inputs import origin_total
from jaxkde._pairs import Density2D
from jaxkde._results import Density, exact_positions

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
        ranks = np.argsort(-heights, axis=None)
        levels = np.interp(probs, np.cumsum(mass.flat[ranks]), heights.flat[ranks])
    if not heights.max() > 0:  # there is no density, which has been flagged
        return no_contours(heights.shape, probs)
    # Levels must differ, and stay under the peak, or matplotlib refuses them.
    return heights, np.minimum(levels, heights.max()) * (1 - 1e-9 * probs)
