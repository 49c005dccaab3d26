"""Reading one run beside another, so that their elements match."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from jaxkde._base import Foreign, library_for
from jaxkde._fitting import DensityOptions, inputs_of
from jaxkde._inputs import Coords, Inputs, Variable

Shape = tuple[int, ...]
_ELEMENT = re.compile(r"(.+)\[(\d+(?:, ?\d+)*)\]")


def _counted_from(start: int, size: int) -> tuple[str, ...]:
    return tuple(map(str, range(start, start + size)))


def recounted(
    coords: Coords | None, shape: Shape, like: Coords | None, other: Shape
) -> Coords | None:
    """Renumber an array's labels to start from 0 or from 1, as the other run's do.

    Only axes that are labelled by counting are changed. If both runs gave labels and their shapes
    differ, the labels may mean what they say, and are kept.

    Args:
        coords: this run's labels for each axis, or None to count from 0.
        shape: the array's shape in this run.
        like: the other run's labels.
        other: the array's shape in the other run.
    """
    if len(shape) != len(other) or (coords and like and shape != other) or coords == like:
        return coords
    own, theirs = (
        labels or [_counted_from(0, n) for n in sizes]
        for labels, sizes in ((coords, shape), (like, other))
    )
    axes = []
    for mine, model in zip(own, theirs, strict=True):
        counts = all(
            each in (_counted_from(0, len(each)), _counted_from(1, len(each)))
            for each in (mine, model)
        )
        axes.append(_counted_from(int(model[0]), len(mine)) if counts and model else mine)
    return tuple(axes)


def counted_like(inputs: Inputs, first: Inputs) -> Inputs:
    """Renumber the elements of every array in `inputs` as `first` does: see `recounted`."""
    known = {variable.name: variable for variable in first.variables}

    def relabelled(own: Variable) -> Variable:
        like = known.get(own.name, own)
        return replace(
            own, coords=recounted(own.coords, own.draws.shape, like.coords, like.draws.shape)
        )

    return replace(inputs, variables=list(map(relabelled, inputs.variables)))


def _by_position(names: Iterable[str]) -> dict[str, dict[Shape, str]]:
    """Group names such as `Z[1, 2]` by array and by position, whether they count from 0 or 1."""
    arrays: dict[str, dict[Shape, str]] = defaultdict(dict)
    for found in filter(None, map(_ELEMENT.fullmatch, names)):
        arrays[found[1]][tuple(map(int, found[2].split(",")))] = found[0]
    origins = {array: min(map(min, elements)) for array, elements in arrays.items()}
    return {
        array: {tuple(i - origins[array] for i in index): name for index, name in elements.items()}
        for array, elements in arrays.items()
        if origins[array] <= 1
    }


def paired_names(names: Iterable[str], like: Iterable[str]) -> dict[str, str]:
    """Map element names to those in `like`, for each array that has the same shape in both runs."""
    theirs = _by_position(like)
    return {
        name: theirs[array][place]
        for array, elements in _by_position(names).items()
        if elements.keys() == theirs.get(array, {}).keys()
        for place, name in elements.items()
    }


def _gathered(inputs: Inputs, other: Inputs) -> Inputs:
    """Join a table's columns, such as `Z[1]` and `Z[2]`, into an array if the other run has one."""
    variables = {variable.name: variable for variable in inputs.variables}
    arrays = {variable.name for variable in other.variables if variable.draws.shape}
    elements = _by_position(name for name, own in variables.items() if not own.draws.shape)
    for array in [name for name in elements if name in arrays and name not in variables]:
        places = sorted(elements[array])
        shape = tuple(last + 1 for last in places[-1])
        if places == list(np.ndindex(shape)):
            parts = [variables.pop(elements[array][place]).draws for place in places]
            values = library_for(parts[0].values).concatenate([p.values for p in parts], axis=-1)
            coords = next(v.coords for v in other.variables if v.name == array)
            fits = coords is not None and tuple(map(len, coords)) == shape
            draws = replace(parts[0], values=values, shape=shape)
            variables[array] = Variable(array, draws, coords if fits else None)
    if variables.keys() == {variable.name for variable in inputs.variables}:
        return inputs
    return replace(
        inputs,
        variables=list(variables.values()),
        rebuild=lambda results: dict(zip(variables, results, strict=True)),
    )


def _named_like(inputs: Inputs, first: Inputs) -> Inputs:
    """Rename the variables that stand for an array's elements, to match the names in `first`."""
    names = paired_names(*([v.name for v in run.variables] for run in (inputs, first)))
    if all(name == other for name, other in names.items()):
        return inputs
    variables = [replace(own, name=names.get(own.name, own.name)) for own in inputs.variables]
    return replace(
        inputs,
        variables=variables,
        rebuild=lambda results: {v.name: r for v, r in zip(variables, results, strict=True)},
    )


def _plain_shapes(run: Foreign) -> dict[str, Shape] | None:
    """Return the shapes in a plain dict of arrays, or None for any other kind of run."""
    if type(run) is not dict or not all(hasattr(leaf, "shape") for leaf in run.values()):
        return None
    return {name: np.shape(leaf) for name, leaf in run.items()}


def _lacks_chains(own: Mapping[str, Shape], other: Mapping[str, Shape]) -> bool:
    """Test whether every shared variable has one leading axis where the other run has two."""
    shared = own.keys() & other.keys()
    return bool(shared) and all(len(other[k]) > 1 and own[k][1:] == other[k][2:] for k in shared)


def side_by_side(runs: Sequence[Foreign], options: DensityOptions) -> list[Inputs]:
    """Read two runs, so that the same element has the same name in both.

    A dict of arrays with one axis fewer than the other run's, such as the draws of a variational
    guide, is read as having no axis of chains.
    """
    options = options | {"gradients": False}
    plain = [
        None if {"chain_axis", "draw_axis"} & options.keys() else _plain_shapes(run) for run in runs
    ]
    read = {k: inputs_of(run, options) for k, run in enumerate(runs) if plain[k] is None}
    shapes = [
        {v.name: (*v.draws.values.shape[:2], *v.draws.shape) for v in read[k].variables}
        if own is None
        else own
        for k, own in enumerate(plain)
    ]
    for k in (0, 1):
        if k not in read:
            flat = _lacks_chains(shapes[k], shapes[1 - k])
            read[k] = inputs_of(runs[k], options | {"chain_axis": None} if flat else options)
    first, second = _gathered(read[0], read[1]), _gathered(read[1], read[0])
    return [first, _named_like(counted_like(second, first), first)]
