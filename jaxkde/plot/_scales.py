"""A variable's axis: linear, or logarithmic in the distance from one bound or from both."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxkde._base import Foreign, logit_inverse, logit_of, logit_slope
from jaxkde._inputs import elements_called, method_name
from jaxkde._results import Digest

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

    def stretch(self, x: np.ndarray) -> np.ndarray:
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
        """Return each point's position, or NaN, and its `stretch`, as `Track.of` takes them."""
        return np.where(self.drawable(x), self.forward(x), np.nan), self.stretch(x)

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


def choose_scale(digest: Digest, wanted: str, name: str) -> Scale:
    """Choose the scale of one variable's axis, given `wanted`, which is one of `SCALES`.

    "auto" is linear unless the draws crowd against an end. A logarithm is of the distance from the
    bound, or else from 0. `name` is for the error if the draws do not allow that scale.
    """
    wanted = method_name(wanted, SCALES, "scale")
    if (
        wanted == "linear"
        or not digest.h > 0
        or ((digest.periodic or digest.bars is not None) and wanted == "auto")
    ):
        return Scale()
    (low, high), poles = map(_simplified, digest.domain), list(map(_simplified, digest.poles))
    if wanted == "auto":
        tenth, ninth = digest.quantiles([0.1, 0.9])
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
    if wanted == "log" and (low >= 0 or (math.isinf(low) and digest.quantiles([0.001])[0] > 0)):
        spiked = (
            low > 0 and poles[0] == low and _crowded(*np.log([low, *digest.quantiles([0.1, 0.9])]))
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
    wanted = dict.fromkeys(names, "auto")
    for key, value in scale.items():
        wanted |= dict.fromkeys(elements_called(key, names, "scale"), value)
    return wanted
