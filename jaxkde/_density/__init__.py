"""From one variable's draws to its curve, and what can be read off that curve."""

from jaxkde._density.adaptive import soft_best, width_ladder
from jaxkde._density.analysis import Edges, analyse
from jaxkde._density.assembly import moments
from jaxkde._density.curve import Curve, band_around
from jaxkde._density.fit import Fit
from jaxkde._density.pipeline import counts_for, every_selector, finish, fit_variable, plan_for
from jaxkde._density.regions import curve_hdi, curve_hdr, curve_limits, curve_mode
from jaxkde._density.settings import (
    BANDWIDTH_NAMES,
    FIXED,
    SELECTOR_NAMES,
    Settings,
    bandwidth_option,
)
from jaxkde._density.smoothing import NARROWEST
from jaxkde._density.tails import Tail, kernel_tail, sides, towards_each_end

__all__ = [
    "BANDWIDTH_NAMES",
    "FIXED",
    "NARROWEST",
    "SELECTOR_NAMES",
    "Curve",
    "Edges",
    "Fit",
    "Settings",
    "Tail",
    "analyse",
    "band_around",
    "bandwidth_option",
    "counts_for",
    "curve_hdi",
    "curve_hdr",
    "curve_limits",
    "curve_mode",
    "every_selector",
    "finish",
    "fit_variable",
    "kernel_tail",
    "moments",
    "plan_for",
    "sides",
    "soft_best",
    "towards_each_end",
    "width_ladder",
]
