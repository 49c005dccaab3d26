"""`compare`: matching two runs' variables, and testing whether each one agrees."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeAlias, Unpack, cast, overload

import jax
import numpy as np
from jax import Array

from jaxkde._binning.plan import Transform
from jaxkde._core.placement import is_traced, library_for
from jaxkde._core.system import with_progress
from jaxkde._core.types import Foreign, Numbers, PyTree
from jaxkde._density.methods import ADAPTIVE, Settings
from jaxkde._density.results import Elementwise
from jaxkde._fitting.batches import Task, run_batch
from jaxkde._fitting.flags import Diagnosis, announce
from jaxkde._fitting.tasks import (
    DensityOptions,
    check_names_in,
    inputs_of,
    make_tasks,
    own_options,
    scalar_tasks,
)
from jaxkde._inputs.arrays import ArrayDraws, Variable
from jaxkde._inputs.names import MOST_NAMES, Coords, Variables, chosen_names, listed
from jaxkde._inputs.origin import working_dtype
from jaxkde._inputs.variables import Inputs, scalar_names
from jaxkde._report.two_samples import Measures, compare_scalar

# The names of the scalars that only the first run has, and of those that only the second has.
Unmatched: TypeAlias = tuple[tuple[str, ...], tuple[str, ...]]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Elementwise):
    """How two runs differ in each element of a variable. `compare` makes it.

    `summary` gives the verdict, which allows for the flags and for the number of variables.

    Attributes:
        js: the Jensen-Shannon divergence in nats, from 0 to log 2, less the share of noise.
        js_mcse: its Monte Carlo standard error.
        overlap: the area under both densities, from 1 down to 0.
        overlap_mcse: its Monte Carlo standard error.
        pvalue: for "both runs have the same distribution", allowing for their dependence.
        shift: the second run's mean less the first's, in the runs' sds.
        scale: its sd over the first's. Both are None in a result that was stored in format 2.
        status: `Status` flags of either run; 0 when all is well.

    >>> a, b = jax.random.normal(jax.random.key(0), (2, 4, 1000))
    >>> round(float(jaxkde.compare(a, b + 1).overlap), 1)  # truly 0.617
    0.6
    """

    js: Array
    js_mcse: Array
    overlap: Array
    overlap_mcse: Array
    pvalue: Array
    status: Array
    _shift_mcse: Array  # of the difference in location, in sds
    _coords: Coords | None = field(metadata={"static": True})
    _unmatched: Unmatched = field(metadata={"static": True})
    shift: Array | None = None
    scale: Array | None = None

    def __repr__(self) -> str:
        return self._described("js", "overlap", "pvalue")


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
        return replace(own, coords=recounted(own.coords, own.shape, like.coords, like.shape))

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
    arrays = {variable.name for variable in other.variables if variable.shape}
    elements = _by_position(name for name, own in variables.items() if not own.shape)
    for array in [name for name in elements if name in arrays and name not in variables]:
        places = sorted(elements[array])
        shape = tuple(last + 1 for last in places[-1])
        if places == list(np.ndindex(shape)):
            parts = [variables.pop(elements[array][place]) for place in places]
            values = library_for(parts[0].values).concatenate([p.values for p in parts], axis=-1)
            coords = next(v.coords for v in other.variables if v.name == array)
            fits = coords is not None and tuple(map(len, coords)) == shape
            variables[array] = Variable(
                array, values, parts[0].lengths, shape, coords if fits else None
            )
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
        {v.name: (*v.values.shape[:2], *v.shape) for v in read[k].variables} if own is None else own
        for k, own in enumerate(plain)
    ]
    for k in (0, 1):
        if k not in read:
            flat = _lacks_chains(shapes[k], shapes[1 - k])
            read[k] = inputs_of(runs[k], options | {"chain_axis": None} if flat else options)
    first, second = _gathered(read[0], read[1]), _gathered(read[1], read[0])
    return [first, _named_like(counted_like(second, first), first)]


def _aligned(tasks: Sequence[Task], shared: set[str]) -> list[Task]:
    """Cut each run's task down to the shared elements, in one order and one precision."""
    names = [task.variable.element_names for task in tasks]
    kept, first = [name for name in names[0] if name in shared], tasks[0].variable
    if kept == names[0]:
        shape, coords = first.shape, first.coords
    else:
        shape, coords = (len(kept),), (tuple(name[len(first.name) + 1 : -1] for name in kept),)
    dtype, aligned = np.result_type(*(working_dtype(t.variable.values) for t in tasks)), []
    for task, own in zip(tasks, names, strict=True):
        position = {name: index for index, name in enumerate(own)}
        picks = list(range(len(own))) if own == kept else [position[name] for name in kept]
        part = task.of_elements(picks, dtype)
        aligned.append(replace(part, variable=replace(part.variable, shape=shape, coords=coords)))
    return aligned


def _shared_support(first: Task, second: Task) -> Numbers:
    """Return the period that either run declares, or else bounds that hold both runs."""
    if angles := [task.support for task in (first, second) if task.settings.periodic]:
        if not is_traced(angles) and not np.allclose(np.diff(angles[0]), np.diff(angles[-1])):
            raise ValueError(f"{first.variable.name} has another period in each run")
        if len(angles) == 1:
            return angles[0]
    library = library_for(first.support, second.support)
    both = library.stack([first.support, second.support])
    upper = both[..., 1].min(axis=0) if angles else both[..., 1].max(axis=0)
    return library.stack([both[..., 0].min(axis=0), upper], axis=-1)


