"""Fast, accurate density estimates for MCMC draws, in JAX."""

from jaxkde import plot, study
from jaxkde._api import kde, select_bandwidth
from jaxkde._files import read
from jaxkde._quantities import autocorr_time, kernel_autocorr_time, objective, zeta
from jaxkde._results import Density, Selection
from jaxkde._run import Run
from jaxkde._status import JaxKDEError, JaxKDEWarning, Status
from jaxkde._stream import Stream
from jaxkde._tables import summary
from jaxkde._uses import savage_dickey, to_numpyro

__version__ = "0.1.0"

__all__ = [
    "Density",
    "JaxKDEError",
    "JaxKDEWarning",
    "Run",
    "Selection",
    "Status",
    "Stream",
    "autocorr_time",
    "kde",
    "kernel_autocorr_time",
    "objective",
    "plot",
    "read",
    "savage_dickey",
    "select_bandwidth",
    "study",
    "summary",
    "to_numpyro",
    "zeta",
]
