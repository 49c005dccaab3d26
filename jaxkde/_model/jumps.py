"""Finding a jump or a wall in a function, by short steps from the draws.

Along a step, a smooth function changes by the integral of its slope. The steps on which the
trapezoid rule misses most are cut into pieces, again and again, and the worst piece of each is
kept. What curvature or a kink leaves then vanishes, while a jump keeps its size.
"""

from collections.abc import Callable
from functools import reduce
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._base import (
    Numbers,
    PyTree,
    even_steps,
    golden_jitter,
    is_traced,
    library_for,
    matmul,
    running_sum,
    take,
)
from jaxkde._execution import is_on_accelerator, stage

_PIECES, _ROUNDS = 8, 4  # so a step shrinks 4,096 times
POINTS_ON_STEP = _PIECES + 1
FOLLOWED = 56  # steps at once, whose points fill one call of a `RowFunction`
# Lengths of the steps, in sds. Short ones tell a small jump from curvature; long ones reach a wall.
_LENGTHS = np.geomspace(0.05, 1, 7)
_FARTHEST = 3  # mean deviations: no step is as long as a heavy tail's outliers would make it
# A jump must be this many times the typical miss on pieces that are too short for any curvature.
# That miss is the function's own rounding, whose steps would otherwise pass for jumps.
_OVER_ROUNDING = 20


class Along(NamedTuple):
    """What a function gives at some points: `(point, level)` values, and their slopes."""

    levels: Numbers  # the first is the function's value, and any others are its derivatives
    slopes: Numbers  # along each point's own step


class _Search(NamedTuple):
    """The pieces that are still followed, each a part of its own step."""

    starts: Array  # (piece, free)
    steps: Array  # (piece, free)
    allowed: Array  # (piece, 2): the range of values in which a jump matters
    begin: Array  # (piece,), as a share of the step
    length: Array
    misses: Array  # (piece,)
    rounding: Array  # (piece,)


def short_steps(z: Array, share: Array, count: int) -> Array:
    """Make `count` steps of several lengths, in directions that follow the shape of the rows z."""
    along = running_sum(share)
    others = jnp.searchsorted(along, golden_jitter(jnp.arange(count), z.dtype) * along[-1])
    offsets = z - matmul(share, z)[None]
    limit = _FARTHEST * matmul(share, abs(offsets))[None]
    # In many dimensions, a step of an sd in each would leave the mass behind.
    lengths = np.resize(_LENGTHS, count) / z.shape[1] ** 0.25
    return jnp.clip(take(offsets, others), -limit, limit) * lengths.astype(z.dtype)[:, None]


def suspicion(misses: Numbers) -> Numbers:
    """Rank `short_steps` by their misses, on the last axis. A long step must miss by more."""
    lengths = np.resize(_LENGTHS, misses.shape[-1]).astype(misses.dtype)
    return misses / lengths.reshape((1,) * (misses.ndim - 1) + (-1,)) ** 2


def misses_between(before: Along, after: Along, length: Numbers | float, allowed: Numbers) -> Array:
    """Measure how far each change departs from the trapezoid rule. A wall gives infinity.

    It is 0 unless the value at one of the two ends is in the `allowed` range.
    """
    slope = jnp.nan_to_num((before.slopes + after.slopes) / 2, posinf=0, neginf=0)
    misses = abs(after.levels - before.levels - slope * length).max(axis=-1)
    matters = [
        (end.levels[..., 0] >= allowed[..., 0]) & (end.levels[..., 0] <= allowed[..., 1])
        for end in (before, after)
    ]
    return jnp.where(matters[0] | matters[1], jnp.where(misses < np.inf, misses, np.inf), 0)


def _points(search: _Search) -> tuple[Array, Array]:
    """The ends of every piece's own pieces, as rows; and the step that each row lies on."""
    shares = (
        search.begin[:, None]
        + search.length * even_steps(POINTS_ON_STEP, 1, search.begin.dtype)[None]
    )
    points = search.starts[:, None] + shares[..., None] * search.steps[:, None]
    return points.reshape(-1, points.shape[-1]), search.steps.repeat(POINTS_ON_STEP, axis=0)


@stage()
def _whole_steps(
    starts: Numbers, steps: Numbers, allowed: Numbers
) -> tuple[_Search, tuple[Array, Array]]:
    starts, steps, allowed = map(jnp.asarray, (starts, steps, allowed))
    zeros = jnp.zeros(len(steps), steps.dtype)
    search = _Search(starts, steps, allowed, zeros, jnp.ones((), steps.dtype), zeros, zeros)
    return search, _points(search)


@stage()
def _narrowed(search: _Search, found: Along) -> tuple[_Search, tuple[Array, Array]]:
    """Keep the worst part of each piece, given the function at `_points`."""
    found = jax.tree.map(lambda a: jnp.reshape(a, (len(search.begin), POINTS_ON_STEP, -1)), found)
    before, after = (
        jax.tree.map(itemgetter(part), found) for part in (np.s_[:, :-1], np.s_[:, 1:])
    )
    length = search.length / _PIECES
    misses = misses_between(before, after, length, search.allowed[:, None])

    typical = jnp.sort(jnp.where(misses < np.inf, misses, 0))[:, _PIECES // 2]
    size = jnp.nan_to_num(abs(found.levels[..., 0]), posinf=0).min(axis=1)
    rounding = jnp.maximum(_OVER_ROUNDING * typical, 8 * jnp.finfo(size.dtype).eps * size)
    search = search._replace(
        begin=search.begin + length * misses.argmax(axis=1).astype(length.dtype),
        length=length,
        misses=misses.max(axis=1).astype(length.dtype),
        rounding=jnp.maximum(search.rounding, jnp.where(search.length < 1, rounding, 0)).astype(
            length.dtype
        ),
    )
    return search, _points(search)


def jumps_on(
    evaluate: Callable[[Numbers, Numbers], Along], starts: Numbers, steps: Numbers, allowed: Numbers
) -> Numbers:
    """The greatest jump on each of `FOLLOWED` steps, less what rounding explains.

    Args:
        evaluate: gives the function at points, with its slope along the step beside each. Each step
            has `POINTS_ON_STEP` points in a row.
        starts: `(step, free)`, where the steps begin.
        steps: the steps, of the same shape.
        allowed: `(step, 2)`, the range of values in which a jump matters.
    """

    def one_round(_: int, state: tuple[_Search, tuple[Array, Array]]) -> PyTree:
        return _narrowed(state[0], evaluate(*state[1]))

    state = _whole_steps(starts, steps, allowed)
    if is_traced(state):  # the function is then compiled once, and not for each round
        state = lax.fori_loop(0, _ROUNDS, one_round, state)
    else:
        state = reduce(lambda state, turn: one_round(turn, state), range(_ROUNDS), state)
    library = jnp if is_on_accelerator() else library_for(state)
    return library.asarray(state[0].misses) - library.asarray(state[0].rounding)
