"""The paper's six selectors: three criteria, each with or without zeta."""

from collections.abc import Callable
from dataclasses import dataclass, field
from math import log

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxkde._bandwidth.criteria import Distances, bcv, pilot_factor, sj
from jaxkde._bandwidth.solvers import largest_root, lowest_minimum
from jaxkde._base import Status, even_steps, flag

Zeta = Callable[[Array], Array]

_SCAN = 40  # the number of bandwidths in the scan that brackets the answer
_NARROWEST = 0.4  # the narrowest bandwidth that is tried, in cells
# No density needs a bandwidth above U, which is this factor times IQR (zeta / n)^(1/5).
_OVERSMOOTHED = 1.25
_FLAT_RISE = 1.08  # an objective is flat if it rises by less than this over a threefold range of h


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Selector:
    """One of the paper's selectors: a criterion, and whether it is modified for dependence.

    `modified` is data and not static, so that the six selectors need only three programs.
    """

    rule: str = field(metadata={"static": True})
    modified: ArrayLike

    @property
    def solves(self) -> bool:
        """Whether it solves an equation; otherwise it minimises."""
        return self.rule == "sjse"

    def inflation(self, zeta: Zeta, h: Array, costly: bool) -> Array:
        """Zeta at h for a modified selector, and otherwise 1. A `costly` zeta is then skipped."""
        if costly:
            return lax.cond(self.modified, zeta, jnp.ones_like, h)
        return jnp.where(self.modified, zeta(h), 1)

    def objective(self, distances: Distances, pilot: Array, h: Array, zeta: Array) -> Array:
        """The criterion's estimate of the mean integrated squared error at h."""
        if self.rule == "bcv":
            return bcv(distances, h, zeta)
        return sj(distances, pilot, h, zeta)[0]


SELECTORS = {
    f"{prefix}{name}": Selector(name, np.bool_(prefix == "m"))
    for prefix in ("", "m")
    for name in ("bcv", "sjse", "sjmin")
}


def _log(objective: Array) -> Array:
    """Take the logarithm of an objective, which is what gets minimised.

    On the raw objective, float32 cannot tell a small gradient from a converged one.
    """
    return jnp.log(jnp.maximum(objective, 1e-30))


def select_width(
    selector: Selector, distances: Distances, iqr: Array, zeta: Zeta, *, costly: bool = False
) -> tuple[Array, Array]:
    """Choose a bandwidth by one selector. Return it in cells, with its status flags.

    A `costly` zeta is evaluated at one h at a time, and only if it is needed.
    """
    pilot = pilot_factor(distances, iqr)

    def criteria(log_h: Array) -> tuple[Array, Array]:
        """The log objective, and the function that is solved or minimised."""
        h = jnp.exp(log_h)
        arguments = (distances, pilot, h, selector.inflation(zeta, h, costly))
        if selector.solves:
            objective, equation = sj(*arguments)
            return _log(objective), equation
        objective = _log(selector.objective(*arguments))
        return objective, objective

    # The search prefers [U / 30, U], and looks beyond it only if that holds no answer.
    usual = _OVERSMOOTHED * iqr * distances.n**-0.2
    top = jnp.log(
        jnp.maximum(usual * selector.inflation(zeta, usual, costly) ** 0.2, 2 * _NARROWEST)
    )
    bottom = jnp.maximum(top - log(150), log(_NARROWEST))
    scan = bottom + (top + log(3) - bottom) * even_steps(_SCAN, 1, top.dtype)
    objective, values = lax.map(criteria, scan) if costly else criteria(scan)

    @jax.jit  # The solvers call this several times, and `jit` traces it only once.
    def target(log_h: Array) -> Array:
        return criteria(log_h)[1]

    if selector.solves:
        log_h, on_edge = largest_root(target, scan, values)
    else:
        # Without zeta, U is too low for dependent draws.
        limit = jnp.where(selector.modified, top, top + log(1.5))
        preferred = (scan > top - log(30)) & (scan <= limit)
        log_h, on_edge = lowest_minimum(target, scan, values, preferred)

    # Only h up to the answer, or just past it, can make an objective flat.
    nearest = abs(scan - log_h).argmin()
    level = (objective < objective[nearest] + log(_FLAT_RISE)) & (scan < log_h + log(1.5))
    flat = (level.sum() * (scan[1] - scan[0]) > log(3)) & selector.modified
    return jnp.exp(log_h), flag(on_edge, Status.AT_EDGE) | flag(flat, Status.FLAT_OBJECTIVE)
