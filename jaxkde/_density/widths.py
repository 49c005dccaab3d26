"""The ways to choose a kernel's width. Each gives a `Width`, from the same arguments."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxkde._bandwidth import Selector, select_width
from jaxkde._base import Status, flag
from jaxkde._density.adaptive import CellDensity, adaptive_density, plain_width
from jaxkde._density.analysis import Analysis
from jaxkde._density.settings import Settings
from jaxkde._density.smoothing import STEP_WIDTH
from jaxkde._histogram import Histogram


class Width(NamedTuple):
    """A chosen kernel width, with what was found on the way to it."""

    in_cells: Array
    status: Array
    blend: CellDensity | None = None  # the adaptive density, if the width was read off it
    given: Array | None = None  # the user's own bandwidth, which is reported to the last digit


class WidthRule(NamedTuple):
    """A function that chooses the width, from a histogram, a given h and a selector."""

    choose: Callable[[Histogram, Analysis, Settings, Array, Selector | None], Width]
    is_learned: bool = False  # whether it asks the network, which has its own grid and derivative


def _least_width(histogram: Histogram, analysis: Analysis) -> Array:
    """The narrowest kernel that shows no comb on discrete draws; 0 for continuous ones."""
    return STEP_WIDTH * histogram.step / analysis.cell


def _from_user(
    histogram: Histogram, analysis: Analysis, settings: Settings, h: Array, _: Selector | None
) -> Width:
    """Use the given h, and flag it unless it is positive and finite."""
    valid = (h > 0) & (h < jnp.inf)
    in_cells = jnp.where(valid, h / analysis.cell, 1)
    return Width(in_cells, flag(~valid, Status.BAD_OPTION), given=h)


def _from_earlier_search(
    histogram: Histogram, analysis: Analysis, settings: Settings, h: Array, _: Selector | None
) -> Width:
    """Use the h that an earlier step chose from thinned draws."""
    # The search was on thinned draws, which may all be one value, and then give an h of 0.
    return Width(jnp.where(h > 0, h / analysis.cell, analysis.scale), jnp.int32(0))


def _from_selector(
    histogram: Histogram,
    analysis: Analysis,
    settings: Settings,
    _: Array,
    selector: Selector | None,
) -> Width:
    """Choose the width by one of the paper's selectors, but too wide to show discrete steps."""
    assert selector is not None
    objective = analysis.objective(histogram, settings, selector)
    width, status = select_width(objective, analysis.iqr, settings.optimizer)
    least = _least_width(histogram, analysis)
    return Width(jnp.maximum(width, least), jnp.where(width < least, int(Status.DISCRETE), status))


def _from_blend(
    histogram: Histogram, analysis: Analysis, settings: Settings, h: Array, _: Selector | None
) -> Width:
    """Fit the adaptive density, and choose the plain width that would be best if it were true."""
    blend = adaptive_density(histogram, analysis.dependence, settings.periodic)
    width = plain_width(blend.density, analysis.n, analysis.dependence, settings.periodic)
    return Width(jnp.maximum(width, _least_width(histogram, analysis)), jnp.int32(0), blend)


FROM_USER = WidthRule(_from_user)
FROM_EARLIER_SEARCH = WidthRule(_from_earlier_search)
FROM_SELECTOR = WidthRule(_from_selector)
FROM_BLEND = WidthRule(_from_blend, is_learned=True)
