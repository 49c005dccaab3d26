"""Ticks for the small panels of a corner plot: few, short, and clear of the next panel's."""

import math
import re
from typing import NamedTuple

import numpy as np

from jaxkde._histogram import OUTWARD
from jaxkde.plot._scales import Scale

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
    power = 10.0 ** math.floor(math.log10((high - low) / 4))
    steps = [step * power for step in (1, 2, 3, 4, 5, 10, 20)]
    choices = [
        (np.arange(math.ceil(low / step), math.floor(high / step) + 1) * step, step)
        for step in steps
    ]
    # Three is best, and steps of 3 and 4 are a last resort.
    return min(
        choices,
        key=lambda c: {3: 0, 2: 1, 4: 2}.get(len(c[0]), 9) + 1.5 * (round(c[1] / power) in (3, 4)),
    )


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
