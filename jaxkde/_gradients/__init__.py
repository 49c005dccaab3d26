"""The default curve, corrected by the gradients of the log density at the draws."""

from jaxkde._gradients.pipeline import corrected_fit_job
from jaxkde._gradients.quantities import Request
from jaxkde._gradients.slopes import Slopes, slopes_of

__all__ = ["Request", "Slopes", "corrected_fit_job", "slopes_of"]
