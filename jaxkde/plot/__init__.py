"""Plots in matplotlib. Each takes `ax=`, and returns the axes that it drew on."""

from jaxkde.plot._curves import density
from jaxkde.plot._diagnostics import kernel_autocorr_time, objectives

__all__ = ["density", "kernel_autocorr_time", "objectives"]
