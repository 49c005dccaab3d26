"""From a user's draws and options to batches of fits: what the entry points share."""

from jaxkde._fitting.batches import origin_of, run_batch
from jaxkde._fitting.columns import (
    Column,
    Columns,
    Variables,
    chosen_names,
    fit_columns,
    scalar_names,
)
from jaxkde._fitting.copulas import fit_pairs
from jaxkde._fitting.options import ArrayDraws, DensityOptions, Key, Options, Weights
from jaxkde._fitting.quantities import AtBandwidths, draw_times, kernel_times, quantity_of_each
from jaxkde._fitting.tasks import (
    fit_all,
    inputs_of,
    make_tasks,
    package,
    resolved_transform,
    run_task,
    support_for,
)
from jaxkde._fitting.warning import Finding, announce

__all__ = [
    "ArrayDraws",
    "AtBandwidths",
    "Column",
    "Columns",
    "DensityOptions",
    "Finding",
    "Key",
    "Options",
    "Variables",
    "Weights",
    "announce",
    "chosen_names",
    "draw_times",
    "fit_all",
    "fit_columns",
    "fit_pairs",
    "inputs_of",
    "kernel_times",
    "make_tasks",
    "origin_of",
    "package",
    "quantity_of_each",
    "resolved_transform",
    "run_batch",
    "run_task",
    "scalar_names",
    "support_for",
]
