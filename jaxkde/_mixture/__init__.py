"""The density of many scalars: charts, a mixture of normals, EM, and model selection."""

from jaxkde._mixture.chart import Chart, Outline
from jaxkde._mixture.mixture import Mixture, from_cube, from_latent, to_latent
from jaxkde._mixture.selection import JointFit, fit_joint

__all__ = [
    "Chart",
    "JointFit",
    "Mixture",
    "Outline",
    "fit_joint",
    "from_cube",
    "from_latent",
    "to_latent",
]
