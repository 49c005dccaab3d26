"""`joint`: choose a run's columns, unconstrain its arrays, and fit a mixture to them."""

import itertools
import operator
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Unpack

import jax
import numpy as np
from jax import Array

from jaxkde._core.placement import as_result, fetch, is_traced, library_for, running_on
from jaxkde._core.stages import stage
from jaxkde._core.status import NO_ESTIMATE, Status, warn
from jaxkde._core.types import Foreign, Numbers
from jaxkde._density.results import has_point_mass
from jaxkde._fitting.columns import Column, Columns, fit_columns
from jaxkde._fitting.flags import Diagnosis, announce
from jaxkde._fitting.tasks import DensityOptions, inputs_of, location_of_run
from jaxkde._inputs.arrays import Variable
from jaxkde._inputs.constraints import (
    bounds_under,
    check_shape,
    determined_scalars,
    free_elements,
    freed,
)
from jaxkde._inputs.names import Variables, chosen_names, element_names, listed
from jaxkde._inputs.origin import less_origin, working_dtype
from jaxkde._inputs.run import Run
from jaxkde._inputs.variables import Inputs, scalar_names
from jaxkde._joint.chart import MarginShape
from jaxkde._joint.results import Joint, JointLayout
from jaxkde._joint.selection import JointFit, fit_joint

_LEAST_FOR_ORDER = 100  # Fewer draws than this might be in order by chance.


def _chosen_whole(table: Columns) -> dict[str, Variable]:
    """Find the variables whose elements were all chosen, in their own order."""
    whole = {}
    for _, group in itertools.groupby(table.columns, lambda column: column.variable.name):
        members = list(group)
        variable = members[0].variable
        if [m.name for m in members] == variable.element_names:
            whole[variable.name] = variable
    return whole


def with_implied_bounds(inputs: Inputs, given: Mapping[str, str] | str | None) -> Inputs:
    """Add to the inputs the bounds that the user's constraints put on single elements."""
    bounds = dict(inputs.run.bounds)
    for variable in inputs.variables:
        name, shape = variable.name, variable.shape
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
    rows = fetch(variable.values)[variable.is_present]
    return rows[np.isfinite(rows).all(axis=1)].reshape(-1, *variable.shape)


def plainly_ordered(table: Columns, kinds: Mapping[str, str]) -> list[str]:
    """Name the arrays that seem to be ordered, but have no constraint in `kinds`.

    Such an array rises along its last axis in every draw, though its elements' ranges overlap.
    """
    found = []
    for name, variable in _chosen_whole(table).items():
        if name not in kinds and variable.shape and not is_traced(variable.values):
            x = _present(variable)
            if len(x) >= _LEAST_FOR_ORDER and (x[..., 1:] > x[..., :-1]).all():
                low, high = np.quantile(x, [0.01, 0.99], axis=0)
                found += [name] * bool((low[..., 1:] < high[..., :-1]).any())
    return found


