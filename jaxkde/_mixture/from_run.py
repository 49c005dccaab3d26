"""From a run to its `Joint`: choose the columns, free the constrained ones, and fit."""

import itertools
import operator
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce

import jax
import numpy as np
from jax import Array

from jaxkde._base import (
    NO_ESTIMATE,
    Foreign,
    JaxKDEWarning,
    Numbers,
    Status,
    fetch,
    is_traced,
    library_for,
)
from jaxkde._columns import Column, Columns, fit_columns
from jaxkde._execution import as_result, running_on, stage
from jaxkde._fitting import DensityOptions, Finding, inputs_of, side_of_run
from jaxkde._inputs import (
    Inputs,
    Variables,
    chosen_names,
    determined_scalars,
    element_names,
    less_origin,
    scalar_names,
)
from jaxkde._mixture.chart import Outline
from jaxkde._mixture.free_columns import (
    constraints_of,
    free_columns,
    plainly_ordered,
    with_implied_bounds,
)
from jaxkde._mixture.joint import Joint
from jaxkde._mixture.joint_layout import JointLayout
from jaxkde._mixture.selection import JointFit, fit_joint
from jaxkde._unconstraining import free_elements

_MOST_SCALARS = 500
_AXES = {"chain_axis", "draw_axis"}


def _layout(columns: Sequence[Column], bare: bool, kinds: dict[str, str]) -> JointLayout:
    """Record the names and shapes in which a `Joint` takes and gives values.

    An array that was chosen whole keeps its name and shape. Otherwise each chosen element has its
    own name or, if the draws were one `bare` array, they form a vector.
    """
    keys: list[str] = []
    shapes: list[tuple[int, ...]] = []
    for variable, group in itertools.groupby(columns, lambda column: column.variable.name):
        members = list(group)
        shape, names = members[0].variable.draws.shape, [column.name for column in members]
        whole = names == element_names(variable, shape, members[0].variable.coords)
        keys += [variable] if whole or bare else names
        shapes += [shape] if whole else [(len(names),)] if bare else [()] * len(names)
    sizes = (int(free_elements(kind, shapes[keys.index(key)]).sum()) for key, kind in kinds.items())
    return JointLayout(tuple(keys), tuple(shapes), bare, tuple(kinds.items()), tuple(sizes))


def _in_one_order(inputs: Inputs) -> Inputs:
    """Sort the chains by their first draws, so that the fit does not depend on their order.

    EM can magnify the round-off of a different order. Only NumPy draws without weights or gradients
    are sorted.
    """
    every = [variable.draws for variable in inputs.variables]
    plain = all(isinstance(draws.values, np.ndarray) for draws in every)
    weighted = any(weights is not None for weights in inputs.weights)
    plain &= inputs.gradients is None
    if weighted or not plain or len({len(draws.lengths) for draws in every}) > 1:
        return inputs
    order = np.lexsort([key for draws in every for key in np.asarray(draws.values)[:, 0].T])
    variables = [
        replace(v, draws=replace(d, values=d.values[order], lengths=d.lengths[order]))
        for v, d in zip(inputs.variables, every, strict=True)
    ]
    return replace(inputs, variables=variables)


def _refuse_what_has_no_density(table: Columns) -> None:
    """Raise an error if the columns have no joint density, naming any scalars to leave out.

    Under `jit` nothing is raised, and the fit is flagged instead.
    """
    densities = [column.density for column in table.columns]
    if is_traced(densities, table.rows):
        return
    if unusable := [c.name for c in table.columns if int(c.density.status) & NO_ESTIMATE]:
        raise ValueError(f"{', '.join(unusable)} has no usable draws; leave it out with variables=")
    varying = [column for column in table.columns if float(column.density.h) > 0]
    if not varying:
        raise ValueError("every variable is constant, so there is no density")
    sampled = np.unique(fetch(table.rows.sampled)[fetch(table.rows.sampled_weights) > 0])
    x = np.stack(
        [np.asarray(table.flat(column))[sampled].sum(axis=1, dtype=float) for column in varying],
        axis=1,
    )
    x = np.unique(x[np.isfinite(x).all(axis=1)], axis=0)
    if len(x) < len(varying) + 2:
        raise ValueError(
            f"{len(x)} different draws are too few for a density of {len(varying)} scalars"
        )
    if fixed := [varying[index].name for index in determined_scalars(x)]:
        raise ValueError(
            f"the other variables fix {', '.join(fixed)} exactly, so together they have no "
            'density; for an array such as a simplex, give constraints={name: "simplex"}, and '
            "otherwise leave those out with variables="
        )


@stage()
def _local_draws(pairs: Numbers, origin: Numbers) -> Array:
    return less_origin(pairs, origin[None])


