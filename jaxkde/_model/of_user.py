"""Adapters for what a user gives beside the draws: a function, its gradients, or its values.

All three are in the draws' own units. The declared bounds, periods and constraints give the map to
unconstrained parameters.
"""

import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkde._core.placement import library_for
from jaxkde._core.row_function import RowFunction
from jaxkde._core.types import Foreign, Numbers, PyTree
from jaxkde._inputs.arrays import arrange, is_leaf
from jaxkde._inputs.options import checked_interval
from jaxkde._inputs.origin import working_dtype
from jaxkde._inputs.run import path_name
from jaxkde._inputs.variables import Inputs
from jaxkde._model.model import (
    Coordinates,
    Model,
    Parameter,
    centred,
    column_slices,
    joined,
    rounded_share,
    with_its_gradient,
)
from jaxkde._model.unconstraining import Unconstraining

# A column between two bounds may be a parameter with a flat density, which need not be read. Its
# draws are then uniform: these are about four sds of their mean and sd, from 100 effective draws.
_UNIFORM_MEAN, _UNIFORM_SD = 0.11, 0.05


class _Unconstrained(NamedTuple):
    """The draws of some variables as one table of unconstrained parameters."""

    parameters: Sequence[Parameter]
    maps: list[Unconstraining]
    columns: list[slice]
    z: Numbers  # (row, free), less the centre
    centre: Numbers
    log_jacobians: Numbers  # (row,)
    rows: dict[str, Numbers]  # each variable's own draws, (row, element)
    coordinates: dict[str, Coordinates]

    def by_chain(self, table: Numbers) -> Numbers:
        layout = self.parameters[0].variable.values.shape[:2]
        return table.reshape(*layout, *table.shape[1:])

    def for_each_column(self, facts: Iterable[bool]) -> np.ndarray:
        """One fact for each variable, repeated for its columns."""
        return np.repeat(list(facts), [each.size for each in self.maps])

    @property
    def is_discrete(self) -> np.ndarray:
        return self.for_each_column(map(_holds_integers, self.parameters))


def _holds_integers(parameter: Parameter) -> bool:
    return not jnp.issubdtype(parameter.variable.values.dtype, jnp.floating)


def _map_for(parameter: Parameter, x: Numbers, constraint: str | None) -> Unconstraining:
    shape = parameter.variable.shape
    if _holds_integers(parameter):
        return Unconstraining(shape, None, checked_interval(None, shape, "bounds"))
    if parameter.periodic:
        return Unconstraining.around(x, shape, parameter.support)
    return Unconstraining(shape, constraint, parameter.support)


def _unconstrained(
    parameters: Sequence[Parameter], constraints: Mapping[str, str]
) -> _Unconstrained:
    draws = [each.variable for each in parameters]
    if any(not np.array_equal(each.lengths, draws[0].lengths) for each in draws):
        raise ValueError("the variables must have the same chains and draws, so that rows pair up")
    library = library_for([each.values for each in draws], [each.support for each in parameters])
    rows = {
        each.variable.name: library.asarray(own.values).reshape(-1, own.values.shape[2])
        for each, own in zip(parameters, draws, strict=True)
    }
    named = list(zip(parameters, rows.items(), strict=True))
    maps = [_map_for(each, x, constraints.get(name)) for each, (name, x) in named]
    columns = column_slices(each.size for each in maps)
    parts, jacobians = zip(*map(Unconstraining.forward, maps, rows.values()), strict=True)
    z, centre = centred(joined(parts), np.result_type(*(working_dtype(d.values) for d in draws)))
    coordinates = {
        name: Coordinates(own, each.place_of(x))
        for each, own, (parameter, (name, x)) in zip(maps, columns, named, strict=True)
        if each.constraint is None and not _holds_integers(parameter)
    }
    return _Unconstrained(
        parameters, maps, columns, z, centre, reduce(operator.add, jacobians), rows, coordinates
    )


