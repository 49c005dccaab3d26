"""Discrete draws, read at the values that they take and not off their smooth curve."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._core.numerics import divide, running_sum, take

_NEARLY_WHOLE = 0.02  # A value this near to a whole number is taken to be that number.


class Atoms(NamedTuple):
    """The histogram of discrete draws, from which their values and probabilities are recovered."""

    mass: Array  # the draws' share at each node
    step: Array  # their typical spacing, or 0 if they are not discrete

    def values(self, grid: Array) -> Array:
        """Recover the value of the draws that gave each node its mass.

        Linear binning shares a value between two nodes, whose centre of mass gives it back. Whole
        numbers may lie too close for that, but can be rounded.
        """
        mass, x = jnp.pad(self.mass, 1), jnp.pad(grid, 1, "edge")
        pull = mass[:-2] * (x[:-2] - grid) + mass[2:] * (x[2:] - grid)
        centre = grid + divide(pull, mass[:-2] + self.mass + mass[2:])
        crowded = (x[2:] - x[:-2] > self.step / 2) & (self.step > 1 - _NEARLY_WHOLE)
        whole = (
            abs(centre - jnp.round(centre)) < _NEARLY_WHOLE * jnp.minimum(self.step, 1)
        ) | crowded
        return jnp.where(whole, jnp.round(jnp.where(crowded, grid, centre)) + 0.0, centre)

    def _first_to_reach(self, share: Array) -> Array:
        """Find the first node at which the cumulative mass reaches `share`.

        Round-off must not let an empty node, or the one after it, be the first.
        """
        through = lax.cummax(jnp.where(self.mass > 0, running_sum(self.mass), -1))
        return jnp.searchsorted(through, jnp.minimum(share - 1e-6, through[-1]))

    def quantile(self, grid: Array, p: Array) -> Array:
        return take(self.values(grid), self._first_to_reach(p))

    def mode(self, grid: Array) -> Array:
        """The commonest value, counting the mass that binning gave to both of its nodes."""
        padded = jnp.pad(self.mass, 1)
        with_neighbour = self.mass + jnp.maximum(padded[:-2], padded[2:])
        return take(self.values(grid), jnp.argmax(jnp.where(self.mass > 0, with_neighbour, 0)))

    def hdi(self, grid: Array, prob: Array) -> Array:
        """The shortest run of values that holds at least `prob`; of equal ones, the fullest."""
        values, through = self.values(grid), running_sum(self.mass)
        before = through - self.mass
        last = self._first_to_reach(before + prob)
        possible = (self.mass > 0) & (before + prob < 1 + 1e-5)
        width = take(values, last) - values - self.step / 2 * (take(through, last + 1) - before)
        first = jnp.argmin(jnp.where(possible, width, np.inf))
        return jnp.stack([take(values, first), take(values, take(last, first))])
