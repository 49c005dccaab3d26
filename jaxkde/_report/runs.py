"""Gathering the runs that tables and plots take, as draws or results, and their options by name."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from types import UnionType
from typing import NamedTuple

import jax

from jaxkde._core.placement import fetch
from jaxkde._core.status import warn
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
from jaxkde._inputs.names import (
    Starred,
    Variables,
    chosen_names,
    element_names,
    listed,
    told_apart,
)
from jaxkde._inputs.origin import working_dtype
from jaxkde._inputs.run import StarredNames, path_name
from jaxkde._inputs.variables import Inputs, scalar_names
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
        if isinstance(tree, StarredNames):
            groups = [[(Starred(name), result) for name, result in own] for own in groups]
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


class Element(NamedTuple):
    """One scalar of a result."""

    result: Density | Selection
    position: int  # in the flattened batch
    label: str | None  # in LaTeX, if the run gave one

    def value_of(self, field: Numbers) -> float:
        """Pick this scalar's number out of a field of its result, such as `h` or `mean()`."""
        return float(fetch(field).flat[self.position])

    @property
    def is_fixed(self) -> bool:
        """Whether a constraint on its variable fixes it, as on a correlation matrix's diagonal."""
        marks = getattr(self.result, "_is_fixed", None)
        return marks is not None and bool(self.value_of(marks))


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


def named_apart(named: Sequence[tuple[str, PyTree]]) -> list[tuple[str, PyTree]]:
    """Named results, with the names that their draws would have: see `told_apart`."""
    names = told_apart([(name, result.batch_shape, result._coords) for name, result in named])
    return [(name, result) for name, (_, result) in zip(names, named, strict=True)]


def _elements(named: Iterable[tuple[str, Density | Selection]]) -> dict[str, Element]:
    found = {}
    for name, result in named_apart(list(named)):
        for position, element in enumerate(element_names(name, result.batch_shape, result._coords)):
            label = getattr(result, "_label", None) if element == name else None
            found[element] = Element(result, position, label)
    return found


class Gathered(NamedTuple):
    """Several runs' results, scalar by scalar, as `gather_runs` returns them."""

    chosen: list[str]  # the names of the scalars that were asked for
    shown: list[str]  # those of them for which there is room
    every: list[str]  # the names of all the scalars, in any run
    runs: list[dict[str, Element]]  # each with those of the chosen scalars that it has
    tasks: list[list[Task]]  # for each run; none if it came as results

    def label_of(self, name: str) -> str | None:
        """A scalar's LaTeX label, from the first run that gives one."""
        return next((run[name].label for run in self.runs if name in run and run[name].label), None)


def _within_room(
    chosen: list[str], every: list[str], sources: Sequence[Inputs | dict[str, Element]], most: int
) -> list[str]:
    """The chosen scalars, cut down to `most` with a warning. Those of least interest go first."""
    if len(chosen) <= most:
        return chosen

    varies: set[str] = set()
    for source in sources:
        if not isinstance(source, Inputs):
            varies.update(name for name, own in source.items() if own.value_of(own.result.h) != 0)
            continue
        for own in source.variables:
            moves = ((own.values > own.values[:1, :1]) | (own.values < own.values[:1, :1])).any(
                (0, 1)
            )
            varies.update(itertools.compress(own.element_names, fetch(moves)))
    dull = auxiliary_among(every) | (set(chosen) - varies)
    rest = [name for name in chosen if name not in dull] or chosen
    reasons = []
    if dropped := [name for name in chosen if name not in rest]:
        reasons.append(f"leaving out the auxiliary or constant {listed(dropped)}")
    if len(rest) > most:
        reasons.append(
            f"drawing the first {most} of {len(rest)} variables, without {listed(rest[most:])}"
        )
    warn(f"{'; '.join(reasons)}; see max_panels and variables")
    return rest[:most]


def gather_runs(
    runs: Sequence[Foreign], variables: Variables, options: DensityOptions, room: int | None = None
) -> Gathered:
    """Collect the chosen scalars' results from several runs, each given as draws or as results.

    Draws are fitted with `options`, and their flags are announced as warnings at the user's call.
    If there is only `room` for some scalars, only those are fitted.
    """
    runs = [run.kde() if isinstance(run, Stream) else run for run in runs]
    sources = [_elements(named_results(run)) or inputs_of(run, options, variables) for run in runs]
    if options and not any(isinstance(source, Inputs) for source in sources):
        raise TypeError(f"{', '.join(options)} can only be given with draws, not with a result")
    if isinstance(first := sources[0], Inputs):
        sources = [counted_like(s, first) if isinstance(s, Inputs) else s for s in sources]
    by_run = [scalar_names(s) if isinstance(s, Inputs) else list(s) for s in sources]
    every = list(dict.fromkeys(name for names in by_run for name in names))
    check_names_in(options, every)
    chosen = chosen_names(every, variables)
    shown = chosen if room is None else _within_room(chosen, every, sources, room)
    is_all = variables is None and len(shown) == len(chosen)
    gathered, diagnoses = Gathered(chosen, shown, every, [], []), []
    for source, names in zip(sources, by_run, strict=True):
        tasks = []
        if isinstance(source, Inputs):
            names = scalar_names(source, as_modelled=True)
            own = own_options(options, source)
            tasks = make_tasks(source, own) if is_all else tasks_for(source, own, shown)
            for task in tasks:
                prepare_to_marginal(working_dtype(task.variable.values))
            solved = list(map(run_task, with_progress(tasks, "variable")))
            diagnoses += [diagnosis for _, diagnosis in solved]
            source = _elements((diagnosis.name, result) for result, diagnosis in solved)
        order = names if is_all else shown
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


# NumPyro's reparameterisers sample a site whose name is the reported one's, with one of these.
_AUXILIARY_ENDINGS = ("_decentered", "_base", "_unwrapped", "_normal")


def auxiliary_among(names: Sequence[str]) -> set[str]:
    """The scalars that NumPyro samples only so as to compute others of these."""
    sites = {name.partition("[")[0] for name in names}
    auxiliary = {f"{site}{ending}" for site in sites for ending in _AUXILIARY_ENDINGS}
    auxiliary |= {site for site in sites if site.endswith("_shared_latent")}
    return {name for name in names if name.partition("[")[0] in auxiliary}
