"""ArviZ's arrays as chains. What is known of their order is read from the names of their axes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxkde._base import Foreign

_SHUFFLED = "sample"  # chains that were joined, and then perhaps shuffled or resampled
_LATTICE = 0.25  # the least gap between rounded values is at least this much of the median one


class Arranged(NamedTuple):
    values: np.ndarray  # (chain, draw, *batch)
    batch: Foreign  # a DataArray with the batch's axes and coordinates
    observed: bool  # whether the draws are observations, and no chain


def _with_repeats_together(values: np.ndarray) -> np.ndarray:
    """Each value's repeats moved up to its first, where their dependence shows as in a chain.

    A chain that is still in order does not change. Rounded values recur by chance, and stay apart.
    """
    distinct, first, which = np.unique(values, return_index=True, return_inverse=True)
    gaps = np.diff(distinct[np.isfinite(distinct)].astype(float))
    if not gaps.size or gaps.min() > _LATTICE * np.median(gaps):
        return values
    return values[np.argsort(first[which], kind="stable")]


def arranged(
    array: Foreign, dims: Sequence[str], sample_dims: Sequence[str], paired: bool = False
) -> Arranged:
    """`dims` are pooled, in whatever order they come. `paired` rows must keep their places."""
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
    if time == _SHUFFLED and not others and not paired:
        values = np.apply_along_axis(_with_repeats_together, 1, values)
    return Arranged(values, batch, observed=time is None)
