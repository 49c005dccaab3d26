"""Turning status flags into one warning, or one error."""

import warnings
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxkde._bandwidth import Hidden
from jaxkde._base import ADVICE, JaxKDEError, JaxKDEWarning, Status, fetch, is_traced
from jaxkde._density import Edges
from jaxkde._fitting.suggested_bounds import suggested_bounds
from jaxkde._inputs import Coords, element_names

MOST_NAMES = 6
_OF_CHAINS = (Status.LOW_ESS, Status.NOT_MIXED, Status.DRIFTING)
_NESTED_ADVICE = (
    "the weighted rows seem to be in order of likelihood, as a nested sampler writes them, and "
    "were read as a chain; pass independent=True (--independent on the command line)"
)
_MANY_CHAINS = 16  # too many to read their traces, or to make each one much longer
_ADVICE_FOR_MANY = {
    Status.NOT_MIXED: "the chains remember where they began, or some are stuck, so do not trust "
    "the curve; give them a longer warm-up, and if they sit in separate modes, try tempering",
    Status.DRIFTING: "the population of chains is still moving, so do not trust the curve; give it "
    "a longer warm-up, or drop the first draws (--burn-in on the command line)",
    Status.LOW_ESS: "the run is worth fewer than 50 independent draws, or is too short for its "
    "worth to be known; more chains will not help as more steps will",
}


class Finding(NamedTuple):
    name: str
    coords: Coords | None
    status: Array
    edges: Edges | None = None
    origin: Array | None = None
    names: list[str] | None = None  # of the elements, if they are not all of a variable's
    by_likelihood: bool = False  # whether the rows look like a nested sampler's
    chains: int = 1
    hidden: Hidden | None = None


def _suggestion(finding: Finding, element: int) -> str:
    if finding.edges is None or finding.origin is None:
        return ""
    ends = suggested_bounds(finding.edges, finding.origin).reshape(-1, 2)[element]
    low, high = (f"{end:.15g}" if np.isfinite(end) else "None" for end in ends)
    return f" (try bounds=({low}, {high}))"


def listed(names: list[str], most: int | None = MOST_NAMES) -> str:
    shown = names[:most]
    return ", ".join(shown) + (f" and {len(names) - len(shown)} more" if shown != names else "")


def describe(findings: Iterable[Finding]) -> list[str]:
    """One line for each flag that is set: the variables, and what to do."""
    flagged: dict[Status, list[str]] = {}
    nested: set[str] = set()
    advice = ADVICE
    for finding in findings:
        status = fetch(finding.status)
        if not np.count_nonzero(status):
            continue
        names = finding.names or element_names(finding.name, status.shape, finding.coords)
        advice = ADVICE | _ADVICE_FOR_MANY if finding.chains >= _MANY_CHAINS else advice
        nested.update(names if finding.by_likelihood else ())
        for element in np.flatnonzero(status):
            for flag in Status(int(status.flat[element])):
                hinted = flag is Status.UNDECLARED_BOUND
                hint = _suggestion(finding, int(element)) if hinted else ""
                flagged.setdefault(flag, []).append(names[element] + hint)
    lines = []
    misread = {
        flag: [name for name in flagged.get(flag, []) if name in nested] for flag in _OF_CHAINS
    }
    if names := list(dict.fromkeys(name for group in misread.values() for name in group)):
        flags = ", ".join(str(flag.name) for flag, group in misread.items() if group)
        lines.append(f"{flags} in {listed(names)}: {_NESTED_ADVICE}.")
        for flag in _OF_CHAINS:
            flagged[flag] = [name for name in flagged.get(flag, []) if name not in nested]
    for flag, names in sorted(item for item in flagged.items() if item[1]):
        lines.append(f"{flag.name} in {listed(names)}: {advice[flag]}.")
    return lines


def announce(
    findings: list[Finding], strict: bool, stacklevel: int, notes: Sequence[str] = ()
) -> None:
    """Warn of the flags, or raise. A traced status can only be read by the caller, afterwards."""
    lines = describe(f for f in findings if not is_traced(f.status, f.edges, f.origin))
    if lines and strict:
        raise JaxKDEError("\n".join(lines))
    if lines or notes:
        warnings.warn("\n".join([*lines, *notes]), JaxKDEWarning, stacklevel=stacklevel + 1)
