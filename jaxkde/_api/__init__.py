"""The entry points and their result types, with batching and streams."""

from jaxkde._api.columns import Variables, chosen_names, scalar_names
from jaxkde._api.density import Density
from jaxkde._api.density2d import Density2D, copula_mesh
from jaxkde._api.estimators import kde, select_bandwidth
from jaxkde._api.joint_density import Joint, JointLayout, from_free
from jaxkde._api.jointly import joint
from jaxkde._api.pairwise import Pairs, fit_pairs, kde2d, pairs
from jaxkde._api.pipeline import every_selector
from jaxkde._api.problems import fit_all, inputs_of, pose, solve
from jaxkde._api.quantities import autocorr_time, kernel_autocorr_time, objective, zeta
from jaxkde._api.readout import Readout, read_out
from jaxkde._api.report import Finding, announce
from jaxkde._api.results import Selection, checked_probability
from jaxkde._api.signatures import DensityOptions
from jaxkde._api.stream import Stream
from jaxkde._api.stream_start import StreamLayout

__all__ = [
    "Density",
    "Density2D",
    "DensityOptions",
    "Finding",
    "Joint",
    "JointLayout",
    "Pairs",
    "Readout",
    "Selection",
    "Stream",
    "StreamLayout",
    "Variables",
    "announce",
    "autocorr_time",
    "checked_probability",
    "chosen_names",
    "copula_mesh",
    "every_selector",
    "fit_all",
    "fit_pairs",
    "from_free",
    "inputs_of",
    "joint",
    "kde",
    "kde2d",
    "kernel_autocorr_time",
    "objective",
    "pairs",
    "pose",
    "read_out",
    "scalar_names",
    "select_bandwidth",
    "solve",
    "zeta",
]
