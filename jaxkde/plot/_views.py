"""What part of a variable's axis is shown, for one run or several."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxkde._base import Foreign
from jaxkde._histogram import OUTWARD
from jaxkde._results import Digest
from jaxkde.plot._scales import Scale, choose_scale

_FAINT = 0.01  # Below this share of a mode's peak, the curve cannot be told from the axis.
_MOST_FLATTENING = 12  # a peak is cut off at this many times the lowest one beside it

View = tuple[float, float]
Range = tuple[float | None, float | None]


def on_scale(digest: Digest, scale: Scale) -> tuple[np.ndarray, np.ndarray]:
    """Return the points that can be drawn, and the density and band `(3, point)` on that scale."""
    keep = scale.drawable(digest.x)
    return digest.x[keep], digest.heights[:, keep] * scale.stretch(digest.x[keep])


def bar_step(digest: Digest) -> float:
    """Return the least gap between a discrete variable's values, or 1 if it has only one."""
    assert digest.bars is not None
    return float(np.diff(digest.bars[0]).min()) if digest.bars.shape[1] > 1 else 1.0


def modes_on_scale(
    digest: Digest, scale: Scale
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield each separate mode's points, heights and own cdf, if it holds over 0.5% of the mass."""
    x, (heights, *_) = on_scale(digest, scale)
    cdf, cuts = (
        digest.cdf[scale.drawable(digest.x)],
        np.searchsorted(x, np.sort(digest.wrapped(digest.valleys))),
    )
    for part in np.split(np.arange(len(x)), cuts):
        if len(part) > 1 and (mass := np.ptp(cdf[part])) > 0.005:
            yield x[part], heights[part], (cdf[part] - cdf[part[0]]) / mass


def _peak(heights: np.ndarray, cdf: np.ndarray) -> float:
    """Return a curve's greatest height, capped at twice that of its central 96% of mass.

    The cap is for a spike at an end, which may have no top.
    """
    inner = heights[(cdf > 0.02) & (cdf < 0.98)]
    return float(min(heights.max(), 2 * inner.max()) if inner.size else heights.max())


def top_of(digests: Sequence[Digest], scale: Scale) -> float:
    """Choose a panel's height to show every run and mode, though it may cut a narrow peak short."""
    peaks = []
    for digest in digests:
        if digest.bars is not None:
            peaks.append(digest.bars[1].max() / bar_step(digest))
        elif digest.h > 0:
            peaks += [_peak(heights, cdf) for _, heights, cdf in modes_on_scale(digest, scale)]
    return min(max(peaks), _MOST_FLATTENING * min(peaks)) if peaks else 0.0


def view_of(digest: Digest, scale: Scale) -> View:
    """Choose the range in which a curve is visible, leaving out the far end of a heavy tail."""
    if not digest.h > 0:
        value = 0.0 if math.isnan(digest.h) else digest.mode
        reach = abs(value) / 2 or 1
        return value - reach, value + reach
    if digest.bars is not None and scale.linear:
        values, shares = digest.bars
        seen = values[shares >= min(_FAINT * shares.max(), 0.002)]
        spare = max(0.7 * bar_step(digest), 0.04 * np.ptp(seen))
        return float(seen[0] - spare), float(seen[-1] + spare)
    # On a log axis, the last few draws may lie decades from the rest.
    tail, ends = 0.0005 if scale.linear else 0.005, []
    for x, heights, cdf in modes_on_scale(digest, scale):
        visible = (heights > _FAINT * _peak(heights, cdf)) & (cdf >= tail) & (cdf <= 1 - tail)
        ends += [*np.interp([0.06, 0.94], cdf, x), *x[visible][:1], *x[visible][-1:]]
    x = on_scale(digest, scale)[0]
    first, last = scale.forward(np.array([min(ends, default=x[0]), max(ends, default=x[-1])]))
    padded = scale.inverse(np.array([first, last]) + 0.06 * (last - first) * OUTWARD)
    low, high = max(padded[0], x[0]), min(padded[1], x[-1])
    return (low, high) if low < high else (x[0], x[-1])


def widened(
    view: View, extent: View, scale: Scale, domain: Sequence[float] = (-np.inf, np.inf)
) -> View:
    """Widen a view to hold `extent` with a little to spare, but not beyond the domain."""
    first, last = scale.forward(np.array(extent))
    low, high = scale.inverse(np.array([first, last]) + 0.04 * (last - first) * OUTWARD)
    return min(view[0], max(low, domain[0])), max(view[1], min(high, domain[1]))


class Placement(NamedTuple):
    """One variable's axis in a figure: its scale and the range in view, which all runs share."""

    scale: Scale
    view: View
    given: Range  # the ends of the view that the user fixed
    # The digest of the first run that has a curve. An angle's is on the turn that is shown.
    like: Digest

    def aligned(self, digest: Digest) -> Digest:
        """Move an angle's digest onto the turn that is shown. Any other is left alone."""
        both = digest.periodic and self.like.periodic and digest.h > 0
        return digest.opened_at(self.like.domain[0]) if both else digest

    def holding(self, extent: View, domain: Sequence[float] = (-np.inf, np.inf)) -> "Placement":
        """Widen the view to hold `extent`, except at an end that the user fixed."""
        wide = widened(self.view, extent, self.scale, domain)
        low, high = (own if end is None else end for own, end in zip(wide, self.given, strict=True))
        return self._replace(view=(low, high))


def _checked_range(given: Foreign, name: str) -> Range:
    ends: Foreign = (None, None) if given is None else given
    if np.shape(ends) != (2,) or any(isinstance(end, str) for end in ends):
        raise ValueError(f"the range of {name} must be (low, high), with None for an open end")
    low, high = (None if end is None or math.isinf(end) else float(end) for end in ends)
    return low, high


def _facing(digest: Digest, given: Range) -> tuple[Digest, Range]:
    """Choose the turn on which to show an angle, and return its digest and range on that turn.

    It is centred on the user's range if that has both ends. Otherwise it is the declared period, or
    is centred on the median if the draws cross that period's ends.
    """
    (low, high), turn = given, digest.turn
    if low is not None and high is not None:
        low -= turn * (low >= high)
        return digest.opened_at((low + high - turn) / 2), (low, high)
    seam, opposite = (
        np.interp(digest.wrapped(x), digest.x, digest.heights[0])
        for x in (digest.domain[0], digest.median + turn / 2)
    )
    if seam > max(2 * opposite, _FAINT * digest.heights[0].max()):
        digest = digest.opened_at(digest.wrapped(digest.median) - turn / 2)
    low, high = (None if end is None else digest.wrapped(end) for end in given)
    return digest, (low, high)


def _shared_scale(digests: Sequence[Digest], wanted: str, given: Range, name: str) -> Scale:
    """Choose one scale for all runs.

    "auto" takes a logarithm only if that can show every run, and the user's range.
    """
    if wanted != "auto":
        return choose_scale(digests[0], wanted, name)
    needed = np.array([digest.quantiles([0.01, 0.99]) for digest in digests])
    ends = np.array([end for end in given if end is not None])
    for scale in (choose_scale(digest, wanted, name) for digest in digests):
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
    digests: Sequence[Digest],
    wanted: str | Scale,
    given: Foreign = None,
    truth: float | None = None,
) -> Placement:
    """Choose the scale and the view of one variable's axis, for one run or several.

    Args:
        name: the variable's name, for error messages.
        digests: its curve in each run.
        wanted: a `Scale`, or the name of one.
        given: the user's `(low, high)`, with None for an open end.
        truth: a true value to keep in view.
    """
    curves = [r for r in digests if r.h > 0] or [r for r in digests if r.h == 0] or list(digests)
    like, ends = curves[0], _checked_range(given, name)
    if like.periodic and like.h > 0:
        like, ends = _facing(like, ends)
    scale = wanted if isinstance(wanted, Scale) else _shared_scale(curves, wanted, ends, name)
    low, high = (end if end is not None and scale.drawable(np.array(end)) else None for end in ends)
    placed = Placement(scale, (0, 1), (low, high), like)
    seen = [end for digest in curves for end in view_of(placed.aligned(digest), scale)]
    placed = placed._replace(
        view=(min(seen) if low is None else low, max(seen) if high is None else high)
    )
    for point in [r.mode for r in digests if r.h == 0] + (
        [] if truth is None else [like.wrapped(truth)]
    ):
        if not placed.view[0] <= point <= placed.view[1] and scale.low < point < scale.high:
            placed = placed.holding((min(placed.view[0], point), max(placed.view[1], point)))
    if not placed.view[0] < placed.view[1]:
        raise ValueError(
            f"the range of {name} must be (low, high) with low < high, not {placed.view}"
        )
    return placed
