"""The paper's six selectors: three criteria, each with or without zeta."""

from collections.abc import Callable
from dataclasses import dataclass, field
from math import log

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxkde import _criteria
from jaxkde._criteria import Pairs
from jaxkde._numerics import ramp
from jaxkde._solvers import largest_root, lowest_minimum
from jaxkde._status import Status, flag

Zeta = Callable[[Array], Array]

_SCAN = 40
_NARROWEST = 0.4  # cells


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Selector:
    """Whether to allow for dependence is data, so that six selectors need three programs."""

    rule: str = field(metadata={"static": True})
    modified: ArrayLike

    @property
    def solves(self) -> bool:
        """Whether it solves an equation; otherwise it minimises."""
        return self.rule == "sjse"

    def inflation(self, zeta: Zeta, h: Array, costly: bool) -> Array:
        if costly:
            return lax.cond(self.modified, zeta, jnp.ones_like, h)
        return jnp.where(self.modified, zeta(h), 1)

    def objective(self, pairs: Pairs, pilot: Array, h: Array, zeta: Array) -> Array:
        if self.rule == "bcv":
            return _criteria.bcv(pairs, h, zeta)
        return _criteria.sj(pairs, pilot, h, zeta)[0]


SELECTORS = {
    f"{prefix}{name}": Selector(name, np.bool_(prefix == "m"))
    for prefix in ("", "m")
    for name in ("bcv", "sjse", "sjmin")
}


def _log(objective: Array) -> Array:
    """On the raw objective, float32 cannot tell a small gradient from a converged one."""
    return jnp.log(jnp.maximum(objective, 1e-30))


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
        if selector.solves:
            objective, equation = _criteria.sj(*arguments)
            return _log(objective), equation
        objective = _log(selector.objective(*arguments))
        return objective, objective

    # The search prefers [U / 30, U], and looks beyond it only if that holds no answer.
    usual = 1.25 * iqr * pairs.n**-0.2
    top = jnp.log(
        jnp.maximum(usual * selector.inflation(zeta, usual, costly) ** 0.2, 2 * _NARROWEST)
    )
    bottom = jnp.maximum(top - log(150), log(_NARROWEST))
    scan = bottom + (top + log(3) - bottom) * ramp(_SCAN, 1, top.dtype)
    objective, values = lax.map(criteria, scan) if costly else criteria(scan)

    @jax.jit  # the solvers call it several times, and it is traced once
    def target(log_h: Array) -> Array:
        return criteria(log_h)[1]

    if selector.solves:
        log_h, on_edge = largest_root(target, scan, values)
    else:
        # Without zeta, U is too low for dependent draws.
        limit = jnp.where(selector.modified, top, top + log(1.5))
        preferred = (scan > top - log(30)) & (scan <= limit)
        log_h, on_edge = lowest_minimum(target, scan, values, preferred)

    # Flat: the objective hardly rises over a threefold range of h, up to the answer or near it.
    nearest = abs(scan - log_h).argmin()
    level = (objective < objective[nearest] + log(1.08)) & (scan < log_h + log(1.5))
    flat = (level.sum() * (scan[1] - scan[0]) > log(3)) & selector.modified
    return jnp.exp(log_h), flag(on_edge, Status.AT_EDGE) | flag(flat, Status.FLAT_OBJECTIVE)
