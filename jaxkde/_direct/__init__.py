"""The plain sum of kernels in any number of dimensions, with no grid and nothing learned."""

from jaxkde._direct.estimator import gaussian_kde

__all__ = ["gaussian_kde"]
