"""All that a plot or a table shows of a scalar density."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxkde._base import Foreign, Status


class Digest(NamedTuple):
    """In float64 on the host, and in the draws' own units."""

    h: float
    ess: float
    status: Status
    mode: float
    median: float
    hdi: tuple[float, float]
    limits: tuple[float, float]
    poles: np.ndarray  # (2,): of the coordinate, or infinite
    domain: np.ndarray  # (2,)
    periodic: bool
    x: np.ndarray  # (node,)
    cdf: np.ndarray  # (node,)
    heights: np.ndarray  # (3, node): the density, and the band's lower and upper edge
    widths: np.ndarray  # (node,): the kernel's typical width, in x, near each node
    prob: float
    central: tuple[float, float]  # the interval with equal tails
    modes: list[tuple[float, float]]  # the highest-density region, if the modes are separate
    valleys: np.ndarray  # where the density is least between those
    bars: np.ndarray | None  # (2, value): for discrete draws, each value and its share

    @property
    def turn(self) -> float:
        return float(np.ptp(self.domain)) if self.periodic else 0.0

    def wrapped(self, x: Foreign) -> Foreign:
        """Angles moved by whole turns into the domain. Anything else is left alone."""
        return x - self.turn * np.floor((x - self.domain[0]) / self.turn) if self.periodic else x

    def opened_at(self, start: float) -> "Digest":
        """An angle on the turn that begins at `start`."""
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
        return float(np.interp(x, self.x, self.widths)) if self.h > 0 else self.h

    def quantiles(self, p: Sequence[float]) -> np.ndarray:
        """Good to a node or so, which is enough to frame a plot."""
        return self.x[np.minimum(np.searchsorted(self.cdf, p), len(self.x) - 1)]
