"""The derivatives of quantities y = phi(z), from which the slopes of their densities are read.

Take any vector field v with v . grad phi = 1. The slope of y's log density is then the mean, given
y, of r = v . g + div v, where g is the gradient of the log density of z. This is the "mean force"
of Ciccotti, Kapral and Vanden-Eijnden (2005), "Blue moon sampling, vectorial reaction coordinates,
and unbiased constrained dynamics", ChemPhysChem 6. With J and H the gradient and the Hessian of
phi, and M the draws' covariance, we take::

    v = M J / (J' M J),   div v = tr(M H) / (J' M J) - 2 v' H v

For a free number itself we take M = I, so v is its axis, and H is 0. For a pair of quantities, J
has two rows, and the two fields are those of (J M J')^-1 J M, so that each leaves the other
quantity alone.
"""

from collections.abc import Callable
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._base import divide, matmul, outer, root, take
from jaxkde._model import Along, misses_between, with_its_gradient

MOST_DENSE = 256  # free numbers; with more, M is diagonal and tr(M H) is estimated
_LEAST_UNSHARED = 1e-5  # 1 - correlation^2, below which float32 cannot part two gradients
_DEPENDENCE = 2  # the autocorrelation time that is assumed for the draws' products
_PROBES = 32  # directions for that estimate

Quantities = Callable[[Array], Array]  # from one row of z to the vector of all the quantities


class Field(NamedTuple):
    """The fields of one quantity or of a pair, at one draw, or with leading axes at many."""

    gradient: Array  # (quantity, free): J
    v: Array  # (quantity, free)
    bend: Array  # (free,): the sum over the quantities of H v
    inverse: Array  # (quantity, quantity): of J M J'; 0 if that is singular
    twist: Array  # (quantity,): with that quantity's H, the sum over the fields of (M J)' H v

    def mean_force(self, g: Array, curvature: Array) -> Array:
        """Each quantity's reading v . g + div v, given its tr(M H)."""
        along = (self.v * (g - self.bend)[..., None, :]).sum(axis=-1)
        return along + (self.inverse * (curvature - self.twist)[..., None, :]).sum(axis=-1)


def covariance_root(offsets: Array, share: Array) -> Array:
    """A factor L of M = L L', from one half's centred rows. It is a vector if M is diagonal.

    M need only be roughly right, and its noise would bias the readings, since each half's
    regression sees the other's M. So the eigenvalues of the correlations are set to 1 wherever
    noise alone could have given them, by the law of Marchenko and Pastur.
    """
    count, sd = offsets.shape[1], root(matmul(share, offsets**2))
    if count > MOST_DENSE:
        return sd
    unit = divide(offsets, sd[None])
    correlation = jnp.where(np.eye(count, dtype=bool), 1, matmul(unit.T * share[None], unit))
    values, vectors = jnp.linalg.eigh(correlation)
    reach = jnp.sqrt(_DEPENDENCE * count * matmul(share, share))
    is_noise = abs(root(values) - 1) < jnp.where(reach < 0.8, reach, jnp.maximum(reach, 1.01))
    return sd[:, None] * vectors * jnp.sqrt(jnp.where(is_noise, 1, jnp.maximum(values, 1e-5)))[None]


def _inverse(matrix: Array) -> Array:
    """Invert a covariance of one or two quantities, or give 0 if it is singular."""
    unit = divide(1, root(jnp.diag(matrix)))
    if len(matrix) == 1:
        return outer(unit, unit)
    correlation = matrix[0, 1] * unit[0] * unit[1]
    adjugate = jnp.where(np.eye(2, dtype=bool), 1, -correlation)
    left = 1 - correlation**2
    return divide(adjugate * outer(unit, unit), jnp.where(left > _LEAST_UNSHARED, left, 0))


def field_at(quantities: Quantities, z: Array, indices: Array, covariance: Array) -> Field:
    """The fields of the one or two quantities at these indices, at one draw."""

    def gradient_of(z: Array, index: Array) -> Array:
        return with_its_gradient(lambda z: take(quantities(z), index), z)[1]

    gradient, times_hessians = jax.linearize(
        lambda z: jnp.stack([gradient_of(z, index) for index in indices]), z
    )
    pushed = gradient * covariance[None] if covariance.ndim == 1 else matmul(gradient, covariance)
    inverse = _inverse((gradient[:, None] * pushed[None]).sum(axis=2))
    v = (inverse[..., None] * pushed[None]).sum(axis=1)
    bent = jnp.stack([times_hessians(each) for each in v])  # (field, quantity, free)
    return Field(gradient, v, jnp.trace(bent), inverse, (pushed[:, None] * bent).sum(axis=(0, 2)))


def derivatives_along(quantities: Quantities, z: Array, step: Array) -> tuple[Array, Array, Array]:
    """Every quantity at z, with its first and its second derivative along a step."""
    (value, first), (_, second) = jax.jvp(
        lambda z: jax.jvp(quantities, (z,), (step,)), (z,), (step,)
    )
    return value, first, second


def as_levels(value: Array, first: Array, second: Array) -> Along:
    """What the search for jumps follows. The slope is a level too, since a kink is its jump."""
    return Along(jnp.stack([value, first], axis=-1), jnp.stack([first, second], axis=-1))


def _curvatures(quantities: Quantities, z: Array, serial: Array, factor: Array) -> Array:
    """tr(M H) for every quantity at once, as a sum of second derivatives along L's columns.

    Where those are too many they are added up in groups, with signs that differ from draw to draw.
    That is Hutchinson's estimate, and has no bias.
    """
    directions = factor.T
    if factor.ndim == 1:
        signs = jax.random.rademacher(
            jax.random.fold_in(jax.random.key(0), serial), z.shape, z.dtype
        )
        in_group = np.arange(len(z))[None] % _PROBES == np.arange(_PROBES)[:, None]
        directions = jnp.where(in_group, (signs * factor)[None], 0)

    def add(total: Array, direction: Array) -> tuple[Array, None]:
        return total + derivatives_along(quantities, z, direction)[2], None

    return lax.scan(add, jnp.zeros_like(jax.eval_shape(quantities, z)), directions)[0]


class Survey(NamedTuple):
    """What one pass over the draws finds of all the quantities at once."""

    values: Array
    curvatures: Array  # tr(M H)
    misses: Array  # on a short step from the draw: see `misses_between`


def survey_at(
    quantities: Quantities, row: tuple[Array, Array, Array], factor: Array, allowed: Array
) -> Survey:
    """Survey one row, which holds z, a short step from it, and a serial number."""
    z, step, serial = row
    at_ends = jax.vmap(lambda z: as_levels(*derivatives_along(quantities, z, step)))(
        jnp.stack([z, z + step])
    )
    before, after = (jax.tree.map(itemgetter(end), at_ends) for end in (0, 1))
    misses = misses_between(before, after, 1.0, allowed)
    return Survey(before.levels[:, 0], _curvatures(quantities, z, serial, factor), misses)
