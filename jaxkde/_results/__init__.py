"""The result types, and reading them."""

from jaxkde._results.density import Density, local_position
from jaxkde._results.density2d import Density2D, copula_mesh
from jaxkde._results.estimate import Selection, checked_probability
from jaxkde._results.joint import Joint, JointLayout, from_free
from jaxkde._results.pairs import Pairs
from jaxkde._results.readout import Readout, read_out

__all__ = [
    "Density",
    "Density2D",
    "Joint",
    "JointLayout",
    "Pairs",
    "Readout",
    "Selection",
    "checked_probability",
    "copula_mesh",
    "from_free",
    "local_position",
    "read_out",
]
