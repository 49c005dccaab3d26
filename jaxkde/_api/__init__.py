"""The entry points and their result types, with batching and streams."""

from jaxkde._api.density import Density
from jaxkde._api.estimators import kde, select_bandwidth
from jaxkde._api.pipeline import every_selector
from jaxkde._api.problems import fit_all, pose, solve
from jaxkde._api.quantities import autocorr_time, kernel_autocorr_time, objective, zeta
from jaxkde._api.readout import Readout, read_out
from jaxkde._api.report import announce
from jaxkde._api.results import Selection
from jaxkde._api.signatures import DensityOptions
from jaxkde._api.stream import Stream
from jaxkde._api.stream_start import StreamLayout

__all__ = [
    "Density",
    "DensityOptions",
    "Readout",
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
    "pose",
    "read_out",
    "select_bandwidth",
    "solve",
    "zeta",
]
