"""A first look at one variable: its extremes, a small sample, and what time order shows.

The grid is laid out from this sample, so the draws themselves are never sorted. A probe's shape
does not depend on the draws', and so nothing that reads it is compiled for them.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._base import Status, circular_mean, flag, turn_around, wrap
from jaxkde._execution import stage
from jaxkde._histogram.chains import Chains, in_support, rounding_at, usable
from jaxkde._histogram.mixing import LEAST_TIMES, mixing_flags
from jaxkde._histogram.rows import sample_rows

SAMPLE_SIZE = 1024
_FOLDS = 8
_STUCK_LENGTH = 100  # a chain this long that never moves is stuck, and not unlucky
_LEAST_FOR_DRIFT = 40  # sampled draws


class Probe(NamedTuple):
    sample: Array  # (SAMPLE_SIZE,), NaN where there is no usable draw
    extremes: Array  # (2,): the least and the greatest draw; reversed infinities if there is none
    window: Array  # (2,): the bounds, or the turn of the circle that holds the sample
    rows: Array  # in all the chains
    moves: Array  # how many distinct values the sample would have if it never came back to one
    status: Array

    def range_to_cover(self, periodic: bool) -> Array:
        """`(2,)`: the extremes, or the whole turn; a point if the draws are constant or absent."""
        low, high = self.extremes
        if periodic:
            return jnp.where(low == high, self.window.mean(), self.window)
        return jnp.where(low > high, jnp.clip(0, *self.window), self.extremes)


def _starts_far_out(sample: Array) -> Array:
    """Whether chains start far from where they all spend their second half."""
    time = np.arange(sample.shape[1])[None]
    length = (~jnp.isnan(sample)).sum(axis=1, keepdims=True)
    late = (2 * time >= length) & ~jnp.isnan(sample)
    low, high = jnp.where(late, sample, np.inf).min(), jnp.where(late, sample, -np.inf).max()
    # In units where the late draws fill [-1, 1].
    distance = abs(sample - (high + low) / 2) * (2 / (high - low))
    starts_far_out = (distance[:, 0] > 2) & (distance[:, 1] > 1.5)
    # A slower drift starts just outside, and stays out for half of the first tenth.
    outside = ((10 * time < length) & (distance > 1)).sum(axis=1)
    lingers = (outside >= 3) & (20 * outside > length[:, 0]) & (distance[:, 0] > 1.3)
    by_chance = len(sample) // 16
    enough = (length.sum() >= _LEAST_FOR_DRIFT) & (high > low)
    return ((starts_far_out | lingers).sum() > by_chance) & enough


def _flattened(sample: Array) -> Array:
    """Exactly `SAMPLE_SIZE` entries. Very many chains give more, which are thinned by rank."""
    if len(sample) * LEAST_TIMES > SAMPLE_SIZE:  # fewer are enough, and not a start that all share
        stride = min(len(sample) * LEAST_TIMES // SAMPLE_SIZE, sample.shape[1] // 2)
        sample = sample[:, stride // 2 :: stride]
    flat = sample.ravel()
    if len(flat) <= SAMPLE_SIZE:
        return jnp.pad(flat, (0, SAMPLE_SIZE - len(flat)), constant_values=np.nan)
    return jnp.sort(flat)[(2 * np.arange(SAMPLE_SIZE) + 1) * len(flat) // (2 * SAMPLE_SIZE)]


def _range_of_each(values: Array, keep: Array) -> tuple[Array, Array]:
    """Each chain's extremes. Folding it first lets a CPU find both in one vectorised pass."""
    folded = (len(values), math.gcd(values.shape[1], _FOLDS), -1)
    none = values.dtype.type(np.inf), values.dtype.type(-np.inf)
    low, high = lax.reduce(
        tuple(jnp.where(keep, values, end).reshape(folded) for end in none),
        none,
        lambda a, b: (lax.min(a[0], b[0]), lax.max(a[1], b[1])),
        [1],
    )
    return low.min(axis=1), high.max(axis=1)


