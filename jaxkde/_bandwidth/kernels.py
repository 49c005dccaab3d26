"""The smoothing kernels, by name. Each is scaled to a standard deviation of 1, as in R."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxkde._core.numerics import decay

_SERIES_BELOW, _SERIES_TERMS = 3.0, 12  # where a transform's closed form would lose its digits


class Kernel(NamedTuple):
    """A symmetric density of variance 1, with what the paper's criteria need of it."""

    log_height: Callable[[Array], Array]  # log K(u); far below any real value outside its support
    transform: Callable[[Array], Array]  # the integral of K(u) cos(t u)
    roughness: float  # R(K), the integral of its square
    has_curvature: bool  # whether R(K'') is finite, as biased cross-validation needs


def _log_where_positive(x: Array) -> Array:
    return jnp.where(x > 0, jnp.log(jnp.where(x > 0, x, 1)), -1e30)


def _polynomial_transform(power: int, t: Array) -> Array:
    """The transform of (1 - x^2)^p: (2p + 1)!! j_p(x) / x^p, with the spherical Bessel function."""
    x = abs(t) * math.sqrt(2 * power + 3)
    near, far = jnp.minimum(x, _SERIES_BELOW), jnp.maximum(x, _SERIES_BELOW)
    series = jnp.ones_like(x)
    for k in range(_SERIES_TERMS, 0, -1):
        series = 1 - series * near**2 / (2 * k * (2 * k + 2 * power + 1))
    # This is the Bessel functions' recurrence, upwards from the transforms of a pair of points and
    # of a box.
    before, closed = jnp.cos(far), jnp.sin(far) / far
    for p in range(power):
        before, closed = closed, (2 * p + 1) * (2 * p + 3) * (closed - before) / far**2
    return jnp.where(x < _SERIES_BELOW, series, closed)


def _polynomial(power: int) -> Kernel:
    """The kernel that is (1 - x^2)^p between -1 and 1, before it is scaled."""

    def integral(p: int) -> float:
        return math.sqrt(math.pi * (2 * power + 3)) * math.gamma(p + 1) / math.gamma(p + 1.5)

    def log_height(u: Array) -> Array:
        return power * _log_where_positive(1 - u**2 / (2 * power + 3)) - math.log(integral(power))

    roughness = integral(2 * power) / integral(power) ** 2
    return Kernel(log_height, partial(_polynomial_transform, power), roughness, power > 1)


KERNELS = {
    "gaussian": Kernel(
        log_height=lambda u: -(u**2 + math.log(2 * math.pi)) / 2,
        transform=lambda t: decay(-(t**2) / 2),
        roughness=1 / (2 * math.sqrt(math.pi)),
        has_curvature=True,
    ),
    "epanechnikov": _polynomial(1),
    "biweight": _polynomial(2),
    "triweight": _polynomial(3),
    "triangular": Kernel(
        log_height=lambda u: _log_where_positive((1 - abs(u) / math.sqrt(6)) / math.sqrt(6)),
        transform=lambda t: jnp.sinc(t * math.sqrt(6) / (2 * math.pi)) ** 2,
        roughness=2 / (3 * math.sqrt(6)),
        has_curvature=False,
    ),
}
GAUSSIAN = "gaussian"
