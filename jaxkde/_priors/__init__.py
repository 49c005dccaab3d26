"""Results as priors for NumPyro, and Bayes factors."""

from jaxkde._priors.bayes_factor import Ratio, numpyro_density, savage_dickey
from jaxkde._priors.priors import sample_prior, to_numpyro

__all__ = ["Ratio", "numpyro_density", "sample_prior", "savage_dickey", "to_numpyro"]
