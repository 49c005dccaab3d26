"""The map y = log(x - lower pole) - log(upper pole - x), of which either term may be left out.

The estimators use it in JAX. Plots use it in NumPy's float64, which can tell points apart much
nearer to a pole. So each function takes the array library as `xp`. Arguments of shape `(2,)` have
an entry for each end, and `logged` says which ends have a pole.
"""

import math
from collections.abc import Sequence
from types import ModuleType
from typing import TypeAlias

import numpy as np

from jaxkde._base.types import Foreign, Numbers

Ends: TypeAlias = Numbers | tuple[Numbers, Numbers]  # an entry for the lower end, and for the upper


def logit_of(distances: Sequence[Numbers], logged: Ends, unit: Foreign, xp: ModuleType) -> Foreign:
    """Compute y from the positive distances to the two poles, which are measured in `unit`s."""
    lower, upper = (xp.log(xp.where(logged[end], distances[end] / unit, 1)) for end in (0, 1))
    return lower - upper


def _from_the_poles(
    y: Numbers, poles: Ends, logged: Ends, unit: Foreign, xp: ModuleType
) -> tuple[Foreign, Foreign, Foreign]:
    """The distances from y to the nearer pole and the other, and whether the lower is nearer."""
    largest, has_low, has_high = float(np.finfo(y.dtype).max) / 256, logged[0], logged[1]
    both, y = has_low & has_high, xp.where(has_low | has_high, y, 0)
    span, lower_is_nearer = xp.where(both, poles[1] - poles[0], 0), has_low & (~has_high | (y < 0))
    odds = xp.exp(xp.minimum(xp.where(lower_is_nearer, y, -y), 0.8 * math.log(largest)))
    near = xp.where(both, span * (odds / (1 + odds)), xp.minimum(unit * odds, largest))
    return near, xp.where(both, span - near, near), lower_is_nearer


def pole_distances(
    y: Numbers, poles: Ends, logged: Ends, unit: Foreign, xp: ModuleType
) -> tuple[Foreign, Foreign]:
    """Compute the distances from the point y to the lower and the upper pole.

    They keep all their digits, even very near a pole. Only a logged end's distance has a meaning.
    """
    near, far, lower_is_nearer = _from_the_poles(y, poles, logged, unit, xp)
    return xp.where(lower_is_nearer, near, far), xp.where(lower_is_nearer, far, near)


def logit_inverse(y: Numbers, poles: Ends, logged: Ends, unit: Foreign, xp: ModuleType) -> Foreign:
    """Compute x from y, measuring from the nearer pole. With no pole, x is y."""
    near, _, lower_is_nearer = _from_the_poles(y, poles, logged, unit, xp)
    x = xp.where(lower_is_nearer, poles[0] + near, poles[1] - near)
    return xp.where(logged[0] | logged[1], x, y)


def logit_slope(distances: Sequence[Numbers], logged: Ends, xp: ModuleType) -> Foreign:
    """Compute dy/dx from the positive distances to the two poles."""
    lower, upper = (xp.where(logged[end], 1 / distances[end], 0) for end in (0, 1))
    return xp.where(logged[0] | logged[1], lower + upper, 1)
