"""Readings of the slope of a marginal density, and the correction that they make."""
