"""Turning the model's gradients into estimates of the slope of each log marginal density.

All the variables are handled together, since each one's gradient reduces the noise in the others.
"""

import itertools
from collections.abc import Sequence

import jax
import numpy as np

from jaxkde._base import Numbers, is_traced, library_for
from jaxkde._execution import size_class
from jaxkde._fitting.batches import Source, origin_of, shifted
from jaxkde._gradients import Slopes, marginal_slopes
from jaxkde._inputs import origin_total, working_dtype


def slopes_of(
    sources: Sequence[Source],
    gradients: Sequence[Numbers],
    supports: Sequence[Numbers],
    periodic: Sequence[bool],
    others: Sequence[Numbers],
    independent: bool,
) -> list[Slopes]:
    """Estimate, at every draw, the slope of each variable's log marginal density.

    The first four arguments, and the result, have an entry for each variable that has a gradient.

    Args:
        sources: the variable's draws.
        gradients: `(chain, draw, element)`, the joint log density's gradient in that variable.
        supports: `(element, 2)`, its bounds or its period.
        periodic: whether it is an angle.
        others: further gradients, which serve only to reduce the noise.
        independent: whether the draws are independent.
    """
    first = sources[0]
    if any(not np.array_equal(each.draws.lengths, first.draws.lengths) for each in sources):
        raise ValueError("variables with gradients must have the same chains and draws")
    values = [source.draws.values for source in sources]
    dtype, length = np.result_type(*map(working_dtype, values)), values[0].shape[1]
    library = library_for(values, gradients, supports, others, first.weights)
    origins = [origin_of(s.draws, support) for s, support in zip(sources, supports, strict=True)]

    def joined(arrays: Sequence[Numbers]) -> Numbers:
        """Concatenate arrays along their elements, and pad the draws to their size class."""
        none = np.zeros((*values[0].shape[:2], 0), dtype)
        whole = library.concatenate([none, *(library.asarray(a, dtype) for a in arrays)], axis=2)
        return library.pad(whole, [(0, 0), (0, size_class(length) - length), (0, 0)])

    present = np.arange(length)[None] < first.draws.lengths[:, None]
    weights = present if first.weights is None else library.where(present, first.weights, 0)
    counts = [x.shape[2] for x in values]
    with np.errstate(all="ignore"):
        found = marginal_slopes(
            joined(
                [
                    x - origin_total(o)[None, None] if o.any() else x
                    for x, o in zip(values, origins, strict=True)
                ]
            ),
            joined(gradients),
            library.concatenate(
                [
                    shifted(s, o, x.dtype, dtype)
                    for s, o, x in zip(supports, origins, values, strict=True)
                ]
            ),
            np.repeat(periodic, counts),
            joined(others),
            joined([weights[..., None]])[..., 0],
            np.asarray(independent),
        )
    readings, sound = found if is_traced(found) else jax.device_get(found)
    stops = itertools.pairwise(np.cumsum([0, *counts]))
    return [Slopes(readings[..., start:stop], sound) for start, stop in stops]
