"""The map y = log(x - lower pole) - log(upper pole - x), of which either term may be left out.

The estimators use it in JAX. Plots use it in NumPy's float64, which can tell points apart much
nearer to a pole. So each function takes the array library as `xp`. Arguments of shape `(2,)` have
an entry for each end, and `logged` says which ends have a pole.
"""

import math
from collections.abc import Sequence
from types import ModuleType

import numpy as np

from jaxkde._base.types import Foreign, Numbers


def logit_of(
    distances: Sequence[Numbers], logged: Numbers, unit: Foreign, xp: ModuleType
) -> Foreign:
    """Compute y from the positive distances to the two poles, which are measured in `unit`s."""
    lower, upper = (xp.log(xp.where(logged[end], distances[end] / unit, 1)) for end in (0, 1))
    return lower - upper


def _lower_is_nearer(y: Numbers, logged: Numbers) -> Numbers:
    return logged[0] & (~logged[1] | (y < 0))


def pole_distances(
    y: Numbers, poles: Numbers, logged: Numbers, unit: Foreign, xp: ModuleType
) -> tuple[Foreign, Foreign]:
    """Compute the distances from the point y to the lower and the upper pole.

    They keep all their digits, even very near a pole. Only a logged end's distance has a meaning.
    """
    largest = float(np.finfo(y.dtype).max) / 256
    both, y = logged[0] & logged[1], xp.where(logged[0] | logged[1], y, 0)
    span, lower_is_nearer = xp.where(both, poles[1] - poles[0], 0), _lower_is_nearer(y, logged)
    odds = xp.exp(xp.minimum(xp.where(lower_is_nearer, y, -y), 0.8 * math.log(largest)))
    near = xp.where(both, span * (odds / (1 + odds)), xp.minimum(unit * odds, largest))
    far = xp.where(both, span - near, near)
    return xp.where(lower_is_nearer, near, far), xp.where(lower_is_nearer, far, near)


def logit_inverse(
    y: Numbers, poles: Numbers, logged: Numbers, unit: Foreign, xp: ModuleType
) -> Foreign:
    """Compute x from y, measuring from the nearer pole. With no pole, x is y."""
    above, below = pole_distances(y, poles, logged, unit, xp)
    x = xp.where(_lower_is_nearer(y, logged), poles[0] + above, poles[1] - below)
    return xp.where(logged[0] | logged[1], x, y)


def logit_slope(distances: Sequence[Numbers], logged: Numbers, xp: ModuleType) -> Foreign:
    """Compute dy/dx from the positive distances to the two poles."""
    lower, upper = (xp.where(logged[end], 1 / distances[end], 0) for end in (0, 1))
    return xp.where(logged[0] | logged[1], lower + upper, 1)