def is_valid_support(support: Array, periodic: bool) -> Array:
    ordered = support[0] < support[1]
    return ordered & jnp.isfinite(support).all() if periodic else ordered


def or_unit_interval(support: Array, periodic: bool) -> Array:
    """A traced support cannot raise an error, so a bad one is replaced, and flagged."""
    return jnp.where(is_valid_support(support, periodic), support, np.array([0, 1], support.dtype))


def _extremes(least: Array, most: Array, grain: Array | None) -> Array:
    """Draws that differ by rounding alone are constant."""
    constant = (most >= least) & (most - least <= 2 * rounding_at(most, grain))
    return jnp.where(constant, least + (most - least) / 2, jnp.stack([least, most]))


def _centred_on_circle(sample: Array, period: Array) -> tuple[Array, Array]:
    """Angles on the turn that is centred on them, and that turn."""
    present = ~jnp.isnan(sample)
    angles = jnp.where(present, sample, 0)
    window = turn_around(circular_mean(angles, present, period), period)
    return jnp.where(present, wrap(angles, *window), np.nan), window


@stage("periodic", "independent")
def take_probe(chains: Chains, periodic: bool, independent: bool) -> Probe:
    values, keep = chains.values, usable(chains, periodic)
    weights = None if chains.weights is None else jnp.where(keep, chains.weights, 0)
    rows = sample_rows(chains.lengths, weights, SAMPLE_SIZE, values.dtype, LEAST_TIMES)
    sample = jnp.take_along_axis(values, rows, axis=1, mode="clip")
    present = (rows < chains.lengths[:, None]) & in_support(sample, chains.limits(), periodic)
    sample = jnp.where(present, sample, np.nan)

    # Independent draws come sorted, so there it is a new row that counts as a move.
    marks = rows if independent else sample
    moves = ((marks[:, 1:] != marks[:, :-1]) & present[:, 1:]).sum() + len(sample)
    window = or_unit_interval(chains.support, periodic)
    if periodic:
        sample, window = _centred_on_circle(sample, window)
    else:
        sample = jnp.where(
            sample < window[0], window[0], jnp.where(sample > window[1], window[1], sample)
        )

    low, high = _range_of_each(lax.stop_gradient(values), keep)
    status = flag(((low == high) & (chains.lengths >= _STUCK_LENGTH)).any(), Status.NOT_MIXED)
    flat = _flattened(sample)
    if not independent:
        status |= mixing_flags(*lax.stop_gradient((sample, flat)))
        status |= flag(_starts_far_out(sample), Status.DRIFTING)
    if chains.heavy_weights is not None:
        status |= flag(chains.heavy_weights, Status.UNEVEN_WEIGHTS)
    least, most = low.min(), high.max()
    if not periodic:
        least, most = jnp.where(
            least > most,
            jnp.stack([least, most]),
            jnp.clip(jnp.stack([least, most]), *lax.stop_gradient(window)),
        )
    return Probe(
        sample=flat,
        extremes=_extremes(least, most, chains.grain),
        window=window,
        rows=jnp.maximum(chains.lengths.sum(dtype=values.dtype), 1),
        moves=moves.astype(values.dtype) * min(SAMPLE_SIZE / sample.size, 1),
        status=status,
    )


@stage("periodic")
def pooled_probe(
    first: Probe, second: Probe, support: Array, grain: Array | None, periodic: bool
) -> Probe:
    """That of two runs together, whichever comes first. Each run keeps its flags to itself."""
    sample = _flattened(jnp.stack([first.sample, second.sample]))
    window = or_unit_interval(support, periodic)
    if periodic:
        sample, window = _centred_on_circle(sample, window)
    ends = jnp.stack([first.extremes, second.extremes])
    return Probe(
        sample=sample,
        extremes=_extremes(ends[:, 0].min(), ends[:, 1].max(), grain),
        window=window,
        rows=first.rows + second.rows,
        moves=(first.moves + second.moves) / 2,
        status=jnp.zeros_like(first.status),
    )
