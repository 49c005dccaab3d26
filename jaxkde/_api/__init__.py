"""The entry points and their result types, with batching and streams."""

from jaxkde._api.estimators import fit_all, kde, select_bandwidth
from jaxkde._api.pipeline import every_selector
from jaxkde._api.quantities import autocorr_time, kernel_autocorr_time, objective, zeta
from jaxkde._api.report import announce
from jaxkde._api.results import Density, Selection
from jaxkde._api.signatures import DensityOptions
from jaxkde._api.stream import Stream, StreamLayout

__all__ = [
    "Density",
    "DensityOptions",
    "Selection",
    "Stream",
    "StreamLayout",
    "announce",
    "autocorr_time",
    "every_selector",
    "fit_all",
    "kde",
    "kernel_autocorr_time",
    "objective",
    "select_bandwidth",
    "zeta",
]
