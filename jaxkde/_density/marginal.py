"""What a plot or a table shows of one scalar. A program reads the curve, and NumPy finishes."""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from operator import itemgetter
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkde._binning.coordinate import (
    OUTWARD,
    Coordinate,
    logit_inverse,
    logit_slope,
    pole_distances,
)
from jaxkde._binning.grid import CELLS
from jaxkde._binning.precision import LEVELS, Precision
from jaxkde._core.placement import fetch
from jaxkde._core.stages import stage
from jaxkde._core.status import Status
from jaxkde._core.threads import in_background
from jaxkde._core.types import Foreign, Numbers, PyTree
from jaxkde._density.curve import Curve, band_around
from jaxkde._density.distribution import HEAVY, read_hdr, read_landmarks
from jaxkde._density.empirical import Empirical
from jaxkde._density.results import Density, checked_probability
from jaxkde._density.tails import Tail
from jaxkde._inputs.origin import origin_total


class Marginal(NamedTuple):
    """A summary of one scalar's density, for plots and tables.

    It is held in float64 on the host, in the draws' own units.
    """

    h: float
    ess: float
    status: Status
    mode: float
    median: float
    hdi: tuple[float, float]
    limits: tuple[float, float]
    poles: np.ndarray  # (2,): the coordinate's poles; infinite at an end that has none
    domain: np.ndarray  # (2,): the range in which the density can be positive
    periodic: bool
    x: np.ndarray  # (node,): the points at which the curve is stored
    cdf: np.ndarray  # (node,): of the curve alone
    heights: np.ndarray  # (3, node): the density, and the band's lower and upper edge
    widths: np.ndarray  # (node,): the kernel's typical width, in x, near each node
    prob: float  # the probability that the intervals hold
    central: tuple[float, float]  # the interval with equal tails
    modes: list[tuple[float, float]]  # the highest-density region, if the modes are separate
    valleys: np.ndarray  # the points of least density between those modes
    bars: np.ndarray | None  # (2, value): for discrete draws of few values, each and its share
    stems: np.ndarray  # (2, value): any other point masses that are worth drawing, and their shares
    quartiles: tuple[float, float]
    is_discrete: bool
    precision: Precision | None = None  # None if the density came from an older file

    @property
    def turn(self) -> float:
        """The length of an angle's period, or 0 for any other variable."""
        return float(np.ptp(self.domain)) if self.periodic else 0.0

    def wrapped(self, x: Foreign) -> Foreign:
        """Move angles by whole turns into the domain. Other variables are left alone."""
        return x - self.turn * np.floor((x - self.domain[0]) / self.turn) if self.periodic else x

    def opened_at(self, start: float) -> "Marginal":
        """Lay an angle's curve out on the turn that begins at `start`."""
        turns = math.floor((start - self.domain[0]) / self.turn)
        x = np.append(self.x, self.x + self.turn) + turns * self.turn
        ends = np.array([start, start + self.turn])
        at = np.r_[ends[0], x[(x > ends[0]) & (x < ends[1])], ends[1]]
        cdf = np.interp(at, x, np.append(self.cdf, self.cdf + 1))
        *heights, widths = (
            np.interp(at, x, np.tile(row, 2)) for row in (*self.heights, self.widths)
        )
        return self._replace(
            x=at, cdf=cdf - cdf[0], heights=np.array(heights), widths=widths, domain=ends
        )

    def width_at(self, x: float) -> float:
        """The kernel's typical width near x."""
        return float(np.interp(x, self.x, self.widths)) if self.h > 0 else self.h

    def error_at(self, x: float) -> float:
        """Roughly the standard error of the quantile that lies at x, for choosing its digits."""
        if self.precision is None or self.is_discrete or not self.h > 0:
            return 0.0
        if x in self.stems[0] or not math.isfinite(x):
            return 0.0
        p = np.interp(self.wrapped(x), self.x, self.cdf).clip(LEVELS[0], LEVELS[-1])
        per_draw = np.diag(self.precision.covariance) / np.diag(self.precision.of_one_draw)
        error = np.sqrt(np.interp(p, LEVELS, per_draw) * p * (1 - p))
        return float(np.ptp(np.interp([p - error, p + error], self.cdf, self.x)) / 2)

    def quantiles(self, p: Sequence[float]) -> np.ndarray:
        """Rough quantiles, accurate to about one node, which is enough to frame a plot."""
        return self.x[np.minimum(np.searchsorted(self.cdf, p), len(self.x) - 1)]


