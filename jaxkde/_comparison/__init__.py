"""Do two runs agree? A test and a divergence, from their histograms on one grid."""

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
