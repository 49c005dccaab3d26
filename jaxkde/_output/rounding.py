"""Numbers with the digits that their errors deserve."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxkde._results import Readout

_PLAIN_POWERS = 4  # past 1e4 or 1e-4, a power of ten is taken out
_MOST_DECIMALS = 7
_SYMMETRY = 0.15  # errors that differ by less than this share are quoted as one


def position(x: float, h: float) -> str:
    """A position with the digits that a curve of width h can resolve."""
    if not (math.isfinite(x) and h > 0):
        return "-" if math.isnan(x) else f"{x:.7g}"
    if x == 0 and h < 1e-6:
        return "0"
    decimals = 2 - math.floor(math.log10(h))
    if decimals <= 8 and abs(x) < 1e12:
        return f"{x:z.{max(decimals, 0)}f}"
    if 1e-3 < abs(x) < 1e12:  # beside a bound, where only float32's digits tell them apart
        return f"{x:.9g}"
    return f"{x:.{min(max(math.floor(math.log10(abs(x) or h)) + decimals, 1), 15)}e}"


class Quote(NamedTuple):
    """A result as a paper gives it: a value with errors, a one-tailed limit, or nothing."""

    relation: str  # "=", "<", ">", or "" if there is nothing to quote
    value: str = ""
    above: str = ""
    below: str = ""
    power: int = 0

    def _written(self, symmetric: str, asymmetric: str, times: str) -> str:
        form = "{0}" if not self.above else symmetric if self.above == self.below else asymmetric
        body = form.format(self.value, self.above, self.below)
        if self.power:
            body = (f"({body})" if self.above else body) + times.format(self.power)
        return body if self.relation == "=" else f"{self.relation} {body}"

    def latex(self) -> str:
        """For mathematics mode."""
        return self._written(r"{0} \pm {1}", "{0}^{{+{1}}}_{{-{2}}}", r" \times 10^{{{0}}}")

    def text(self) -> str:
        return self._written(
            "{0} \N{PLUS-MINUS SIGN} {1}", "{0} +{1} -{2}", " \N{MULTIPLICATION SIGN} 10^{0}"
        )


def _rounded(relation: str, value: float, errors: Sequence[float], precision: float) -> Quote:
    """With two figures of `precision`, and the same decimals for all."""
    last = math.floor(math.log10(float(f"{precision:.1e}"))) - 1
    power = math.floor(math.log10(max(abs(value), *errors, precision)))
    power = 0 if -_PLAIN_POWERS <= power < _PLAIN_POWERS else power
    if power - last > _MOST_DECIMALS and -2 * _PLAIN_POWERS < last < _PLAIN_POWERS:
        power = 0  # as for a GPS time, whose error would be lost in zeros
    decimals = max(power - last, 0)
    value_, *errors_ = (f"{round(x, -last) / 10.0**power:z.{decimals}f}" for x in (value, *errors))
    above, below = errors_ or ("", "")
    return Quote(relation, value_, above, below, power)


def quote(readout: Readout) -> Quote:
    """The median with the distances to its limits, or the one limit that there is."""
    (lower, upper), centre = readout.limits, readout.median
    if readout.h == 0:
        mantissa, _, power = f"{centre:.7g}".partition("e")
        return Quote("=", mantissa, power=int(power or 0))
    if math.isnan(lower) and math.isnan(upper):
        return Quote("")
    if math.isnan(lower) or math.isnan(upper):
        relation, limit, bound = (
            ("<", upper, readout.domain[0])
            if math.isnan(lower)
            else (">", lower, readout.domain[1])
        )
        return _rounded(relation, limit, (), max(abs(limit - bound), 1e-12 * abs(limit), 1e-40))
    errors = [upper - centre, centre - lower]
    if readout.periodic:
        errors = [error % float(np.ptp(readout.domain)) for error in errors]
    if min(errors) <= 0:  # a narrow interval of a skewed density may miss the median
        centre, errors = (lower + upper) / 2, [abs(upper - lower) / 2] * 2
    if abs(errors[0] - errors[1]) < _SYMMETRY * max(errors):
        errors = [sum(errors) / 2] * 2
    # The smaller error sets the digits, unless it is so small that the larger would get many.
    return _rounded("=", centre, errors, max(min(errors), max(errors) / 100, 1e-40))
