"""What part of a variable's axis is shown, for one run or several."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxkde._base import Foreign
from jaxkde._histogram import OUTWARD
from jaxkde._results import Readout
from jaxkde.plot._scales import Scale, choose_scale

_FAINT = 0.01  # of a mode's peak: lower than this, the curve cannot be told from the axis
_MOST_FLATTENING = 12  # a peak is cut off at this many times the lowest one beside it

View = tuple[float, float]
Range = tuple[float | None, float | None]


def on_scale(readout: Readout, scale: Scale) -> tuple[np.ndarray, np.ndarray]:
    """The points that can be drawn, and the density and its band `(3, point)` for that axis."""
    keep = scale.drawable(readout.x)
    return readout.x[keep], readout.heights[:, keep] * scale.stretch(readout.x[keep])


def bar_step(readout: Readout) -> float:
    assert readout.bars is not None
    return float(np.diff(readout.bars[0]).min()) if readout.bars.shape[1] > 1 else 1.0


def modes_on_scale(
    readout: Readout, scale: Scale
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each separate mode: its points, its heights, and its own cdf."""
    x, (heights, *_) = on_scale(readout, scale)
    cdf, cuts = (
        readout.cdf[scale.drawable(readout.x)],
        np.searchsorted(x, np.sort(readout.wrapped(readout.valleys))),
    )
    for part in np.split(np.arange(len(x)), cuts):
        if len(part) > 1 and (mass := np.ptp(cdf[part])) > 0.005:
            yield x[part], heights[part], (cdf[part] - cdf[part[0]]) / mass


def _peak(heights: np.ndarray, cdf: np.ndarray) -> float:
    """The top of a curve, but for the last 2% of the mass in a spike that has no top."""
    inner = heights[(cdf > 0.02) & (cdf < 0.98)]
    return float(min(heights.max(), 2 * inner.max()) if inner.size else heights.max())


def top_of(readouts: Sequence[Readout], scale: Scale) -> float:
    """A height that shows every run and every mode, though it may cut a narrow one short."""
    peaks = []
    for readout in readouts:
        if readout.bars is not None:
            peaks.append(readout.bars[1].max() / bar_step(readout))
        elif readout.h > 0:
            peaks += [_peak(heights, cdf) for _, heights, cdf in modes_on_scale(readout, scale)]
    return min(max(peaks), _MOST_FLATTENING * min(peaks)) if peaks else 0.0


def view_of(readout: Readout, scale: Scale) -> View:
    """Where the curve can be seen, which leaves out the far end of a heavy tail."""
    if not readout.h > 0:
        value = 0.0 if math.isnan(readout.h) else readout.mode
        reach = abs(value) / 2 or 1
        return value - reach, value + reach
    if readout.bars is not None and scale.linear:
        values, shares = readout.bars
        seen = values[shares >= min(_FAINT * shares.max(), 0.002)]
        spare = max(0.7 * bar_step(readout), 0.04 * np.ptp(seen))
        return float(seen[0] - spare), float(seen[-1] + spare)
    # On a log axis, the last few draws may lie decades from the rest.
    tail, ends = 0.0005 if scale.linear else 0.005, []
    for x, heights, cdf in modes_on_scale(readout, scale):
        visible = (heights > _FAINT * _peak(heights, cdf)) & (cdf >= tail) & (cdf <= 1 - tail)
        ends += [*np.interp([0.06, 0.94], cdf, x), *x[visible][:1], *x[visible][-1:]]
    x = on_scale(readout, scale)[0]
    first, last = scale.forward(np.array([min(ends, default=x[0]), max(ends, default=x[-1])]))
    padded = scale.inverse(np.array([first, last]) + 0.06 * (last - first) * OUTWARD)
    low, high = max(padded[0], x[0]), min(padded[1], x[-1])
    return (low, high) if low < high else (x[0], x[-1])


def widened(
    view: View, extent: View, scale: Scale, domain: Sequence[float] = (-np.inf, np.inf)
) -> View:
    """A view that also holds an extent, with a little to spare inside the domain."""
    first, last = scale.forward(np.array(extent))
    low, high = scale.inverse(np.array([first, last]) + 0.04 * (last - first) * OUTWARD)
    return min(view[0], max(low, domain[0])), max(view[1], min(high, domain[1]))


