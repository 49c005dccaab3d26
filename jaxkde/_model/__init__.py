"""A run's model: its log density, its gradients, and its draws free of bounds."""

from jaxkde._model.evaluation import in_batches
from jaxkde._model.gradients import GradientsOption, with_gradients
from jaxkde._model.numpyro_model import Model, model_of

__all__ = ["GradientsOption", "Model", "in_batches", "model_of", "with_gradients"]
