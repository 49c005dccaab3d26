"""How a function of one variable is compiled, cached, batched and placed."""

from jaxkde._execution.batching import Batch, is_at_hand, map_in_groups, map_in_one_program
from jaxkde._execution.groups import GROUP_ROOM, MOST_IN_GROUP, Group
from jaxkde._execution.mapping import in_parallel, map_in_chunks, stacked_on_host
from jaxkde._execution.staging import inside_a_trace, stage

__all__ = [
    "GROUP_ROOM",
    "MOST_IN_GROUP",
    "Batch",
    "Group",
    "in_parallel",
    "inside_a_trace",
    "is_at_hand",
    "map_in_chunks",
    "map_in_groups",
    "map_in_one_program",
    "stacked_on_host",
    "stage",
]
