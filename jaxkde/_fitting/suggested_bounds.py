"""Suggesting bounds for draws that stop abruptly: the roundest numbers just outside them."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkde._base import Numbers, fetch, library_for
from jaxkde._histogram import OUTWARD, Edges

_DIGITS = np.arange(-1, 17)  # The numbers of digits to try after the leading one.
# A bound with up to this many digits may cut off an extreme draw by its rounding error.
_SIMPLE = 4


def suggested_bounds(edges: Edges, origin: Array) -> Numbers:
    """For each edge, find the number with the fewest digits that could be its bound.

    The result has shape `(*batch, 2)`, and is infinite at an end that shows no edge. It is in
    float64 unless it is traced.
    """
    library = library_for(edges, origin)
    place, leeway, shift = (
        a if library is jnp else fetch(a).astype(float) for a in (*edges, origin)
    )
    rounding = 2 * np.finfo(edges.place.dtype).eps * abs(place)
    # The upper end is negated so that both are lower ends. Candidates lie along a new last axis.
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
