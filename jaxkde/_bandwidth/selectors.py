"""The paper's six selectors: three criteria, each with or without zeta."""

from collections.abc import Callable
from dataclasses import dataclass, field
from math import log

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxkde._bandwidth.criteria import Distances, bcv, sj
from jaxkde._bandwidth.solvers import Optimizer, largest_root, lowest_minimum
from jaxkde._base import KERNELS, Status, even_steps, flag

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

    def can_use(self, kernel: str) -> bool:
        """Whether the criterion exists for a kernel. Only BCV takes the kernel's own curvature."""
        return self.rule != "bcv" or KERNELS[kernel].has_curvature


SELECTORS = {
    f"{prefix}{name}": Selector(name, np.bool_(prefix == "m"))
    for prefix in ("", "m")
    for name in ("bcv", "sjse", "sjmin")
}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Objective:
    """One selector's criterion for one variable's draws. It is called with h in cells."""

    selector: Selector
    distances: Distances
    pilot: Array
    zeta: Zeta  # a pytree
    kernel: str = field(metadata={"static": True})
    # A costly zeta is evaluated at one h at a time, and only if it is needed.
    is_costly: bool = field(metadata={"static": True})

    def inflation(self, h: Array) -> Array:
        """Zeta at h for a modified selector, and otherwise 1."""
        if self.is_costly:
            return lax.cond(self.selector.modified, lambda h: self.zeta(h), jnp.ones_like, h)
        return jnp.where(self.selector.modified, self.zeta(h), 1)

    def with_equation(self, h: Array) -> tuple[Array, Array]:
        """The estimated error at h, and the residual of Sheather and Jones's equation, if any."""
        if self.selector.rule == "bcv":
            return bcv(self.distances, h, self.inflation(h), self.kernel), jnp.zeros_like(h)
        return sj(self.distances, self.pilot, h, self.inflation(h), self.kernel)

    def __call__(self, h: Array) -> Array:
        """The estimate of the mean integrated squared error at h."""
        return self.with_equation(h)[0]


def _log(objective: Array) -> Array:
    """Take the logarithm of an objective, which is what gets minimised.

    On the raw objective, float32 cannot tell a small gradient from a converged one.
    """
    return jnp.log(jnp.maximum(objective, 1e-30))


def select_width(
    criterion: Objective, iqr: Array, optimizer: Optimizer | None
) -> tuple[Array, Array]:
    """Choose a bandwidth by one selector's criterion. Return it in cells, with its status flags."""
    selector = criterion.selector

    def criteria(log_h: Array) -> tuple[Array, Array]:
        """The log objective, and the function that is solved or minimised."""
        objective, equation = criterion.with_equation(jnp.exp(log_h))
        return _log(objective), equation if selector.solves else _log(objective)

    # The search prefers [U / 30, U], and looks beyond it only if that holds no answer.
    usual = _OVERSMOOTHED * iqr * criterion.distances.n**-0.2
    top = jnp.log(jnp.maximum(usual * criterion.inflation(usual) ** 0.2, 2 * _NARROWEST))
    bottom = jnp.maximum(top - log(150), log(_NARROWEST))
    scan = bottom + (top + log(3) - bottom) * even_steps(_SCAN, 1, top.dtype)
    objective, values = lax.map(criteria, scan) if criterion.is_costly else criteria(scan)

    @jax.jit  # The solvers call this several times, and `jit` traces it only once.
    def target(log_h: Array) -> Array:
        return criteria(log_h)[1]

    if selector.solves:
        log_h, on_edge, converged = largest_root(target, scan, values)
    else:
        # Without zeta, U is too low for dependent draws.
        limit = jnp.where(selector.modified, top, top + log(1.5))
        preferred = (scan > top - log(30)) & (scan <= limit)
        log_h, on_edge, converged = lowest_minimum(target, scan, values, preferred, optimizer)

    # Only h up to the answer, or just past it, can make an objective flat.
    nearest = abs(scan - log_h).argmin()
    level = (objective < objective[nearest] + log(_FLAT_RISE)) & (scan < log_h + log(1.5))
    flat = (level.sum() * (scan[1] - scan[0]) > log(3)) & selector.modified
    status = flag(on_edge, Status.AT_EDGE) | flag(flat, Status.FLAT_OBJECTIVE)
    return jnp.exp(log_h), status | flag(~converged, Status.NOT_CONVERGED)
