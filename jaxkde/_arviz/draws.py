"""Arranging ArviZ's arrays as chains. Their order in time is read from the names of their axes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxkde._base import Foreign

# This axis holds chains that were joined, and then perhaps shuffled or resampled.
_SHUFFLED = "sample"


class Arranged(NamedTuple):
    """One of ArviZ's arrays, laid out as chains of draws for a batch of elements."""

    values: np.ndarray  # (chain, draw, *batch)
    batch: Foreign  # a DataArray with the batch's axes and coordinates
    observed: bool  # whether the draws are observations, and no chain


def arranged(array: Foreign, dims: Sequence[str], sample_dims: Sequence[str]) -> Arranged:
    """Pool an array's dimensions `dims`, in whatever order they come, into chains of draws.

    Time is the dimension "draw", or else one of `sample_dims`, or else "sample". If `dims` has none
    of those, the values are taken to be observations.
    """
    time = next(
        (dim for dim in ("draw", *sample_dims[::-1], _SHUFFLED) if dim in dims and dim != "chain"),
        None,
    )
    chain = [dim for dim in dims if dim == "chain" and time]
    # Other axes are pooled within each draw, so that every stretch of time has all of them.
    others = sorted((dim for dim in dims if dim not in (*chain, time)), key=str)
    ordered = array.transpose(*chain, *([time] if time else []), *others, ...)
    pooled = dict.fromkeys(dims, 0)
    batch = ordered.isel(pooled, drop=True)
    batch = batch.drop_vars([name for name in batch.coords if set(array[name].dims) & set(dims)])
    values = np.asarray(ordered).reshape(array.sizes["chain"] if chain else 1, -1, *batch.shape)
    return Arranged(values, batch, observed=time is None)