def _compared(tasks: Sequence[Task], unmatched: Unmatched) -> Comparison:
    """Compare one variable, given its aligned task in each run."""
    first, second = tasks
    periodic = first.settings.periodic or second.settings.periodic
    transform: Transform = "linear" if periodic else first.settings.transform
    settings = Settings(ADAPTIVE, curve=False, periodic=periodic, transform=transform)
    independent = first.settings.independent, second.settings.independent
    first = replace(
        first, settings=settings, support=_shared_support(first, second), widths=0 * first.widths
    )
    measures, _ = run_batch(
        compare_scalar, first, second, settings=settings, independent=independent
    )
    figures = cast(Measures, measures)._asdict()
    figures["_shift_mcse"] = figures.pop("shift_mcse")
    return Comparison(**figures, _coords=first.variable.coords, _unmatched=unmatched)


def compare_all(
    runs: tuple[Foreign, Foreign], variables: Variables, options: DensityOptions
) -> tuple[PyTree, list[Diagnosis], list[str]]:
    """Compare every chosen scalar that both runs have.

    Returns:
        The comparisons, their flags, and notes that name what only one run has. The comparisons
        form a tree like the first run's draws, or a dict by name if any of its variables is left
        out.
    """
    inputs = side_by_side(runs, options)
    first, second = (dict.fromkeys(scalar_names(own)) for own in inputs)
    every = list(first | second)
    check_names_in(options, every)
    chosen = chosen_names(every, variables)
    shared = {name for name in chosen if name in first and name in second}
    if not shared:
        raise ValueError(
            f"the runs share no variable to compare: the first has {listed(list(first))}, and the "
            f"second has {listed(list(second))}"
        )
    unmatched = (
        tuple(name for name in chosen if name not in second),
        tuple(name for name in chosen if name not in first),
    )
    wanted = None if len(shared) == len(every) else list(shared)
    tasks, others = (
        {t.variable.name: t for t in make_tasks(own, own_options(options, own), wanted=wanted)}
        for own in inputs
    )
    for ours, theirs in (tasks, others), (others, tasks):  # One may have been split by an option.
        for name, task in list(ours.items()):
            if name not in theirs and theirs.keys() & task.variable.element_names:
                parts = scalar_tasks(ours.pop(name), range(len(task.support)))
                ours.update((part.variable.name, part) for part in parts)
    results = {
        name: _compared(_aligned([task, others[name]], shared), unmatched)
        for name, task in with_progress(list(tasks.items()), "variable")
        if name in others and shared.intersection(task.variable.element_names)
    }
    diagnoses = [Diagnosis(name, result._coords, result.status) for name, result in results.items()]
    whole = list(results) == [variable.name for variable in inputs[0].variables]
    tree = inputs[0].rebuild(list(results.values())) if whole else results
    return tree, diagnoses, unmatched_notes(unmatched)


def unmatched_notes(unmatched: Unmatched, most: int | None = MOST_NAMES) -> list[str]:
    """Write a sentence for each run that has scalars of its own, naming at most `most` of them."""
    return [
        f"Only the {run} run has {listed(list(names), most)}."
        for run, names in zip(("first", "second"), unmatched, strict=True)
        if names
    ]


@overload
def compare(
    a: ArrayDraws, b: ArrayDraws, variables: None = None, **options: Unpack[DensityOptions]
) -> Comparison: ...
@overload
def compare(
    a: object, b: object, variables: Variables = None, **options: Unpack[DensityOptions]
) -> PyTree: ...
def compare(
    a: Foreign, b: Foreign, variables: Variables = None, **options: Unpack[DensityOptions]
) -> PyTree:
    """Test whether two runs agree in each scalar's distribution, allowing for dependence.

    The runs may differ in length, chains, sampler and weights, and their order does not matter.
    They must be independent of each other, and so have different seeds.

    The test takes the runs' differences in the means of 16 orthogonal polynomials of rank, each
    over its own Monte Carlo error. `js` is `(KL(p, m) + KL(q, m)) / 2`, with m the mean of the two
    densities p and q, and `overlap` is the integral of `min(p, q)`.

    Args:
        a: draws, as `kde` takes them. To give one run its own weights or the like, pass a `Run`.
        b: the other run's draws.
        variables: names of variables or of elements; by default, all. Those that only one run has
            are named in a warning, and in the `summary`.
        **options: those of `kde`, for both runs. No curve is fitted, so `exact`, `thin` and
            `gradients` change nothing, and `bandwidth` sets only the grid.

    Returns:
        A `Comparison` where `kde` gives a `Density`. If variables are left out, a dict by name.

    References:
        Neyman (1937), "Smooth test for goodness of fit", Skandinavisk Aktuarietidskrift 20.
        Lin (1991), "Divergence measures based on the Shannon entropy", IEEE Trans. Inf. Theory 37.

    >>> a, b = jax.random.normal(jax.random.key(0), (2, 4, 1000))
    >>> jaxkde.summary(jaxkde.compare({"mu": a}, {"mu": 1.2 * b})).verdict
    'differ'
    """
    result, diagnoses, notes = compare_all((a, b), variables, options)
    announce(diagnoses, options.get("strict"), notes=notes)
    return result
