"""Replacing each constrained array of a run, such as a simplex, by unconstrained numbers."""

import itertools
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from jaxkde._base import fetch, is_traced, library_for
from jaxkde._columns import Columns, fit_columns
from jaxkde._fitting import Finding
from jaxkde._inputs import Draws, Inputs, Run, Variable, bounds_under, element_names, working_dtype
from jaxkde._unconstraining import check_shape, free_elements, freed

_LEAST_FOR_ORDER = 100  # Fewer draws than this might be in order by chance.


def _chosen_whole(table: Columns) -> dict[str, Variable]:
    """Find the variables whose elements were all chosen, in their own order."""
    whole = {}
    for _, group in itertools.groupby(table.columns, lambda column: column.variable.name):
        members = list(group)
        variable = members[0].variable
        if [m.name for m in members] == element_names(
            variable.name, variable.draws.shape, variable.coords
        ):
            whole[variable.name] = variable
    return whole


def with_implied_bounds(inputs: Inputs, given: Mapping[str, str] | str | None) -> Inputs:
    """Add to the inputs the bounds that the user's constraints put on single elements."""
    bounds = dict(inputs.run.bounds)
    for variable in inputs.variables:
        name, shape = variable.name, variable.draws.shape
        if kind := given if isinstance(given, str) else (given or {}).get(name):
            check_shape(name, kind, shape)
            bounds.setdefault(name, bounds_under(kind, shape))
    return replace(inputs, run=replace(inputs.run, bounds=bounds)) if given else inputs


def constraints_of(
    table: Columns, inputs: Inputs, given: Mapping[str, str] | str | None
) -> dict[str, str]:
    """Return each array's kind of constraint, by name. The user's override the run's own.

    A single string is meant for draws that are one array.
    """
    whole = _chosen_whole(table)
    given = dict.fromkeys(whole, given) if isinstance(given, str) else given or {}
    for name in given.keys() - whole.keys():
        raise ValueError(
            f"constraints names {name!r}, which is not one of the whole arrays: {', '.join(whole)}"
        )
    kinds = {**inputs.run.constraints, **given}
    return {name: kinds[name] for name in whole if name in kinds}


def _present(variable: Variable) -> np.ndarray:
    """Return a variable's draws `(draw, *shape)`, without padding or rows that are not finite."""
    draws = variable.draws
    rows = fetch(draws.values)[np.arange(draws.values.shape[1]) < draws.lengths[:, None]]
    return rows[np.isfinite(rows).all(axis=1)].reshape(-1, *draws.shape)


def plainly_ordered(table: Columns, kinds: Mapping[str, str]) -> list[str]:
    """Name the arrays that seem to be ordered, but have no constraint in `kinds`.

    Such an array rises along its last axis in every draw, though its elements' ranges overlap.
    """
    found = []
    for name, variable in _chosen_whole(table).items():
        if name not in kinds and variable.draws.shape and not is_traced(variable.draws.values):
            x = _present(variable)
            if len(x) >= _LEAST_FOR_ORDER and (x[..., 1:] > x[..., :-1]).all():
                low, high = np.quantile(x, [0.01, 0.99], axis=0)
                found += [name] * bool((low[..., 1:] < high[..., :-1]).any())
    return found


def _free_variable(variable: Variable, kind: str) -> Variable:
    """Map a constrained array's draws to unconstrained numbers.

    A draw that breaks the constraint raises an error, or becomes NaN under `jit`.
    """
    draws = variable.draws
    x = draws.values.reshape(-1, *draws.shape)
    z, _, allowed = freed(x, kind)
    if not is_traced(z):
        counted = (np.arange(draws.values.shape[1]) < draws.lengths[:, None]).ravel()
        counted &= np.isfinite(fetch(x)).reshape(len(x), -1).all(axis=1)
        if broken := np.count_nonzero(counted & ~allowed):
            raise ValueError(
                f"{broken} of {counted.sum()} draws of {variable.name} break the constraint {kind}"
            )
    z = library_for(z).where(allowed[:, None], z, np.nan).reshape(*draws.values.shape[:2], -1)
    # Far from 0, float64 draws keep their digits; others are fitted in the precision they came in.
    z = z if draws.values.dtype == np.float64 else z.astype(working_dtype(draws.values))
    return Variable(variable.name, Draws(z, draws.lengths, z.shape[2:]), None)


def free_columns(
    table: Columns, inputs: Inputs, kinds: Mapping[str, str], independent: bool
) -> Columns:
    """Replace each constrained array's columns by fitted columns of its unconstrained numbers.

    The new columns take the names of the elements that fix the rest, and their flags replace the
    array's.
    """
    if not kinds:
        return table
    whole = _chosen_whole(table)
    variables = [_free_variable(whole[name], kind) for name, kind in kinds.items()]
    free = replace(
        inputs, variables=variables, rebuild=list, run=Run({}, independent=inputs.run.independent)
    )
    fitted, columns = fit_columns(free, None, {"independent": independent}).columns, []
    findings = [finding for finding in table.findings if finding.name not in kinds]
    for name, group in itertools.groupby(table.columns, lambda column: column.variable.name):
        members = list(group)
        if name in kinds:
            kept = itertools.compress(
                members, free_elements(kinds[name], whole[name].draws.shape).flat
            )
            own = (column for column in fitted if column.variable.name == name)
            members = [new._replace(name=old.name) for old, new in zip(kept, own, strict=True)]
            findings += [Finding(m.name, None, m.density.status) for m in members]
        columns += members
    return table._replace(columns=columns, findings=findings)
