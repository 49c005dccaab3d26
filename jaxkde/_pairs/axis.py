"""The map of one variable onto z in [0, 1], the scale on which it is smoothed as part of a pair.

Usually z is a draw's position among the nodes of the variable's own curve, whose grid already
compresses tails and gaps, and widens spikes. Where the density meets a bound, z is the rescaled
normal score instead, in which no bound is left.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxkde._binning.chains import in_support
from jaxkde._binning.coordinate import circular_mean, turn_around, wrap
from jaxkde._binning.probe import Sample
from jaxkde._core.numerics import even_steps, matmul, own_jitter, safe_log, take
from jaxkde._core.status import Status, has
from jaxkde._density.curve import Curve, between_nodes
from jaxkde._fitting.columns import Rows

MARGIN_KNOTS = 160
STRETCHES = 9
_WIDEST_SCORE = 4.5
_ON_WALL = 0.02  # A density meets its bound if its height there is over this share of its peak.
# The copula is constant over this share of the mass beside such a bound, since too few draws lie
# there to show how the other variable changes.
_WALL_SHARE = 0.006
_RAREST = 1e-6
_SPAN = 3  # nodes to each side, over which a table's slope is taken; fewer would show its round-off
# An angle goes right round the circle if over `_SEAM_MASS` of its mass lies within `_SEAM_WIDTH`
# turns of the point where it is cut open.
_SEAM_WIDTH, _SEAM_MASS = 0.04, 1e-3


class Edge(NamedTuple):
    """The map from a variable's cdf to the probability that a pair's copula takes.

    It starts an angle's cdf at the seam, where the circle is cut open, and clips the two ends.
    """

    seam: Array  # the cdf at which an angle is cut open, or 0
    clip: Array  # (2,): nearer an end than this, the copula no longer changes

    def probability(self, cdf: Array) -> Array:
        """Convert the variable's cdf to the copula's probability."""
        return jnp.clip(jnp.where(cdf < self.seam, cdf + 1, cdf) - self.seam, *self.clip)

    def cdf(self, probability: Array) -> Array:
        """Convert the copula's probability back to the variable's cdf."""
        turned = probability + self.seam
        return jnp.where(turned > 1, turned - 1, turned)


class Axis(NamedTuple):
    """What a pair's fit needs of one variable: a sample of its draws, and its 1-D curve along z."""

    sample: Array  # z at the sampled rows, NaN where there is none
    raw: Array  # the draws themselves, at the same rows
    knots: Array  # (MARGIN_KNOTS,): values of z from 0 to 1, closer together where the mass is
    below: Array  # at each knot: the curve's mass below it
    log_heights: Array  # at each knot: the curve's log density in x
    shares: Array  # (STRETCHES,): the curve's mass under each of `broad_tents`
    wraps: Array  # whether z goes round, so that 1 is next to 0
    edge: Edge
    ess: Array


def _score(p: Array) -> Array:
    """Convert probabilities to normal scores, rescaled to [0, 1]."""
    rarest = math.erfc(_WIDEST_SCORE / 2**0.5) / 2
    return jnp.clip(0.5 + ndtri(jnp.clip(p, rarest, 1 - rarest)) / (2 * _WIDEST_SCORE), 0, 1)


def _seam(cdf: Array, places: Array) -> tuple[Array, Array]:
    """Find where to cut an angle open, which is opposite the circular mean of its mass.

    Returns:
        That place, in turns, and whether enough mass lies near it that z must go round.
    """
    mass, period = jnp.diff(cdf), places[np.array([0, -1])]
    seam = jnp.mod(turn_around(circular_mean(places[:-1], mass, period), period)[0], 1)
    near = abs(wrap(places[:-1] - seam, *(period - 0.5))) < _SEAM_WIDTH
    return seam, jnp.where(near, mass, 0).sum() > _SEAM_MASS


def _knots(z: Array, p: Array) -> Array:
    """Choose the values of z at which the margins are tabulated.

    They are evenly spaced in the mean of z and the rescaled normal score. `z` rises, and `p` is the
    cdf at each z.
    """
    blend = (z + _score(p)) / 2
    inner = jnp.interp(even_steps(MARGIN_KNOTS, 1, z.dtype), blend, z)[1:-1]
    return jnp.concatenate([jnp.zeros(1, z.dtype), inner, jnp.ones(1, z.dtype)])


