"""Rounding values and their errors to the digits that the errors justify."""

import itertools
import math
from collections.abc import Sequence
from typing import Literal, NamedTuple, cast

import numpy as np

from jaxkde._core.types import PyTree
from jaxkde._density.marginal import Marginal
from jaxkde._inputs.options import method_name

Centre = Literal["median", "mode"]
Style = Literal["errors", "interval"]

_PLAIN_POWERS = 4  # past 1e4 or 1e-4, a power of ten is taken out
_MOST_DECIMALS = 7
_IN_LATEX = {
    "<=": r"\leq",
    ">=": r"\geq",
    "(in ": r"(\in",
    "inf": r"\infty",
    " [": r"\;[",
    " (": r"\;(",
}


def exact_text(x: float) -> str:
    """Format a value that the draws hold exactly, with all its digits and no more."""
    with np.errstate(over="ignore"):
        is_short = x % 1 and float(np.float32(x)) == x
    return f"{float(str(np.float32(x))) if is_short else x:z.{13 if x % 1 else 15}g}"


def position(x: float, h: float) -> str:
    """Format a position with the digits that a curve of bandwidth h can resolve."""
    if not (math.isfinite(x) and h > 0):
        return "-" if math.isnan(x) else exact_text(x)
    if x == 0 and h < 1e-6:
        return "0"
    decimals = 2 - math.floor(math.log10(h))
    if decimals <= 8 and abs(x) < 1e12:
        return f"{x:z.{max(decimals, 0)}f}"
    # Beside a bound, it takes all of float32's digits to tell positions apart.
    if 1e-3 < abs(x) < 1e12:
        return f"{x:.9g}"
    return f"{x:.{min(max(math.floor(math.log10(abs(x) or h)) + decimals, 1), 15)}e}"


def to_its_error(x: float, error: float) -> str:
    """Format a number down to the first significant digit of its standard error."""
    if x == 0 or not (math.isfinite(x) and 0 < error < math.inf):
        return position(x, 0)
    return position(round(x, -math.floor(math.log10(error))), 100 * error)


def probability_text(p: float, error: float) -> str:
    """Format a probability to its error. One that would round to 0 or 1 is given as a limit."""
    if not error > 0:
        return position(p, 0)
    decimals = min(max(-math.floor(math.log10(error)), 1), _MOST_DECIMALS)
    unit = 10.0**-decimals
    if min(p, 1 - p) >= unit / 2:
        return f"{p:.{decimals}f}"
    room = unit * math.ceil((min(p, 1 - p) + 2 * error) / unit)
    return f"< {room:.{decimals}f}" if p < 0.5 else f"> {1 - room:.{decimals}f}"


_LEAST_FALL = 7.5  # of the distance, as the mass falls tenfold: 5.7 for a log-normal of sigma 2
_DECADES, _FALL_OF_A_SPIKE = 7, 25  # With quartiles so far apart, only a clear spike rails.


class Quote(NamedTuple):
    """A result as a paper gives it: a value with errors, a one-tailed limit, or nothing."""

    # "=", an inequality, "in" for intervals, or "" if there is nothing to quote. With "within",
    # `above` and `below` are an interval's ends, and otherwise they are errors.
    relation: str
    value: str = ""
    above: str = ""
    below: str = ""
    power: int = 0
    # Two quotes for each separate mode. mypy crashes on a tuple whose type names itself.
    intervals: tuple[tuple[PyTree, PyTree], ...] = ()
    event: str = ""  # for a probability, what it is of, if the table's header cannot say
    marks: str = ""  # the letters of the notes that apply to it

    def _written(self, symmetric: str, asymmetric: str, times: str) -> str:
        form = "{0}" if not self.above else symmetric if self.above == self.below else asymmetric
        form = "{0} [{2}, {1}]" if self.relation == "within" else form
        body = form.format(self.value, self.above, self.below)
        if self.power:
            body = (f"({body})" if self.above else body) + times.format(self.power)
        body = body if self.relation in ("=", "within") else f"{self.relation} {body}"
        return f"{body} ({self.event})" if self.event else body

    def latex(self) -> str:
        """Write the quote for LaTeX's mathematics mode."""
        if self.intervals:
            return r" \cup ".join(f"[{a.latex()}, {b.latex()}]" for a, b in self.intervals)
        text = self._written(r"{0} \pm {1}", "{0}^{{+{1}}}_{{-{2}}}", r" \times 10^{{{0}}}")
        for plain, mathematics in _IN_LATEX.items():
            text = text.replace(plain, mathematics)
        return text

    def text(self) -> str:
        """Write the quote as plain text."""
        if self.intervals:
            return " or ".join(f"[{a.text()}, {b.text()}]" for a, b in self.intervals)
        return self._written(
            "{0} \N{PLUS-MINUS SIGN} {1}", "{0} +{1} -{2}", " \N{MULTIPLICATION SIGN} 10^{0}"
        )


