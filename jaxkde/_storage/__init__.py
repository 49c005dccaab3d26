"""Saving results to files, and loading them."""

from jaxkde._storage.encoding import RECORDS
from jaxkde._storage.storage import load, save

__all__ = ["RECORDS", "load", "save"]
