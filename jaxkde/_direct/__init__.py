"""`gaussian_kde`: the plain sum of kernels in any dimension, with no grid and nothing learned."""

from jaxkde._direct.estimator import gaussian_kde

__all__ = ["gaussian_kde"]
