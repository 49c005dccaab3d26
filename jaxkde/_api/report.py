"""Turning status flags into one warning, or one error."""

import math
import warnings
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxkde._base import ADVICE, JaxKDEError, JaxKDEWarning, Status, fetch, is_traced
from jaxkde._inputs import Coords, element_names, origin_total

_MOST_NAMES = 6


class Finding(NamedTuple):
    name: str
    coords: Coords | None
    status: Array
    h: Array | None = None
    edges: Array | None = None  # (*batch, 2): where draws pile up, less the origin
    origin: Array | None = None


def _round_number(edge: float, tolerance: float) -> str:
    """The simplest number near an extreme draw, which is usually the true bound."""
    if abs(edge) <= tolerance or not tolerance > 0:
        return "0" if abs(edge) <= tolerance else f"{edge:g}"
    coarsest = -math.floor(math.log10(abs(edge))) - 1
    rounded = (round(edge, digits) for digits in range(coarsest, coarsest + 18))
    return f"{next((r for r in rounded if abs(r - edge) <= tolerance), edge):.15g}"


def _suggestion(finding: Finding, element: int) -> str:
    if finding.edges is None or finding.origin is None or finding.h is None:
        return ""
    edges = fetch(finding.edges).astype(np.float64).reshape(-1, 2)[element]
    edges = edges + origin_total(finding.origin).ravel()[element]
    tolerance = 0.25 * float(fetch(finding.h).ravel()[element])
    low, high = ("None" if np.isnan(e) else _round_number(float(e), tolerance) for e in edges)
    return f" (try bounds=({low}, {high}))"


def describe(findings: Iterable[Finding]) -> list[str]:
    """One line for each flag that is set: the variables, and what to do."""
    flagged: dict[Status, list[str]] = {}
    for finding in findings:
        status = fetch(finding.status)
        if not np.count_nonzero(status):
            continue
        names = element_names(finding.name, status.shape, finding.coords)
        for element in np.flatnonzero(status):
            for flag in Status(int(status.flat[element])):
                hinted = flag is Status.UNDECLARED_BOUND
                hint = _suggestion(finding, int(element)) if hinted else ""
                flagged.setdefault(flag, []).append(names[element] + hint)
    lines = []
    for flag, names in sorted(flagged.items()):
        more = f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
        lines.append(f"{flag.name} in {', '.join(names[:_MOST_NAMES])}{more}: {ADVICE[flag]}.")
    return lines


def announce(findings: list[Finding], strict: bool, stacklevel: int) -> None:
    """Warn of the flags, or raise. A traced status can only be read by the caller, afterwards."""
    lines = describe(f for f in findings if not is_traced(f.status, f.h, f.edges, f.origin))
    if lines and strict:
        raise JaxKDEError("\n".join(lines))
    if lines:
        warnings.warn("\n".join(lines), JaxKDEWarning, stacklevel=stacklevel + 1)
