"""The density of many scalars: charts, a mixture of normals, EM, and model selection."""

from jaxkde._mixture.chart import Chart, Outline
from jaxkde._mixture.constraints import (
    check_shape,
    constrained,
    free_elements,
    freed,
    log_stretch_of,
    numpyro_support,
)
from jaxkde._mixture.mixture import Mixture, from_cube, from_latent, to_latent
from jaxkde._mixture.selection import JointFit, fit_joint

__all__ = [
    "Chart",
    "JointFit",
    "Mixture",
    "Outline",
    "check_shape",
    "constrained",
    "fit_joint",
    "free_elements",
    "freed",
    "from_cube",
    "from_latent",
    "log_stretch_of",
    "numpyro_support",
    "to_latent",
]
