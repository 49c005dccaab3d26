"""From a user's draws and options to batches of fits: what the entry points share."""

from jaxkde._fitting.batches import Source, origin_of, run_batch
from jaxkde._fitting.options import DensityOptions, Options, check_names_in, own_options
from jaxkde._fitting.tasks import (
    Task,
    check_task,
    fit_all,
    inputs_of,
    make_tasks,
    package,
    resolved_transform,
    run_task,
    support_for,
)
from jaxkde._fitting.warning import MOST_NAMES, Finding, announce, describe, listed

__all__ = [
    "MOST_NAMES",
    "DensityOptions",
    "Finding",
    "Options",
    "Source",
    "Task",
    "announce",
    "check_names_in",
    "check_task",
    "describe",
    "fit_all",
    "inputs_of",
    "listed",
    "make_tasks",
    "origin_of",
    "own_options",
    "package",
    "resolved_transform",
    "run_batch",
    "run_task",
    "support_for",
]
