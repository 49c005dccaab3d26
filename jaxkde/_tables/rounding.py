"""Rounding values and their errors to the digits that the errors justify."""

import itertools
import math
from collections.abc import Sequence
from typing import Literal, NamedTuple, cast

import numpy as np

from jaxkde._inputs import method_name
from jaxkde._results import Digest

Centre = Literal["median", "mode"]

_PLAIN_POWERS = 4  # past 1e4 or 1e-4, a power of ten is taken out
_MOST_DECIMALS = 7
_SYMMETRY = 0.15  # errors that differ by less than this share are quoted as one


def position(x: float, h: float) -> str:
    """Format a position with the digits that a curve of bandwidth h can resolve."""
    if not (math.isfinite(x) and h > 0):
        return "-" if math.isnan(x) else f"{x:.7g}"
    if x == 0 and h < 1e-6:
        return "0"
    decimals = 2 - math.floor(math.log10(h))
    if decimals <= 8 and abs(x) < 1e12:
        return f"{x:z.{max(decimals, 0)}f}"
    # Beside a bound, it takes all of float32's digits to tell positions apart.
    if 1e-3 < abs(x) < 1e12:
        return f"{x:.9g}"
    return f"{x:.{min(max(math.floor(math.log10(abs(x) or h)) + decimals, 1), 15)}e}"


class Quote(NamedTuple):
    """A result as a paper gives it: a value with errors, a one-tailed limit, or nothing."""

    relation: str  # "=", an inequality, "in" for intervals, or "" if there is nothing to quote
    value: str = ""
    above: str = ""
    below: str = ""
    power: int = 0
    intervals: tuple[tuple["Quote", "Quote"], ...] = ()  # one for each separate mode

    def _written(self, symmetric: str, asymmetric: str, times: str) -> str:
        form = "{0}" if not self.above else symmetric if self.above == self.below else asymmetric
        body = form.format(self.value, self.above, self.below)
        if self.power:
            body = (f"({body})" if self.above else body) + times.format(self.power)
        return body if self.relation == "=" else f"{self.relation} {body}"

    def latex(self) -> str:
        """Write the quote for LaTeX's mathematics mode."""
        if self.intervals:
            return r" \cup ".join(f"[{a.latex()}, {b.latex()}]" for a, b in self.intervals)
        text = self._written(r"{0} \pm {1}", "{0}^{{+{1}}}_{{-{2}}}", r" \times 10^{{{0}}}")
        return text.replace("<=", r"\leq").replace(">=", r"\geq")

    def text(self) -> str:
        """Write the quote as plain text."""
        if self.intervals:
            return " or ".join(f"[{a.text()}, {b.text()}]" for a, b in self.intervals)
        return self._written(
            "{0} \N{PLUS-MINUS SIGN} {1}", "{0} +{1} -{2}", " \N{MULTIPLICATION SIGN} 10^{0}"
        )


def _rounded(relation: str, value: float, errors: Sequence[float], precision: float) -> Quote:
    """Quote a value and its errors, all rounded at the second significant figure of `precision`."""
    last = math.floor(math.log10(float(f"{precision:.1e}"))) - 1
    power = math.floor(math.log10(max(abs(value), *errors, precision)))
    power = 0 if -_PLAIN_POWERS <= power < _PLAIN_POWERS else power
    if power - last > _MOST_DECIMALS and -2 * _PLAIN_POWERS < last < _PLAIN_POWERS:
        power = 0  # as for a GPS time, whose error would be lost in zeros
    decimals = max(power - last, 0)
    value_, *errors_ = (f"{round(x, -last) / 10.0**power:z.{decimals}f}" for x in (value, *errors))
    above, below = errors_ or ("", "")
    return Quote(relation, value_, above, below, power)


def _exact(relation: str, value: float, errors: Sequence[float] = ()) -> Quote:
    """Quote a constant, or values of a discrete variable, which need no rounding."""
    if not any(errors):
        mantissa, _, power = f"{value:z.{7 if value % 1 else 15}g}".partition("e")
        return Quote(relation, mantissa, power=int(power or 0))
    return Quote(relation, f"{value:z.15g}", *(f"{error:z.10g}" for error in errors))  # type: ignore[arg-type]


def _interval(low: float, high: float) -> tuple[Quote, Quote]:
    precision = max((high - low) / 2, 1e-12 * abs(high), 1e-40)
    return _rounded("=", low, (), precision), _rounded("=", high, (), precision)


def checked_centre(centre: object) -> Centre:
    """Check that the `quote` option is "median" or "mode", and return it."""
    return cast(Centre, method_name(centre, ("median", "mode"), "quote"))


def quote(digest: Digest, centre: Centre = "median") -> Quote:
    """Quote a scalar as its median with equal tails, its mode with the HDI, or a one-tailed limit.

    If the interval would span a gap between modes, the highest-density region is quoted instead.
    """
    lower, upper = digest.limits
    if digest.h == 0:
        return _exact("=", digest.median)
    if math.isnan(lower) and math.isnan(upper):
        return Quote("")
    one_tailed = math.isnan(lower) or math.isnan(upper)
    value, (low, high) = (
        (digest.median, digest.central) if centre == "median" else (digest.mode, digest.hdi)
    )
    if one_tailed:
        low, high = np.where(np.isnan(digest.limits), digest.domain, digest.limits).tolist()
    # Move an angle by whole turns: the value to near the median, and the ends to either side of it.
    if digest.periodic:
        value += digest.turn * round((digest.median - value) / digest.turn)
        low, high = value - (value - low) % digest.turn, value + (high - value) % digest.turn
    if ((digest.valleys > low) & (digest.valleys < high)).any():
        return Quote("in", intervals=tuple(itertools.starmap(_interval, digest.modes)))
    if one_tailed:
        relation, limit = ("<", high) if math.isnan(lower) else (">", low)
        if digest.bars is not None:
            return _exact({"<": "<=", ">": ">="}[relation], limit)
        return _rounded(relation, limit, (), max(high - low, 1e-12 * abs(limit), 1e-40))
    errors, value = [max(high - value, 0), max(value - low, 0)], float(digest.wrapped(value))
    if digest.bars is not None:
        return _exact("=", value, errors)
    if abs(errors[0] - errors[1]) < _SYMMETRY * max(errors):
        errors = [sum(errors) / 2] * 2
    # The smaller error sets the digits, unless it is so small that the larger would get many.
    return _rounded("=", value, errors, max(min(errors), max(errors) / 100, 1e-40))
