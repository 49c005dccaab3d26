"""The paper's quantities at a user's own bandwidths: the selectors' objectives, zeta and tau."""

from jaxkde._quantities.criterion import Criterion, criterion_of, selector_name
from jaxkde._quantities.quantities import DRAW_TIMES, at_bandwidths, kernel_times, quantity_of_each

__all__ = [
    "DRAW_TIMES",
    "Criterion",
    "at_bandwidths",
    "criterion_of",
    "kernel_times",
    "quantity_of_each",
    "selector_name",
]
