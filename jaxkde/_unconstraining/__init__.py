"""Maps between constrained variables and free numbers, which may take any real value."""

from jaxkde._unconstraining.bounds import Unbounded, unbounded
from jaxkde._unconstraining.constraints import (
    check_shape,
    constrained,
    free_elements,
    freed,
    numpyro_support,
)
from jaxkde._unconstraining.record import Unconstraining

__all__ = [
    "Unbounded",
    "Unconstraining",
    "check_shape",
    "constrained",
    "free_elements",
    "freed",
    "numpyro_support",
    "unbounded",
]
