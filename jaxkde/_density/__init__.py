"""Fitting one scalar: the methods that choose a bandwidth and make a curve from a histogram.

`pipeline.py` lists the steps of a fit, and `methods.py` the methods by name. `smoothing.py` makes a
plain KDE, and `adaptive.py` the default blend. The finished curve is read in `_curve`.
"""

from jaxkde._density.adaptive import CellDensity, candidates_and_features
from jaxkde._density.analysis import analyse
from jaxkde._density.assembly import moments
from jaxkde._density.features import FEATURE_NAMES, Features, spline_basis
from jaxkde._density.fit import Fit, Smoothed
from jaxkde._density.forms import PLAIN_KDE
from jaxkde._density.local_fits import NODE_LENGTHS, WIDTHS, across_steps
from jaxkde._density.methods import (
    ADAPTIVE,
    BANDWIDTH_NAMES,
    FIXED,
    METHODS,
    SELECTOR_NAMES,
    bandwidth_option,
    checked_kernel,
    checked_optimizer,
)
from jaxkde._density.pipeline import (
    binning_steps,
    counting,
    every_selector,
    finishing,
    fit_job,
    plan_for,
    planning,
    probing,
)
from jaxkde._density.settings import Method, Settings
from jaxkde._density.smoothing import NARROWEST
from jaxkde._density.widths import FROM_SELECTOR

__all__ = [
    "ADAPTIVE",
    "BANDWIDTH_NAMES",
    "FEATURE_NAMES",
    "FIXED",
    "FROM_SELECTOR",
    "METHODS",
    "NARROWEST",
    "NODE_LENGTHS",
    "PLAIN_KDE",
    "SELECTOR_NAMES",
    "WIDTHS",
    "CellDensity",
    "Features",
    "Fit",
    "Method",
    "Settings",
    "Smoothed",
    "across_steps",
    "analyse",
    "bandwidth_option",
    "binning_steps",
    "candidates_and_features",
    "checked_kernel",
    "checked_optimizer",
    "counting",
    "every_selector",
    "finishing",
    "fit_job",
    "moments",
    "plan_for",
    "planning",
    "probing",
    "spline_basis",
]