class Placement(NamedTuple):
    """One variable's axis, which all runs share."""

    scale: Scale
    view: View
    given: Range  # the ends of the view that the user fixed
    like: Readout  # the first run's. An angle's is on the turn that is shown.

    def aligned(self, readout: Readout) -> Readout:
        both = readout.periodic and self.like.periodic and readout.h > 0
        return readout.opened_at(self.like.domain[0]) if both else readout

    def holding(self, extent: View, domain: Sequence[float] = (-np.inf, np.inf)) -> "Placement":
        wide = widened(self.view, extent, self.scale, domain)
        low, high = (own if end is None else end for own, end in zip(wide, self.given, strict=True))
        return self._replace(view=(low, high))


def _checked_range(given: Foreign, name: str) -> Range:
    ends: Foreign = (None, None) if given is None else given
    if np.shape(ends) != (2,) or any(isinstance(end, str) for end in ends):
        raise ValueError(f"the range of {name} must be (low, high), with None for an open end")
    low, high = (None if end is None or math.isinf(end) else float(end) for end in ends)
    return low, high


def _facing(readout: Readout, given: Range) -> tuple[Readout, Range]:
    """An angle on the turn that holds its range, or is centred on draws that pass its seam."""
    (low, high), turn = given, readout.turn
    if low is not None and high is not None:
        low -= turn * (low >= high)
        return readout.opened_at((low + high - turn) / 2), (low, high)
    seam, opposite = (
        np.interp(readout.wrapped(x), readout.x, readout.heights[0])
        for x in (readout.domain[0], readout.median + turn / 2)
    )
    if seam > max(2 * opposite, _FAINT * readout.heights[0].max()):
        readout = readout.opened_at(readout.wrapped(readout.median) - turn / 2)
    low, high = (None if end is None else readout.wrapped(end) for end in given)
    return readout, (low, high)


def _shared_scale(readouts: Sequence[Readout], wanted: str, given: Range, name: str) -> Scale:
    """Unasked, a logarithm is taken only if it can show every run, and the user's range."""
    if wanted != "auto":
        return choose_scale(readouts[0], wanted, name)
    needed = np.array([readout.quantiles([0.01, 0.99]) for readout in readouts])
    ends = np.array([end for end in given if end is not None])
    for scale in (choose_scale(readout, wanted, name) for readout in readouts):
        if (
            not scale.linear
            and scale.drawable(ends).all()
            and scale.low <= needed.min()
            and needed.max() <= scale.high
        ):
            return scale
    return Scale()


def place(
    name: str,
    readouts: Sequence[Readout],
    wanted: str | Scale,
    given: Foreign = None,
    truth: float | None = None,
) -> Placement:
    """The axis for some runs' readouts of one variable."""
    curves = [r for r in readouts if r.h > 0] or [r for r in readouts if r.h == 0] or list(readouts)
    like, ends = curves[0], _checked_range(given, name)
    if like.periodic and like.h > 0:
        like, ends = _facing(like, ends)
    scale = wanted if isinstance(wanted, Scale) else _shared_scale(curves, wanted, ends, name)
    low, high = (end if end is not None and scale.drawable(np.array(end)) else None for end in ends)
    placed = Placement(scale, (0, 1), (low, high), like)
    seen = [end for readout in curves for end in view_of(placed.aligned(readout), scale)]
    placed = placed._replace(
        view=(min(seen) if low is None else low, max(seen) if high is None else high)
    )
    for point in [r.mode for r in readouts if r.h == 0] + (
        [] if truth is None else [like.wrapped(truth)]
    ):
        if not placed.view[0] <= point <= placed.view[1] and scale.low < point < scale.high:
            placed = placed.holding((min(placed.view[0], point), max(placed.view[1], point)))
    if not placed.view[0] < placed.view[1]:
        raise ValueError(
            f"the range of {name} must be (low, high) with low < high, not {placed.view}"
        )
    return placed
