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
from jax.typing import ArrayLike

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
from jaxkde._core.types import Foreign, Numbers
from jaxkde._density.curve import Curve, band_around
from jaxkde._density.regions import curve_hdr, read_landmarks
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
    cdf: np.ndarray  # (node,)
    heights: np.ndarray  # (3, node): the density, and the band's lower and upper edge
    widths: np.ndarray  # (node,): the kernel's typical width, in x, near each node
    prob: float  # the probability that the intervals hold
    central: tuple[float, float]  # the interval with equal tails
    modes: list[tuple[float, float]]  # the highest-density region, if the modes are separate
    valleys: np.ndarray  # the points of least density between those modes
    bars: np.ndarray | None  # (2, value): for discrete draws, each value and its share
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
        if self.precision is None or self.bars is not None or not self.h > 0:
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


@stage("periodic")
def _read(curve: Curve, prob: Array, band: Array, periodic: bool) -> tuple[Array, ...]:
    """Read a curve's landmarks and cdf, and the density of y with its band, `(3, node)`."""
    heights = curve.values, *band_around(curve.values, curve.errors, band)
    return *read_landmarks(curve, prob, periodic), jnp.stack(heights)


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


_hdr = stage("most")(curve_hdr)


def _region(
    curve: Curve, prob: Numbers, origin: float, opened: Marginal
) -> list[tuple[float, float]]:
    """Find the highest-density region, as one interval for each separate mode that it meets.

    `opened` is the marginal; for an angle, on the turn that is centred on the draws.
    """
    pieces = np.asarray(_hdr(curve, cast(Array, prob), _MOST_INTERVALS), float) + origin
    pieces = pieces[~np.isnan(pieces[:, 0])]
    pieces += (opened.wrapped(pieces.mean(axis=1)) - pieces.mean(axis=1))[:, None]
    mode = np.searchsorted(opened.x[_valleys(opened.heights[0], opened.cdf)], pieces.mean(axis=1))
    return [
        (float(pieces[mode == k].min()), float(pieces[mode == k].max())) for k in np.unique(mode)
    ]


@stage()
def _atom_values(curve: Curve) -> Array:
    assert curve.atoms is not None
    return curve.atoms.values(curve.grid)


def _on_its_values(marginal: Marginal, curve: Curve, origin: float) -> Marginal:
    """Adapt a marginal to discrete draws: add their bars, and put its points on their values.

    The values are rounded, to take off float32's noise.
    """
    assert curve.atoms is not None
    mass, step = np.asarray(curve.atoms.mass, float), float(curve.atoms.step)

    def tidy(x: ArrayLike) -> np.ndarray:
        return np.round(np.asarray(x), 3 - math.floor(math.log10(step)))

    values = tidy(np.asarray(_atom_values(curve), float) + origin)[mass > 0]
    starts = np.r_[True, np.diff(values) > step / 100]
    values, shares = values[starts], np.add.reduceat(mass[mass > 0], np.flatnonzero(starts))
    if (
        np.median(np.diff(marginal.x)[mass[:-1] > 0]) > step / 4
    ):  # The nodes cannot part the values.
        shares = np.diff(
            np.interp([values - step / 2, values + step / 2], marginal.x, marginal.cdf), axis=0
        )[0]
    tails = np.array([(1 - marginal.prob) / 2, 0.5, (1 + marginal.prob) / 2])
    through = np.cumsum(mass)[mass > 0][np.r_[starts[1:], True]]
    first, median, last = values[
        np.minimum(np.searchsorted(through, tails - 1e-6), len(values) - 1)
    ].tolist()
    mode, low, high, lower, upper = tidy(
        np.r_[marginal.mode, marginal.hdi, marginal.limits]
    ).tolist()
    return marginal._replace(
        mode=mode,
        median=median,
        hdi=(low, high),
        limits=(lower, upper),
        central=(first, last),
        bars=np.stack([values, shares]),
    )


def _marginal(density: Density, prob: float, band: float) -> Marginal:
    """Make the marginal of a scalar density whose arrays are on the host."""
    curve, origin = density._curve, float(origin_total(density._origin))
    given = np.array([prob, band], curve.h.dtype)
    discrete = curve.atoms is not None and bool(curve.atoms.step > 0) and bool(curve.h > 0)
    smooth = curve if discrete else curve._replace(atoms=None)  # Without atoms it compiles sooner.
    points, cdf, heights = (
        np.asarray(a, float) for a in _read(smooth, given[0], given[1], density._periodic)
    )
    mode, first, median, last, low, high, lower, upper, *domain = (points + origin).tolist()
    x, slope = exact_positions(curve.coordinate, np.asarray(curve.nodes))
    logged, poles = np.asarray(curve.coordinate.logged), np.asarray(curve.coordinate.poles, float)
    x, heights = np.clip(x + origin, *domain), heights * slope
    marginal = Marginal(
        h=float(density.h),
        ess=float(density.ess),
        status=Status(int(density.status)),
        mode=mode,
        median=origin + float(curve.mean),
        hdi=(low, high),
        limits=(lower, upper),
        poles=np.where(logged, poles + origin, OUTWARD * np.inf),
        domain=np.array(domain),
        periodic=density._periodic,
        x=x,
        cdf=cdf,
        heights=heights,
        widths=float(curve.h) / slope,
        prob=prob,
        central=(low, high),
        modes=[],
        valleys=x[:0],
        bars=None,
        precision=density._precision,
    )
    if not curve.h > 0:
        return marginal
    if discrete:
        return _on_its_values(marginal, curve, origin)
    opened = (
        marginal.opened_at(marginal.median - marginal.turn / 2) if marginal.periodic else marginal
    )
    if marginal.periodic:
        levels = [(1 - prob) / 2, 0.5, (1 + prob) / 2]
        first, median, last = np.interp(levels, opened.cdf, opened.x).tolist()
    valleys = opened.x[_valleys(opened.heights[0], opened.cdf)]
    modes = _region(smooth, given[0], origin, opened) if len(valleys) else []
    return marginal._replace(median=median, central=(first, last), valleys=valleys, modes=modes)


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
