"""How a function of one variable is compiled, cached, batched and placed."""

from jaxkde._execution.background import in_background
from jaxkde._execution.batching import Batch, is_at_hand, map_in_groups, map_in_one_program
from jaxkde._execution.cache import cache_entries, cache_folder, is_private, shrink_cache
from jaxkde._execution.context import inside_a_trace
from jaxkde._execution.deferred import side_by_side
from jaxkde._execution.groups import GROUP_ROOM, MOST_IN_GROUP, Group
from jaxkde._execution.mapping import in_parallel, map_in_chunks, stacked_on_host
from jaxkde._execution.staging import stage

__all__ = [
    "GROUP_ROOM",
    "MOST_IN_GROUP",
    "Batch",
    "Group",
    "cache_entries",
    "cache_folder",
    "in_background",
    "in_parallel",
    "inside_a_trace",
    "is_at_hand",
    "is_private",
    "map_in_chunks",
    "map_in_groups",
    "map_in_one_program",
    "shrink_cache",
    "side_by_side",
    "stacked_on_host",
    "stage",
]
