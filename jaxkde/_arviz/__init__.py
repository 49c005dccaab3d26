"""Our curves and contours in ArviZ's plots."""

from jaxkde._arviz.switch import use_in_arviz

__all__ = ["use_in_arviz"]
