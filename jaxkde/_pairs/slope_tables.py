"""A pair's readings of its log density's slope, binned on its frame's grid.

A *miss* is a reading along u or v, less the slope of the frame's own normal density.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._base import divide, matmul, take
from jaxkde._columns import Rows
from jaxkde._execution import stage
from jaxkde._gradients import PARTS, variance_inflation
from jaxkde._pairs.frame import NODES, Frame

_NORMAL_TO = 5  # sds; beyond them the frame's density falls exponentially, to suit a heavy tail
_NEAR = 3.0  # nodes, over which a miss is compared with its neighbours
_WILDEST = 1e3  # a miss beyond this is round-off, at a bound


class SlopeTables(NamedTuple):
    """The weighted sums of a pair's misses at each node."""

    share: Array  # (NODES, NODES): of the readings' whole weight
    misses: Array  # (2, NODES, NODES): along u and along v
    squares: Array  # (2, NODES, NODES)
    size: Array  # (2,): the number of independent readings that they are worth


def frames_normal(frame: Frame, u: Array, v: Array) -> Array:
    """The log density of u and v, up to a constant, if the frame were all there is to the pair."""
    sds = jnp.stack(jnp.broadcast_arrays(u, frame.residual(u, v)))
    inner = jnp.clip(sds, -_NORMAL_TO, _NORMAL_TO)
    return -(inner * (sds - inner / 2)).sum(axis=0)


def blurred(tables: Array, nodes: float) -> Array:
    """Smooth the last two axes by a Gaussian kernel of height 1, and of this many nodes' width."""
    apart = np.subtract.outer(*[np.arange(NODES)] * 2) / nodes
    kernel = np.exp(-np.minimum(apart**2 / 2, 20)).astype(tables.dtype)
    return matmul(matmul(tables, kernel).swapaxes(-1, -2), kernel).swapaxes(-1, -2)


def _misses(frame: Frame, i: Array, j: Array, in_z: Array) -> Array:
    """`(2, row)`: the misses at node numbers (i, j), from the readings along z1 and z2."""

    def whose_slope_is_the_miss(u: Array, v: Array) -> Array:
        z1, z2, log_jacobian = frame.from_standardised(u, v)
        return (in_z[0] * z1 + in_z[1] * z2 + log_jacobian - frames_normal(frame, u, v)).sum()

    return jnp.stack(jax.grad(whose_slope_is_the_miss, (0, 1))(*frame.unsquashed(i, j)))


def _binned(i: Array, j: Array, terms: Array) -> Array:
    """Bin terms `(term, row)` linearly, as `(term, NODES, NODES)`."""
    row, column = i.astype(jnp.int32), j.astype(jnp.int32)
    down, right = (jnp.stack([1 - a, a]) for a in (i - row, j - column))
    corners = (row * NODES + column)[None] + np.array([[0], [1], [NODES], [NODES + 1]], np.int32)
    parts = (down[:, None] * right[None]).reshape(4, -1, 1) * terms.T[None]
    table = jnp.zeros((NODES**2, len(terms)), terms.dtype).at[corners].add(parts)
    return table.T.reshape(-1, NODES, NODES)


@stage(hot_loop=True)
def bin_slopes(
    z1: Array,
    z2: Array,
    readings: Array,
    changes: tuple[Array, Array],
    blocks: Array,
    frame: Frame,
    rows: Rows,
) -> SlopeTables:
    """Bin a pair's readings `(row, 2)`, and measure their dependence.

    `changes` holds each variable's `(scale, shift)`, which turn its readings into slopes in z.
    """
    z1, z2, readings, changes, frame, rows = lax.stop_gradient(
        (z1, z2, readings, changes, frame, rows)
    )
    in_z = [scale * own + shift for (scale, shift), own in zip(changes, readings.T, strict=True)]
    i, j, _ = frame.to_nodes(*frame.ordered(z1, z2))
    misses = _misses(frame, i, j, jnp.stack(frame.ordered(*in_z)))
    on_grid = (jnp.minimum(i, j) >= 0) & (jnp.maximum(i, j) < NODES - 1)
    usable = on_grid & (abs(misses) < _WILDEST).all(axis=0)
    i, j, weights = (jnp.where(usable, each, 0) for each in (i, j, rows.weights))
    misses, share = jnp.where(usable[None], misses, 0), divide(weights, weights.sum())
    tables = _binned(
        i, j, jnp.concatenate([share[None], share[None] * misses, share[None] * misses**2])
    )

    near = blurred(tables, _NEAR).reshape(5, -1)
    nearest = jnp.round(i).astype(jnp.int32) * NODES + jnp.round(j).astype(jnp.int32)
    mean, square = take(divide(near[1:], near[:1]).T, nearest).T.reshape(2, 2, -1)
    standard = share[None] * (misses - mean) * lax.rsqrt(jnp.maximum(square - mean**2, 1e-6))
    u, v = frame.unsquashed(i, j)
    part = ((jnp.arctan2(v, u) / (2 * np.pi) + 0.5) * PARTS).astype(jnp.int32)
    tau = jax.vmap(variance_inflation, (0, None, None))(standard, part, blocks)
    return SlopeTables(tables[0], tables[1:3], tables[3:], divide(1, matmul(share, share) * tau))
