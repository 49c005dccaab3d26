"""From a variable's summary to its curve, and what can be read off that curve."""

from jaxkde._density.analysis import analyse
from jaxkde._density.curve import Curve
from jaxkde._density.fit import Fit, estimate
from jaxkde._density.settings import (
    BANDWIDTH_NAMES,
    SELECTOR_NAMES,
    THINNED,
    Settings,
    bandwidth_option,
)

__all__ = [
    "BANDWIDTH_NAMES",
    "SELECTOR_NAMES",
    "THINNED",
    "Curve",
    "Fit",
    "Settings",
    "analyse",
    "bandwidth_option",
    "estimate",
]
