"""The paper: autocorrelation times, zeta, the criteria, their solvers and the selectors."""

from jaxkde._bandwidth.autocorr import ZETA_POINTS, Series, exact_zeta, geyer_time, kernel_time
from jaxkde._bandwidth.criteria import R_K, Distances, pilot_factor
from jaxkde._bandwidth.dependence import (
    Dependence,
    Hidden,
    binning_power,
    coarsened,
    measure_dependence,
)
from jaxkde._bandwidth.selectors import SELECTORS, Selector, Zeta, select_width
from jaxkde._bandwidth.solvers import lowest_minimum

__all__ = [
    "R_K",
    "SELECTORS",
    "ZETA_POINTS",
    "Dependence",
    "Distances",
    "Hidden",
    "Selector",
    "Series",
    "Zeta",
    "binning_power",
    "coarsened",
    "exact_zeta",
    "geyer_time",
    "kernel_time",
    "lowest_minimum",
    "measure_dependence",
    "pilot_factor",
    "select_width",
]
