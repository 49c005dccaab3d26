"""From a `Model` to each variable's readings of the slope of its marginal log density."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxkde._base import Numbers, divide, is_traced, library_for
from jaxkde._execution import Values, stage
from jaxkde._gradients.control_variates import quiet_gradients, variates_of
from jaxkde._model import Coordinates, Halved, Model, have_mean_zero, in_halves, passes_the_check

# With no function to search for a jump, the readings' own means are tested too, at this level. They
# are quieter than the gradients, and so show a smaller jump.
_FALSE_ALARMS_OF_READINGS = 0.004


class Slopes(NamedTuple):
    """One variable's readings, with what a fit must know of them."""

    readings: Numbers  # (chain, padded draw, element), in its own units; NaN where there is none
    exist: Numbers  # (element,): whether the gradients say anything of it
    sound: Numbers  # whether they can be those of the draws' density
    blocks: Numbers  # (2, chain, padded draw): see `Halves`

    def of_chains(self, chains: slice) -> "Slopes":
        """The readings of some chains alone."""
        return self._replace(readings=self.readings[chains], blocks=self.blocks[:, chains])

    def of_elements(self, index: np.ndarray) -> "Slopes":
        """The readings of some elements alone."""
        return self._replace(readings=self.readings[..., index], exist=self.exist[index])

    def as_inputs(self, length: int, dtype: np.dtype) -> tuple[Values, Values]:
        """The inputs of `corrected_fit_job`: those of each element, and those that all share."""
        readings = self.readings[:, :length].transpose(2, 0, 1).astype(dtype)
        shared = {"sound": self.sound, "blocks": self.blocks[..., :length]}
        return {"slopes": readings, "has_slopes": self.exist}, shared


@stage(hot_loop=True, lengthy=True)
def _coordinate_readings(data: Halved) -> tuple[Array, Array]:
    """Every free number's readings `(chain, draw, free)`, and whether their means are all 0."""
    data = lax.stop_gradient(data)
    halves = data.halves
    quiet = quiet_gradients(variates_of(data), halves.shares)
    share = divide(halves.weights, halves.weights.sum()).ravel()
    flat, blocks = quiet.reshape(len(share), -1), halves.own_blocks.reshape(2, -1)
    return halves.scattered(quiet), have_mean_zero(flat, share, blocks, _FALSE_ALARMS_OF_READINGS)


def _in_own_units(readings: Numbers, own: Coordinates, length: int) -> Numbers:
    """One variable's columns of the readings, as slopes of its own log density."""
    readings = readings[..., own.columns]
    if own.place is None:
        return readings
    chains, padded, count = readings.shape
    slopes = own.in_own_units(readings[:, :length].reshape(-1, count)).reshape(chains, -1, count)
    return library_for(slopes).pad(slopes, [(0, 0), (0, padded - length), (0, 0)])


def slopes_of(
    model: Model, lengths: np.ndarray, weights: Numbers | None, independent: bool
) -> dict[str, Slopes]:
    """Check a model against its draws, and give the readings of its variables by name."""
    data = in_halves(model, lengths, weights, independent)
    found = (
        _coordinate_readings(data),
        passes_the_check(model, data),
        data.halves.blocks,
        model.is_read,
    )
    (readings, centred), sound, blocks, is_read = (
        found if is_traced(found) else jax.device_get(found)
    )
    sound = sound if model.with_gradient else sound & centred
    return {
        name: Slopes(
            _in_own_units(readings, own, model.z.shape[1]), is_read[own.columns], sound, blocks
        )
        for name, own in model.coordinates.items()
    }
