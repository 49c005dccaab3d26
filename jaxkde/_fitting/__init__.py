"""The steps that the entry points share, from a user's draws and options to results.

`tasks.py` checks the options and makes a `Task` for each variable. `batches.py` runs a task on
every element of its variable, and `warning.py` turns the status flags into one warning.
"""

from jaxkde._fitting.batches import Source, origin_of, run_batch
from jaxkde._fitting.making_tasks import (
    as_parameter,
    fit_all,
    inputs_of,
    make_tasks,
    resolved_transform,
    side_of_run,
    support_for,
    tasks_for,
)
from jaxkde._fitting.options import DensityOptions, Options, check_names_in, own_options
from jaxkde._fitting.task import Task, check_task, package, run_task
from jaxkde._fitting.warning import Finding, announce, describe

__all__ = [
    "DensityOptions",
    "Finding",
    "Options",
    "Source",
    "Task",
    "announce",
    "as_parameter",
    "check_names_in",
    "check_task",
    "describe",
    "fit_all",
    "inputs_of",
    "make_tasks",
    "origin_of",
    "own_options",
    "package",
    "resolved_transform",
    "run_batch",
    "run_task",
    "side_of_run",
    "support_for",
    "tasks_for",
]
