"""The public names, which `jaxkde` loads when one is first asked for."""

import jaxkde.plot as plot
import jaxkde.study as study
from jaxkde._core.status import JaxKDEError, JaxKDEWarning, Status
from jaxkde._density.results import Density, Selection
from jaxkde._files.pickles import _unpickled as _unpickled
from jaxkde._files.pickles import load_pickle
from jaxkde._files.reading import read
from jaxkde._files.saving import load, save
from jaxkde._fitting.gaussian_kde import gaussian_kde
from jaxkde._fitting.kde import kde, select_bandwidth
from jaxkde._fitting.quantities import (
    Criterion,
    autocorr_time,
    criterion,
    kernel_autocorr_time,
    objective,
    zeta,
)
from jaxkde._fitting.stream import Stream
from jaxkde._inputs.run import Run
from jaxkde._joint.evidence import Evidence, evidence
from jaxkde._joint.joint import joint
from jaxkde._joint.priors import sample_prior, savage_dickey, to_numpyro
from jaxkde._joint.results import Joint
from jaxkde._pairs.pairs import kde2d, pairs
from jaxkde._pairs.results import Density2D, Pairs
from jaxkde._report.compare import Comparison, compare
from jaxkde._report.summary import summary
from jaxkde._report.warm_up import warm_up
from jaxkde.plot._arviz import use_in_arviz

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
    "load_pickle",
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
