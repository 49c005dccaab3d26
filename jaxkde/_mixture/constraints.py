"""Arrays that are more than bounded, such as a simplex, and NumPyro's bijections that free them."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkde._base import Foreign, Numbers, fetch, is_traced, require
from jaxkde._execution import cpu_if_any, inside_a_trace, stage

_KINDS = {
    "simplex": "simplex",
    "ordered": "ordered_vector",
    "positive_ordered": "positive_ordered_vector",
    "zero_sum": "zero_sum",
    "corr_cholesky": "corr_cholesky",
    "corr_matrix": "corr_matrix",
    "lower_cholesky": "lower_cholesky",
    "positive_definite": "positive_definite",
}
# Of the largest entry: a file's six digits leave a value this far off its support.
_TOLERANCE = 1e-4


def numpyro_support(kind: str) -> Foreign:
    """A NumPyro run may bring `zero_sum:2`, whose sums are 0 along each of two axes."""
    name, _, axes = kind.partition(":")
    if name not in _KINDS:
        raise ValueError(f"a constraint must be one of {', '.join(_KINDS)}, not {kind!r}")
    support = getattr(require("numpyro.distributions.constraints", "numpyro"), _KINDS[name])
    return support(int(axes or 1)) if name == "zero_sum" else support


def _bijection(kind: str) -> Foreign:
    return require("numpyro.distributions.transforms", "numpyro").biject_to(numpyro_support(kind))


def free_elements(kind: str | None, shape: tuple[int, ...]) -> np.ndarray:
    """Which elements of an array fix all the rest. There is one for each free number."""
    free = np.ones(shape, bool)
    if kind is None:
        return free
    axes = numpyro_support(kind).event_dim
    if kind.startswith(("simplex", "zero_sum")):
        free[...] = False
        free[(slice(None),) * (free.ndim - axes) + (slice(-1),) * axes] = True
    return np.tril(free, -kind.startswith("corr")) if axes == 2 and "zero_sum" not in kind else free


def check_shape(name: str, kind: str, shape: tuple[int, ...]) -> None:
    axes = numpyro_support(kind).event_dim
    square = axes == 1 or "zero_sum" in kind or shape[-1:] == shape[-2:-1]
    if len(shape) < axes or not square or not free_elements(kind, shape).any():
        needs = "a vector" if axes == 1 else "a square matrix"
        raise ValueError(f"{name} has shape {shape}, but {kind} needs {needs} on its last axes")


@stage("kind")
def _freed(x: Array, kind: str) -> tuple[Array, Array, Array]:
    bijection, points = _bijection(kind), len(x)
    z = bijection.inv(x / x.sum(axis=-1, keepdims=True) if kind == "simplex" else x)
    again = bijection(z)
    miss, size = (abs(a).reshape(points, -1) for a in (again - x, x))
    returns = (miss <= _TOLERANCE * size.max(axis=1, keepdims=True)).all(axis=1)
    log_slope = -bijection.log_abs_det_jacobian(z, again).reshape(points, -1).sum(axis=1)
    negative = (x < 0).reshape(points, -1).any(axis=1) & (kind == "simplex")
    return z.reshape(points, -1), log_slope, returns & ~negative


@stage("kind", "shape")
def _constrained(z: Array, kind: str, shape: tuple[int, ...]) -> Array:
    bijection = _bijection(kind)
    return bijection(z.reshape(*z.shape[:-1], *bijection.inverse_shape(shape)))


def freed(x: Numbers, kind: str) -> tuple[Numbers, Numbers, Numbers]:
    """For points `(point, *shape)`: z `(point, free)`, log(dz/dx), and whether each is allowed.

    Outside a trace this runs in float64, since the last share of a simplex is 1 less all the rest.
    """
    if is_traced(x) or inside_a_trace():
        return _freed(jnp.asarray(x), kind)
    with jax.enable_x64(), jax.default_device(cpu_if_any()):
        return jax.device_get(_freed(jnp.asarray(fetch(x), float), kind))


def constrained(z: Numbers, kind: str, shape: tuple[int, ...]) -> Array:
    """From `(..., free)` to `(..., *shape)`."""
    return _constrained(cast(Array, z), kind, shape)


def log_stretch_of(z: Numbers, kind: str, shape: tuple[int, ...]) -> Array:
    """log(dx/dz) at one point's free numbers, in parts that are still to be summed."""
    bijection = _bijection(kind)
    z = z.reshape(bijection.inverse_shape(shape))
    return jnp.asarray(bijection.log_abs_det_jacobian(z, bijection(z)))
