"""The paper's six selectors: three criteria, each with or without zeta."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxkde import _criteria
from jaxkde._criteria import Pairs
from jaxkde._solvers import largest_root, lowest_minimum
from jaxkde._status import Status, flag

Zeta = Callable[[Array], Array]

_SCAN = 40
_NARROWEST = 0.4  # cells


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Selector:
    """Two of the three choices are data, so that six selectors need only two programs."""

    solves: bool = field(metadata={"static": True})  # an equation; otherwise it minimises
    cross_validates: ArrayLike
    modified: ArrayLike

    def inflation(self, zeta: Zeta, h: Array, costly: bool) -> Array:
        if costly:
            return lax.cond(self.modified, zeta, jnp.ones_like, h)
        return jnp.where(self.modified, zeta(h), 1)

    def objective(self, pairs: Pairs, pilot: Array, h: Array, zeta: Array) -> Array:
        sj = _criteria.sj(pairs, pilot, h, zeta)
        return (
            sj
            if self.solves
            else jnp.where(self.cross_validates, _criteria.bcv(pairs, h, zeta), sj)
        )


SELECTORS = {
    f"{prefix}{name}": Selector(name == "sjse", np.bool_(name == "bcv"), np.bool_(prefix == "m"))
    for prefix in ("", "m")
    for name in ("bcv", "sjse", "sjmin")
}


def select(
    selector: Selector, pairs: Pairs, iqr: Array, zeta: Zeta, *, costly: bool = False
) -> tuple[Array, Array]:
    """The bandwidth in cells, and its status.

    A `costly` zeta is evaluated at one h at a time, and only if it is needed.
    """
    pilot = _criteria.pilot_factor(pairs, iqr)

    def criteria(log_h: Array) -> tuple[Array, Array]:
        h = jnp.exp(log_h)
        arguments = (pairs, pilot, h, selector.inflation(zeta, h, costly))
        # On the raw objective, float32 cannot tell a small gradient from a converged one.
        objective = jnp.log(jnp.maximum(selector.objective(*arguments), 1e-30))
        return objective, _criteria.sj_equation(*arguments) if selector.solves else objective

    # The search prefers [U / 30, U], and looks beyond it only if that holds no answer.
    usual = 1.25 * iqr * pairs.n**-0.2
    top = jnp.log(
        jnp.maximum(usual * selector.inflation(zeta, usual, costly) ** 0.2, 2 * _NARROWEST)
    )
    bottom = jnp.maximum(top - np.log(150), np.log(_NARROWEST))
    scan = bottom + (top + np.log(3) - bottom) * jnp.linspace(0, 1, _SCAN, dtype=top.dtype)
    objective, values = lax.map(criteria, scan) if costly else jax.vmap(criteria)(scan)

    def target(log_h: Array) -> Array:
        return criteria(log_h)[1]

    if selector.solves:
        log_h, on_edge = largest_root(target, scan, values)
    else:
        # Without zeta, U is too low for dependent draws.
        limit = top + jnp.where(selector.modified, 0, np.log(1.5))
        preferred = (scan > top - np.log(30)) & (scan <= limit)
        log_h, on_edge = lowest_minimum(target, scan, values, preferred)

    # Flat: the objective hardly rises over a threefold range of h, up to the answer or near it.
    nearest = jnp.argmin(jnp.abs(scan - log_h))
    level = (objective < objective[nearest] + np.log(1.08)) & (scan < log_h + np.log(1.5))
    flat = (level.sum() * (scan[1] - scan[0]) > np.log(3)) & selector.modified
    return jnp.exp(log_h), flag(on_edge, Status.AT_EDGE) | flag(flat, Status.FLAT_OBJECTIVE)
