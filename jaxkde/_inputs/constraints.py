"""Arrays whose elements are tied, as in a simplex, and scalars that others fix exactly."""

import math
from collections.abc import Iterable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkde._core.placement import enable_x64, fetch, host_device, inside_a_trace, library_for
from jaxkde._core.stages import stage
from jaxkde._core.system import require
from jaxkde._core.types import Foreign, Numbers
from jaxkde._inputs.run import Interval

# Rounding in a file may leave this much of an exact relation, in standard deviations.
_LINEAR, _QUADRATIC = 2e-4, 3e-5
_MOST_FOR_PRODUCTS = 40  # Quadratic relations are sought among at most this many scalars.
# If a combination of the scalars has a smaller sd than this, quadratic relations are not sought,
# since a product of two such combinations would pass for an exact one.
_THIN = 0.01


def _standardised(table: np.ndarray) -> np.ndarray:
    centred = table - table.mean(axis=0)
    return centred / np.maximum(centred.std(axis=0), 1e-300)


def _relations(features: np.ndarray, tolerance: float) -> tuple[np.ndarray, float]:
    """Find the linear combinations of standardised columns whose sd is below `tolerance`.

    Returns:
        Those combinations, as `(relation, feature)`; and the least sd of any combination.
    """
    features = _standardised(features)
    variances, directions = np.linalg.eigh(features.T @ features / len(features))
    return directions[:, variances < tolerance**2].T, math.sqrt(max(variances[0], 0))


def _one_for_each(relations: np.ndarray, preferred: Iterable[int]) -> list[int]:
    """Choose one scalar to leave out for each relation, by elimination in order of preference."""
    found = []
    for index in preferred:
        column = relations[:, index]
        if (length := np.linalg.norm(column)) > 0.01:
            relations = relations - np.outer(column, column @ relations) / length**2
            found.append(index)
    return found


def _by_products(x: np.ndarray) -> list[int]:
    """Choose scalars to leave out so as to break the quadratic relations among the columns."""
    count = x.shape[1]
    first, second = np.triu_indices(count)
    relations, _ = _relations(np.hstack([x, x[:, first] * x[:, second]]), _QUADRATIC)
    matters = np.linalg.norm(relations, axis=0) > 0.01
    multiplied = {*first[matters[count:]].tolist(), *second[matters[count:]].tolist()}
    # A computed scalar, such as mu + tau z, usually comes late and is in no product, so those are
    # preferred. On a sphere every scalar is in a product, and the last is taken.
    found = _one_for_each(
        relations, (index for index in reversed(range(count)) if index not in multiplied)
    )
    return found or sorted(multiplied)[-1:]


def determined_scalars(table: np.ndarray) -> list[int]:
    """Choose columns to leave out of a table `(distinct row, scalar)`, to break exact relations.

    It finds relations that are linear in the scalars or their logarithms, monotone in one scalar,
    or, among a few dozen scalars, quadratic.
    """
    rows, count = table.shape
    ranks = table.argsort(axis=0).argsort(axis=0)
    logs = np.log(
        np.where((table > 0).all(axis=0), table, np.exp(_standardised(table).clip(-30, 30)))
    )
    thinnest = 1.0
    for features in (table, logs, ranks):
        relations, least = _relations(features.astype(float), _LINEAR)
        if len(relations):
            return sorted(_one_for_each(relations, reversed(range(count))))
        thinnest = min(thinnest, least) if features is table else thinnest
    enough_rows = rows > 2 * count * (count + 3)
    distinct = min(len(np.unique(column)) for column in table.T) > 2  # a binary x has x^2 = x
    if 1 < count <= _MOST_FOR_PRODUCTS and enough_rows and distinct and thinnest > _THIN:
        return sorted(_by_products(_standardised(table)))
    return []


def bounds_under(constraint: str, shape: tuple[int, ...]) -> Interval:
    """Return the `(low, high)` that a constraint on an array's last axes puts on each element."""
    diagonal = np.eye(shape[-1] if shape else 1)
    positive_diagonal = np.where(diagonal, 0, -np.inf), None
    bounds: dict[str, Interval] = {
        "simplex": (0.0, 1.0),
        "positive_ordered": (0.0, None),
        "corr_matrix": (-1.0, 1.0),
        "corr_cholesky": (diagonal - 1, 1.0),
        "lower_cholesky": positive_diagonal,
        "positive_definite": positive_diagonal,
    }
    return bounds.get(constraint, (None, None))


def fixed_under(constraint: str | None, shape: tuple[int, ...]) -> np.ndarray | None:
    """Mark the flattened elements that an array's constraint fixes; None if there are none."""
    if len(shape) < 2:
        return None
    row, column = np.indices(shape)[-2:].reshape(2, -1)
    fixed = {
        "corr_matrix": row == column,
        "corr_cholesky": (row < column) | (row == 0),
        "lower_cholesky": row < column,
    }
    return fixed.get(constraint or "")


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
    """Mark the elements of an array that determine all the rest: one for each parameter."""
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
    """The simplex of these parameters, in logarithms, so that no small share is lost."""
    logits = z - _centres(z)
    left = jnp.cumsum(jax.nn.log_sigmoid(-logits), axis=-1)
    return jnp.concatenate([left + logits, left[..., -1:]], axis=-1)


def _freed_simplex(x: Array) -> tuple[Array, Array, Array]:
    """Map simplexes to parameters by NumPyro's stick-breaking, with the results of `freed`.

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
def _unconstrained(x: Array, kind: str) -> tuple[Array, Array, Array]:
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
    """Map points `(point, *shape)` under the constraint `kind` to unconstrained parameters.

    On the host this runs in float64, since a bijection may take small differences.

    Returns:
        The unconstrained parameters z `(point, free)`, log(dz/dx), and whether each point meets the
        constraint.
    """
    if library_for(x) is jnp or inside_a_trace():
        return _unconstrained(jnp.asarray(x), kind)
    with enable_x64(), jax.default_device(host_device()):
        return jax.device_get(_unconstrained(jnp.asarray(fetch(x), float), kind))


def constrained(z: Numbers, kind: str, shape: tuple[int, ...]) -> Array:
    """Map parameters `(..., free)` to arrays `(..., *shape)` that meet the constraint `kind`."""
    return _constrained(cast(Array, z), kind, shape)


def log_jacobian_of(z: Numbers, kind: str, shape: tuple[int, ...]) -> Array:
    """log(dx/dz) at one point's unconstrained parameters, in parts that are still to be summed."""
    bijection = _bijection(kind)
    z = z.reshape(bijection.inverse_shape(shape))
    if kind == "simplex":
        return _log_shares(z)
    return jnp.asarray(bijection.log_abs_det_jacobian(z, bijection(z)))
