"""The default curve, corrected by the gradients of the log density at the draws."""

from jaxkde._gradients.pipeline import NO_SLOPE, corrected_fit_job
from jaxkde._gradients.quantities import Request
from jaxkde._gradients.rises import PARTS, variance_inflation
from jaxkde._gradients.slopes import Slopes, slopes_of

__all__ = [
    "NO_SLOPE",
    "PARTS",
    "Request",
    "Slopes",
    "corrected_fit_job",
    "slopes_of",
    "variance_inflation",
]
