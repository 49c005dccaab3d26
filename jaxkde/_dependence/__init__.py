"""What a run is worth: its long-run variance, its repeats, and the checks of its mixing."""

from jaxkde._dependence.autocorr import Series, geyer_time, kernel_time
from jaxkde._dependence.dependence import BlockZeta, Dependence, Hidden
from jaxkde._dependence.exact_zeta import ExactZeta
from jaxkde._dependence.halves import Halves, split_in_halves
from jaxkde._dependence.long_run import (
    BATCHES,
    long_run_variance,
    mean_and_variance,
    neighbours_window,
    slow_waves,
    variance_of_sums,
)
from jaxkde._dependence.many_dimensions import Counted, zetas_in_any_dimension
from jaxkde._dependence.mixing import mixing_flags
from jaxkde._dependence.population import along_or_across
from jaxkde._dependence.precision import LEVELS, Precision, below_each_level, measure_precision
from jaxkde._dependence.steps import count_draws, take_probe, worth_job
from jaxkde._dependence.worth import Spread, assess, spread_of

__all__ = [
    "BATCHES",
    "LEVELS",
    "BlockZeta",
    "Counted",
    "Dependence",
    "ExactZeta",
    "Halves",
    "Hidden",
    "Precision",
    "Series",
    "Spread",
    "along_or_across",
    "assess",
    "below_each_level",
    "count_draws",
    "geyer_time",
    "kernel_time",
    "long_run_variance",
    "mean_and_variance",
    "measure_precision",
    "mixing_flags",
    "neighbours_window",
    "slow_waves",
    "split_in_halves",
    "spread_of",
    "take_probe",
    "variance_of_sums",
    "worth_job",
    "zetas_in_any_dimension",
]
