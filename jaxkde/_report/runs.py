"""Gathering the runs that tables and plots take, as draws or results, and their options by name."""

import itertools
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from types import UnionType
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxkde._core.placement import fetch
from jaxkde._core.system import with_progress
from jaxkde._core.types import Foreign, Numbers, PyTree
from jaxkde._density.marginal import Marginal, make_marginals, prepare_to_marginal
from jaxkde._density.results import Density, Selection
from jaxkde._fitting.batches import Task
from jaxkde._fitting.flags import announce
from jaxkde._fitting.stream import Stream
from jaxkde._fitting.tasks import (
    DensityOptions,
    check_names_in,
    inputs_of,
    make_tasks,
    own_options,
    run_task,
    tasks_for,
)
from jaxkde._inputs.names import Variables, chosen_names, scalar_names
from jaxkde._inputs.origin import working_dtype
from jaxkde._inputs.run import StarredNames, element_names, elements_called, path_name
from jaxkde._inputs.variables import Inputs
from jaxkde._joint.evidence import Evidence
from jaxkde._joint.results import Joint
from jaxkde._pairs.results import Density2D, Pairs
from jaxkde._report.compare import Comparison, counted_like


def _named(tree: PyTree, kind: type | UnionType, prefix: str = "") -> list[tuple[str, PyTree]]:
    """List a tree's results of one kind with their names, in the user's order.

    The list is empty if the tree holds anything else.
    """
    if isinstance(tree, Pairs | Joint | Density2D) and issubclass(Density, kind):
        names = (
            tree._names
            if isinstance(tree, Density2D)
            else getattr(tree, "_elements", ()) or tree.names
        )
        return [(prefix + name, margin) for name, margin in zip(names, tree._margins, strict=True)]
    if type(tree) in (dict, StarredNames):
        groups = [_named(value, kind, f"{prefix}{key}.") for key, value in tree.items()]
        return [entry for group in groups for entry in group] if all(groups) else []
    if isinstance(tree, list) and not (tree and isinstance(tree[0], kind)):
        return []
    leaves = jax.tree.flatten_with_path(tree, is_leaf=lambda node: isinstance(node, kind))[0]
    if not all(isinstance(leaf, kind) for _, leaf in leaves):
        return []
    return [(prefix[:-1] if prefix and not p else prefix + path_name(p), r) for p, r in leaves]


def named_results(tree: PyTree) -> list[tuple[str, Density | Selection]]:
    """List each `Density` or `Selection` in a tree by name, or nothing if it holds anything else.

    A `Pairs`, a `Joint` or a `Density2D` gives its margins.
    """
    return _named(tree, Density | Selection)


def named_comparisons(tree: PyTree) -> list[tuple[str, Comparison]]:
    """List each `Comparison` in a tree by name, or nothing if it holds anything else."""
    return _named(tree, Comparison)


def named_evidence(tree: PyTree) -> list[tuple[str, Evidence]]:
    """List each `Evidence` in a tree by name, or nothing if it holds anything else."""
    return _named(tree, Evidence)


def printable(name: str) -> str:
    """Spell out a name's control characters, so that a terminal cannot obey them."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in name)


class Element(NamedTuple):
    """One scalar of a result."""

    result: Density | Selection
    position: int  # in the flattened batch
    label: str | None  # in LaTeX, if the run gave one

    def value_of(self, field: Numbers) -> float:
        """This scalar's entry in an array of the result's batch shape."""
        return float(fetch(field).flat[self.position])

    @property
    def is_fixed(self) -> bool:
        """Whether a constraint on its variable fixes it, as on a correlation matrix's diagonal."""
        marks = getattr(self.result, "_is_fixed", None)
        return marks is not None and bool(self.value_of(marks))


def by_element(
    given: Foreign, shown: Sequence[str], every: Sequence[str], argument: str
) -> dict[str, Foreign]:
    """Spread an option, such as `labels` or `truths`, into a dict with an entry for each scalar.

    Args:
        given: a list in the order of `shown`, or a dict by name. In a dict, an array's name takes a
            value for each of its elements, or one for all. None gives no entry.
        shown: the scalars in the table or figure. If there is one, a bare value will do.
        every: all the scalars that a dict may name.
        argument: the option's name, for error messages.
    """
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        if len(shown) == 1 and not (
            isinstance(given, list | tuple | np.ndarray) and np.shape(given) == (1,)
        ):
            return {shown[0]: given}
        if isinstance(given, str) or not hasattr(given, "__len__") or len(given) != len(shown):
            raise ValueError(f"{argument} must be a dict by name, or a list of {len(shown)}")
        return {name: value for name, value in zip(shown, given, strict=True) if value is not None}
    found: dict[str, Foreign] = {}
    for key, value in given.items():
        elements = elements_called(key, every, argument)
        listed = isinstance(value, list | np.ndarray | Array) and np.size(value) == len(elements)
        listed &= argument != "ranges"  # whose one value is a pair
        found |= dict(
            zip(
                elements,
                np.ravel(value).tolist() if listed else [value] * len(elements),
                strict=True,
            )
        )
    return {name: value for name, value in found.items() if value is not None}


