"""What the probe's sample shows once it is sorted: quantiles, ties, steps and the finest scale."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkde._base import IQR_PER_SD, Status, ahead, divide, flag, sorted_where, sums, take
from jaxkde._histogram.clusters import NORMAL_PEAK, QUANTILE_INDEX, QUANTILES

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
