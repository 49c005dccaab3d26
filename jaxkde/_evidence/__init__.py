"""The log of a posterior's normalising constant, from its draws, by bridge sampling."""

from jaxkde._evidence.evidence import Evidence, advice_on_evidence
from jaxkde._evidence.from_run import evidence_of_run

__all__ = ["Evidence", "advice_on_evidence", "evidence_of_run"]
