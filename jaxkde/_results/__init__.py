"""The result types, and reading them."""

from jaxkde._results.comparison import Comparison, Unmatched
from jaxkde._results.density import Density, local_position
from jaxkde._results.density2d import Density2D
from jaxkde._results.digest import Digest
from jaxkde._results.estimate import Selection, checked_probability
from jaxkde._results.evidence import Evidence
from jaxkde._results.joint import Joint, from_free
from jaxkde._results.joint_layout import JointLayout
from jaxkde._results.make_digest import exact_positions, make_digests, prepare_to_digest
from jaxkde._results.pairs import Pairs
from jaxkde._results.surface import (
    Surface,
    Track,
    edges_of,
    log_heights_at,
    plain_surface,
    surface_of,
)

__all__ = [
    "Comparison",
    "Density",
    "Density2D",
    "Digest",
    "Evidence",
    "Joint",
    "JointLayout",
    "Pairs",
    "Selection",
    "Surface",
    "Track",
    "Unmatched",
    "checked_probability",
    "edges_of",
    "exact_positions",
    "from_free",
    "local_position",
    "log_heights_at",
    "make_digests",
    "plain_surface",
    "prepare_to_digest",
    "surface_of",
]
