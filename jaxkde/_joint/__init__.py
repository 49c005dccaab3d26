"""Densities of many scalars, their use as priors, and the evidence."""
