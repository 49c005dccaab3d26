"""Densities of pairs, and of many variables at once, built on their 1-D curves."""

from jaxkde._joint.axis import Axis, Edge, make_axis
from jaxkde._joint.chart import Chart, Outline
from jaxkde._joint.copula import Copula, Margin, level_of, pair_copula
from jaxkde._joint.frame import Frame
from jaxkde._joint.mixture import Mixture, from_cube, from_latent, to_latent
from jaxkde._joint.rows import Rows, flat_rows
from jaxkde._joint.selection import JointFit, fit_joint

__all__ = [
    "Axis",
    "Chart",
    "Copula",
    "Edge",
    "Frame",
    "JointFit",
    "Margin",
    "Mixture",
    "Outline",
    "Rows",
    "fit_joint",
    "flat_rows",
    "from_cube",
    "from_latent",
    "level_of",
    "make_axis",
    "pair_copula",
    "to_latent",
]
