"""Fast, accurate density estimates for MCMC draws, in JAX."""

from jaxkde import _released, plot, study
from jaxkde._api import (
    autocorr_time,
    compare,
    criterion,
    evidence,
    joint,
    kde,
    kde2d,
    kernel_autocorr_time,
    objective,
    pairs,
    select_bandwidth,
    warm_up,
    zeta,
)
from jaxkde._arviz import use_in_arviz
from jaxkde._base import JaxKDEError, JaxKDEWarning, Status
from jaxkde._comparison import Comparison
from jaxkde._direct import gaussian_kde
from jaxkde._evidence import Evidence
from jaxkde._inputs import Run, read
from jaxkde._mixture import Joint
from jaxkde._pairs import Density2D, Pairs
from jaxkde._priors import sample_prior, savage_dickey, to_numpyro
from jaxkde._quantities import Criterion
from jaxkde._results import Density, Selection
from jaxkde._storage import load, save
from jaxkde._streaming import Stream
from jaxkde._tables import summary

_released.register_old_modules()

__version__ = "0.5.0"

__all__ = [
    "Comparison",
    "Criterion",
    "Density",
    "Density2D",
    "Evidence",
    "JaxKDEError",
    "JaxKDEWarning",
    "Joint",
    "Pairs",
    "Run",
    "Selection",
    "Status",
    "Stream",
    "autocorr_time",
    "compare",
    "criterion",
    "evidence",
    "gaussian_kde",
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
    "use_in_arviz",
    "warm_up",
    "zeta",
]
