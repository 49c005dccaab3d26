"""Arrays that are more than bounded, such as a simplex, and NumPyro's bijections that free them."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkde._base import Foreign, Numbers, fetch, host_device, library_for, require
from jaxkde._execution import inside_a_trace, stage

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
# A value may miss its constraint by this share of its largest entry, since a file may keep only six
# digits.
_TOLERANCE = 1e-4


def numpyro_support(kind: str) -> Foreign:
    """Look up NumPyro's constraint by our name for it.

    A NumPyro run may bring `zero_sum:2`, whose sums are 0 along each of two axes.
    """
    name, _, axes = kind.partition(":")
    if name not in _KINDS:
        raise ValueError(f"a constraint must be one of {', '.join(_KINDS)}, not {kind!r}")
    support = getattr(require("numpyro.distributions.constraints", "numpyro"), _KINDS[name])
    return support(int(axes or 1)) if name == "zero_sum" else support


def _bijection(kind: str) -> Foreign:
    return require("numpyro.distributions.transforms", "numpyro").biject_to(numpyro_support(kind))


def free_elements(kind: str | None, shape: tuple[int, ...]) -> np.ndarray:
    """Mark the elements of an array that determine all the rest: one for each free number."""
    free = np.ones(shape, bool)
    if kind is None:
        return free
    axes = numpyro_support(kind).event_dim
    if kind.startswith(("simplex", "zero_sum")):
        free[...] = False
        free[(slice(None),) * (free.ndim - axes) + (slice(-1),) * axes] = True
    return np.tril(free, -kind.startswith("corr")) if axes == 2 and "zero_sum" not in kind else free


def check_shape(name: str, kind: str, shape: tuple[int, ...]) -> None:
    """Raise an error unless an array of this shape can have the constraint `kind`."""
    axes = numpyro_support(kind).event_dim
    square = axes == 1 or "zero_sum" in kind or shape[-1:] == shape[-2:-1]
    if len(shape) < axes or not square or not free_elements(kind, shape).any():
        needs = "a vector" if axes == 1 else "a square matrix"
        raise ValueError(f"{name} has shape {shape}, but {kind} needs {needs} on its last axes")


def _centres(z: Numbers) -> np.ndarray:
    """The offsets of the stick-breaking logits, which make z = 0 give equal shares."""
    return np.log(np.arange(z.shape[-1], 0, -1)).astype(z.dtype)[(None,) * (z.ndim - 1)]


def _log_shares(z: Numbers) -> Array:
    """The simplex of these free numbers, in logarithms, so that no small share is lost."""
    logits = z - _centres(z)
    left = jnp.cumsum(jax.nn.log_sigmoid(-logits), axis=-1)
    return jnp.concatenate([left + logits, left[..., -1:]], axis=-1)


def _freed_simplex(x: Array) -> tuple[Array, Array, Array]:
    """Map simplexes to free numbers by NumPyro's stick-breaking, with the results of `freed`.

    NumPyro finds what is left of the stick by subtracting from 1, and so loses a small remainder.
    Here that is the sum of the later shares.
    """
    total = x.sum(axis=-1, keepdims=True)
    shares = x / total
    logs, later = jnp.log(shares), jnp.cumsum(shares[..., :0:-1], axis=-1)[..., ::-1]
    z = logs[..., :-1] - jnp.log(later) + _centres(later)
    allowed = (x >= 0) & (abs(total - 1) <= _TOLERANCE)
    z, logs, allowed = (each.reshape(len(x), -1) for each in (z, logs, allowed))
    return z, -logs.sum(axis=1), allowed.all(axis=1)


@stage("kind")
def _freed(x: Array, kind: str) -> tuple[Array, Array, Array]:
    if kind == "simplex":
        return _freed_simplex(x)
    bijection, points = _bijection(kind), len(x)
    z = bijection.inv(x)
    again = bijection(z)
    miss, size = (abs(a).reshape(points, -1) for a in (again - x, x))
    returns = (miss <= _TOLERANCE * size.max(axis=1, keepdims=True)).all(axis=1)
    log_slope = -bijection.log_abs_det_jacobian(z, again).reshape(points, -1).sum(axis=1)
    return z.reshape(points, -1), log_slope, returns


@stage("kind", "shape")
def _constrained(z: Array, kind: str, shape: tuple[int, ...]) -> Array:
    bijection = _bijection(kind)
    z = z.reshape(*z.shape[:-1], *bijection.inverse_shape(shape))
    return jnp.exp(_log_shares(z)) if kind == "simplex" else bijection(z)


def freed(x: Numbers, kind: str) -> tuple[Numbers, Numbers, Numbers]:
    """Map points `(point, *shape)` under the constraint `kind` to free numbers.

    On the host this runs in float64, since a bijection may take small differences.

    Returns:
        The free numbers z `(point, free)`, log(dz/dx), and whether each point meets the constraint.
    """
    if library_for(x) is jnp or inside_a_trace():
        return _freed(jnp.asarray(x), kind)
    with jax.enable_x64(), jax.default_device(host_device()):
        return jax.device_get(_freed(jnp.asarray(fetch(x), float), kind))


def constrained(z: Numbers, kind: str, shape: tuple[int, ...]) -> Array:
    """Map free numbers `(..., free)` to arrays `(..., *shape)` that meet the constraint `kind`."""
    return _constrained(cast(Array, z), kind, shape)


def log_stretch_of(z: Numbers, kind: str, shape: tuple[int, ...]) -> Array:
    """log(dx/dz) at one point's free numbers, in parts that are still to be summed."""
    bijection = _bijection(kind)
    z = z.reshape(bijection.inverse_shape(shape))
    if kind == "simplex":
        return _log_shares(z)
    return jnp.asarray(bijection.log_abs_det_jacobian(z, bijection(z)))
