"""How a function of one variable is compiled, cached, batched and placed."""

from jaxkde._execution.background import in_background
from jaxkde._execution.batching import (
    Batch,
    is_at_hand,
    map_in_one_program,
    map_on_host,
    size_class,
)
from jaxkde._execution.cache import cache_entries, cache_folder, is_private, shrink_cache
from jaxkde._execution.context import cpu_if_any, inside_a_trace, usual_modes
from jaxkde._execution.driver import Job, Step, Values, run_job, step
from jaxkde._execution.mapping import for_each_index, in_parallel, map_in_chunks, stacked_on_host
from jaxkde._execution.row_function import RowFunction
from jaxkde._execution.staging import stage

__all__ = [
    "Batch",
    "Job",
    "RowFunction",
    "Step",
    "Values",
    "cache_entries",
    "cache_folder",
    "cpu_if_any",
    "for_each_index",
    "in_background",
    "in_parallel",
    "inside_a_trace",
    "is_at_hand",
    "is_private",
    "map_in_chunks",
    "map_in_one_program",
    "map_on_host",
    "run_job",
    "shrink_cache",
    "size_class",
    "stacked_on_host",
    "stage",
    "step",
    "usual_modes",
]
