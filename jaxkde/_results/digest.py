"""`Digest`: the numbers that a plot or a table shows of one scalar's density."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxkde._base import Foreign, Status
from jaxkde._dependence import LEVELS, Precision


class Digest(NamedTuple):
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

    def opened_at(self, start: float) -> "Digest":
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
