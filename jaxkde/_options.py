"""Checks on the options, and the static settings that one compiled estimator is made for."""

import math
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxkde._draws import real_array
from jaxkde._grid import CELLS, Reach
from jaxkde._numerics import is_traced
from jaxkde._selectors import SELECTORS, Selector

SELECTOR_NAMES = ("auto", *SELECTORS, "thin")
BANDWIDTH_NAMES = ("adaptive", *SELECTOR_NAMES)
FIXED = "fixed"
THINNED = "thinned"  # the second half of "thin": all the draws, with the h of the thinned ones


class Settings(NamedTuple):
    method: str
    curve: bool
    bounded: bool = False
    periodic: bool = False
    independent: bool = False
    exact: bool = False
    thin: int = 5
    sweep: bool = False

    def split(self) -> tuple[Selector | None, "Settings"]:
        """The selector, which is data, and the least that a program must be compiled for."""
        selector = SELECTORS.get(self.method)
        return selector, self._replace(method="selector" if selector else self.method, thin=1)

    @property
    def binning(self) -> dict[str, Any]:
        # A range of h, as `objective` takes, needs more cells than one selection.
        cells = CELLS * (16 if self.exact else 4 if self.sweep else 1)
        return {"cells": cells, "periodic": self.periodic, "independent": self.independent}

    @property
    def reach(self) -> Reach:
        if self.method == "adaptive":
            return "local"
        return "shared" if self.method in ("auto", FIXED) else "global"


def method_name(method: Any, choices: tuple[str, ...], argument: str, extra: str = "") -> str:
    if isinstance(method, str) and method.lower() in choices:
        return method.lower()
    raise ValueError(
        f"{argument} must be one of {', '.join(map(repr, choices))}{extra}, not {method!r}"
    )


def positive(h: Any, argument: str) -> Any:
    """Bandwidths as an array. Traced ones cannot be checked here."""
    h = real_array(h, argument)
    if not is_traced(h) and not np.all((np.asarray(h) > 0) & np.isfinite(h)):
        shown = h if h.size == 1 else "some of those given"
        raise ValueError(f"{argument} must be a positive, finite number, not {shown}")
    return h


def bandwidth_option(bandwidth: Any) -> tuple[str, Any]:
    """The method's name, and the width if it is a fixed one."""
    if isinstance(bandwidth, str | bool | None):
        return method_name(bandwidth, BANDWIDTH_NAMES, "bandwidth", " or a positive number"), None
    return FIXED, positive(bandwidth, "bandwidth")


def thinning(thin: Any) -> int:
    if not isinstance(thin, int | numbers.Integral) or int(thin) < 1:
        raise ValueError(f"thin must be a whole number of at least 1, not {thin!r}")
    return int(thin)


def per_variable(value: Any, shape: tuple[int, ...], argument: str) -> Any:
    """An option broadcast over a batch, and flattened."""
    xp: Any = jnp if is_traced(value) else np
    try:
        return xp.broadcast_to(value, shape).reshape(-1)
    except ValueError:
        raise ValueError(
            f"{argument} has shape {np.shape(value)}, which does not fit variables of shape {shape}"
        ) from None


def interval(pair: Any, shape: tuple[int, ...], argument: str) -> Any:
    """(low, high) as an array `(variable, 2)`. Only bounds may have an open end."""
    if pair is None:
        return np.array([[-np.inf, np.inf]]).repeat(math.prod(shape), axis=0)
    if isinstance(pair, str | Mapping) or not hasattr(pair, "__len__") or len(pair) != 2:
        raise ValueError(f"{argument} must be a pair (low, high), not {pair!r}")
    ends = [
        per_variable(real_array(default if end is None else end, argument), shape, argument)
        for end, default in zip(pair, (-np.inf, np.inf), strict=True)
    ]
    if is_traced(ends):
        return jnp.stack(ends, axis=-1)
    if not np.all(ends[0] < ends[1]):
        raise ValueError(f"{argument} must be (low, high) with low < high, not {pair!r}")
    if argument != "bounds" and not np.isfinite(ends).all():
        raise ValueError(f"{argument} must be (low, high) with finite ends, not {pair!r}")
    return np.stack(ends, axis=-1).astype(np.float64)


def support(name: str, shape: tuple[int, ...], bounds: Any, period: Any) -> Any:
    if bounds is not None and period is not None:
        raise ValueError(f"{name} has both bounds and a period; give one of them")
    return (
        interval(bounds, shape, "bounds") if period is None else interval(period, shape, "period")
    )