_DEEP = 0.25  # Modes are separate if the density between them falls below this share of the lower.
_LEAST_MODE = 0.02  # A separate mode must hold this share of the mass.
_MOST_INTERVALS = 16

_MOST_BARS = 200  # steps from the least of some discrete draws to the greatest


@stage("periodic")
def _read(curve: Curve, prob: Array, band: Array, periodic: bool) -> tuple[Array, ...]:
    """Read a curve's landmarks and cdf, and the density of y with its band, `(3, node)`."""
    heights = jnp.stack([curve.values, *band_around(curve.values, curve.errors, band)])
    area = 1 if curve.empirical is None else curve.empirical.area
    return *read_landmarks(curve, prob, periodic), heights * area


@cache
def prepare_to_marginal(dtype: np.dtype) -> None:
    """Start compiling `_read` for the usual curve, so that it overlaps with the fit."""

    def compile_it() -> None:
        zeros: Foreign = np.zeros  # NumPy arrays stand in for JAX's here.
        number, ends, row = (zeros(shape, dtype) for shape in ((), 2, CELLS + 1))
        coordinate = Coordinate(zeros(2, bool), ends, number, ends, ends)
        tails = Tail(zeros(2, np.int32), ends, ends)
        curve = Curve(row, row, row, row, row, coordinate, tails, ends, number, number, number)
        _read(curve, number, number, False)

    in_background(compile_it)


