"""Plots of densities, pairs, comparisons and bandwidth diagnostics, drawn with matplotlib.

`corner` returns a figure. The others take `ax=`, and return their axes.
"""

from jaxkde.plot._checks import compare, kernel_autocorr_time, objectives
from jaxkde.plot._contours import contours
from jaxkde.plot._corner import corner
from jaxkde.plot._curves import density
from jaxkde.plot._forest import forest, ribbon

__all__ = [
    "compare",
    "contours",
    "corner",
    "density",
    "forest",
    "kernel_autocorr_time",
    "objectives",
    "ribbon",
]
