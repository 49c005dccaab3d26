"""The paper's quantities at a user's own bandwidths: the selectors' objectives, zeta and tau."""

from jaxkde._quantities.quantities import DRAW_TIMES, KERNEL_TIMES, at_bandwidths, quantity_of_each

__all__ = ["DRAW_TIMES", "KERNEL_TIMES", "at_bandwidths", "quantity_of_each"]