def exact_positions(coordinate: Coordinate, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Compute x and dy/dx at points y of a coordinate, in float64.

    Near a pole, float32 cannot tell a plot's points apart.
    """
    logged = np.asarray(coordinate.logged)
    place = (
        np.asarray(y, float),
        np.asarray(coordinate.poles, float),
        logged,
        float(coordinate.unit),
    )
    distances = [np.maximum(distance, 1e-300) for distance in pole_distances(*place, np)]
    return logit_inverse(*place, np), logit_slope(distances, logged, np)


def _valleys(heights: np.ndarray, cdf: np.ndarray) -> list[int]:
    """Find the lowest node between each two separate modes."""
    if len(heights) < 3:
        return []
    left, right = np.maximum.accumulate(heights), np.maximum.accumulate(heights[::-1])[::-1]
    inner = (cdf > _LEAST_MODE) & (cdf < 1 - _LEAST_MODE)
    deep = np.flatnonzero(inner & (heights < _DEEP * np.minimum(left, right)))
    if not deep.size:
        return []
    # A low mode beside a high one may itself count as deep. So only the lowest node is taken, and
    # each side of it is searched again.
    node = int(deep[heights[deep].argmin()])
    sides = (
        start + each
        for start, part in ((0, slice(node)), (node + 1, slice(node + 1, None)))
        for each in _valleys(
            heights[part], np.where(abs(cdf[part] - cdf[node]) > _LEAST_MODE, cdf[part], 0)
        )
    )
    return sorted([node, *sides])


_hdr = stage("most")(read_hdr)


def _region(
    curve: Curve, prob: Numbers, origin: float, opened: Marginal
) -> list[tuple[float, float]]:
    """Find the highest-density region, as one interval for each separate mode that it meets.

    `opened` is the marginal; for an angle, on the turn that is centred on the draws.
    """
    pieces = np.asarray(_hdr(curve, cast(Array, prob), _MOST_INTERVALS), float) + origin
    pieces = pieces[~np.isnan(pieces[:, 0])]
    if opened.periodic:
        pieces += (opened.wrapped(pieces.mean(axis=1)) - pieces.mean(axis=1))[:, None]
    mode = np.searchsorted(opened.x[_valleys(opened.heights[0], opened.cdf)], pieces.mean(axis=1))
    return [
        (float(pieces[mode == k].min()), float(pieces[mode == k].max())) for k in np.unique(mode)
    ]


def _as_given(local: Numbers, origin: float) -> np.ndarray:
    """Values of the draws in float64, without the digits that holding them in float32 has added."""
    shortest = np.asarray(local).astype(str).astype(float)
    return np.char.mod("%.13g", shortest + origin).astype(float) if origin else shortest


def _point_masses(table: Empirical, origin: float, is_discrete: bool) -> dict[str, PyTree]:
    """The `bars` or the `stems` of a distribution that is not all curve."""
    own = np.asarray(table.masses) > 0
    atoms = np.stack([_as_given(table.values[own], origin), table.masses[own]])
    is_finite = np.isfinite(atoms[0])
    steps = np.diff(atoms[0, is_finite])
    if is_discrete and steps.sum() <= _MOST_BARS * steps.min(initial=np.inf):
        return {"bars": atoms[:, is_finite], "stems": atoms[:, ~is_finite]}
    return {"stems": atoms[:, (atoms[1] >= HEAVY * is_discrete) | ~is_finite]}


def _marginal(density: Density, prob: float, band: float) -> Marginal:
    """Make the marginal of a scalar density whose arrays are on the host."""
    curve, origin = density._to_read, float(origin_total(density._origin))
    given, status = np.array([prob, band], curve.h.dtype), Status(int(density.status))
    local, *tables = _read(curve, given[0], given[1], density._periodic)
    cdf, heights = (np.asarray(each, float) for each in tables)
    is_exact = curve.empirical is not None or curve.h == 0
    points = _as_given(local, origin) if is_exact else np.asarray(local, float) + origin
    if curve.h == 0 and curve.empirical is None:
        points[1:6] = points[0]
    if density._periodic:  # An angle's quantiles are given on the turn around its mean.
        turn = points[-1] - points[-2]
        points[1:6] += turn * np.round((origin + float(curve.mean) - points[1:6]) / turn)
    mode, first, quarter, median, third, last, low, high, lower, upper, *domain = points.tolist()
    x, slope = exact_positions(curve.coordinate, np.asarray(curve.nodes))
    logged, poles = np.asarray(curve.coordinate.logged), np.asarray(curve.coordinate.poles, float)
    marginal = Marginal(
        h=float(density.h),
        ess=float(density.ess),
        status=status,
        mode=mode,
        median=median,
        hdi=(low, high),
        limits=(lower, upper),
        poles=np.where(logged, poles + origin, OUTWARD * np.inf),
        domain=np.array(domain),
        periodic=density._periodic,
        x=np.clip(x + origin, *domain),
        cdf=cdf,
        heights=heights * slope,
        widths=float(curve.h) / slope,
        prob=prob,
        central=(first, last),
        modes=[],
        valleys=x[:0],
        bars=None,
        stems=np.zeros((2, 0)),
        quartiles=(quarter, third),
        is_discrete=curve.empirical is not None and Status.DISCRETE in status,
        precision=density._precision,
    )
    if curve.empirical is not None:
        marginal = marginal._replace(**_point_masses(curve.empirical, origin, marginal.is_discrete))
    if not curve.h > 0 or marginal.is_discrete:
        return marginal
    opened = marginal.opened_at(median - marginal.turn / 2) if marginal.periodic else marginal
    valleys = opened.x[_valleys(opened.heights[0], opened.cdf)]
    modes = _region(curve, given[0], origin, opened) if len(valleys) else []
    return marginal._replace(valleys=valleys, modes=modes)


def make_marginals(
    density: Density, prob: float = 0.9, band: float = 0.9, elements: Iterable[int] | None = None
) -> Iterator[Marginal]:
    """Yield the `Marginal` of each of a density's elements, or of those at some flat positions.

    `prob` is the probability that the intervals hold, and `band` the coverage of the error band.
    """
    checked_probability(prob, "prob", density.h.dtype, ends="1")
    checked_probability(band, "band", density.h.dtype)
    on_host, shape = jax.tree.map(fetch, density), density.batch_shape
    for flat in range(math.prod(shape)) if elements is None else elements:
        yield _marginal(
            jax.tree.map(itemgetter(np.unravel_index(flat, shape)), on_host), prob, band
        )
