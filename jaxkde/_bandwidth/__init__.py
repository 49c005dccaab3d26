"""The paper: autocorrelation times, zeta, the criteria, their solvers and the selectors."""

from jaxkde._bandwidth.criteria import R_K, Distances, pilot_factor
from jaxkde._bandwidth.selectors import SELECTORS, Selector, Zeta, select_width
from jaxkde._bandwidth.solvers import lowest_minimum

__all__ = [
    "R_K",
    "SELECTORS",
    "Distances",
    "Selector",
    "Zeta",
    "lowest_minimum",
    "pilot_factor",
    "select_width",
]
