"""From a user's draws and options to batches of fits: what the entry points share."""

from jaxkde._fitting.batches import Source, origin_of, run_batch
from jaxkde._fitting.columns import (
    Column,
    Columns,
    Variables,
    chosen_names,
    fit_columns,
    hidden_in_most,
    scalar_names,
)
from jaxkde._fitting.comparisons import compare_all, unmatched_notes
from jaxkde._fitting.copulas import fit_pairs
from jaxkde._fitting.free_columns import (
    constraints_of,
    free_columns,
    plainly_ordered,
    with_implied_bounds,
)
from jaxkde._fitting.matching import counted_like, paired_names, recounted, side_by_side
from jaxkde._fitting.options import (
    ArrayDraws,
    DensityOptions,
    Key,
    Options,
    Weights,
    check_names_in,
    own_options,
)
from jaxkde._fitting.posterior import Posterior, of_draws, of_model
from jaxkde._fitting.quantities import DRAW_TIMES, KERNEL_TIMES, at_bandwidths, quantity_of_each
from jaxkde._fitting.tasks import (
    Task,
    fit_all,
    inputs_of,
    make_tasks,
    package,
    resolved_transform,
    run_task,
    support_for,
)
from jaxkde._fitting.warning import Finding, announce, describe, listed

__all__ = [
    "DRAW_TIMES",
    "KERNEL_TIMES",
    "ArrayDraws",
    "Column",
    "Columns",
    "DensityOptions",
    "Finding",
    "Key",
    "Options",
    "Posterior",
    "Source",
    "Task",
    "Variables",
    "Weights",
    "announce",
    "at_bandwidths",
    "check_names_in",
    "chosen_names",
    "compare_all",
    "constraints_of",
    "counted_like",
    "describe",
    "fit_all",
    "fit_columns",
    "fit_pairs",
    "free_columns",
    "hidden_in_most",
    "inputs_of",
    "listed",
    "make_tasks",
    "of_draws",
    "of_model",
    "origin_of",
    "own_options",
    "package",
    "paired_names",
    "plainly_ordered",
    "quantity_of_each",
    "recounted",
    "resolved_transform",
    "run_batch",
    "run_task",
    "scalar_names",
    "side_by_side",
    "support_for",
    "unmatched_notes",
    "with_implied_bounds",
]
