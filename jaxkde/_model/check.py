"""The one check of whether a `Model` fits its draws.

Gradients are tested against the draws, and a function is searched for jumps. Values alone can be
tested only against a fitted density, which the evidence does: see `_evidence/bridge.py`.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._base import Numbers, divide, library_for, running_sum, take
from jaxkde._dependence import Halves, split_in_halves
from jaxkde._execution import size_class, stage
from jaxkde._model.jumps import FOLLOWED, Along, jumps_on, misses_between, short_steps, suspicion
from jaxkde._model.model import Model
from jaxkde._model.stein import gradients_fit

_STEPS = 4096
# A step of this size in the log density is about the error of a curve that gradients have
# corrected.
_LEAST_JUMP = 0.004
# A jump matters if the density beside it is within this many e-folds of that at the step's start.
# A density that tapers to 0 at a wall falls further, and does no harm.
_RELEVANT_FALL = 6.0
_MOST_ROUNDED = 0.5  # of the draws


class Halved(NamedTuple):
    """A model's usable draws in two halves. Each table is `(2, row, ...)`, and 0 in empty rows."""

    halves: Halves
    z: Array
    gradients: Array | None
    values: Array | None
    moves: Array  # (free,): the parameters that vary
    usable_share: Array  # of the weight, that of rows with nothing infinite or NaN in them


@stage(hot_loop=True)
def _halve(
    z: Numbers,
    gradients: Numbers | None,
    values: Numbers | None,
    is_read: Numbers,
    is_unknown: Numbers,
    weights: Numbers,
    independent: Numbers,
) -> Halved:
    ignored = ~jnp.asarray(is_read)[None, None]
    usable = (jnp.isfinite(z) | ignored).all(axis=2)
    if gradients is not None:
        gradients = jnp.where(ignored, 0, gradients)
        usable &= jnp.isfinite(gradients).all(axis=2)
    if values is not None:
        usable &= jnp.isfinite(values)
    z, kept = jnp.where(jnp.isfinite(z), z, 0), jnp.where(usable, weights, 0)
    # Free numbers that are not known are all 0, and rows are then told apart by their gradients.
    identity = z if gradients is None else jnp.where(is_unknown[None, None], gradients, z)
    halves = split_in_halves(identity, kept, jnp.asarray(independent))

    z, gradients, values = jax.tree.map(halves.gathered, (z, gradients, values))
    present = (halves.weights > 0)[..., None]
    low, high = (
        jnp.where(present, z, np.inf).min((0, 1)),
        jnp.where(present, z, -np.inf).max((0, 1)),
    )
    moves = jnp.asarray(is_read) & ((low < high) | is_unknown)
    return Halved(halves, z, gradients, values, moves, divide(kept.sum(), jnp.sum(weights)))


def in_halves(
    model: Model, lengths: np.ndarray, weights: Numbers | None, independent: bool
) -> Halved:
    """Split a model's draws in two, and leave out the rows at which it is not finite."""
    length, library = model.z.shape[1], library_for(model.z, model.gradients, model.values, weights)
    present = np.arange(length)[None] < lengths[:, None]

    def padded(table: Numbers) -> Numbers:
        spare = [(0, 0), (0, size_class(length) - length)] + [(0, 0)] * (table.ndim - 2)
        return library.pad(library.asarray(table, model.z.dtype), spare)

    z, gradients, values = jax.tree.map(padded, (model.z, model.gradients, model.values))
    own = padded(present if weights is None else library.where(present, weights, 0))
    unknown = np.zeros(len(model.is_read), bool) if model.is_unknown is None else model.is_unknown
    return _halve(z, gradients, values, model.is_read, unknown, own, np.asarray(independent))


@stage(hot_loop=True)
def fits_the_draws(data: Halved) -> Array:
    """Whether most gradients are finite, and can be those of the draws' own density."""
    data = lax.stop_gradient(data)
    assert data.gradients is not None
    return gradients_fit(data.z, data.gradients, data.moves, data.halves) & (
        data.usable_share > 0.5
    )


@stage()
def _first_steps(data: Halved, may_step: Numbers) -> tuple[Array, Array, Array, Along, Array]:
    """Steps from the draws: their starts, themselves, their ends, and what holds at the starts."""
    data = lax.stop_gradient(data)
    z, g, values = (a.reshape(-1, *a.shape[2:]) for a in cast(list[Array], data[1:4]))
    share = data.halves.shares.ravel() / 2
    rows = jnp.searchsorted(running_sum(share), (np.arange(_STEPS, dtype=z.dtype) + 0.5) / _STEPS)
    steps = short_steps(z, share, _STEPS)
    starts, steps, values = take(z, rows), jnp.where(may_step[None], steps, 0), take(values, rows)
    at_starts = Along(values[:, None], (take(g, rows) * steps).sum(axis=1, keepdims=True))
    allowed = jnp.stack([values - _RELEVANT_FALL, jnp.full_like(values, np.inf)], axis=1)
    return starts, steps, starts + steps, at_starts, allowed


@stage()
def _most_suspect(
    starts: Array, steps: Array, at_starts: Along, at_ends: Along, allowed: Array
) -> tuple[Array, Array, Array]:
    worst = lax.top_k(suspicion(misses_between(at_starts, at_ends, 1.0, allowed)), FOLLOWED)[1]
    return take(starts, worst), take(steps, worst), take(allowed, worst)


def is_smooth(model: Model, data: Halved) -> Numbers:
    """Whether the log density shows no jump or wall near the draws. `data` has its own values."""

    def evaluate(points: Numbers, steps: Numbers) -> Along:
        assert model.with_gradient is not None
        values, gradients, *_ = model.with_gradient(points)
        library = library_for(values, steps)
        values, gradients, steps = (library.asarray(a) for a in (values, gradients, steps))
        with np.errstate(all="ignore"):
            return Along(values[:, None], (gradients * steps).sum(axis=1, keepdims=True))

    may_step = (
        np.ones(len(model.is_read), bool) if model.is_discrete is None else ~model.is_discrete
    )
    starts, steps, ends, at_starts, allowed = _first_steps(data, may_step)
    suspects = _most_suspect(starts, steps, at_starts, evaluate(ends, steps), allowed)
    return jumps_on(evaluate, *suspects).max() < _LEAST_JUMP


def passes_the_check(model: Model, data: Halved) -> Numbers:
    """Whether a model's gradients tell the whole of the draws' density."""
    checks = [fits_the_draws(data), model.rounded_share < _MOST_ROUNDED]
    if model.with_gradient is not None:
        checks.append(is_smooth(model, data))
    library = library_for(checks)
    return library.stack([library.asarray(each) for each in checks]).all()
