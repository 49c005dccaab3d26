"""Density estimation for MCMC draws, in JAX."""

from jaxkde._api import kde, select_bandwidth
from jaxkde._quantities import autocorr_time, kernel_autocorr_time, objective, zeta
from jaxkde._results import Density, Selection
from jaxkde._run import Run
from jaxkde._status import JaxKDEError, JaxKDEWarning, Status
