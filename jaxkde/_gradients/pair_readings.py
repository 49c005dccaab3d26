"""Readings of the slope of a pair's log density, along each of its two scalars.

A scalar is known by its index among the free numbers, followed by the computed quantities.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._base import Numbers, library_for
from jaxkde._dependence import Halves
from jaxkde._execution import stage
from jaxkde._gradients.fields import Field
from jaxkde._gradients.projected_variates import Shared, quiet_readings
from jaxkde._gradients.quantities import Examined, Prepared, field_finder, prepared
from jaxkde._model import Halved, Model


@stage(hot_loop=True, lengthy=True)
def _read_pair(
    shared: Shared, halves: Halves, fields: list[Field], values: Numbers, curvatures: Numbers
) -> Array:
    field = jax.tree.map(lambda *both: jnp.stack(both), *fields)
    y, curvature = (jnp.moveaxis(lax.stop_gradient(each), 0, 2) for each in (values, curvatures))
    return halves.scattered(quiet_readings(shared, field, y, curvature)).reshape(-1, 2)


@dataclass(frozen=True, eq=False)
class PairReader:
    """A checked model, kept so that any pair can be read from it. It costs nothing until one is."""

    model: Model
    data: Halved
    computed: tuple[Examined, Prepared] | None

    @property
    def blocks(self) -> Array:
        """`(2, chain, padded draw)`: see `Halves`."""
        return self.data.halves.blocks

    def map_of(self, index: int) -> tuple[Numbers, Numbers]:
        """The map from what is read to a scalar's own units, at each draw: see `Unbounded`.

        Returns its `stretch` and its `bend`, each laid out as the flat rows.
        """
        (chains, length), padded = self.model.z.shape[:2], self.blocks.shape[2]
        both: Numbers = np.broadcast_to([[[1.0]], [[0.0]]], (2, chains, length))
        for columns, place in self.model.coordinates.values():
            if place is not None and columns.start <= index < columns.stop:
                library, own = library_for(place), index - columns.start
                tables = library.broadcast_arrays(place.stretch, place.bend)
                both = library.stack([each[:, own] for each in tables]).reshape(2, chains, length)
        both = library_for(both).pad(both, [(0, 0), (0, 0), (0, padded - length)])
        stretch, bend = both.reshape(2, -1).astype(self.model.z.dtype)
        return stretch, bend

    def reading_function(self) -> Callable[[Numbers], Array]:
        """The function from a pair's indices to its readings `(row, 2)`, which may be NaN."""
        data, library = self.data, library_for(self.data, self.computed and self.computed[0][1:])
        found, ready = self.computed or (None, prepared(data))
        values = library.moveaxis(library.asarray(data.z), 2, 0)
        curvatures = library.zeros_like(values)
        if found is not None:
            values = library.concatenate([values, found.survey.values])
            curvatures = library.concatenate([curvatures, found.survey.curvatures])

        def scalars(z: Array) -> Array:
            return z if found is None else jnp.concatenate([z, found.quantities(z)])

        fields_of = field_finder(scalars, data, ready)

        def read(indices: Numbers) -> Array:
            own = (library_for(indices, a).asarray(a)[indices] for a in (values, curvatures))
            return _read_pair(ready.shared, data.halves, fields_of(indices), *own)

        return read
