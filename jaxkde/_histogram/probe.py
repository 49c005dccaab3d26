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
from jaxkde._histogram.sample import Sample
from jaxkde._histogram.sampled_rows import sample_rows

SAMPLE_SIZE = 1024
LEAST_TIMES = 16  # Each chain is read at this many times or more.
_FOLDS = 8


class Probe(NamedTuple):
    """A small sample of one scalar's draws, with their extremes, from which binning is planned."""

    sample: Array  # (SAMPLE_SIZE,), NaN where there is no usable draw
    extremes: Array  # (2,): the least and the greatest draw; reversed infinities if there is none
    window: Array  # (2,): the bounds, or the turn of the circle that holds the sample
    rows: Array  # the number of rows in all the chains
    moves: Array  # how many distinct values the sample would have if it never came back to one
    status: Array

    def range_to_cover(self, periodic: bool) -> Array:
        """`(2,)`: the extremes, or the whole turn; a point if the draws are constant or absent."""
        low, high = self.extremes
        if periodic:
            return jnp.where(low == high, self.window.mean(), self.window)
        return jnp.where(low > high, jnp.clip(0, *self.window), self.extremes)


class Traces(NamedTuple):
    """A few draws of each chain, in order, for the checks of mixing."""

    readings: Array  # (chain, time): draws at even times, NaN where there is none
    never_moves: Array  # (chain,)


def _flattened(readings: Array) -> Array:
    """Flatten readings `(chain, time)` to exactly `SAMPLE_SIZE` entries, padded with NaN.

    Very many chains give too many readings. Each chain then gives a few that avoid its start, which
    the chains may share. Any excess that remains is thinned by rank.
    """
    chains, times = readings.shape
    if chains * LEAST_TIMES > SAMPLE_SIZE:
        stride = min(chains * LEAST_TIMES // SAMPLE_SIZE, times // 2)
        count = len(range(stride // 2, times, stride))
        # A chain with fewer draws than readings has them all at its start.
        filled = jnp.where(jnp.isnan(readings), 0, np.arange(1, times + 1)[None]).max(axis=1)
        strides = jnp.clip(filled // count, 1, stride)[:, None]
        strides = jnp.where(filled[:, None] < times, strides, stride)
        picks = strides // 2 + strides * np.arange(count, dtype=np.int32)[None]
        readings = jnp.take_along_axis(readings, picks, axis=1, mode="clip")
    flat = readings.ravel()
    if len(flat) <= SAMPLE_SIZE:
        return jnp.pad(flat, (0, SAMPLE_SIZE - len(flat)), constant_values=np.nan)
    return jnp.sort(flat)[(2 * np.arange(SAMPLE_SIZE) + 1) * len(flat) // (2 * SAMPLE_SIZE)]


def _range_of_each(values: Array, keep: Array) -> tuple[Array, Array]:
    """Find each chain's least and greatest kept draw.

    Folding the chain into rows first lets a CPU find both in one vectorised pass.
    """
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
    """Test whether the ends are in order and, for a period, finite."""
    ordered = support[0] < support[1]
    return ordered & jnp.isfinite(support).all() if periodic else ordered


def or_unit_interval(support: Array, periodic: bool) -> Array:
    """Replace an invalid support by (0, 1).

    A traced support cannot raise an error, so the fit goes on, and the plan flags it.
    """
    return jnp.where(is_valid_support(support, periodic), support, np.array([0, 1], support.dtype))


def _extremes(least: Array, most: Array, grain: Array | None) -> Array:
    """Stack the two extremes, making them equal if they differ by rounding alone."""
    constant = (most >= least) & (most - least <= 2 * rounding_at(most, grain))
    return jnp.where(constant, least + (most - least) / 2, jnp.stack([least, most]))


def _centred_on_circle(sample: Array, period: Array) -> tuple[Array, Array]:
    """Wrap angles into the turn that is centred on their circular mean. Also return that turn."""
    present = ~jnp.isnan(sample)
    angles = jnp.where(present, sample, 0)
    window = turn_around(circular_mean(angles.ravel(), present.ravel(), period), period)
    return jnp.where(present, wrap(angles, *window), np.nan), window


def _read_chains(chains: Chains, keep: Array, periodic: bool) -> tuple[Array, Array]:
    """Read each chain at even times. Return the draws, NaN where unusable, and their rows."""
    weights = None if chains.weights is None else jnp.where(keep, chains.weights, 0)
    rows = sample_rows(chains.lengths, weights, SAMPLE_SIZE, chains.values.dtype, LEAST_TIMES)
    readings = jnp.take_along_axis(chains.values, rows, axis=1, mode="clip")
    present = (rows < chains.lengths[:, None]) & in_support(readings, chains.limits(), periodic)
    return jnp.where(present, readings, np.nan), rows


def _count_moves(marks: Array, readings: Array) -> Array:
    """Count the readings that differ from the one before them in their chain.

    `marks` are what is compared. The count is scaled to a sample of at most `SAMPLE_SIZE`.
    """
    changed = (marks[:, 1:] != marks[:, :-1]) & ~jnp.isnan(readings[:, 1:])
    moves = (changed.sum() + len(readings)).astype(readings.dtype)
    return moves * min(SAMPLE_SIZE / readings.size, 1)


def read_probe(chains: Chains, periodic: bool, independent: bool) -> tuple[Probe, Traces]:
    """Sample a variable's draws and find their extremes. No check of mixing is made here."""
    keep = usable(chains, periodic)
    readings, rows = _read_chains(chains, keep, periodic)
    # Independent draws come sorted, so there it is a new row that counts as a move.
    moves = _count_moves(rows if independent else readings, readings)

    window = or_unit_interval(chains.support, periodic)
    low, high = _range_of_each(lax.stop_gradient(chains.values), keep)
    extremes = jnp.stack([low.min(), high.max()])
    if periodic:
        readings, window = _centred_on_circle(readings, window)
    else:  # rounding may have put a draw just past a bound
        below, above = readings < window[0], readings > window[1]
        readings = jnp.where(below, window[0], jnp.where(above, window[1], readings))
        has_draws = extremes[0] <= extremes[1]
        extremes = jnp.where(has_draws, jnp.clip(extremes, *lax.stop_gradient(window)), extremes)

    heavy = False if chains.heavy_weights is None else chains.heavy_weights
    probe = Probe(
        sample=_flattened(readings),
        extremes=_extremes(extremes[0], extremes[1], chains.grain),
        window=window,
        rows=jnp.maximum(chains.lengths.sum(dtype=readings.dtype), 1),
        moves=moves,
        status=flag(heavy, Status.UNEVEN_WEIGHTS),
    )
    return probe, Traces(readings, low == high)


@stage("periodic")
def pooled_probe(
    first: Probe, second: Probe, support: Array, grain: Array | None, periodic: bool
) -> Probe:
    """Combine two runs' probes into one, so that both can be binned on one grid.

    The order of the runs does not matter. Their flags are not carried over.
    """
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


class SortedProbe(NamedTuple):
    """A probe's sample in order, with what that shows. No derivative passes through it."""

    probe: Probe
    covered: Array  # (2,): the range to cover
    sample: Sample
    step: Array
    discrete: Array

    @classmethod
    def of(cls, probe: Probe, periodic: bool) -> "SortedProbe":
        fixed = lax.stop_gradient(probe)
        covered = fixed.range_to_cover(periodic)
        sample = Sample.of(fixed.sample, *jnp.unstack(covered))
        return cls(fixed, covered, sample, *sample.step(fixed.moves))
