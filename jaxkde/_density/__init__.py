"""From one variable's draws to its curve, and what can be read off that curve."""

from jaxkde._density.adaptive import candidates_and_features
from jaxkde._density.analysis import analyse
from jaxkde._density.assembly import moments
from jaxkde._density.edges import Edges
from jaxkde._density.features import Features, spline_basis
from jaxkde._density.fit import Fit
from jaxkde._density.local_fits import NODE_LENGTHS, WIDTHS, across_steps
from jaxkde._density.pipeline import (
    counts_for,
    every_selector,
    finish,
    fit_variable,
    plan_for,
    plan_from,
)
from jaxkde._density.settings import (
    BANDWIDTH_NAMES,
    FIXED,
    SELECTOR_NAMES,
    Settings,
    bandwidth_option,
)
from jaxkde._density.smoothing import NARROWEST

__all__ = [
    "BANDWIDTH_NAMES",
    "FIXED",
    "NARROWEST",
    "NODE_LENGTHS",
    "SELECTOR_NAMES",
    "WIDTHS",
    "Edges",
    "Features",
    "Fit",
    "Settings",
    "across_steps",
    "analyse",
    "bandwidth_option",
    "candidates_and_features",
    "counts_for",
    "every_selector",
    "finish",
    "fit_variable",
    "moments",
    "plan_for",
    "plan_from",
    "spline_basis",
]
