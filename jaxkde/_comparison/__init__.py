"""Do two runs agree? A test and a divergence, from their histograms on one grid."""

from jaxkde._comparison.pipeline import Measures, compare_job

__all__ = ["Measures", "compare_job"]
