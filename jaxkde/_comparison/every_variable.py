"""Matching two runs' variables by name, and comparing each."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from jaxkde._base import Foreign, Numbers, PyTree, is_traced, library_for, with_progress
from jaxkde._comparison.comparison import Comparison, Unmatched
from jaxkde._comparison.matching import side_by_side
from jaxkde._comparison.pipeline import Measures, compare_job
from jaxkde._density import ADAPTIVE, Settings
from jaxkde._fitting import (
    DensityOptions,
    Finding,
    Task,
    check_names_in,
    make_tasks,
    own_options,
    run_batch,
)
from jaxkde._histogram import Transform
from jaxkde._inputs import (
    MOST_NAMES,
    Variables,
    chosen_names,
    element_names,
    listed,
    scalar_names,
    working_dtype,
)


def _elements(task: Task) -> list[str]:
    variable = task.variable
    return element_names(variable.name, variable.draws.shape, variable.coords)


def _aligned(tasks: Sequence[Task], shared: set[str]) -> list[Task]:
    """Cut each run's task down to the shared elements, in one order and one precision."""
    names = [_elements(task) for task in tasks]
    kept, first = [name for name in names[0] if name in shared], tasks[0].variable
    if kept == names[0]:
        shape, coords = first.draws.shape, first.coords
    else:
        shape, coords = (len(kept),), (tuple(name[len(first.name) + 1 : -1] for name in kept),)
    dtype, aligned = np.result_type(*(working_dtype(t.variable.draws.values) for t in tasks)), []
    for task, own in zip(tasks, names, strict=True):
        position = {name: index for index, name in enumerate(own)}
        picks = list(range(len(own))) if own == kept else [position[name] for name in kept]
        part = task.of_elements(picks, dtype)
        draws = replace(part.variable.draws, shape=shape)
        aligned.append(replace(part, variable=replace(part.variable, draws=draws, coords=coords)))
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
    job = compare_job(
        Settings(ADAPTIVE, curve=False, periodic=periodic, transform=transform),
        (first.settings.independent, second.settings.independent),
    )
    support = _shared_support(first, second)
    sources = [first.source, second.source]
    measures, _ = run_batch(job, sources, support, np.zeros(len(support)), exact=False)
    figures = cast(Measures, measures)._asdict()
    figures["_shift_mcse"] = figures.pop("shift_mcse")
    return Comparison(**figures, _coords=first.variable.coords, _unmatched=unmatched)


def compare_all(
    runs: tuple[Foreign, Foreign], variables: Variables, options: DensityOptions
) -> tuple[PyTree, list[Finding], list[str]]:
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
    results = {
        name: _compared(_aligned([task, others[name]], shared), unmatched)
        for name, task in with_progress(list(tasks.items()), "variable")
        if name in others and shared.intersection(_elements(task))
    }
    findings = [Finding(name, result._coords, result.status) for name, result in results.items()]
    whole = len(results) == len(inputs[0].variables)
    tree = inputs[0].rebuild(list(results.values())) if whole else results
    return tree, findings, unmatched_notes(unmatched)


def unmatched_notes(unmatched: Unmatched, most: int | None = MOST_NAMES) -> list[str]:
    """Write a sentence for each run that has scalars of its own, naming at most `most` of them."""
    return [
        f"Only the {run} run has {listed(list(names), most)}."
        for run, names in zip(("first", "second"), unmatched, strict=True)
        if names
    ]