def _fit(table: Columns) -> tuple[JointFit, Array]:
    """Fit the mixture to the columns, and return it with the origin that was taken from each."""
    densities = [column.density for column in table.columns]
    library = library_for(densities, table.rows)
    outlines = (
        Outline(
            d._curve.coordinate,
            d._curve.support,
            d._curve.mean,
            d._curve.sd,
            library.asarray(d._periodic),
        )
        for d in densities
    )
    origin = library.stack([density._origin for density in densities])
    x = _local_draws(
        library.stack([table.flat(column) for column in table.columns], axis=1), origin
    )
    fit = fit_joint(x, jax.tree.map(lambda *parts: library.stack(parts), *outlines), table.rows)
    return fit, jax.device_put(origin)


def _advice_on_fit(table: Columns, inputs: Inputs) -> str:
    """Write the advice for `POOR_FIT`, with only the remedies that could apply to this run."""
    statuses = [column.density.status for column in table.columns]
    edged = not is_traced(statuses) and any(int(s) & Status.UNDECLARED_BOUND for s in statuses)
    # A model is non-centred by computing its effects, or by NumPyro's `LocScaleReparam`.
    centred = len(statuses) > 2 and not inputs.run.deterministic
    steps = [
        *["declare the bounds"] * edged,
        *["if the model has a funnel, use its non-centred variables"] * centred,
        "use more draws, or fewer variables, or ones in which the posterior is nearer to normal",
    ]
    return f"the mixture does not describe the draws; {'; '.join(steps)}"


def _warn(message: str) -> None:
    warnings.warn(message, JaxKDEWarning, stacklevel=5)


def _chosen_variables(inputs: Inputs, variables: Variables) -> Variables:
    """Return the user's choice of variables, or else all but the model's deterministic ones."""
    if variables is None and inputs.run.deterministic:
        variables = [name for name in inputs.run if name not in inputs.run.deterministic]
        variables += [v.name for v in inputs.variables[len(inputs.run) :]]  # the user's own
        computed = ", ".join(inputs.run.deterministic)
        _warn(f"left out the deterministic {computed}; choose with variables=")
    if (count := len(chosen_names(scalar_names(inputs), variables))) > _MOST_SCALARS:
        raise ValueError(
            f"{count} scalars are over the limit of {_MOST_SCALARS}; choose some with variables="
        )
    return variables


def _warn_of_a_matrix(draws: Foreign, options: DensityOptions) -> None:
    """Warn that a matrix was read as chains of one scalar, which is seldom meant here."""
    if isinstance(draws, np.ndarray | Array) and draws.ndim == 2 and not options.keys() & _AXES:
        _warn(
            f"draws of shape {np.shape(draws)} were read as chains of one scalar. For (variable, "
            "draw), as gaussian_kde takes them, pass chain_axis=None, draw_axis=1; for (draw, "
            "variable), chain_axis=None; if one scalar is meant, chain_axis=0"
        )


def _warn_of_order(table: Columns, kinds: Mapping[str, str]) -> None:
    for name in plainly_ordered(table, kinds):
        _warn(f"{name} is always in order; to keep it so, give constraints={ {name: 'ordered'} }")


def joint_of_run(
    draws: Foreign,
    variables: Variables,
    constraints: Mapping[str, str] | str | None,
    options: DensityOptions,
) -> tuple[Joint, list[Finding]]:
    """Fit the joint density of a run's chosen scalars, and collect its flags."""
    inputs = with_implied_bounds(_in_one_order(inputs_of(draws, options)), constraints)
    variables = _chosen_variables(inputs, variables)
    _warn_of_a_matrix(draws, options)

    chosen = chosen_names(scalar_names(inputs), variables)
    with running_on(side_of_run(inputs, chosen, uses_model=False)):
        table = fit_columns(inputs, variables, options)
        kinds = constraints_of(table, inputs, constraints)
        free = free_columns(table, inputs, kinds, bool(options.get("independent")))
        _refuse_what_has_no_density(free)
        _warn_of_order(table, kinds)
        fit, origin = _fit(free)

    margins = tuple(column.density for column in table.columns)
    statuses = [fit.status, *(column.density.status for column in free.columns)]
    status = reduce(operator.or_, map(library_for(margins, fit).asarray, statuses))
    names, elements = (tuple(column.name for column in each.columns) for each in (free, table))
    bare = isinstance(inputs.rebuild([""] * len(inputs.variables)), str)
    layout = _layout(table.columns, bare, kinds)
    result = Joint(
        fit.ess, as_result(status), names, margins, fit, origin, layout, elements * bool(kinds)
    )

    advice = {Status.POOR_FIT: _advice_on_fit(free, inputs)}
    return result, [*free.findings, Finding("the joint density", None, fit.status, advice=advice)]
