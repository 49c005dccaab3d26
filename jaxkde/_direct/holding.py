"""Moving points between the user's coordinates and those in which a dataset is held."""

from typing import NamedTuple, cast

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxkde._base import Numbers, is_traced, is_tracer, matmul
from jaxkde._direct.sums import whitened
from jaxkde._execution import stage
from jaxkde._inputs import as_pair, less_origin, origin_total, plus_origin, real_array


@stage()
def _less_origin(points: Numbers, origin: Array) -> Array:
    return less_origin(as_pair(points, origin.dtype, "points"), origin[:, None])


class Holding(NamedTuple):
    """How a dataset is held: less an origin, and then perhaps sheared. See `dataset.py`.

    Points and vectors are `(d, m)`. Outside `jit`, the arithmetic is in float64.
    """

    origin: Array  # (d, 2): see `_inputs/origin.py`
    shear: Array | None  # (d, d)

    def centred(self, points: ArrayLike, name: str) -> Numbers:
        """Check a user's points, shape them as `(d, m)`, and subtract the origin."""
        given, d = real_array(points, name), len(self.origin)
        x = given.reshape((1,) * (2 - given.ndim) + given.shape)
        x = x.T if x.shape == (1, d) else x
        if x.ndim != 2 or len(x) != d:
            raise ValueError(f"{name} must have shape ({d}, m) or ({d},), not {given.shape}")
        if isinstance(x, np.ndarray) and not is_tracer(self.origin):
            return x - origin_total(self.origin)[:, None]
        if isinstance(x, np.ndarray):  # only a pair of floats can bring its digits into a trace
            return less_origin(as_pair(x, self.origin.dtype, name), self.origin[:, None])
        return _less_origin(x, self.origin)

    def sheared(self, vectors: Numbers) -> Numbers:
        """Apply any shear to vectors, and cast them to the data's type."""
        if self.shear is not None and is_traced(self.shear, vectors):
            vectors = matmul(self.shear, vectors)
        elif self.shear is not None:
            vectors = np.asarray(self.shear, float) @ np.asarray(vectors, float)
        return vectors.astype(self.origin.dtype)

    def unsheared(self, vectors: Array) -> Array:
        """Undo any shear of vectors."""
        if self.shear is None:
            return vectors
        if is_traced(self.shear, vectors):
            return whitened(self.shear, vectors)
        return cast(
            Array, np.linalg.solve(np.asarray(self.shear, float), np.asarray(vectors, float))
        )

    def restored(self, held: Array) -> Array:
        """Turn held points back into the user's."""
        points = self.unsheared(held)
        if isinstance(points, np.ndarray):
            return cast(Array, points + origin_total(self.origin)[:, None])
        return plus_origin(points, self.origin, own_axes=1)
