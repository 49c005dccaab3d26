"""A first look at one variable: its extremes, a small sample, and what time order shows.

The grid is laid out from this sample, so the draws themselves are never sorted. A probe's shape
does not depend on the draws', and so nothing that reads it is compiled for them.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._binning.chains import Chains, Rounding, in_support, rounding_at, sample_rows, usable
from jaxkde._binning.coordinate import circular_mean, turn_around, wrap
from jaxkde._binning.grid import NORMAL_PEAK, QUANTILE_INDEX, QUANTILES
from jaxkde._core.numerics import IQR_PER_SD, ahead, divide, sorted_where, sums, take
from jaxkde._core.stages import stage
from jaxkde._core.status import Status, flag

# Rounding ranks towards the middle makes the quantiles of -x mirror those of x.
_INWARD = np.int32(QUANTILES // 2) - (QUANTILE_INDEX >= QUANTILES // 2)
_LARGEST_INTEGER = 2**22  # Above this, a float32 is nearly always a whole number.
_COARSE_STEP = 0.08  # A curve would show a step of more than this share of the spread.
# Two gaps are even if they are within this share of each other. That holds for 5% of pairs by
# chance, and for most on a lattice.
_EVEN = 0.1
_TENFOLD = 9  # a factor of ten, with an allowance for rounding
_POINT_MASS = QUANTILES // 5  # A value that spans this many quantiles is a point mass.


class Sample(NamedTuple):
    """A probe's sample in sorted order."""

    ordered: Array  # rising; entries past `size` repeat the greatest
    size: Array

    @classmethod
    def of(cls, values: Array, low: Array, high: Array) -> "Sample":
        """Sort the values that are not NaN, clipped to lie from `low` to `high`."""
        ordered, count = sorted_where(values, ~jnp.isnan(values))
        greatest = jnp.clip(take(ordered, jnp.maximum(count - 1, 0)), low, high)
        return cls(jnp.clip(ordered, low, greatest), count)

    @property
    def gaps(self) -> Array:
        return self.ordered[1:] - self.ordered[:-1]

    def quantiles(self) -> Array:
        """`QUANTILES` evenly spaced quantiles."""
        final = jnp.maximum(self.size - 1, 0)
        return take(self.ordered, (QUANTILE_INDEX * final + _INWARD) // (QUANTILES - 1))

    def typical_gap(self) -> Array:
        """The geometric mean of the gaps between distinct values: the step of discrete draws."""
        gaps = self.gaps
        changes, logs = sums(gaps > 0, jnp.log(jnp.where(gaps > 0, gaps, 1)))
        return jnp.exp(divide(logs, changes.astype(logs.dtype)))

    def step(self, moves: Array) -> tuple[Array, Array]:
        """Find the typical spacing of discrete or rounded draws, and whether a curve would show it.

        The spacing is 0 for other draws. `moves` is that of the `Probe`. A Metropolis chain repeats
        a value but never comes back to it; a discrete one does. So do resampled draws, but their
        values are not evenly spaced.
        """
        gaps, values = self.gaps, self.ordered[1:]
        fractional = (values != jnp.round(values)) | (abs(values) > _LARGEST_INTEGER)
        changes, unit_gaps, fractions = sums(gaps > 0, gaps == 1, fractional)
        integers = (unit_gaps > 0) & (fractions == 0)
        returning = 2 * (changes + 1) < moves
        typical = self.typical_gap()
        quartiles = take(self.ordered, np.array([1, 3], np.int32) * self.size // 4)
        coarse = typical > _COARSE_STEP * (quartiles[1] - quartiles[0]) / IQR_PER_SD
        discrete = (changes > 0) & (integers | (returning & coarse))
        spacings = jnp.diff(self.distinct()[0])
        even = abs(spacings[1:] - spacings[:-1]) < _EVEN * spacings[1:]
        lattice = returning & (3 * sums(even)[0] > changes)
        # Draws written to a fixed number of figures have a coarser step past each power of ten. The
        # coarsest step is the one that counts.
        coarsest = jnp.where(even[1:] & even[:-1], spacings[2:], 0).max()
        step = jnp.where(lattice & (coarsest > _TENFOLD * jnp.nanmin(spacings)), coarsest, typical)
        return jnp.where(discrete | lattice, step, 0), discrete

    def distinct(self) -> tuple[Array, Array]:
        """The distinct values in order, padded with infinities, and how many there are."""
        return sorted_where(self.ordered, jnp.append(True, self.gaps > 0))

    def finest(self) -> Array:
        """The sd of a normal density that is as high as the sample's densest part.

        Only distinct values count, so that a sticky chain's repeats cannot pass for a peak.
        """
        distinct, count = self.distinct()
        # The densest part holds an eighth of the values, and never just a handful.
        window = jnp.minimum(count // 8 + 8, count - 1)
        shortest = jnp.nanmin(ahead(distinct, window) - distinct)
        return NORMAL_PEAK * shortest * (count / jnp.maximum(window, 1)).astype(shortest.dtype)

    def flags(self, quantiles: Array, discrete: Array) -> Array:
        """Raise `DISCRETE` or `POINT_MASS` where the sample shows them."""
        iqr = quantiles[3 * QUANTILES // 4] - quantiles[QUANTILES // 4]
        tied = (quantiles[_POINT_MASS:] == quantiles[:-_POINT_MASS]).any() & (self.size >= 10)
        point_mass = (tied & ~discrete) | (iqr == 0)
        return flag(discrete, Status.DISCRETE) | flag(point_mass, Status.POINT_MASS)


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


def _extremes(least: Array, most: Array, rounding: Rounding | None) -> Array:
    """Stack the two extremes, making them equal if they differ by rounding alone."""
    constant = (most >= least) & (most - least <= 2 * rounding_at(most, rounding))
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
        extremes=_extremes(extremes[0], extremes[1], chains.rounding),
        window=window,
        rows=jnp.maximum(chains.lengths.sum(dtype=readings.dtype), 1),
        moves=moves,
        status=flag(heavy, Status.UNEVEN_WEIGHTS),
    )
    return probe, Traces(readings, low == high)


@stage("periodic")
def pooled_probe(
    first: Probe, second: Probe, support: Array, rounding: Rounding | None, periodic: bool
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
        extremes=_extremes(ends[:, 0].min(), ends[:, 1].max(), rounding),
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