def _last_digit(precision: float) -> int:
    """The power of ten of a number's second significant figure."""
    return math.floor(math.log10(float(f"{precision:.1e}"))) - 1


def _rounded(relation: str, value: float, ends: Sequence[float], last: int) -> Quote:
    """Quote a value and any ends `(low, high)`, all rounded at the digit `10**last`.

    Errors are taken between the rounded numbers, so that adding them gives the rounded ends.
    """
    value, *ends = (round(x, -last) for x in (value, *ends))
    others = ends if relation == "within" else [abs(end - value) for end in ends]
    power = math.floor(
        math.log10(max(*filter(math.isfinite, map(abs, (value, *others))), 10.0 ** (last + 1)))
    )
    power = 0 if -_PLAIN_POWERS <= power < _PLAIN_POWERS else power
    if power - last > _MOST_DECIMALS and -2 * _PLAIN_POWERS < last < _PLAIN_POWERS:
        power = 0  # as for a GPS time, whose error would be lost in zeros
    value_, *others_ = (f"{x / 10.0**power:z.{max(power - last, 0)}f}" for x in (value, *others))
    below, above = others_ or ("", "")
    return Quote(relation, value_, above, below, power)


def _exact(relation: str, value: float, errors: Sequence[float] = ()) -> Quote:
    """Quote a constant, or values of a discrete variable, which need no rounding."""
    if not any(errors):
        mantissa, _, power = exact_text(value).partition("e")
        return Quote(relation, mantissa, power=int(power or 0))
    return Quote(relation, f"{value:z.15g}", *(f"{error:z.10g}" for error in errors))  # type: ignore[arg-type]


def _interval(low: float, high: float) -> tuple[Quote, Quote]:
    if low == high:
        return _exact("=", low), _exact("=", high)
    last = _last_digit(max((high - low) / 2, 1e-12 * abs(high), 1e-40))
    return _rounded("=", low, (), last), _rounded("=", high, (), last)


def _with_ends(relation: str, marginal: Marginal, value: float, low: float, high: float) -> Quote:
    """Quote a value with both ends of its interval, to digits that are worth having."""
    # The nearer end sets the digits, unless it is so near that the other would get many.
    gaps = sorted(gap for gap in (abs(high - value), abs(value - low)) if 0 < gap < math.inf)
    if not gaps or math.isinf(value):  # the interval's ends are point masses
        return Quote("within", exact_text(value), exact_text(high), exact_text(low))
    near, far = gaps[0], gaps[-1]
    last = _last_digit(max(near, far / 100, 1e-40))
    if (noise := min(map(marginal.error_at, (low, value, high)))) > 0:
        last = max(last, math.floor(math.log10(noise)))
    for end in low, high:  # one that is clearly to one side of 0 must not be printed as 0
        if abs(end) > 2 * marginal.error_at(end) > 0 and abs(end) > far / 1000:
            last = min(last, math.floor(math.log10(2 * abs(end))))
    return _rounded(relation, value, (low, high), last)


def _around(
    marginal: Marginal, value: float, low: float, high: float
) -> tuple[float, float, float]:
    """Move an angle by whole turns: the value to near the median, and the ends to either side."""
    if not marginal.periodic:
        return value, low, high
    value += marginal.turn * round((marginal.median - value) / marginal.turn)
    return value, value - (value - low) % marginal.turn, value + (high - value) % marginal.turn


