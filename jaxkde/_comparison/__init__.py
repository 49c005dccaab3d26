"""The comparison of two runs, from their draws to the `Comparison` that `compare` returns.

`compare_all` matches the runs' variables by name (`matching`), and bins each scalar's draws from
both on one grid (`pipeline`). The histograms give a test of whether the runs agree (`smooth_test`),
and measures of how far they differ (`divergence`).
"""

from jaxkde._comparison.comparison import Comparison, Unmatched
from jaxkde._comparison.every_variable import compare_all, unmatched_notes
from jaxkde._comparison.matching import counted_like, paired_names, recounted, side_by_side

__all__ = [
    "Comparison",
    "Unmatched",
    "compare_all",
    "counted_like",
    "paired_names",
    "recounted",
    "side_by_side",
    "unmatched_notes",
]