def _are_parameters(
    freed: _Unconstrained, has_gradient: Numbers, computed: Sequence[str]
) -> Numbers:
    """Which parameters are parameters, given where the log density has a gradient in them.

    One with no gradient anywhere is a parameter only if its density can be flat.
    """
    library = library_for(freed.z, has_gradient, freed.maps)
    along = 1 / (1 + library.exp(-library.nan_to_num(freed.z + freed.centre[None])))
    is_uniform = abs(along.mean(axis=0) - 0.5) < _UNIFORM_MEAN
    is_uniform &= abs(along.std(axis=0) - 12**-0.5) < _UNIFORM_SD
    is_enclosed = library.concatenate([each.is_enclosed for each in freed.maps])
    is_constrained = freed.for_each_column(each.constraint is not None for each in freed.maps)
    is_computed = freed.for_each_column(p.variable.name in computed for p in freed.parameters)
    may_be_flat = (is_constrained | (is_enclosed & is_uniform)) & ~is_computed
    return has_gradient.any(axis=0) | may_be_flat


def _draw_maker(freed: _Unconstrained) -> Callable[[Array], dict[str, Array]]:
    """The function from a row of unconstrained parameters to a draw, by its variables' names."""
    names, maps, columns, centre = list(freed.rows), freed.maps, freed.columns, freed.centre
    kinds = [(_holds_integers(p), p.variable.values.dtype) for p in freed.parameters]

    def draw_at(z: Array) -> dict[str, Array]:
        draw = {}
        for name, each, own, (whole, dtype) in zip(names, maps, columns, kinds, strict=True):
            x = each.inverse((z + centre)[own])
            draw[name] = jnp.round(x).astype(jax.dtypes.canonicalize_dtype(dtype)) if whole else x
        return draw

    return draw_at


@np.errstate(all="ignore")  # a draw on a bound, or one that is not finite, is left out later
def of_function(
    inputs: Inputs,
    parameters: Sequence[Parameter],
    constraints: Mapping[str, str],
    function: Callable[[PyTree], Array],
    kept: np.ndarray | None = None,
) -> Model:
    """The model of a user's log density, which takes one whole draw.

    Given `kept`, a mask of the unconstrained parameters, the others are left out of it.
    """
    freed = _unconstrained(parameters, constraints)
    draw_at, maps, columns, centre = (
        _draw_maker(freed),
        freed.maps,
        freed.columns,
        freed.centre,
    )
    mask = np.ones(len(centre), bool) if kept is None else kept

    def whole(z: Array) -> Array:
        return z if kept is None else jnp.zeros(len(mask), z.dtype).at[np.flatnonzero(mask)].set(z)

    def users_part(z: Array) -> Array:
        value = jnp.asarray(function(inputs.rebuild(list(draw_at(whole(z)).values()))))
        if value.size != 1:
            raise ValueError(f"the log density of one draw must be one number, not {value.shape}")
        return value.reshape(())

    def log_jacobian(z: Array) -> Array:
        free, parts = whole(z) + centre, zip(maps, columns, strict=True)
        return jnp.asarray(sum(each.log_jacobian(free[own], mask[own]) for each, own in parts))

    def with_gradient(z: Array) -> tuple[Array, Array, Array]:
        value, gradient = with_its_gradient(users_part, z)
        change_of_scale, its_gradient = jax.value_and_grad(log_jacobian)(z)
        return value + change_of_scale, gradient + its_gradient, abs(gradient) > 0

    z, evaluate = freed.z if kept is None else freed.z[:, kept], RowFunction(with_gradient)
    values, gradients, has_gradient = evaluate(z)
    model = Model(
        z=freed.by_chain(z),
        coordinates={},
        is_read=np.ones(z.shape[1], bool),
        values=freed.by_chain(values),
        gradients=freed.by_chain(gradients),
        with_gradient=evaluate,
        rounded_share=rounded_share(freed.z, freed.rows, freed.coordinates),
    )
    if kept is not None:
        return model
    return replace(
        model,
        coordinates=freed.coordinates,
        is_read=_are_parameters(freed, has_gradient, inputs.run.deterministic),
        draw_at=draw_at,
        computes=tuple(name for name in constraints if name not in inputs.run.deterministic),
        is_discrete=freed.is_discrete,
    )


