"""The paper's six selectors: three criteria, each with or without zeta."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde import _criteria
from jaxkde._criteria import Pairs
from jaxkde._solvers import largest_root, lowest_minimum
from jaxkde._status import Status, flag

Criterion = Callable[[Pairs, Array, Array, Array], Array]
Zeta = Callable[[Array], Array]

_SCAN = 40
_NARROWEST = 0.4  # cells


class Selector(NamedTuple):
    objective: Criterion
    equation: Criterion | None  # solved if given; otherwise the objective is minimised
    modified: bool


SELECTORS = {
    "bcv": Selector(_criteria.bcv, None, modified=False),
    "sjse": Selector(_criteria.sj, _criteria.sj_equation, modified=False),
    "sjmin": Selector(_criteria.sj, None, modified=False),
    "mbcv": Selector(_criteria.bcv, None, modified=True),
    "msjse": Selector(_criteria.sj, _criteria.sj_equation, modified=True),
    "msjmin": Selector(_criteria.sj, None, modified=True),
}


def select(
    selector: Selector, pairs: Pairs, iqr: Array, zeta: Zeta, *, one_at_a_time: bool = False
) -> tuple[Array, Array]:
    """The bandwidth in cells, and its status.

    `one_at_a_time` scans in a loop, for a zeta too large to evaluate at every h at once.
    """
    pilot = _criteria.pilot_factor(pairs, iqr)

    def inflation(h: Array) -> Array:
        return zeta(h) if selector.modified else jnp.ones_like(h)

    def criteria(log_h: Array) -> tuple[Array, Array]:
        h = jnp.exp(log_h)
        arguments = (pairs, pilot, h, inflation(h))
        # On the raw objective, float32 cannot tell a small gradient from a converged one.
        objective = jnp.log(jnp.maximum(selector.objective(*arguments), 1e-30))
        return objective, selector.equation(*arguments) if selector.equation else objective

    # The search prefers [U / 30, U], and looks beyond it only if that holds no answer.
    usual = 1.25 * iqr * pairs.n**-0.2
    top = jnp.log(jnp.maximum(usual * inflation(usual) ** 0.2, 2 * _NARROWEST))
    bottom = jnp.maximum(top - np.log(150), np.log(_NARROWEST))
    scan = bottom + (top + np.log(3) - bottom) * jnp.linspace(0, 1, _SCAN, dtype=top.dtype)
    objective, values = lax.map(criteria, scan) if one_at_a_time else jax.vmap(criteria)(scan)

    def target(log_h: Array) -> Array:
        return criteria(log_h)[1]

    if selector.equation:
        log_h, on_edge = largest_root(target, scan, values)
    else:
        preferred = (scan > top - np.log(30)) & (scan <= top)
        log_h, on_edge = lowest_minimum(target, scan, values, preferred)

    # Flat: the objective hardly rises over a threefold range of h, up to the answer or near it.
    nearest = jnp.argmin(jnp.abs(scan - log_h))
    level = (objective < objective[nearest] + np.log(1.08)) & (scan < log_h + np.log(1.5))
    flat = (level.sum() * (scan[1] - scan[0]) > np.log(3)) & selector.modified
    return jnp.exp(log_h), flag(on_edge, Status.AT_EDGE) | flag(flat, Status.FLAT_OBJECTIVE)
