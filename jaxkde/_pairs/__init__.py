"""Densities of pairs of scalars, from the draws to the results and the meshes that plots draw.

`fit_pairs` fits every pair of a run, and returns a `Pairs`, whose entries are `Density2D`. Each
variable is first mapped to [0, 1] (`axis`). The pair is then straightened (`frame`), binned
(`plane`) and smoothed (`surface`), and its margins are divided out (`copula`). `drawn_surface`
evaluates the result for contour plots.
"""

from jaxkde._pairs.axis import Axis, Edge
from jaxkde._pairs.copula import Copula, Margin
from jaxkde._pairs.density2d import Density2D
from jaxkde._pairs.drawn_surface import (
    Surface,
    Track,
    edges_of,
    log_heights_at,
    plain_surface,
    surface_of,
)
from jaxkde._pairs.every_pair import fit_pairs
from jaxkde._pairs.frame import NODES, Frame
from jaxkde._pairs.pairs import Pairs

__all__ = [
    "NODES",
    "Axis",
    "Copula",
    "Density2D",
    "Edge",
    "Frame",
    "Margin",
    "Pairs",
    "Surface",
    "Track",
    "edges_of",
    "fit_pairs",
    "log_heights_at",
    "plain_surface",
    "surface_of",
]
