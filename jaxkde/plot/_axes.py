"""A variable's axis: its scale, the part of it that is shown, and its ticks."""

import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxkde._binning.coordinate import OUTWARD, logit_inverse, logit_of, logit_slope
from jaxkde._core.system import require
from jaxkde._core.types import Foreign
from jaxkde._density.marginal import Marginal
from jaxkde._inputs.names import by_element
from jaxkde._inputs.options import method_name
from jaxkde._report.rounding import Centre, checked_centre
from jaxkde._report.summary import checked_masses

SCALES = ("auto", "linear", "log", "logit")
# A linear axis cannot be read once a tenth of the draws lie within this share of the range.
_CROWDED = 0.03
_DECADE = math.log(10)
# float64 cannot draw a point that is nearer to a pole than this share of the pole's size.
_RESOLVED = 1e-14
# The steps between ticks, in decades. From 2 on, none is over 1.5 times the last, so that two ticks
# stay in view.
_TICK_STEPS = (1, 2, 3, 4, 5, 6, 8, 10, 15, 20, 30, 40, 50, 75, 100, 150, 200, 300)


class Scale(NamedTuple):
    """The map from a variable's values to positions on its axis: linear, log or logit.

    The position is log10(x - low) - log10(high - x), without any term whose pole is infinite. With
    two infinite poles it is x itself.
    """

    low: float = -math.inf
    high: float = math.inf

    @property
    def linear(self) -> bool:
        return math.isinf(self.low) and math.isinf(self.high)

    def _distances(self, x: np.ndarray) -> list[np.ndarray]:
        return [
            np.maximum(sign * (x - pole), max(_RESOLVED * abs(pole), 1e-300))
            if math.isfinite(pole)
            else np.ones_like(x)
            for sign, pole in ((1, self.low), (-1, self.high))
        ]

    def forward(self, x: np.ndarray) -> np.ndarray:
        x = np.asarray(x, float)
        return (
            x if self.linear else logit_of(self._distances(x), np.isfinite(self), 1, np) / _DECADE
        )

    def inverse(self, t: np.ndarray) -> np.ndarray:
        t, logged = np.asarray(t, float), np.isfinite(self)
        return (
            t
            if self.linear
            else logit_inverse(t * _DECADE, np.where(logged, self, 0), logged, 1, np)
        )

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """Return dx per unit of the axis, which turns a density of x into one for this axis."""
        if self.linear:
            return np.ones_like(x)
        return _DECADE / logit_slope(self._distances(x), np.isfinite(self), np)

    def drawable(self, x: np.ndarray) -> np.ndarray:
        """Test which points lie between the poles, and far enough from them to be drawn."""
        inner = [
            pole + sign * _RESOLVED * abs(pole) if math.isfinite(pole) else pole
            for sign, pole in ((1, self.low), (-1, self.high))
        ]
        return (x > inner[0]) & (x < inner[1])

    def for_a_track(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each point's position, or NaN, and its `jacobian`, as `Track.of` takes them."""
        return np.where(self.drawable(x), self.forward(x), np.nan), self.jacobian(x)

    def _tick(self, t: int) -> tuple[float, str]:
        """Return the value and the label of a power-of-ten tick for the whole position t."""
        both, span = math.isfinite(self.low) and math.isfinite(self.high), self.high - self.low
        if both and t == 0:
            return self.low + span / 2, f"${self.low + span / 2:.10g}$"
        from_low = math.isinf(self.high) or (both and t < 0)
        power = (t if from_low else -t) + (math.ceil(math.log10(span)) if both else 0)
        pole, sign = (self.low, "+") if from_low else (self.high, "-")
        start = f"{pole:.10g}{{{sign}}}" if pole else sign.strip("+")
        return pole + float(f"{sign}1e{power}"), f"${start}10^{{{power}}}$"

    def _round_tick(self, x: float, digits: int) -> tuple[float, str]:
        """Return a tick near x, and its label, at a distance from a pole of `digits` figures."""
        pole = min(self, key=lambda pole: abs(x - pole))
        gap = float(f"{x - pole:.{digits}g}")
        if len(plain := f"{pole + gap:.12g}") <= 6 and "e" not in plain:
            return pole + gap, f"${plain}$"
        mantissa, power = f"{abs(gap):.{digits - 1}e}".split("e")
        start = f"{pole:.10g}{{{'+' if gap > 0 else '-'}}}" if pole else "-" * (gap < 0)
        factor = "" if float(mantissa) == 1 else rf"{mantissa}{{\cdot}}"
        return pole + gap, f"${start}{factor}10^{{{int(power)}}}$"

    def ticks(self, view: tuple[float, float], most: int) -> tuple[list[float], list[str]]:
        """Choose about `most` ticks inside the view, and return their values and labels.

        They lie at powers of ten from the poles or, if fewer than two of those are in view, at
        other round distances.
        """
        first, last = self.forward(np.array(view))
        if any(math.isfinite(pole) and pole for pole in self):  # these labels are twice as long
            most -= 1
        widest = next((s for s in _TICK_STEPS if last - first <= s * most), _TICK_STEPS[-1])
        powers = (
            map(self._tick, range(math.floor(first / step) * step, math.ceil(last) + 1, step))
            for step in reversed(_TICK_STEPS)
            if step <= widest
        )
        spread = self.inverse(first + (last - first) * np.array([0.1, 0.5, 0.9])).tolist()
        rounded = ([self._round_tick(x, digits) for x in spread] for digits in range(1, 16))
        for ticks in itertools.chain(powers, rounded):
            if len(inside := {x: label for x, label in ticks if view[0] <= x <= view[1]}) > 1:
                break
        return list(inside), list(inside.values())

    def apply(self, ax: Foreign, which: str) -> None:
        """Give this scale to the x or y axis of a matplotlib axes."""
        setter = getattr(ax, f"set_{which}scale")
        if self == (0, math.inf):
            setter("log")
        elif self == (0, 1):
            setter("logit")
        elif not self.linear:
            setter("function", functions=(self.forward, self.inverse))


def _simplified(pole: float) -> float:
    """Round a pole to six figures, if that removes only the noise of float32."""
    short = float(f"{pole:.6g}")
    return short if math.isclose(short, pole, rel_tol=1e-7) else float(pole)


def _crowded(end: float, near: float, far: float, limit: float = _CROWDED) -> bool:
    """Test whether the nearer of two quantiles is too close to an axis's end to be read."""
    return abs(near - end) < limit * abs(far - end)


def _crowded_pole(pole: float, bound: float, near: float, far: float) -> float | None:
    """Return the origin for a log axis if the draws crowd against this end, and otherwise None."""
    if math.isinf(pole):
        return None
    # A pole beyond its bound means a finite height there, which a linear axis shows best.
    pole, limit = (pole, _CROWDED) if pole in (bound, 0) else (bound, _CROWDED / 2)
    return pole if _crowded(pole, near, far, limit) else None


def choose_scale(marginal: Marginal, wanted: str, name: str) -> Scale:
    """Choose the scale of one variable's axis, given `wanted`, which is one of `SCALES`.

    "auto" is linear unless the draws crowd against an end. A logarithm is of the distance from the
    bound, or else from 0. `name` is for the error if the draws do not allow that scale.
    """
    wanted = method_name(wanted, SCALES, "scale")
    if (
        wanted == "linear"
        or not marginal.h > 0
        or ((marginal.periodic or marginal.bars is not None) and wanted == "auto")
    ):
        return Scale()
    (low, high), poles = map(_simplified, marginal.domain), list(map(_simplified, marginal.poles))
    if wanted == "auto" and np.isfinite(marginal.stems[0]).any():
        return Scale()
    if wanted == "auto":
        tenth, ninth = marginal.quantiles([0.1, 0.9])
        lower, upper = (
            _crowded_pole(poles[0], low, tenth, ninth),
            _crowded_pole(poles[1], high, ninth, tenth),
        )
        if lower is not None and lower > 0 and not _crowded(*np.log([lower, tenth, ninth])):
            lower = 0  # a plain logarithm is enough, as for a log-uniform variable
        if lower is not None and upper is None and math.isfinite(high):
            # A log axis for the lower end squeezes the upper one.
            on_log_axis = Scale(lower).forward(np.array([high, ninth, tenth]))
            upper = high if _crowded(*on_log_axis) else None
        if upper is not None and math.isfinite(low):
            return Scale(lower or low, upper)
        return Scale(-math.inf if lower is None else lower, math.inf if upper is None else upper)
    if wanted == "logit" and math.isfinite(low) and math.isfinite(high):
        return Scale(low, high)
    if wanted == "log" and (low >= 0 or (math.isinf(low) and marginal.quantiles([0.001])[0] > 0)):
        spiked = (
            low > 0
            and poles[0] == low
            and _crowded(*np.log([low, *marginal.quantiles([0.1, 0.9])]))
        )
        return Scale(low if spiked else 0)
    if wanted == "log" and (math.isfinite(low) or math.isfinite(high)):
        return Scale(low) if math.isfinite(low) else Scale(high=high)
    needs = "positive draws or a bound" if wanted == "log" else "two bounds"
    raise ValueError(f"a {wanted} axis for {name} needs {needs}")


def scales_by_name(scale: str | Mapping[str, str], names: Sequence[str]) -> dict[str, str]:
    """Spread the `scale` option over the elements. An array's name stands for all its elements."""
    if isinstance(scale, str):
        return dict.fromkeys(names, scale)
    return dict.fromkeys(names, "auto") | by_element(scale, names, names, "scale")


_FAINT = 0.01  # Below this share of a mode's peak, the curve cannot be told from the axis.
_MOST_FLATTENING = 12  # a peak is cut off at this many times the lowest one beside it

View = tuple[float, float]
Range = tuple[float | None, float | None]


def on_scale(marginal: Marginal, scale: Scale) -> tuple[np.ndarray, np.ndarray]:
    """Return the points that can be drawn, and the density and band `(3, point)` on that scale."""
    keep = scale.drawable(marginal.x)
    return marginal.x[keep], marginal.heights[:, keep] * scale.jacobian(marginal.x[keep])


def bar_step(marginal: Marginal) -> float:
    """Return the least gap between a discrete variable's values, or 1 if it has only one."""
    assert marginal.bars is not None
    return float(np.diff(marginal.bars[0]).min()) if marginal.bars.shape[1] > 1 else 1.0


def modes_on_scale(
    marginal: Marginal, scale: Scale
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield each separate mode's points, heights and own cdf, if it holds over 0.5% of the mass."""
    x, (heights, *_) = on_scale(marginal, scale)
    cdf, cuts = (
        marginal.cdf[scale.drawable(marginal.x)],
        np.searchsorted(x, np.sort(marginal.wrapped(marginal.valleys))),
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


def top_of(marginals: Sequence[Marginal], scale: Scale) -> float:
    """Choose a panel's height to show every run and mode, though it may cut a narrow peak short."""
    peaks = []
    for marginal in marginals:
        if marginal.bars is not None:
            peaks.append(marginal.bars[1].max() / bar_step(marginal))
        elif marginal.h > 0:
            peaks += [_peak(heights, cdf) for _, heights, cdf in modes_on_scale(marginal, scale)]
    return min(max(peaks), _MOST_FLATTENING * min(peaks)) if peaks else 0.0


def view_of(marginal: Marginal, scale: Scale) -> View:
    """Choose the range in which a curve is visible, leaving out the far end of a heavy tail."""
    if not marginal.h > 0:
        value = 0.0 if math.isnan(marginal.h) else marginal.mode
        reach = abs(value) / 2 or 1
        return value - reach, value + reach
    if marginal.bars is not None and scale.linear:
        values, shares = marginal.bars
        seen = values[shares >= min(_FAINT * shares.max(), 0.002)]
        spare = max(0.7 * bar_step(marginal), 0.04 * np.ptp(seen))
        return float(seen[0] - spare), float(seen[-1] + spare)
    # On a log axis, the last few draws may lie decades from the rest.
    tail, ends = 0.0005 if scale.linear else 0.005, []
    for x, heights, cdf in modes_on_scale(marginal, scale):
        visible = (heights > _FAINT * _peak(heights, cdf)) & (cdf >= tail) & (cdf <= 1 - tail)
        ends += [*np.interp([0.06, 0.94], cdf, x), *x[visible][:1], *x[visible][-1:]]
    x = on_scale(marginal, scale)[0]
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
    # The marginal of the first run that has a curve. An angle's is on the turn that is shown.
    like: Marginal

    def aligned(self, marginal: Marginal) -> Marginal:
        """Move an angle's marginal onto the turn that is shown. Any other is left alone."""
        both = marginal.periodic and self.like.periodic and marginal.h > 0
        return marginal.opened_at(self.like.domain[0]) if both else marginal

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


def _facing(marginal: Marginal, given: Range) -> tuple[Marginal, Range]:
    """Choose the turn on which to show an angle, and return its marginal and range on that turn.

    It is centred on the user's range if that has both ends. Otherwise it is the declared period, or
    is centred on the median if the draws cross that period's ends.
    """
    (low, high), turn = given, marginal.turn
    if low is not None and high is not None:
        low -= turn * (low >= high)
        return marginal.opened_at((low + high - turn) / 2), (low, high)
    seam, opposite = (
        np.interp(marginal.wrapped(x), marginal.x, marginal.heights[0])
        for x in (marginal.domain[0], marginal.median + turn / 2)
    )
    if seam > max(2 * opposite, _FAINT * marginal.heights[0].max()):
        marginal = marginal.opened_at(marginal.wrapped(marginal.median) - turn / 2)
    low, high = (None if end is None else marginal.wrapped(end) for end in given)
    return marginal, (low, high)


def _shared_scale(marginals: Sequence[Marginal], wanted: str, given: Range, name: str) -> Scale:
    """Choose one scale for all runs.

    "auto" takes a logarithm only if that can show every run, and the user's range.
    """
    if wanted != "auto":
        return choose_scale(marginals[0], wanted, name)
    needed = np.array([marginal.quantiles([0.01, 0.99]) for marginal in marginals])
    ends = np.array([end for end in given if end is not None])
    for scale in (choose_scale(marginal, wanted, name) for marginal in marginals):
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
    marginals: Sequence[Marginal],
    wanted: str | Scale,
    given: Foreign = None,
    truth: float | None = None,
) -> Placement:
    """Choose the scale and the view of one variable's axis, for one run or several.

    Args:
        name: the variable's name, for error messages.
        marginals: its curve in each run.
        wanted: a `Scale`, or the name of one.
        given: the user's `(low, high)`, with None for an open end.
        truth: a true value to keep in view.
    """
    curves = (
        [r for r in marginals if r.h > 0] or [r for r in marginals if r.h == 0] or list(marginals)
    )
    like, ends = curves[0], _checked_range(given, name)
    if like.periodic and like.h > 0:
        like, ends = _facing(like, ends)
    scale = wanted if isinstance(wanted, Scale) else _shared_scale(curves, wanted, ends, name)
    low, high = (end if end is not None and scale.drawable(np.array(end)) else None for end in ends)
    placed = Placement(scale, (0, 1), (low, high), like)
    seen = [end for marginal in curves for end in view_of(placed.aligned(marginal), scale)]
    placed = placed._replace(
        view=(min(seen) if low is None else low, max(seen) if high is None else high)
    )
    points = [r.mode for r in marginals if r.h == 0] + [
        like.wrapped(x) for r in marginals for x in r.stems[0]
    ]
    for point in points + ([] if truth is None else [like.wrapped(truth)]):
        if not placed.view[0] <= point <= placed.view[1] and scale.low < point < scale.high:
            placed = placed.holding((min(placed.view[0], point), max(placed.view[1], point)))
    if not placed.view[0] < placed.view[1]:
        raise ValueError(
            f"the range of {name} must be (low, high) with low < high, not {placed.view}"
        )
    return placed


_CLEARANCE = 0.11  # the share of a panel that is kept free of ticks at each side
_LONGEST_UPRIGHT = 4  # characters; longer labels are slanted
_MOST_VALUES = 5
_FAR = 1e4  # views this many of their widths from 0 have an offset taken out


class Ticks(NamedTuple):
    """The places and labels of one axis's ticks."""

    places: list[float]
    labels: list[str]
    note: str = ""  # any offset or power of ten that was taken out of the labels, in LaTeX

    @property
    def slanted(self) -> bool:
        return self.length > _LONGEST_UPRIGHT

    @property
    def length(self) -> int:
        """The length of the longest label, in printed characters."""
        return max((len(re.sub(r"[${}^]|\\cdo", "", label)) for label in self.labels), default=0)


def _round_places(low: float, high: float) -> tuple[np.ndarray, float]:
    """Choose two to four round numbers inside a range, and return them with their step."""
    locator = require("matplotlib.ticker", "plot").MaxNLocator(3, steps=[1, 2, 3, 4, 5, 10])
    places = locator.tick_values(low, high)
    return places[(places >= low) & (places <= high)], float(places[1] - places[0])


def _linear_ticks(view: tuple[float, float]) -> Ticks:
    """Choose ticks for a linear axis, taking out an offset or a power of ten to keep them short."""
    (low, high), width = view, view[1] - view[0]
    # A bound at 0 is worth its tick, and so short a label cannot collide.
    places, step = _round_places(low + _CLEARANCE * width * (low != 0), high - _CLEARANCE * width)
    offset, notes = 0.0, []
    if abs(low) > _FAR * width:
        digits = -math.ceil(math.log10(width))
        offset = math.floor(low * 10.0**digits) / 10.0**digits
        notes.append(f"{'-' if offset > 0 else '+'}{abs(offset):.15g}")
    power = math.floor(math.log10(abs(places - offset).max(initial=step)))
    power = 0 if -3 <= power <= 4 else power
    notes += [rf"\;[10^{{{power}}}]"] * bool(power)
    decimals = max(power - math.floor(math.log10(step) + 1e-9), 0)
    labels = [f"{(place - offset) / 10.0**power:z.{decimals}f}" for place in places]
    labels = [
        "0" if place == 0 == low else label.replace("-", "\N{MINUS SIGN}")
        for place, label in zip(places, labels, strict=True)
    ]
    return Ticks(places.tolist(), labels, "".join(notes))


def ticks_for(scale: Scale, view: tuple[float, float], values: np.ndarray | None = None) -> Ticks:
    """Choose the ticks for one axis of a corner plot.

    `values` are those of a discrete variable. If few are in view, each gets a tick.
    """
    shown = [] if values is None else values[(values >= view[0]) & (values <= view[1])].tolist()
    if 0 < len(shown) <= _MOST_VALUES and np.diff(shown).min(initial=np.inf) > _CLEARANCE * np.ptp(
        view
    ):
        return Ticks(shown, [f"{value:.10g}".replace("-", "\N{MINUS SIGN}") for value in shown])
    if scale.linear:
        return _linear_ticks(view)
    first, last = scale.forward(np.array(view))
    low, high = scale.inverse(np.array([first, last]) - _CLEARANCE * (last - first) * OUTWARD)
    return Ticks(*scale.ticks((low, high), 3))


class Quoting(NamedTuple):
    """Which point and intervals a plot shows."""

    masses: list[float]  # rising; none if there are to be no intervals
    is_hdi: bool
    centre: Centre

    @classmethod
    def of(
        cls, prob: float | Sequence[float] | None, quote: Centre, hdi: float | None
    ) -> "Quoting":
        """Read those options of a plot. `hdi` is NaN unless it was given, and then it prevails."""
        centre, asks_for_hdi = checked_centre(quote), hdi is None or not math.isnan(hdi)
        given = hdi if asks_for_hdi else prob
        masses = [] if given is None else checked_masses(given)
        return cls(masses, asks_for_hdi or centre == "mode", centre)

    def caption(self) -> str:
        shares = " and ".join(f"{100 * mass:g}%" for mass in self.masses)
        return f"{shares} {'HDI' if self.is_hdi else 'equal-tailed interval'}"

    def point(self, marginal: Marginal, scale: Scale) -> float:
        """The median, or the mode on this axis."""
        if self.centre == "median" or not marginal.h > 0:
            return float(marginal.wrapped(marginal.median))
        if scale.linear or marginal.is_discrete or marginal.stems.size:
            return marginal.mode
        x, heights = on_scale(marginal, scale)
        return float(x[heights[0].argmax()])

    def pieces(self, marginal: Marginal, scale: Scale) -> list[tuple[float, float]]:
        """The interval, in pieces if an HDI's modes are apart, or it passes the end of a period."""
        whole = (marginal.modes or [marginal.hdi]) if self.is_hdi else [marginal.central]
        is_smooth = not (marginal.is_discrete or marginal.stems.size or marginal.periodic)
        if self.is_hdi and not scale.linear and is_smooth:
            x, (heights, *_) = on_scale(marginal, scale)
            mass, order = (
                np.gradient(marginal.cdf[scale.drawable(marginal.x)]),
                np.argsort(-heights),
            )
            inside = np.sort(order[: np.searchsorted(np.cumsum(mass[order]), marginal.prob) + 1])
            parts = np.split(x[inside], np.searchsorted(x[inside], marginal.valleys))
            whole = [(float(part[0]), float(part[-1])) for part in parts if len(part)]
        pieces = []
        for ends in whole:
            is_a_turn = abs(ends[1] - ends[0]) == marginal.turn
            low, high = ends if is_a_turn else map(marginal.wrapped, ends)
            first, last = marginal.domain
            pieces += [(low, high)] if low <= high else [(low, last), (first, high)]
        return pieces