def run_names(names: Sequence[str] | None, count: int) -> list[str]:
    """Check the user's names for `count` runs, or else call them "run 1", "run 2" and so on."""
    if names is None:
        return [f"run {number}" for number in range(1, count + 1)]
    names = [names] if isinstance(names, str) else list(map(str, names))
    if len(names) != count or len(set(names)) != count:
        raise ValueError(
            f"names must hold a different name for each of the {count} runs, not {names}"
        )
    return names


def _elements(named: Iterable[tuple[str, Density | Selection]]) -> dict[str, Element]:
    found = {}
    for name, result in named:
        for position, element in enumerate(element_names(name, result.batch_shape, result._coords)):
            label = getattr(result, "_label", None) if element == name else None
            found[element] = Element(result, position, label)
    return found


class Gathered(NamedTuple):
    """Several runs' results, scalar by scalar, as `gather_runs` returns them."""

    chosen: list[str]  # the names of the scalars to show
    every: list[str]  # the names of all the scalars, in any run
    runs: list[dict[str, Element]]  # each with those of the chosen scalars that it has
    tasks: list[list[Task]]  # for each run; none if it came as results

    def label_of(self, name: str) -> str | None:
        """A scalar's LaTeX label, from the first run that gives one."""
        return next((run[name].label for run in self.runs if name in run and run[name].label), None)


def gather_runs(runs: Sequence[Foreign], variables: Variables, options: DensityOptions) -> Gathered:
    """Collect the chosen scalars' results from several runs, each given as draws or as results.

    Draws are fitted with `options`, and their flags are announced as warnings at the user's call.
    """
    runs = [run.kde() if isinstance(run, Stream) else run for run in runs]
    sources = [_elements(named_results(run)) or inputs_of(run, options) for run in runs]
    if options and not any(isinstance(source, Inputs) for source in sources):
        raise TypeError(f"{', '.join(options)} can only be given with draws, not with a result")
    if isinstance(first := sources[0], Inputs):
        sources = [counted_like(s, first) if isinstance(s, Inputs) else s for s in sources]
    by_run = [scalar_names(s) if isinstance(s, Inputs) else list(s) for s in sources]
    every = list(dict.fromkeys(name for names in by_run for name in names))
    check_names_in(options, every)
    gathered, diagnoses = Gathered(chosen_names(every, variables), every, [], []), []
    for source, names in zip(sources, by_run, strict=True):
        tasks = []
        if isinstance(source, Inputs):
            names = scalar_names(source, as_modelled=True)
            own = own_options(options, source)
            tasks = (
                make_tasks(source, own)
                if variables is None
                else tasks_for(source, own, gathered.chosen)
            )
            for task in tasks:
                prepare_to_marginal(working_dtype(task.variable.values))
            solved = list(map(run_task, with_progress(tasks, "variable")))
            diagnoses += [diagnosis for _, diagnosis in solved]
            source = _elements((diagnosis.name, result) for result, diagnosis in solved)
        order = names if variables is None else gathered.chosen
        gathered.runs.append({name: source[name] for name in order if name in source})
        gathered.tasks.append(tasks)
    announce(diagnoses, options.get("strict"))
    return gathered


def marginals_of(
    run: Mapping[str, Element], prob: float, band: float = 0.9
) -> Iterator[Marginal | None]:
    """Yield each element's `Marginal` in turn, or None for a `Selection`, which has no curve.

    `prob` is the mass of the intervals, and `band` the probability of the band.
    """
    for _, group in itertools.groupby(run.values(), lambda element: id(element.result)):
        members = list(group)
        result, positions = members[0].result, [element.position for element in members]
        yield from (
            make_marginals(result, prob, band, positions)
            if isinstance(result, Density)
            else [None] * len(members)
        )


def looks_like_latex(label: str) -> bool:
    """Test whether a label has a dollar sign, a backslash, or a subscript or power in braces."""
    return re.search(r"[$\\]|[_^]\{", label) is not None
