"""From a variable's summary to its curve, and what can be read off that curve."""

from jaxkde._density.adaptive import soft_best, width_ladder
from jaxkde._density.analysis import Edges, analyse
from jaxkde._density.assembly import moments
from jaxkde._density.curve import Curve, band_around
from jaxkde._density.fit import Fit, estimate
from jaxkde._density.regions import curve_hdi, curve_hdr, curve_limits, curve_mode
from jaxkde._density.settings import (
    BANDWIDTH_NAMES,
    FIXED,
    SELECTOR_NAMES,
    THINNED,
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
    "THINNED",
    "Curve",
    "Edges",
    "Fit",
    "Settings",
    "Tail",
    "analyse",
    "band_around",
    "bandwidth_option",
    "curve_hdi",
    "curve_hdr",
    "curve_limits",
    "curve_mode",
    "estimate",
    "kernel_tail",
    "moments",
    "sides",
    "soft_best",
    "towards_each_end",
    "width_ladder",
]
