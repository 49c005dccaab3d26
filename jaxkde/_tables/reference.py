"""The option `reference`: a value or a range with which each scalar is compared."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

from jaxkde._base import Foreign, fetch
from jaxkde._inputs import chosen_names
from jaxkde._results import Density, Digest

Reference: TypeAlias = float | tuple[float, float]
ReferenceOption: TypeAlias = Reference | Mapping[str, Reference | None] | None


def _checked(given: Foreign) -> Reference:
    """A reference as one float, or as two in order. None is an open end of a range."""
    if isinstance(given, numbers.Real) or getattr(given, "shape", None) == ():
        if math.isfinite(value := float(given)):
            return value
    elif not isinstance(given, str) and np.shape(given) == (2,):
        ends = zip(given, (-math.inf, math.inf), strict=True)
        low, high = (far if end is None else float(end) for end, far in ends)
        if low < high:
            return low, high
    raise ValueError(f"a reference must be a number, or a pair (low, high) in order, not {given!r}")


def references_by_name(option: ReferenceOption, every: Sequence[str]) -> dict[str, Reference]:
    """Give each scalar its reference. A dict's keys may be patterns, as in `variables`."""
    if not isinstance(option, Mapping):
        return {} if option is None else dict.fromkeys(every, _checked(option))
    return {
        name: _checked(given)
        for key, given in option.items()
        if given is not None
        for name in chosen_names(every, key, "reference")
    }


def _of_discrete_draws(digest: Digest, low: float, high: float, closed: bool) -> float:
    assert digest.bars is not None
    values, shares = digest.bars
    return float(shares[((values >= low) if closed else (values > low)) & (values <= high)].sum())


def probability_columns(density: Density, digest: Digest, reference: Reference) -> dict[str, float]:
    """One scalar's `p_above` a value or `p_inside` a range, and `p_mcse`.

    For discrete draws, a range includes its ends.
    """
    is_range = isinstance(reference, tuple)
    low, high = reference if isinstance(reference, tuple) else (reference, math.inf)
    if digest.h == 0:
        p = float(low < digest.median <= high or (is_range and low == digest.median))
    elif digest.bars is not None:
        p = _of_discrete_draws(digest, low, high, is_range)
    else:
        p = float(np.subtract(*fetch(density.sf(np.array([low, high])))))
    error = math.nan
    if density._precision is not None and digest.bars is not None:
        # The smooth curve has a value's mass on both sides of it, so the cut is made between
        # values.
        values = digest.bars[0]
        cuts = np.r_[-math.inf, (values[1:] + values[:-1]) / 2, math.inf]
        low = cuts[np.searchsorted(values, low, "left" if is_range else "right")]
        high = cuts[np.searchsorted(values, high, "right")]
    if density._precision is not None:
        error = float(density._mass_mcse(low, high))
    return {"p_inside" if is_range else "p_above": min(max(p, 0), 1), "p_mcse": error}


def reference_text(reference: Reference) -> str:
    """The event whose probability a reference asks for, such as "> 0" or "in [-1, 1]"."""
    if isinstance(reference, tuple):
        return f"in [{reference[0]:.10g}, {reference[1]:.10g}]"
    return f"> {reference:.10g}"
