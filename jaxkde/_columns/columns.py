"""Splitting a run into scalar columns, each with its own fitted density."""

from typing import NamedTuple, cast

import numpy as np

from jaxkde._base import Numbers, fetch, is_traced, library_for, with_progress
from jaxkde._columns.rows import Rows, flat_rows
from jaxkde._execution import size_class
from jaxkde._fitting import DensityOptions, Finding, Task, make_tasks, run_task
from jaxkde._gradients import Slopes
from jaxkde._inputs import (
    Inputs,
    Variable,
    Variables,
    as_pair,
    chosen_names,
    element_names,
    scalar_names,
    working_dtype,
)
from jaxkde._results import Density


class Column(NamedTuple):
    """One scalar of a run, with its draws and its fitted density."""

    name: str
    variable: Variable  # the array that it is an element of
    density: Density
    draws: Numbers  # (chain, draw)
    slopes: Slopes | None = None  # of this scalar alone


class Columns(NamedTuple):
    """Some scalars of one run, with the rows that they share and the flags of their fits."""

    columns: list[Column]
    rows: Rows
    length: int  # the length of a chain, with its padding
    findings: list[Finding]

    def flat(self, column: Column) -> Numbers:
        """A column's draws in the order of `rows`, as `(row, 2)` pairs that keep every digit.

        See `as_pair`.
        """
        pairs = as_pair(column.draws, column.density.h.dtype, column.name)
        spare = [(0, 0), (0, self.length - pairs.shape[1]), (0, 0)]
        return library_for(pairs).pad(pairs, spare).reshape(-1, 2)


def hidden_in_most(findings: list[Finding]) -> tuple[Numbers, Numbers]:
    """Combine the scalars' measures of hidden dependence into one for the run.

    Rows repeat, and walkers interact, in all the variables at once. So this returns the median of
    `Hidden.repeated`, and whether at least half of the scalars were `pooled_in_time`.
    """
    every = [finding.hidden for finding in findings if finding.hidden is not None]
    library = library_for(every)
    repeated, pooled_in_time = (
        library.concatenate([library.ravel(a if is_traced(a) else fetch(a)) for a in field])
        for field in zip(*every, strict=True)
    )
    return library.median(repeated), library.mean(pooled_in_time) >= 0.5


def _rows(task: Task, length: int, dtype: np.dtype, findings: list[Finding]) -> Rows:
    """Make the run's `Rows` from one task's weights, with each chain padded to `length`."""
    draws = task.variable.draws
    weights = np.ones(draws.values.shape[:2]) if task.weights is None else task.weights
    padded = library_for(weights).pad(
        weights.astype(dtype), [(0, 0), (0, length - weights.shape[1])]
    )
    return flat_rows(
        padded,
        draws.lengths,
        task.repeats.astype(dtype),
        np.asarray(task.settings.independent),
        *hidden_in_most(findings),
    )


def fit_columns(inputs: Inputs, variables: Variables, options: DensityOptions) -> Columns:
    """Fit the density of each scalar that `variables` selects, and gather them as columns."""
    names = chosen_names(scalar_names(inputs), variables)
    found, findings, tasks = {}, [], make_tasks(inputs, options, wanted=names)
    if len({tuple(task.variable.draws.lengths) for task in tasks}) > 1:
        raise ValueError("the variables must have the same chains and draws, so that rows pair up")
    dtype = np.result_type(*(working_dtype(task.variable.draws.values) for task in tasks))
    for task in with_progress(tasks, "variable"):
        variable = task.variable
        elements = element_names(variable.name, variable.draws.shape, variable.coords)
        picks = [index for index, name in enumerate(elements) if name in names]
        part = task.of_elements(picks, dtype)
        batch, finding = run_task(part)
        findings.append(finding._replace(names=[elements[index] for index in picks]))
        for place, index in enumerate(picks):
            density = cast(Density, batch[place] if batch.batch_shape else batch)
            found[elements[index]] = Column(
                elements[index],
                variable,
                density,
                part.variable.draws.values[..., place],
                part.slopes and part.slopes.of_elements(np.array([place])),
            )
    length = size_class(tasks[0].variable.draws.values.shape[1])
    return Columns(
        [found[name] for name in names], _rows(tasks[0], length, dtype, findings), length, findings
    )
