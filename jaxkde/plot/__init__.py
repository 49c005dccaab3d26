"""Plots in matplotlib. Each takes `ax=`, and returns the axes that it drew on."""

from jaxkde.plot._curves import density, kernel_autocorr_time, objectives

__all__ = ["density", "kernel_autocorr_time", "objectives"]
