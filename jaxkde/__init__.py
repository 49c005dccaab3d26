"""Fast, accurate density estimates for MCMC draws, in JAX."""

from jaxkde import _released, plot, study
from jaxkde._api import (
    Stream,
    autocorr_time,
    joint,
    kde,
    kde2d,
    kernel_autocorr_time,
    objective,
    pairs,
    select_bandwidth,
    zeta,
)
from jaxkde._base import JaxKDEError, JaxKDEWarning, Status
from jaxkde._inputs import Run, read
from jaxkde._output import load, sample_prior, savage_dickey, save, summary, to_numpyro
from jaxkde._results import Density, Density2D, Joint, Pairs, Selection

_released.register_old_modules()

__version__ = "0.3.0"

__all__ = [
    "Density",
    "Density2D",
    "JaxKDEError",
    "JaxKDEWarning",
    "Joint",
    "Pairs",
    "Run",
    "Selection",
    "Status",
    "Stream",
    "autocorr_time",
    "joint",
    "kde",
    "kde2d",
    "kernel_autocorr_time",
    "load",
    "objective",
    "pairs",
    "plot",
    "read",
    "sample_prior",
    "savage_dickey",
    "save",
    "select_bandwidth",
    "study",
    "summary",
    "to_numpyro",
    "zeta",
]