def _arranged(inputs: Inputs, tree: PyTree) -> dict[str, Numbers]:
    """A tree of gradients by name, each checked against its draws and laid out as rows."""
    tree = dict(tree) if isinstance(tree, Mapping) else tree
    given = {path_name(path): g for path, g in jax.tree.flatten_with_path(tree, is_leaf)[0]}
    draws, rows = {v.name: v for v in inputs.variables}, {}
    for name, gradient in given.items():
        if name not in draws:
            raise ValueError(
                f"gradients names {name!r}, but the variables are: {', '.join(list(draws)[:20])}"
            )
        found, wanted = arrange(gradient, *inputs.axes, f"the gradient of {name}"), draws[name]
        if (found.shape, found.lengths.tolist()) != (wanted.shape, wanted.lengths.tolist()):
            shapes = [(*d.values.shape[:2], *d.shape) for d in (found, wanted)]
            raise ValueError(
                f"the gradient of {name} has the shape (chain, draw, ...) = {shapes[0]}, but its "
                f"draws have {shapes[1]}"
            )
        rows[name] = found.values.reshape(-1, found.values.shape[2])
    return rows


@np.errstate(all="ignore")
def of_gradients(inputs: Inputs, parameters: Sequence[Parameter], tree: PyTree) -> Model:
    """The model of gradients at the draws, which are a tree like the draws or like some of them.

    A variable with no gradient is held fixed. So is one that cannot move by itself, because it is
    computed or is under a constraint.
    """
    given, tied = _arranged(inputs, tree), (*inputs.run.deterministic, *inputs.run.constraints)
    moving = [p for p in parameters if p.variable.name in given] or parameters
    lengths = moving[0].variable.lengths
    paired = [p for p in parameters if np.array_equal(p.variable.lengths, lengths)]
    if any(p.variable.name in given.keys() - {q.variable.name for q in paired} for p in moving):
        raise ValueError("variables with gradients must have the same chains and draws")

    freed = _unconstrained(paired, {})
    library = library_for(freed.z, given)
    own = {name: c for name, c in freed.coordinates.items() if name in given and name not in tied}
    in_x, in_z = [], []
    for name, x in freed.rows.items():
        in_x.append(
            library.asarray(given[name]) if name in own else np.zeros(x.shape, freed.z.dtype)
        )
        place = own[name].place if name in own else None
        in_z.append(in_x[-1] if place is None else place.in_z(in_x[-1]))
    is_read = _are_parameters(freed, joined([each != 0 for each in in_x]), ())
    return Model(
        z=freed.by_chain(freed.z),
        coordinates=own,
        is_read=is_read & freed.for_each_column(name in own for name in freed.rows),
        gradients=freed.by_chain(joined(in_z).astype(freed.z.dtype)),
        draw_at=_draw_maker(freed) if len(paired) == len(parameters) else None,
        is_discrete=freed.is_discrete,
    )


@np.errstate(all="ignore")
def of_values(
    inputs: Inputs, parameters: Sequence[Parameter], constraints: Mapping[str, str], values: Foreign
) -> Model:
    """The model of the log density's value at each draw."""
    given, draws = arrange(values, *inputs.axes, "logdensity"), parameters[0].variable
    if given.shape or not np.array_equal(given.lengths, draws.lengths):
        raise ValueError(
            f"logdensity must be a function, or have one value for each of the "
            f"{draws.values.shape[:2]} draws"
        )
    freed = _unconstrained(parameters, constraints)
    log_jacobians = freed.by_chain(freed.log_jacobians)
    return Model(
        z=freed.by_chain(freed.z),
        coordinates=freed.coordinates,
        is_read=np.ones(freed.z.shape[1], bool),
        values=library_for(given.values).asarray(given.values)[..., 0] + log_jacobians,
    )
