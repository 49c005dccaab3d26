"""A pair's density on a mesh that is fit for drawing, and the levels of its regions.

Contours are straight between a mesh's points, so the mesh must be fine wherever the density
changes. Its columns follow the leading variable's own curve, into every mode and gap. Each column
has the other variable's points likewise, and more across the ridge, however thin that is.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import jax
import numpy as np
from jax import Array

from jaxkde._base import PyTree, fetch
from jaxkde._execution import stage
from jaxkde._pairs.axis import Edge
from jaxkde._pairs.copula import Copula
from jaxkde._pairs.density2d import Density2D
from jaxkde._pairs.frame import NODES
from jaxkde._results import Digest, make_digests

_COLUMNS, _ROWS = 128, 64


class Track(NamedTuple):
    """One variable's 1-D curve, tabulated at its nodes along the axis on which it is drawn."""

    place: np.ndarray  # each node's position on the axis, rising
    cdf: np.ndarray  # for an angle, it starts where the copula cuts the circle open
    log_height: np.ndarray  # the log density, per unit of `place`

    @classmethod
    def of(
        cls,
        digest: Digest,
        edge: Edge,
        scale: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]] | None = None,
    ) -> "Track":
        """Make the track of a variable from its digest.

        Args:
            digest: the variable's curve.
            edge: says where the copula cuts an angle open.
            scale: maps x to its place on the axis, or NaN if it cannot be drawn, and to the change
                in x for each unit of place. By default the axis is linear.
        """
        if digest.periodic:
            digest = digest.opened_at(float(np.interp(edge.seam, digest.cdf, digest.x)))
        place, stretch = (digest.x, 1) if scale is None else scale(digest.x)
        logs, keep = np.log(np.maximum(digest.heights[0] * stretch, 1e-300)), ~np.isnan(place)
        return cls(place[keep], digest.cdf[keep], logs[keep])

    def points(self, count: int) -> np.ndarray:
        """Choose `count` places, close together where the mass is and where the height changes."""
        mass, order = np.gradient(self.cdf), np.argsort(self.log_height)
        rare = self.log_height[order[np.searchsorted(np.cumsum(mass[order]), 0.002)]]
        change = abs(np.diff(np.maximum(self.log_height, rare - 3)))
        tails = np.diff(np.arcsin(2 * self.cdf.clip(0, 1) - 1)).clip(0)
        effort = np.r_[0, np.cumsum(change / (change.sum() + 5) + tails / np.pi)]
        first, last = np.searchsorted(effort, np.array([1e-9, 1 - 1e-9]) * effort[-1])
        effort, place = effort[first - 1 : last + 1], self.place[first - 1 : last + 1]
        return np.interp(np.linspace(effort[0], effort[-1], count), effort, place)

    def log_height_at(self, cdf: np.ndarray) -> np.ndarray:
        return np.interp(cdf, self.cdf, self.log_height)


class Surface(NamedTuple):
    """A pair's density on a mesh, with the contour levels of its regions, ready to be drawn."""

    places: tuple[np.ndarray, np.ndarray]  # each (column, row): the mesh's place on that axis
    heights: np.ndarray
    levels: np.ndarray  # the heights of the regions' contours, rising: the widest region's first
    points: np.ndarray  # (3, point): places that follow the mass, and each one's share of it

    def extent(self, axis: int) -> tuple[float, float]:
        """Return the range that the widest region covers along one axis."""
        inside = self.places[axis][self.heights >= min(self.levels[0], self.heights.max())]
        return float(inside.min()), float(inside.max())


@stage()
def _where_the_mass_is(copula: Copula, leader: Array) -> tuple[PyTree, Array]:
    return copula.mesh(), copula.along_ridge(copula.margins[0].edge.cdf(leader))


@stage()
def _log_copula(copula: Copula, first: Array, second: Array) -> Array:
    edges = copula.edges()
    return copula.log_density(edges[0].cdf(first), edges[1].cdf(second))


def edges_of(pair: Density2D) -> tuple[Edge, Edge]:
    """Return each variable's `Edge`, on the host and in the pair's order."""
    first, second = jax.device_get([margin.edge for margin in pair._copula.margins])
    return (second, first) if pair._copula.frame.swapped else (first, second)


def log_heights_at(
    pair: Density2D, tracks: Sequence[Track], places: Sequence[np.ndarray]
) -> np.ndarray:
    """Evaluate a pair's log density at places on the two drawn axes, per unit of those axes.

    The points are padded to a multiple of the mesh's size, so that one compiled program serves.
    """
    count, room = places[0].size, _COLUMNS * (_ROWS + NODES)
    cdfs, logs = np.zeros((2, -(-count // room) * room), pair.ess.dtype), 0.0
    for cdf, at, track in zip(cdfs, places, tracks, strict=True):
        cdf[:count] = np.interp(at, track.place, track.cdf).ravel()
        logs += np.interp(at, track.place, track.log_height)
    return (
        np.asarray(_log_copula(pair._copula, *cdfs), float)[:count].reshape(places[0].shape) + logs
    )


def surface_of(pair: Density2D, tracks: Sequence[Track], probs: Sequence[float]) -> Surface:
    """Evaluate a pair on a mesh that follows its mass, and find its regions' levels.

    Args:
        pair: the density to draw.
        tracks: each variable along its axis, in the pair's order.
        probs: the mass in each region, rising.
    """
    order = -1 if pair._copula.frame.swapped else 1
    leader, follower = tracks[::order]
    columns = leader.points(_COLUMNS)
    at = np.interp(columns, leader.place, leader.cdf).astype(pair.ess.dtype)
    (cdfs, log_copula, mass), ridge = jax.device_get(
        _where_the_mass_is(pair._copula, cast(Array, at))
    )
    own = follower.points(_ROWS)
    across = np.interp(ridge, follower.cdf, follower.place).clip(own[0], own[-1])
    rows = np.sort(np.hstack([across, np.broadcast_to(own, (_COLUMNS, _ROWS))]))
    first, second = (np.broadcast_to(columns[:, None], rows.shape), rows)[::order]
    heights = np.exp(np.minimum(log_heights_at(pair, tracks, (first, second)), 700))

    logs = (log_copula + sum(map(Track.log_height_at, tracks, cdfs))).ravel()
    ranks, calibration = np.argsort(-logs), pair._copula.calibration
    masses = probs if calibration is None else np.interp(probs, *fetch(calibration))
    levels = np.exp(
        np.interp(masses[::-1], np.cumsum(mass.ravel()[ranks], dtype=float), logs[ranks]).clip(
            max=700
        )
    )
    levels *= 1 + 1e-9 * np.arange(len(levels))  # matplotlib needs distinct levels.
    points = [np.interp(cdf[::2, ::2], t.cdf, t.place) for cdf, t in zip(cdfs, tracks, strict=True)]
    return Surface(
        (first, second), heights, levels, np.reshape([*points, 4 * mass[::2, ::2]], (3, -1))
    )


def plain_surface(pair: Density2D, probs: Sequence[float]) -> tuple[Surface, list[Track]]:
    """Return a pair's `Surface` on linear axes, and the two tracks that it was made from."""
    tracks = [
        Track.of(next(make_digests(m)), e)
        for m, e in zip(pair._margins, edges_of(pair), strict=True)
    ]
    return surface_of(pair, tracks, probs), tracks