def broad_tents(z: Array) -> Array:
    """Evaluate `STRETCHES` overlapping triangular weights at z, which sum to 1 everywhere.

    The result has shape `(STRETCHES, *z.shape)`.
    """
    centres = np.arange(STRETCHES, dtype=z.dtype).reshape(-1, *[1] * z.ndim)
    return jnp.maximum(1 - abs(jnp.clip(z, 0, 1)[None] * (STRETCHES - 1) - centres), 0)


def _between_steps(x: Array, sample: Array, jitter: Array, support: Array) -> Array:
    """Spread discrete draws evenly over their steps, reflecting any that pass a bound."""
    moved = x + Sample.of(sample, *lax.stop_gradient(support)).typical_gap() * (jitter - 0.5)
    return 2 * jnp.clip(moved, *support) - moved


def _walls(curve: Curve) -> Array:
    """Test whether the density meets each of its two bounds at a height that matters."""
    ends = np.array([0, -1])
    reaches = (curve.grid[ends] == curve.support) & ~curve.coordinate.at_pole(curve.support)
    return reaches & (curve.values[ends] > _ON_WALL * curve.values.max())


def make_axis(
    curve: Curve, x: Array, rows: Rows, ess: Array, status: Array, periodic: bool
) -> tuple[Array, Axis]:
    """Map one variable's draws to z, and tabulate its curve along z.

    Args:
        curve: the variable's 1-D curve.
        x: its draws, in the order of `rows`, less the curve's origin.
        rows: the run's weights, chains and sampled rows.
        ess: the curve's effective sample size.
        status: its flags, which say whether the draws are discrete.
        periodic: whether the variable is an angle.

    Returns:
        z for every draw, with NaN where one is unusable, and the `Axis`.
    """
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


def change_of_slope(curve: Curve, x: Array, periodic: bool) -> tuple[Array, Array]:
    """Find the `(scale, shift)` that turn a log density's slope in x into its slope in z."""
    x = wrap(x, *curve.support) if periodic else x
    count, gaps = len(curve.nodes) - 1, jnp.diff(curve.nodes)
    node = jnp.interp(
        curve.coordinate.forward(x), curve.nodes, even_steps(count + 1, count, x.dtype)
    )

    def with_its_slope(table: Array) -> tuple[Array, Array]:
        around = jnp.clip(
            node[None] + np.array([[-_SPAN], [0], [_SPAN]], x.dtype), 0.5, count - 0.5
        )
        before, here, after = between_nodes(table, *_split(around - 0.5, count))
        return here, (after - before) / (around[2] - around[0])

    log_slopes = curve.coordinate.log_slope(curve.nodes[:-1] + gaps / 2)
    log_width, widening = with_its_slope(safe_log(gaps) - log_slopes)
    if periodic:  # the nodes are uneven where the period ends
        return jnp.where(
            abs(2 * node - count) < count - 3 * _SPAN, count * jnp.exp(log_width), np.nan
        ), count * widening

    cdf, masses = curve.cdf_at_nodes(), gaps * (curve.values[:-1] + curve.values[1:]) / 2
    log_mass, rising = with_its_slope(safe_log(masses / masses.sum()))
    score = (2 * _score(between_nodes(cdf, *_split(node, count + 1))) - 1) * _WIDEST_SCORE
    nodes_per_score = jnp.exp(-(score**2) / 2 - log_mass) / math.sqrt(2 * math.pi)
    has_wall = _walls(curve).any()
    nodes_per_z = jnp.where(has_wall, 2 * _WIDEST_SCORE * nodes_per_score, count)
    of_score = jnp.where(has_wall, rising * nodes_per_z + 2 * _WIDEST_SCORE * score, 0)
    return nodes_per_z * jnp.exp(log_width), nodes_per_z * widening - of_score


def _split(position: Array, length: int) -> tuple[Array, Array]:
    """A position in a table, as the entry before it and the share of the way to the next."""
    index = jnp.clip(position.astype(jnp.int32), 0, length - 2)
    return index, position - index
