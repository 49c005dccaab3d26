"""What the probe's sample shows once it is sorted: quantiles, ties, steps and the finest scale."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkde._base import IQR_PER_SD, Status, ahead, divide, flag, sorted_where, sums, take
from jaxkde._histogram.clusters import KNOT_INDEX, KNOTS, NORMAL_PEAK

# Rounding ranks towards the middle makes the knots of -x mirror those of x.
_INWARD = np.int32(KNOTS // 2) - (KNOT_INDEX >= KNOTS // 2)
_LARGEST_INTEGER = 2**22  # above this, a float32 is nearly always whole
_COARSE_STEP = 0.08  # of the spread: a step that a curve would show
_EVEN = 0.1  # two gaps within this share of each other: 5% of them by chance, and most on a lattice
_TENFOLD = 9  # less rounding
_POINT_MASS = KNOTS // 5  # knots


class Sample(NamedTuple):
    ordered: Array  # rising; entries past `size` repeat the greatest
    size: Array

    @classmethod
    def of(cls, values: Array, low: Array, high: Array) -> "Sample":
        """The values that are not NaN, which lie from `low` to `high`."""
        ordered, count = sorted_where(values, ~jnp.isnan(values))
        greatest = jnp.clip(take(ordered, jnp.maximum(count - 1, 0)), low, high)
        return cls(jnp.clip(ordered, low, greatest), count)

    @property
    def gaps(self) -> Array:
        return self.ordered[1:] - self.ordered[:-1]

    def knots(self) -> Array:
        """`KNOTS` evenly spaced quantiles."""
        final = jnp.maximum(self.size - 1, 0)
        return take(self.ordered, (KNOT_INDEX * final + _INWARD) // (KNOTS - 1))

    def typical_gap(self) -> Array:
        """The geometric mean of the gaps between distinct values: the step of discrete draws."""
        gaps = self.gaps
        changes, logs = sums(gaps > 0, jnp.log(jnp.where(gaps > 0, gaps, 1)))
        return jnp.exp(divide(logs, changes.astype(logs.dtype)))

    def step(self, moves: Array) -> tuple[Array, Array]:
        """The typical spacing of discrete draws (else 0), and whether a curve would show it.

        A Metropolis chain repeats a value but never comes back to it; a discrete one does. So do
        resampled draws, but their values are not evenly spaced.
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
        # A fixed number of figures gives a coarser step past each power of ten, which counts.
        coarsest = jnp.where(even[1:] & even[:-1], spacings[2:], 0).max()
        step = jnp.where(lattice & (coarsest > _TENFOLD * jnp.nanmin(spacings)), coarsest, typical)
        return jnp.where(discrete | lattice, step, 0), discrete

    def distinct(self) -> tuple[Array, Array]:
        """Each value once, in order and followed by infinities, and how many they are."""
        return sorted_where(self.ordered, jnp.append(True, self.gaps > 0))

    def finest(self) -> Array:
        """The sharpest scale among distinct values, which a sticky chain's repeats cannot fake."""
        distinct, count = self.distinct()
        window = jnp.minimum(count // 8 + 8, count - 1)  # an eighth of them, and never a handful
        shortest = jnp.nanmin(ahead(distinct, window) - distinct)
        return NORMAL_PEAK * shortest * (count / jnp.maximum(window, 1)).astype(shortest.dtype)

    def flags(self, knots: Array, discrete: Array) -> Array:
        iqr = knots[3 * KNOTS // 4] - knots[KNOTS // 4]
        tied = (knots[_POINT_MASS:] == knots[:-_POINT_MASS]).any() & (self.size >= 10)
        point_mass = (tied & ~discrete) | (iqr == 0)
        return flag(discrete, Status.DISCRETE) | flag(point_mass, Status.POINT_MASS)
