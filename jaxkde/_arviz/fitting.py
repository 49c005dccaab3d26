"""Fitting ArviZ's arrays. One that cannot be fitted gives a note, not an error."""

from collections.abc import Sequence
from typing import cast

import numpy as np
from jax import Array

from jaxkde._arviz.draws import Arranged
from jaxkde._arviz.flags import arviz_calls, tell
from jaxkde._base import Foreign, Status, fetch
from jaxkde._fitting import DensityOptions, Finding, fit_all, inputs_of, make_tasks
from jaxkde._inputs import UNNAMED, Coords
from jaxkde._pairs import Density2D, fit_pairs
from jaxkde._results import Density

# One chain's curve keeps these flags only if the fit of all the chains has them too.
_OF_THE_RUN = (
    Status.LOW_ESS
    | Status.DRIFTING
    | Status.NOT_MIXED
    | Status.POOR_FIT
    | Status.UNDECLARED_BOUND
    | Status.POINT_MASS
)
_OF_OBSERVATIONS = {Status.NONFINITE: "missing or infinite values were left out"}


def _without(finding: Finding, flags: Status) -> Finding:
    """Clear some flags from a finding."""
    return finding._replace(status=cast(Array, fetch(finding.status) & ~flags.value))


def _name(draws: Arranged) -> str:
    return UNNAMED if draws.batch.name is None else str(draws.batch.name)


def _beside_the_point(draws: Arranged) -> Status:
    """Return the flags that would tell an ArviZ user nothing about these draws.

    No sampler can add to observations, and ArviZ pads the models that it overlays with NaN.
    """
    of_observations = Status.LOW_ESS if draws.observed else Status.OK
    padding = Status.NONFINITE | Status.NO_DRAWS if "model" in draws.batch.coords else Status.OK
    # It also pads each chain of an energy plot's differences.
    if (
        not draws.observed
        and np.isfinite(draws.values[:, 1:-1]).all()
        and "plot_energy" in (call.f_code.co_name for _, call in arviz_calls())
    ):
        padding |= Status.NONFINITE
    return of_observations | padding


def _labels(draws: Arranged) -> Coords | None:
    batch = draws.batch
    return (
        tuple(
            tuple(f"{dim} {label}" if dim == "chain" else str(label) for label in batch[dim].values)
            for dim in batch.dims
        )
        or None
    )


def _bounds_of_all_chains(draws: Arranged, options: DensityOptions) -> DensityOptions:
    """Replace `bounds="auto"` by the bounds found in all chains, if each chain has its own curve.

    A trace plot has a curve for each chain, but a bound shows best in all of them together.
    """
    if "chain" not in draws.batch.dims or draws.observed or not isinstance(options["bounds"], str):
        return options
    axis = draws.batch.dims.index("chain")
    pooled = np.moveaxis(draws.values[0], 1 + axis, 0)
    (task,) = make_tasks(inputs_of(pooled, options), options)
    low, high = (
        np.expand_dims(end, axis) for end in cast(tuple[np.ndarray, np.ndarray], task.ends()[0])
    )
    return options | {"bounds": (low, high)}


def _judged_together(finding: Finding, draws: Arranged, options: DensityOptions) -> Finding:
    """Clear each chain's flags in `_OF_THE_RUN` that a fit of all the chains does not have.

    A trace plot has a curve for each chain, and one short chain may well be poor alone.
    """
    status, axis = fetch(finding.status), draws.batch.dims.index("chain")
    if not (status & _OF_THE_RUN.value).any():
        return finding
    together = fit_all(np.moveaxis(draws.values[0], 1 + axis, 0), options)[1][0].status
    return finding._replace(
        status=status & (np.expand_dims(fetch(together), axis) | ~_OF_THE_RUN.value)
    )


def fitted(draws: Arranged, options: DensityOptions) -> Density | None:
    """Fit one of ArviZ's arrays, and report its flags.

    If it cannot be fitted the result is None, with a note, unless the option `strict` is set.
    """
    name, strict = _name(draws), bool(options.get("strict"))
    options = {"independent": draws.observed, **options, "chain_axis": 0, "draw_axis": 1}
    try:
        density, (finding,) = fit_all(draws.values, _bounds_of_all_chains(draws, options))
    except (ValueError, TypeError) as error:
        if strict:
            raise
        tell([], [f"{name} has no curve: {error}."], strict)
        return None
    finding = _without(finding, _beside_the_point(draws))
    if "chain" in draws.batch.dims and not draws.observed:
        finding = _judged_together(finding, draws, options)
    if np.count_nonzero(finding.status):
        tell(
            [
                finding._replace(
                    name=name,
                    coords=_labels(draws),
                    advice=_OF_OBSERVATIONS if draws.observed else finding.advice,
                )
            ],
            [],
            strict,
        )
    return density


def fitted_pair(
    both: Sequence[Arranged], index: tuple[int, ...], options: Sequence[DensityOptions]
) -> Density2D | None:
    """Fit the joint density of two arrays at one `index` of their batch, and report its flags.

    If it cannot be fitted the result is None, with a note, unless the option `strict` is set.
    """
    first, second = map(_name, both)
    names = first, second + "'" * (first == second)
    by_name: dict[str, Foreign] = {
        key: {name: own.get(key) for name, own in zip(names, options, strict=True)}
        for key in ("bounds", "period", "transform")
    }
    by_name["independent"] = both[0].observed or all(own.get("independent") for own in options)
    merged, strict = cast(DensityOptions, by_name), any(own.get("strict") for own in options)
    element: Foreign = (..., *index)
    values = {name: draws.values[element] for name, draws in zip(names, both, strict=True)}
    try:
        pairs, findings = fit_pairs(inputs_of(values, merged), None, merged)
    except (ValueError, TypeError) as error:
        if strict:
            raise
        tell([], [f"({first}, {second}) has no contours: {error}."], strict)
        return None
    tell([_without(finding, _beside_the_point(both[0])) for finding in findings], [], strict)
    return pairs[0, 1]
