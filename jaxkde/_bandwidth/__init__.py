"""The bandwidth selectors of Kim, MacEachern and Jung (2016): their criteria and solvers.

Zeta, the factor by which dependence inflates the variance, is measured in `_dependence` and passed
in as a function of the bandwidth.
"""

from jaxkde._bandwidth.criteria import Distances, pilot_factor
from jaxkde._bandwidth.selectors import SELECTORS, Objective, Selector, Zeta, select_width
from jaxkde._bandwidth.solvers import Optimizer, lowest_minimum

__all__ = [
    "SELECTORS",
    "Distances",
    "Objective",
    "Optimizer",
    "Selector",
    "Zeta",
    "lowest_minimum",
    "pilot_factor",
    "select_width",
]
