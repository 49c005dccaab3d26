"""Densities of pairs, and of many variables at once, built on their 1-D curves."""

from jaxkde._joint.axis import Axis, Edge, make_axis
from jaxkde._joint.copula import Copula, level_of, pair_copula
from jaxkde._joint.rows import Rows, flat_rows

__all__ = ["Axis", "Copula", "Edge", "Rows", "flat_rows", "level_of", "make_axis", "pair_copula"]
