"""Correcting the default curve by what the gradients show. Lengths are in cells.

The error of the curve's logarithm is taken as a Gaussian process, whose size is the curve's own
relative error, and whose rises are observed with noise. Where they are noisy, the curve stays as it
was. The process's length and size are averaged over, by their likelihoods.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkde._base import (
    decay,
    divide,
    even_steps,
    matmul,
    outer,
    root,
    safe_log,
    small_whiten,
    take,
)
from jaxkde._gradients.rises import BINS, Rises
from jaxkde._histogram import CELLS

_LENGTHS = np.array([0.25, 0.7, 2.0])  # of the curve's own width
_SIZES = np.array([0.5, 3.0])  # of its error's variance
_GREATEST_SD = 2  # of the logarithm; far out, the relative error has no meaning
# Of the mean relative variance, in a part whose size does not follow the curve's error. Without it,
# the slopes within each of two modes would seem to tell their masses.
_EVEN_PART = 0.5
_NOISE_ALLOWANCE = 1.6  # on the variance: heavy-tailed readings understate their own
_UNRESOLVED = 1e-3  # of a rise's prior variance: what binning and float32 leave unknown
_SURE_ROUGHNESS = 16  # times its variance: the square by which a rise must stand out to be rough
_BULGE_ERROR = 0.5  # of a bulge, which is a parabola where the truth may have a corner


class Update(NamedTuple):
    change: Array  # (node,): of the logarithm
    sd: Array  # (node,): of the logarithm, afterwards
    surprise: Array  # the mean square of the change, in units of the curve's error
    covariance: Array  # (edge, edge): of the logarithm, afterwards
    tents: Array  # (edge, node): the weights that interpolate from the edges

    def covariance_of(self, weights: Array) -> Array:
        """The covariance of weighted sums of the logarithm's errors. Weights are `(node, ...)`."""
        at_edges = matmul(self.tents, weights)
        return matmul(at_edges.T, matmul(self.covariance, at_edges))


def _matern(distance: Array) -> Array:
    """The correlation of a process that is twice differentiable."""
    u = 5**0.5 * distance
    return (1 + u + u**2 / 3) * decay(-u)


def _posterior(prior: Array, rise: Array, variance: Array) -> tuple[Array, Array, Array]:
    """The log likelihood, and the mean and the covariance at the edges."""
    with_rises = prior[1:] - prior[:-1]
    of_rises = with_rises[:, 1:] - with_rises[:, :-1]
    own = jnp.diag(of_rises)
    seen = variance < np.inf
    # In units of each rise's whole sd, the matrix is well scaled, and an unseen rise drops out.
    unit = jnp.where(seen, jax.lax.rsqrt(variance + (1 + _UNRESOLVED) * own + 1e-30), 0)
    scaled = jnp.where(np.eye(BINS, dtype=bool), 1, of_rises * outer(unit, unit))
    columns = jnp.column_stack([rise, with_rises]) * unit[:, None]
    solved, diagonal = small_whiten(scaled, columns, _UNRESOLVED / 2)
    white, with_edges = solved[:, 0], solved[:, 1:]
    log_volume = jnp.log(diagonal / jnp.where(seen, unit, 1)).sum()
    likelihood = jnp.nan_to_num(-matmul(white, white) / 2 - log_volume, nan=-np.inf)
    return (
        likelihood,
        jnp.nan_to_num(matmul(white, with_edges)),
        jnp.nan_to_num(prior - matmul(with_edges.T, with_edges)),
    )


def _roughness(rises: Rises) -> Array:
    """The variance of each rise that its neighbours do not lead one to expect, beyond its noise.

    At a cusp or a steep edge the curve's error changes faster than a smooth process can.
    """
    seen = rises.variance < np.inf
    per_cell = jnp.pad(divide(rises.rise, jnp.diff(rises.edges)), 1)
    expected = (per_cell[:-2] + per_cell[2:]) / 2 * jnp.diff(rises.edges)
    excess = (rises.rise - expected) ** 2 - _SURE_ROUGHNESS * jnp.where(seen, rises.variance, 0)
    return jnp.where(seen, jnp.maximum(excess, 0), 0)


def _tents(edges: Array) -> tuple[Array, Array]:
    """`(edge, node)` weights that interpolate from the edges; and each node's place in its bin."""
    nodes = even_steps(CELLS + 1, CELLS, edges.dtype)
    position = jnp.interp(nodes, edges, even_steps(BINS + 1, BINS, edges.dtype))
    tents = jnp.maximum(
        1 - abs(position[None] - np.arange(BINS + 1, dtype=edges.dtype)[:, None]), 0
    )
    return tents, position


def updated(density: Array, error: Array, rises: Rises, periodic: bool) -> Update:
    """Find the change in a curve's logarithm that the rises call for, and its remaining error."""
    dtype, edges = density.dtype, rises.edges
    tents, position = _tents(edges)
    mass, errors = matmul(jnp.stack([density, error]), tents.T)
    sd, mass = jnp.minimum(divide(errors, mass, _GREATEST_SD), _GREATEST_SD), mass / mass.sum()
    width = density.sum() ** 2 / (
        2 * np.pi**0.5 * matmul(density, density)
    )  # a normal density's sd
    apart = abs(edges[:, None] - edges[None])
    even = _EVEN_PART * matmul(mass, jnp.minimum(sd, 0.5) ** 2)
    before = np.tri(BINS + 1, BINS, -1, dtype=dtype)
    rough = matmul(before * _roughness(rises)[None], before.T)

    def prior(length: Array, size: Array) -> Array:
        covariance = size * (outer(sd, sd) + even) * _matern(apart / (length * width)) + rough
        # A change keeps the whole mass.
        covariance -= matmul(mass, covariance)[None]
        return covariance - matmul(covariance, mass)[:, None]

    priors = jax.vmap(prior)(*(a.ravel().astype(dtype) for a in np.meshgrid(_LENGTHS, _SIZES)))
    likelihoods, means, covariances = jax.vmap(_posterior, (0, None, None))(
        priors, rises.rise, _NOISE_ALLOWANCE * rises.variance
    )
    shares = jax.nn.softmax(likelihoods)
    change = matmul(shares, means)
    between = matmul((means - change[None]).T * shares[None], means - change[None])
    covariance = (shares[:, None, None] * covariances).sum(axis=0) + between
    after = jax.nn.softmax(safe_log(mass) + change)
    surprise = matmul(jnp.maximum(mass, after), change**2 / (sd**2 + even))

    at_nodes = matmul(jnp.stack([change, root(jnp.diag(covariance))]), tents)
    along = position - jnp.floor(position)
    bulge = take(rises.bulge, position.astype(jnp.int32))
    at_nodes = jnp.stack(
        [
            at_nodes[0] + 4 * along * (1 - along) * bulge,
            jnp.hypot(at_nodes[1], _BULGE_ERROR * bulge),
        ]
    )
    if periodic:  # the two ends are one point
        at_nodes += outer(at_nodes[:, -1] - at_nodes[:, 0], 0.5 - even_steps(CELLS + 1, 1, dtype))
    return Update(at_nodes[0], at_nodes[1], surprise, covariance, tents)
