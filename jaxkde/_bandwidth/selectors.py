"""The equations of Kim, MacEachern and Jung (2016), for any kernel of variance 1.

Each criterion takes zeta as an argument: 1 gives the standard one, and zeta(h) the modified one.
Lengths are in grid cells, and every double sum over draws is a dot product with their spectrum.
A width may be one number or a vector. Sheather and Jones's pilots are Gaussian, whatever the
kernel.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from math import log
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxkde._bandwidth.kernels import GAUSSIAN, KERNELS
from jaxkde._bandwidth.solvers import Optimizer, largest_root, lowest_minimum
from jaxkde._binning.histogram import binning_power
from jaxkde._core.numerics import decay, even_steps, matmul, outer, rfft
from jaxkde._core.status import Status, flag

# The magnitudes of the Gaussian kernel's fourth and sixth derivatives at 0.
_DERIVATIVE_AT_ZERO = {4: 3 / (2 * np.pi) ** 0.5, 6: 15 / (2 * np.pi) ** 0.5}


class Distances(NamedTuple):
    """The distances between all pairs of different draws, held as a power spectrum."""

    w: Array  # the frequencies, in radians per cell
    power: Array  # includes the weights of the inverse transform
    n: Array

    @classmethod
    def of(cls, mass: Array, n: Array, periodic: bool, padding: int) -> "Distances":
        """Compute the spectrum from a histogram of n draws.

        Each draw's pairing with itself is subtracted, and the smoothing of linear binning is
        undone. Unless it is periodic, the histogram is padded to `padding` times its length.
        """
        cells = len(mass) - 1
        length = cells if periodic else padding * cells
        if periodic:
            mass = mass[:-1].at[0].add(mass[-1])
        spectrum = rfft(jnp.pad(mass, (0, length - len(mass))))
        w = np.linspace(0, np.pi, len(spectrum))
        unbin = jnp.asarray(2 / length / np.sinc(w / (2 * np.pi)) ** 4, mass.dtype)
        power = (spectrum.real**2 + spectrum.imag**2 - binning_power(w, mass.dtype) / n) * unbin
        return cls(jnp.asarray(w, mass.dtype), power, n)

    def mean(self, order: int, g: Array) -> Array:
        """Average the Gaussian's derivative of this order, r, over pairs of draws, at width g.

        It is (-1)^(r/2) / (n^2 g) times the sum over i != j of phi^(r)((Y_i - Y_j) / g).
        """
        kernel = decay(outer(g**2, -(self.w**2) / 2))
        return g**order * matmul(kernel, self.w**order * self.power)


def _log_roughness(distances: Distances, order: int, g: Array) -> Array:
    """The log of the estimate of R(f'') for order 4, or R(f''') for 6. It includes i = j."""
    n = distances.n
    total = (distances.mean(order, g) + _DERIVATIVE_AT_ZERO[order] / (n * g)) * (n / (n - 1))
    return jnp.log(jnp.maximum(total, 1e-20)) - order * jnp.log(g)


def log_s(distances: Distances, g: Array) -> Array:
    """log S(g), the estimate of R(f''). Logarithms keep g^-7 inside float32."""
    return _log_roughness(distances, 4, g)


def log_t(distances: Distances, b: Array) -> Array:
    """log T(b), the estimate of R(f''')."""
    return _log_roughness(distances, 6, b)


def pilot_factor(distances: Distances, iqr: Array, kernel: str) -> Array:
    """The part of the pilot width g(h) that does not depend on h: 1.357 (S(a) / T(b))^(1/7).

    That constant is for a Gaussian kernel, and goes as R(K)^(-1/7).
    """
    constant = 1.357 * (KERNELS[GAUSSIAN].roughness / KERNELS[kernel].roughness) ** (1 / 7)
    a = 0.920 * iqr * distances.n ** (-1 / 7)
    b = 0.912 * iqr * distances.n ** (-1 / 9)
    both = jnp.stack([a, b])  # One table of kernels serves both widths.
    return constant * jnp.exp((log_s(distances, both)[0] - log_t(distances, both)[1]) / 7)


def g_hat(pilot: Array, h: Array) -> Array:
    """The pilot width g(h), given the result of `pilot_factor`."""
    return pilot * h ** (5 / 7)


def integrated_variance(n: Array, h: Array, zeta: Array, kernel: str) -> Array:
    """The variance term of the mean integrated squared error: R(K) zeta / (n h)."""
    return KERNELS[kernel].roughness * zeta / (n * h)


def bcv(distances: Distances, h: Array, zeta: Array, kernel: str) -> Array:
    """The objective of biased cross-validation: BCV(h), or mBCV(h).

    Leaving out i = j is the paper's subtraction of R(K'') / (n h^5).
    """
    t = outer(h, distances.w)
    curvature = matmul((t**2 * KERNELS[kernel].transform(t)) ** 2, distances.power)
    return integrated_variance(distances.n, h, zeta, kernel) + curvature / 4


def sj(
    distances: Distances, pilot: Array, h: Array, zeta: Array, kernel: str
) -> tuple[Array, Array]:
    """Evaluate Sheather and Jones's two criteria at h.

    Returns:
        The objective SJ(h) or mSJ(h), which `sjmin` minimises; and the equation's residual, log h
        less the log of (R(K) zeta / (n S(g(h))))^(1/5), whose root `sjse` finds.
    """
    log_h, log_roughness = jnp.log(h), log_s(distances, g_hat(pilot, h))
    variance = integrated_variance(distances.n, h, zeta, kernel)
    objective = variance + jnp.exp(4 * log_h + log_roughness) / 4
    return objective, log_h - (jnp.log(variance * h) - log_roughness) / 5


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
