"""The log of a posterior's normalising constant, from its draws, by bridge sampling."""

from jaxkde._evidence.estimate import Target, estimate_evidence

__all__ = ["Target", "estimate_evidence"]
