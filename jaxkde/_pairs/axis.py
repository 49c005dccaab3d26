"""One variable as an axis of a pair: a place z from 0 to 1 for each draw, in which it is tame.

Usually z counts the nodes of the variable's own curve, which already draws in tails, spikes and
gaps. Where the density meets a bound, z is the normal score instead, in which no bound is left.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxkde._base import (
    Status,
    circular_mean,
    even_steps,
    has,
    matmul,
    own_jitter,
    safe_log,
    take,
    turn_around,
    wrap,
)
from jaxkde._columns import Rows
from jaxkde._curve import Curve
from jaxkde._histogram import Sample, in_support

MARGIN_KNOTS = 160
STRETCHES = 9
_WIDEST_SCORE = 4.5
_ON_WALL = 0.02  # a density meets its bound if its height there is this share of its peak
_WALL_SHARE = 0.006  # too few draws lie this near a bound to show how the other variable changes
_RAREST = 1e-6
_SEAM_WIDTH, _SEAM_MASS = 0.04, 1e-3  # an angle goes round if this much of the turn holds this mass


class Edge(NamedTuple):
    """How a variable's cdf becomes the probability that a pair's copula takes."""

    seam: Array  # the cdf at which an angle is cut open, or 0
    clip: Array  # (2,): nearer an end than this, the copula no longer changes

    def probability(self, cdf: Array) -> Array:
        return jnp.clip(jnp.where(cdf < self.seam, cdf + 1, cdf) - self.seam, *self.clip)

    def cdf(self, probability: Array) -> Array:
        turned = probability + self.seam
        return jnp.where(turned > 1, turned - 1, turned)


class Axis(NamedTuple):
    sample: Array  # z at the sampled rows, NaN where there is none
    raw: Array  # x there
    knots: Array  # (MARGIN_KNOTS,): rising from 0 to 1, and closer where the mass is
    below: Array  # at each knot: the curve's mass below it
    log_heights: Array  # and its log density in x
    shares: Array  # (STRETCHES,): the curve's mass under each of `broad_tents`
    wraps: Array  # whether z goes round, so that 1 is next to 0
    edge: Edge
    ess: Array


def _score(p: Array) -> Array:
    rarest = math.erfc(_WIDEST_SCORE / 2**0.5) / 2
    return jnp.clip(0.5 + ndtri(jnp.clip(p, rarest, 1 - rarest)) / (2 * _WIDEST_SCORE), 0, 1)


def _seam(cdf: Array, places: Array) -> tuple[Array, Array]:
    """The place opposite an angle's draws, and whether they reach it all the same."""
    mass, period = jnp.diff(cdf), places[np.array([0, -1])]
    seam = jnp.mod(turn_around(circular_mean(places[:-1], mass, period), period)[0], 1)
    near = abs(wrap(places[:-1] - seam, *(period - 0.5))) < _SEAM_WIDTH
    return seam, jnp.where(near, mass, 0).sum() > _SEAM_MASS


def _knots(z: Array, p: Array) -> Array:
    """Even in the mean of z and of the normal score, from the two along a rising curve."""
    blend = (z + _score(p)) / 2
    inner = jnp.interp(even_steps(MARGIN_KNOTS, 1, z.dtype), blend, z)[1:-1]
    return jnp.concatenate([jnp.zeros(1, z.dtype), inner, jnp.ones(1, z.dtype)])


def broad_tents(z: Array) -> Array:
    """`(STRETCHES, ...)`: overlapping stretches of z, which sum to 1 everywhere."""
    centres = np.arange(STRETCHES, dtype=z.dtype).reshape(-1, *[1] * z.ndim)
    return jnp.maximum(1 - abs(jnp.clip(z, 0, 1)[None] * (STRETCHES - 1) - centres), 0)


def _between_steps(x: Array, sample: Array, jitter: Array, support: Array) -> Array:
    """Discrete draws spread evenly over their steps, and mirrored at a bound."""
    moved = x + Sample.of(sample, *lax.stop_gradient(support)).typical_gap() * (jitter - 0.5)
    return 2 * jnp.clip(moved, *support) - moved


def _walls(curve: Curve) -> Array:
    """`(2,)`: whether the density meets each bound at a height that matters."""
    ends = np.array([0, -1])
    reaches = (curve.grid[ends] == curve.support) & ~curve.coordinate.at_pole(curve.support)
    return reaches & (curve.values[ends] > _ON_WALL * curve.values.max())


def make_axis(
    curve: Curve, x: Array, rows: Rows, ess: Array, status: Array, periodic: bool
) -> tuple[Array, Axis]:
    """z for each of the draws x, NaN where one is unusable; and the rest of the axis."""
    usable = in_support(x, curve.support, periodic) & (curve.h > 0)
    x = jnp.where(usable, x, 0)
    x = wrap(x, *curve.support) if periodic else x
    raw = take(jnp.where(usable, x, np.nan), rows.sampled)
    jitter = own_jitter(rows.by_chain(x)).ravel()
    spread = _between_steps(x, lax.stop_gradient(raw), jitter, curve.support)
    y = curve.coordinate.forward(jnp.where(has(status, Status.DISCRETE), spread, x), jitter)
    cdf, places = curve.cdf_at_nodes(), even_steps(len(curve.nodes), 1, x.dtype)
    z = jnp.interp(y, curve.nodes, places)

    logs = safe_log(curve.values) + curve.coordinate.log_slope(curve.nodes)
    walls = _walls(curve) & (not periodic)
    near_ends = jnp.where(walls, _WALL_SHARE, _RAREST).astype(x.dtype)
    edge = Edge(jnp.zeros((), x.dtype), jnp.stack([near_ends[0], 1 - near_ends[1]]))
    if periodic:
        seam, wraps = lax.stop_gradient(_seam(cdf, places))
        edge = edge._replace(seam=jnp.interp(seam, places, cdf))
        turns, turned = jnp.divmod(places + seam, 1)
        logs = jnp.interp(turned, places, logs)
        z, cdf = jnp.mod(z - seam, 1), turns + jnp.interp(turned, places, cdf) - edge.seam
    else:
        wraps = jnp.array(False)
        z = jnp.where(walls.any(), _score(jnp.interp(z, places, cdf)), z)
        places = jnp.where(walls.any(), _score(cdf), places)
    shares = matmul(broad_tents((places[:-1] + places[1:]) / 2), jnp.diff(cdf))
    z = jnp.where(usable, z, np.nan)
    knots = lax.stop_gradient(_knots(places, cdf))
    below, logs = (jnp.interp(knots, places, table) for table in (cdf, logs))
    return z, Axis(take(z, rows.sampled), raw, knots, below, logs, shares, wraps, edge, ess)
