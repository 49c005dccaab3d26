"""How a function of one variable is compiled, cached, batched and placed."""

from jaxkde._execution.background import in_background
from jaxkde._execution.batching import (
    Batch,
    is_at_hand,
    map_in_a_loop,
    map_in_one_program,
    size_class,
    suits_a_loop,
)
from jaxkde._execution.cache import cache_entries, cache_folder, is_private, shrink_cache
from jaxkde._execution.context import inside_a_trace, setting, usual_modes
from jaxkde._execution.driver import Job, Step, Values, run_job, step
from jaxkde._execution.mapping import for_each_index, in_parallel, map_in_chunks, stacked_on_host
from jaxkde._execution.placement import (
    as_result,
    is_on_accelerator,
    placed,
    running_on,
    seconds_to_compute,
    seconds_to_fit,
    side_for,
)
from jaxkde._execution.row_function import RowFunction
from jaxkde._execution.staging import stage

__all__ = [
    "Batch",
    "Job",
    "RowFunction",
    "Step",
    "Values",
    "as_result",
    "cache_entries",
    "cache_folder",
    "for_each_index",
    "in_background",
    "in_parallel",
    "inside_a_trace",
    "is_at_hand",
    "is_on_accelerator",
    "is_private",
    "map_in_a_loop",
    "map_in_chunks",
    "map_in_one_program",
    "placed",
    "run_job",
    "running_on",
    "seconds_to_compute",
    "seconds_to_fit",
    "setting",
    "shrink_cache",
    "side_for",
    "size_class",
    "stacked_on_host",
    "stage",
    "step",
    "suits_a_loop",
    "usual_modes",
]
