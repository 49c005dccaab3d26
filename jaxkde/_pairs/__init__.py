"""The density of a pair: its axes, frame, surface and copula."""

from jaxkde._pairs.axis import Axis, Edge, make_axis
from jaxkde._pairs.copula import Copula, Margin, level_of
from jaxkde._pairs.fit import pair_copula
from jaxkde._pairs.frame import NODES, Frame

__all__ = [
    "NODES",
    "Axis",
    "Copula",
    "Edge",
    "Frame",
    "Margin",
    "level_of",
    "make_axis",
    "pair_copula",
]