def _free_variable(variable: Variable, kind: str) -> Variable:
    """Map a constrained array's draws to unconstrained numbers.

    A draw that breaks the constraint raises an error, or becomes NaN under `jit`.
    """
    x = variable.values.reshape(-1, *variable.shape)
    z, _, allowed = freed(x, kind)
    if not is_traced(z):
        counted = variable.is_present.ravel() & np.isfinite(fetch(x)).reshape(len(x), -1).all(
            axis=1
        )
        if broken := np.count_nonzero(counted & ~allowed):
            raise ValueError(
                f"{broken} of {counted.sum()} draws of {variable.name} break the constraint {kind}"
            )
    z = library_for(z).where(allowed[:, None], z, np.nan).reshape(*variable.values.shape[:2], -1)
    # Far from 0, float64 draws keep their digits; others are fitted in the precision they came in.
    z = z if variable.values.dtype == np.float64 else z.astype(working_dtype(variable.values))
    return Variable(variable.name, z, variable.lengths, z.shape[2:])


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
    diagnoses = [diagnosis for diagnosis in table.diagnoses if diagnosis.name not in kinds]
    for name, group in itertools.groupby(table.columns, lambda column: column.variable.name):
        members = list(group)
        if name in kinds:
            kept = itertools.compress(members, free_elements(kinds[name], whole[name].shape).flat)
            own = (column for column in fitted if column.variable.name == name)
            members = [new._replace(name=old.name) for old, new in zip(kept, own, strict=True)]
            diagnoses += [Diagnosis(m.name, None, m.density.status) for m in members]
        columns += members
    return table._replace(columns=columns, diagnoses=diagnoses)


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
        shape, names = members[0].variable.shape, [column.name for column in members]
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
    every = inputs.variables
    plain = all(isinstance(draws.values, np.ndarray) for draws in every)
    weighted = any(weights is not None for weights in inputs.weights)
    plain &= inputs.gradients is None
    if weighted or not plain or len({len(draws.lengths) for draws in every}) > 1:
        return inputs
    order = np.lexsort([key for draws in every for key in np.asarray(draws.values)[:, 0].T])
    variables = [replace(v, values=v.values[order], lengths=v.lengths[order]) for v in every]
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
    if heaped := [c.name for c in table.columns if has_point_mass(c.density)]:
        raise ValueError(
            f"{listed(heaped)} has a point mass, which no density holds; "
            "leave it out with variables="
        )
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
        MarginShape(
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


def _chosen_variables(inputs: Inputs, variables: Variables) -> Variables:
    """Return the user's choice of variables, or else all but the model's deterministic ones."""
    if variables is None and inputs.run.deterministic:
        variables = [name for name in inputs.run if name not in inputs.run.deterministic]
        variables += [v.name for v in inputs.variables[len(inputs.run) :]]  # the user's own
        computed = ", ".join(inputs.run.deterministic)
        warn(f"left out the deterministic {computed}; choose with variables=")
    if (count := len(chosen_names(scalar_names(inputs), variables))) > _MOST_SCALARS:
        raise ValueError(
            f"{count} scalars are over the limit of {_MOST_SCALARS}; choose some with variables="
        )
    return variables


def _warn_of_a_matrix(draws: Foreign, options: DensityOptions) -> None:
    """Warn that a matrix was read as chains of one scalar, which is seldom meant here."""
    if isinstance(draws, np.ndarray | Array) and draws.ndim == 2 and not options.keys() & _AXES:
        warn(
            f"draws of shape {np.shape(draws)} were read as chains of one scalar. For (variable, "
            "draw), as gaussian_kde takes them, pass chain_axis=None, draw_axis=1; for (draw, "
            "variable), chain_axis=None; if one scalar is meant, chain_axis=0"
        )


def _warn_of_order(table: Columns, kinds: Mapping[str, str]) -> None:
    for name in plainly_ordered(table, kinds):
        warn(f"{name} is always in order; to keep it so, give constraints={ {name: 'ordered'} }")


def joint_of_run(
    draws: Foreign,
    variables: Variables,
    constraints: Mapping[str, str] | str | None,
    options: DensityOptions,
) -> tuple[Joint, list[Diagnosis]]:
    """Fit the joint density of a run's chosen scalars, and collect its flags."""
    inputs = replace(inputs_of(draws, options), gradients=None)  # The mixture makes no use of them.
    inputs = with_implied_bounds(_in_one_order(inputs), constraints)
    variables = _chosen_variables(inputs, variables)
    _warn_of_a_matrix(draws, options)

    chosen = chosen_names(scalar_names(inputs), variables)
    with running_on(location_of_run(inputs, chosen, uses_model=False)):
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
    return result, [
        *free.diagnoses,
        Diagnosis("the joint density", None, fit.status, advice=advice),
    ]


def joint(
    draws: Foreign,
    variables: Variables = None,
    *,
    constraints: Mapping[str, str] | str | None = None,
    **options: Unpack[DensityOptions],
) -> Joint:
    """Estimate the joint density of up to about 100 scalars, to use as the next model's prior.

    It is a mixture of normal densities, once the bounds have been taken away. How many components
    it has is judged on held-out stretches of the chains, so a sticky chain gets a simpler one.

    Args:
        draws: anything that `kde` takes.
        variables: names of variables or of elements. By default all, except for a NumPyro
            model's deterministic sites.
        constraints: by name, what an array's last axes obey: `"simplex"`, `"ordered"`,
            `"positive_ordered"`, `"zero_sum"`, `"corr_cholesky"`, `"corr_matrix"`,
            `"lower_cholesky"` or `"positive_definite"`. A NumPyro run brings its own.
        **options: those of `kde`.

    Returns:
        A `Joint`. Its status has `POOR_FIT` if it does not describe the draws well.

    Raises:
        ValueError: naming the scalars to leave out, if others fix them exactly.

    References:
        Jones and Pewsey (2009), "Sinh-arcsinh distributions", Biometrika 96, 761-780.
        Dempster, Laird and Rubin (1977), "Maximum likelihood from incomplete data via the EM
        algorithm", JRSS B 39, 1-38.

    >>> draws = jax.random.normal(jax.random.key(0), (4, 1000, 3))
    >>> jaxkde.joint(draws).sample(jax.random.key(1), 10).shape
    (10, 3)
    """
    result, diagnoses = joint_of_run(draws, variables, constraints, options)
    announce(diagnoses, options.get("strict"))
    return result