def _centre_and_ends(marginal: Marginal, centre: Centre) -> tuple[float, float, float]:
    return (
        (marginal.median, *marginal.central)
        if centre == "median"
        else (marginal.mode, *marginal.hdi)
    )


def quote_interval(marginal: Marginal, centre: Centre = "median") -> Quote:
    """Quote a scalar as `median [low, high]`, or by its mode and HDI, whatever its shape."""
    if not marginal.h > 0 and not marginal.stems.size:
        return _exact("=", marginal.median) if marginal.h == 0 else Quote("")
    if _lacks_its_mode(marginal, centre):
        return quote(marginal, centre)
    value, low, high = _around(marginal, *_centre_and_ends(marginal, centre))
    if marginal.is_discrete:
        return Quote("within", f"{value:z.15g}", f"{high:z.15g}", f"{low:z.15g}")
    return _with_ends("within", marginal, value, low, high)


def checked_style(style: object) -> Style:
    """Check that the `style` option is "errors" or "interval", and return it."""
    return cast(Style, method_name(style, ("errors", "interval"), "style"))


def checked_centre(centre: object) -> Centre:
    """Check that the `quote` option is "median" or "mode", and return it."""
    return cast(Centre, method_name(centre, ("median", "mode"), "quote"))


def _lacks_its_mode(marginal: Marginal, centre: Centre) -> bool:
    """Whether the mode is to be quoted, and the shortest interval lies about another."""
    is_outside = not marginal.hdi[0] <= marginal.mode <= marginal.hdi[1]
    return centre == "mode" and is_outside and len(marginal.modes) > 1 and not marginal.periodic


def _rails(marginal: Marginal) -> bool:
    """Whether the density really stays up at its bound, as a log-normal's does not.

    If it does, the mass within a distance of the bound falls no faster than that distance.
    """
    at_lower = math.isnan(marginal.limits[0])
    bound, levels = marginal.domain[int(not at_lower)], np.array([0.003, 0.03])
    if marginal.is_discrete or marginal.stems.size or not np.isfinite(marginal.poles).any():
        return True
    near, far = abs(np.interp(levels if at_lower else 1 - levels, marginal.cdf, marginal.x) - bound)
    inner, outer = sorted(abs(end - bound) for end in marginal.quartiles)
    return bool((_FALL_OF_A_SPIKE if outer > _DECADES * inner else _LEAST_FALL) * near <= far)


def quote(marginal: Marginal, centre: Centre = "median") -> Quote:
    """Quote a scalar as its median with equal tails, its mode with the HDI, or a one-tailed limit.

    If the interval would span a gap between modes, the highest-density region is quoted instead.
    """
    lower, upper = marginal.limits
    if np.isinf(marginal.stems[0]).any() and not _lacks_its_mode(marginal, centre):
        return quote_interval(marginal, centre)
    if marginal.h == 0:
        return _exact("=", marginal.median)
    if math.isnan(lower) and math.isnan(upper):
        return Quote("")
    one_tailed = (math.isnan(lower) or math.isnan(upper)) and _rails(marginal)
    value, low, high = _centre_and_ends(marginal, centre)
    if one_tailed:
        low, high = np.where(np.isnan(marginal.limits), marginal.domain, marginal.limits).tolist()
    value, low, high = _around(marginal, value, low, high)
    if ((marginal.valleys > low) & (marginal.valleys < high)).any() or _lacks_its_mode(
        marginal, centre
    ):
        return Quote("in", intervals=tuple(itertools.starmap(_interval, marginal.modes)))
    if one_tailed:
        relation, limit = ("<", high) if math.isnan(lower) else (">", low)
        if marginal.is_discrete:
            return _exact({"<": "<=", ">": ">="}[relation], limit)
        precision = max(high - low, 10 * marginal.error_at(limit), 1e-12 * abs(limit), 1e-40)
        return _rounded(relation, limit, (), _last_digit(precision))
    above, below, value = max(high - value, 0), max(value - low, 0), float(marginal.wrapped(value))
    if marginal.is_discrete:
        return _exact("=", value, [above, below])
    return _with_ends("=", marginal, value, value - below, value + above)
