"""The results for single variables: `Density`, `Selection`, and the `Digest` of a density.

A digest holds the numbers that plots and tables show.
"""

from jaxkde._results.density import Density
from jaxkde._results.digest import Digest
from jaxkde._results.estimate import Elementwise, Selection, checked_probability, picked
from jaxkde._results.make_digest import exact_positions, make_digests, prepare_to_digest
from jaxkde._results.reading import local_position

__all__ = [
    "Density",
    "Digest",
    "Elementwise",
    "Selection",
    "checked_probability",
    "exact_positions",
    "local_position",
    "make_digests",
    "picked",
    "prepare_to_digest",
]
