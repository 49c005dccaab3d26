"""Turning status flags into one warning, or one error."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkde._binning.assessment import Edges
from jaxkde._binning.coordinate import OUTWARD
from jaxkde._binning.dependence import HiddenDependence
from jaxkde._core.placement import fetch, is_traced, library_for
from jaxkde._core.status import ADVICE, JaxKDEError, Status, warn
from jaxkde._core.types import Numbers
from jaxkde._inputs.names import Coords, element_names, listed

_DIGITS = np.arange(-1, 17)  # The numbers of digits to try after the leading one.
# A bound with up to this many digits may cut off an extreme draw by its rounding error.
_SIMPLE = 4

# When an element's bounds are inferred. A sampler that diverges makes edges of its own, and then
# only 0, a lower -1 and an upper 1 are believed.
NEVER, ANY_EDGE, NATURAL_EDGES = range(3)


def suggested_bounds(edges: Edges, origin: Array) -> Numbers:
    """For each edge, find the number with the fewest digits that could be its bound.

    The result has shape `(*batch, 2)`, and is infinite at an end that shows no edge. It is in
    float64 unless it is traced.
    """
    library = library_for(edges, origin)
    place, leeway, shift = (
        a if library is jnp else fetch(a).astype(float) for a in (*edges, origin)
    )
    rounding = 2 * np.finfo(edges.place.dtype).eps * abs(place)
    # The upper end is negated so that both are lower ends. Candidates lie along a new last axis.
    inward = library.broadcast_to(-OUTWARD, place.shape)
    edge = inward * (place + shift.sum(axis=-1, keepdims=True))
    found = ~library.isnan(edge)
    edge, rounding = library.where(found, edge, 0), library.where(found, rounding, 0)
    digits = _DIGITS.reshape((1,) * edge.ndim + (-1,))
    leading = library.floor(library.log10(library.where(edge == 0, 1, abs(edge))))
    per_unit = 10.0 ** (digits - leading[..., None])
    highest = edge[..., None] + library.where(digits < _SIMPLE, 1, -1) * rounding[..., None]
    candidates = library.floor(highest * per_unit) / per_unit
    near = candidates >= (edge - leeway - 2 * rounding)[..., None]
    simplest = library.take_along_axis(candidates, near.argmax(axis=-1)[..., None], axis=-1)[..., 0]
    bound = library.where(near.any(axis=-1), simplest, edge - rounding)
    bound = library.where((edge >= 0) & (edge <= leeway), 0, bound)
    return library.where(found, inward * bound + 0.0, -inward * np.inf)


def inferred_bounds(edges: Edges, origin: Array, inference: Numbers) -> Numbers:
    """Choose the bounds that each element adopts, given its `inference`, such as `ANY_EDGE`.

    They are laid out like `suggested_bounds`, and are infinite where none is adopted.
    """
    found = suggested_bounds(edges, origin)
    library = library_for(found, inference)
    outward = library.broadcast_to(OUTWARD, found.shape).astype(found.dtype)
    inference = library.reshape(inference, found.shape[:-1])[..., None]
    is_natural = (found == 0) | (found == outward)
    return library.where(
        (inference == ANY_EDGE) | ((inference == NATURAL_EDGES) & is_natural),
        found,
        outward * np.inf,
    )


_OF_CHAINS = (Status.LOW_ESS, Status.NOT_MIXED, Status.DRIFTING)
_NESTED_ADVICE = (
    "the weighted rows seem to be in order of likelihood, as a nested sampler writes them, and "
    "were read as a chain; pass independent=True (--independent on the command line)"
)
# This many chains are too many to read their traces, or to make each much longer.
_MANY_CHAINS = 16
_ADVICE_FOR_MANY = {
    Status.NOT_MIXED: "the chains remember where they began, or some are stuck, so do not trust "
    "the curve; give them a longer warm-up, and if they sit in separate modes, try tempering",
    Status.DRIFTING: "the population of chains is still moving, so do not trust the curve; give it "
    "a longer warm-up, or drop the first draws (--burn-in on the command line)",
    Status.LOW_ESS: "the run is worth fewer than 50 independent draws, or is too short for its "
    "worth to be known; more chains will not help as more steps will",
}


class Diagnosis(NamedTuple):
    """One variable's status flags, with what is needed to word a warning about them."""

    name: str
    coords: Coords | None
    status: Array
    edges: Edges | None = None
    origin: Array | None = None
    # the elements' names, if only some of the variable's were fitted
    names: list[str] | None = None
    by_likelihood: bool = False  # whether the rows look like a nested sampler's
    chains: int = 1
    hidden: HiddenDependence | None = None
    advice: Mapping[Status, str] | None = None  # replaces the usual advice for these flags
    is_fixed: np.ndarray | None = None  # the elements that are meant to be constant


def _suggestion(diagnosis: Diagnosis, element: int) -> str:
    """The text that suggests bounds for one element, or "" if its edges are not known."""
    if diagnosis.edges is None or diagnosis.origin is None:
        return ""
    ends = suggested_bounds(diagnosis.edges, diagnosis.origin).reshape(-1, 2)[element]
    low, high = (f"{end:.15g}" if np.isfinite(end) else "None" for end in ends)
    return f" (try bounds=({low}, {high}))"


def _advice_for(diagnosis: Diagnosis, flag: Status) -> str:
    """Choose the advice for a flag that suits this kind of run."""
    if diagnosis.by_likelihood and flag in _OF_CHAINS:
        return _NESTED_ADVICE
    usual = ADVICE | _ADVICE_FOR_MANY if diagnosis.chains >= _MANY_CHAINS else ADVICE
    return (diagnosis.advice or {}).get(flag, usual[flag])


def describe(diagnoses: Iterable[Diagnosis]) -> list[str]:
    """Write one line for each piece of advice: the flags, the variables, and what to do."""
    flagged: dict[str, tuple[Status, dict[str, None]]] = {}
    for diagnosis in diagnoses:
        status = fetch(diagnosis.status)
        if diagnosis.is_fixed is not None:
            status = np.where(diagnosis.is_fixed & (status & Status.CONSTANT.value > 0), 0, status)
        if not np.count_nonzero(status):
            continue
        names = diagnosis.names or element_names(diagnosis.name, status.shape, diagnosis.coords)
        for element in np.flatnonzero(status):
            for flag in Status(int(status.flat[element])):
                hint = (
                    _suggestion(diagnosis, int(element)) if flag is Status.UNDECLARED_BOUND else ""
                )
                flags, listing = flagged.get(advice := _advice_for(diagnosis, flag), (flag, {}))
                listing[names[element] + hint] = None
                flagged[advice] = flags | flag, listing
    return [
        f"{', '.join(flags.names)} in {listed(list(listing))}: {advice}."
        for advice, (flags, listing) in sorted(flagged.items(), key=lambda item: item[1][0])
    ]


def announce(
    diagnoses: Iterable[Diagnosis], strict: bool | None, notes: Sequence[str] = ()
) -> None:
    """Issue one warning for all the flags and `notes`, or raise for the flags if `strict`.

    A traced status cannot be read here, and is skipped. The caller must check it afterwards.
    """
    lines = describe(f for f in diagnoses if not is_traced(f.status, f.edges, f.origin))
    if lines and strict:
        raise JaxKDEError("\n".join(lines))
    warn(*lines, *notes)
