"""One record of what is known of a run's log density, an adapter for each source, and one check.

`model.py` has the record, and `sources.py` chooses the adapter. `check.py` decides whether a record
fits its draws.
"""

from jaxkde._model.check import Halved, fits_the_draws, in_halves, is_smooth, passes_the_check
from jaxkde._model.jumps import (
    FOLLOWED,
    POINTS_ON_STEP,
    Along,
    jumps_on,
    misses_between,
    short_steps,
    suspicion,
)
from jaxkde._model.model import (
    Coordinates,
    Model,
    Parameter,
    column_slices,
    joined,
    with_its_gradient,
)
from jaxkde._model.of_user import of_function
from jaxkde._model.sources import (
    GradientsOption,
    is_whole_model,
    model_with_gradients,
    model_with_values,
    unread_names,
    with_gradients,
    with_supports_of,
)
from jaxkde._model.stein import have_mean_zero

__all__ = [
    "FOLLOWED",
    "POINTS_ON_STEP",
    "Along",
    "Coordinates",
    "GradientsOption",
    "Halved",
    "Model",
    "Parameter",
    "column_slices",
    "fits_the_draws",
    "have_mean_zero",
    "in_halves",
    "is_smooth",
    "is_whole_model",
    "joined",
    "jumps_on",
    "misses_between",
    "model_with_gradients",
    "model_with_values",
    "of_function",
    "passes_the_check",
    "short_steps",
    "suspicion",
    "unread_names",
    "with_gradients",
    "with_its_gradient",
    "with_supports_of",
]
