"""Checks on the options that the entry points share."""

import math
import numbers
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxkde._core.placement import is_traced, library_for
from jaxkde._core.types import Numbers
from jaxkde._inputs.arrays import real_array
from jaxkde._inputs.run import Interval


def method_name(method: object, choices: tuple[str, ...], argument: str, extra: str = "") -> str:
    """Return a method's name in lower case, or raise a ValueError if it is not among `choices`.

    `extra` follows the list of choices in the message.
    """
    if isinstance(method, str) and method.lower() in choices:
        return method.lower()
    raise ValueError(
        f"{argument} must be one of {', '.join(map(repr, choices))}{extra}, not {method!r}"
    )


def checked_positive(given: object, argument: str) -> Numbers:
    """Return an option as an array, after checking that it is positive and finite unless traced."""
    h = real_array(given, argument)
    if not is_traced(h) and not np.all((np.asarray(h) > 0) & np.isfinite(h)):
        shown = h if h.size == 1 else "some of those given"
        raise ValueError(f"{argument} must be a positive, finite number, not {shown}")
    return h


def checked_thin(thin: object) -> int:
    """Return `thin` as an int, after checking that it is a whole number of at least 1."""
    if not isinstance(thin, int | numbers.Integral) or int(thin) < 1:
        raise ValueError(f"thin must be a whole number of at least 1, not {thin!r}")
    return int(thin)


def per_variable(value: ArrayLike, shape: tuple[int, ...], argument: str) -> Numbers:
    """Broadcast an option to the shape of a batch of variables, and flatten it."""
    library = library_for(value)
    try:
        return library.broadcast_to(value, shape).reshape(-1)
    except ValueError:
        raise ValueError(
            f"{argument} has shape {np.shape(value)}, which does not fit variables of shape {shape}"
        ) from None


def checked_interval(pair: Interval | None, shape: tuple[int, ...], argument: str) -> Numbers:
    """Check a pair `(low, high)`, and broadcast it to an array `(variable, 2)`.

    None is the whole line. An end may be open only if `argument` is "bounds".
    """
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


def checked_support(
    name: str, shape: tuple[int, ...], bounds: Interval | None, period: Interval | None
) -> Numbers:
    """Return a variable's period or bounds as an array `(variable, 2)`. It may not have both."""
    if bounds is not None and period is not None:
        raise ValueError(f"{name} has both bounds and a period; give one of them")
    return (
        checked_interval(bounds, shape, "bounds")
        if period is None
        else checked_interval(period, shape, "period")
    )
