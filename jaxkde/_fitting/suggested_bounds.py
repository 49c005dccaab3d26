"""The bounds that a fit's edges suggest: the simplest numbers just outside the draws."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkde._base import Numbers, fetch, library_for
from jaxkde._histogram import OUTWARD, Edges

_DIGITS = np.arange(-1, 17)  # after the leading one
_SIMPLE = 4  # a number of up to this many digits is trusted over the rounding of an extreme draw


def suggested_bounds(edges: Edges, origin: Array) -> Numbers:
    """`(*batch, 2)`, infinite at an end that shows no edge. In float64 unless it is traced."""
    library = library_for(edges, origin)
    place, leeway, shift = (
        a if library is jnp else fetch(a).astype(float) for a in (*edges, origin)
    )
    rounding = 2 * np.finfo(edges.place.dtype).eps * abs(place)
    # Each end is seen as a lower one, and candidates are on a last axis.
    inward = library.broadcast_to(-OUTWARD, place.shape)
    edge = inward * (place + shift.sum(axis=-1, keepdims=True))
    found = ~library.isnan(edge)
    edge, rounding = library.where(found, edge, 0), library.where(found, rounding, 0)
    digits = _DIGITS.reshape((1,) * edge.ndim + (-1,))
    leading = library.floor(library.log10(library.where(edge == 0, 1, abs(edge))))
    per_unit = 10.0 ** (digits - leading[..., None])
    highest = edge[..., None] + library.where(digits < _SIMPLE, 1, -1) * rounding[..., None]
    candidates = library.floor(highest * per_unit) / per_unit
    near = candidates >= (edge - leeway - 2 * rounding)[..., None]
    simplest = library.take_along_axis(candidates, near.argmax(axis=-1)[..., None], axis=-1)[..., 0]
    bound = library.where(near.any(axis=-1), simplest, edge - rounding)
    bound = library.where((edge >= 0) & (edge <= leeway), 0, bound)
    return library.where(found, inward * bound + 0.0, -inward * np.inf)
