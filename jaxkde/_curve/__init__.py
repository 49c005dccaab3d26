"""A fitted curve with its tails, and what is read off it: heights, quantiles and regions."""

from jaxkde._curve.atoms import Atoms
from jaxkde._curve.curve import Curve, band_around, between_nodes
from jaxkde._curve.places import read_hdi, read_landmarks, read_limits, read_mode, read_quantile
from jaxkde._curve.regions import curve_hdr
from jaxkde._curve.tails import Side, Tail, kernel_tail, pareto_tail, sides, towards_each_end

__all__ = [
    "Atoms",
    "Curve",
    "Side",
    "Tail",
    "band_around",
    "between_nodes",
    "curve_hdr",
    "kernel_tail",
    "pareto_tail",
    "read_hdi",
    "read_landmarks",
    "read_limits",
    "read_mode",
    "read_quantile",
    "sides",
    "towards_each_end",
]
