"""The compiled programs that read a batch of curves, for the methods of `Density`."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkde._base import Numbers, Tree, fetch, is_traced, map_points, open_uniform, wrap
from jaxkde._curve import (
    Curve,
    band_around,
    read_mode,
)
from jaxkde._dependence import Precision
from jaxkde._execution import as_result, size_class, stage, usual_modes
from jaxkde._inputs import less_origin
from jaxkde._results.errors import mass_error, quantile_error

_FEW_POINTS = 8


def local_position(curve: Curve, origin: Array, pairs: Numbers) -> Array:
    """Convert points to positions relative to one element's origin, as a `Curve` takes them.

    `pairs` has shape `(point, 2)`, as `as_pair` gives it.
    """
    local = less_origin(pairs, origin[None])
    # An origin that lies on a bound holds it to 48 bits, so a point that near counts as on it.
    inside = jnp.clip(local, *curve.support)
    return jnp.where(abs(local - inside) < 2**-46 * abs(origin[0]), inside, local)


@stage("read", "wraps")
def at_points(
    curve: Curve, origin: Array, x: Numbers, read: Callable[[Curve, Array], Array], wraps: bool
) -> Array:
    """Evaluate `read` for each curve at points x, wrapped into the period if `wraps`."""

    def one(variable: tuple[Curve, Array], pairs: Array) -> Array:
        curve, origin = variable
        local = local_position(curve, origin, pairs)
        return read(curve, wrap(local, *curve.support) if wraps else local)

    return map_points(one, (curve, origin), jnp.shape(curve.h), jnp.asarray(x), point_axes=1)


@stage("wraps")
def band_at(
    curve: Curve, origin: Array, x: Numbers, prob: Numbers, wraps: bool
) -> tuple[Array, Array]:
    """Evaluate each curve's band at points x, as `(lower, upper)`."""
    height, error = (at_points(curve, origin, x, read, wraps) for read in (Curve.pdf, Curve.mcse))
    return band_around(*jnp.broadcast_arrays(height, error, prob))


@stage("read", "options")
def at_probabilities(
    curve: Curve, p: Numbers, read: Callable[..., Array], options: tuple[int, ...] = ()
) -> Array:
    """Evaluate `read(curve, p, *options)` for each curve at probabilities p."""

    def one(curve: Curve, ps: Array) -> Array:
        return jax.vmap(lambda p: read(curve, p, *options))(ps)

    return map_points(one, curve, jnp.shape(curve.h), jnp.asarray(p))


@stage("read", "periodic")
def interval_of(
    curve: Curve, prob: Numbers, read: Callable[..., Array], periodic: bool
) -> tuple[Array, Array]:
    """Read an interval of probability `prob` off each curve, as `(lower, upper)`."""
    ends = at_probabilities(curve, prob, read, (periodic,))
    return ends[..., 0], ends[..., 1]


@stage()
def quantile_mcse_of(curve: Curve, precision: Precision, p: Numbers) -> Array:
    """Evaluate the errors of each curve's quantiles at p."""

    def one(variable: tuple[Curve, Precision], ps: Array) -> Array:
        return jax.vmap(partial(quantile_error, *variable))(ps)

    return map_points(one, (curve, precision), jnp.shape(curve.h), jnp.asarray(p))


@stage()
def mass_mcse_of(curve: Curve, precision: Precision, origin: Array, ends: Numbers) -> Array:
    """Evaluate the errors of each curve's mass between `ends`, which are `(..., 2, 2)`."""

    def one(variable: tuple[Curve, Precision, Array], ends: Array) -> Array:
        curve, precision, origin = variable
        return jax.vmap(lambda e: mass_error(curve, precision, local_position(curve, origin, e)))(
            ends
        )

    variables = curve, precision, origin
    return map_points(one, variables, jnp.shape(curve.h), jnp.asarray(ends), point_axes=2)


@stage("shape")
def sample_of(curve: Curve, key: Array, shape: tuple[int, ...]) -> Array:
    """Draw from each curve, by its quantiles at uniform numbers."""
    return at_probabilities(
        curve, open_uniform(key, shape + curve.h.shape, curve.h.dtype), Curve.quantile
    )


@stage()
def mode_of(curve: Curve) -> Array:
    """Find the mode of each curve."""
    read: Callable[[Curve], Array] = read_mode
    for _ in jnp.shape(curve.h):
        read = jax.vmap(read)
    return read(curve)


@stage()
def ends_of(support: Array) -> tuple[Array, Array]:
    """Split supports `(..., 2)` into their lower and their upper ends."""
    return support[..., 0], support[..., 1]


def in_a_size_class(read: Callable[[Numbers], Tree], points: Numbers, spare_axes: int) -> Tree:
    """Call `read(points)`, padding a long first axis so that a new length compiles nothing.

    The last `spare_axes` axes must keep their sizes, so points with no others are not padded.
    """
    if (
        points.ndim <= spare_axes
        or len(points) <= _FEW_POINTS
        or not isinstance(points, np.ndarray)
    ):
        return read(points)
    count = len(points)
    found = read(points[np.minimum(np.arange(size_class(count)), count - 1)])
    if is_traced(found):
        return jax.tree.map(lambda a: a[:count], found)
    with usual_modes():
        return as_result(jax.tree.map(lambda a: fetch(a)[:count], found))
