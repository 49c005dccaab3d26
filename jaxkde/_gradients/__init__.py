"""The default curve, corrected by the gradients of the log density at the draws."""

from jaxkde._gradients.control_variates import Slopes, have_mean_zero, marginal_slopes
from jaxkde._gradients.pipeline import corrected_fit_job

__all__ = ["Slopes", "corrected_fit_job", "have_mean_zero", "marginal_slopes"]
