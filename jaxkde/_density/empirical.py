"""What the draws themselves say of a distribution, where a smooth curve cannot say it.

That is so of point masses, infinities and counts, and of detail that is finer than the grid.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._binning.chains import Chains, is_finite, usable
from jaxkde._binning.coordinate import wrap
from jaxkde._core.numerics import divide, take
from jaxkde._core.stages import stage

KNOTS, MOST_ATOMS = 1024, 16
# The knots of a table that cannot hold every value lie at these shares of the draws. The mass
# between two is then the Monte Carlo error of 100,000 independent draws, in the tails too.
_LEVELS = (1 - np.cos(np.linspace(0, np.pi, KNOTS - MOST_ATOMS - 2))) / 2
_LEAST_ATOM = 0.001  # of the mass
# A point mass is a value to which the run comes back. It must be visited so many times as often as
# a merely repeated value is. In a resampled run that takes more, unless it is a whole number.
_OFTEN, _OFTEN_IF_RESAMPLED = 3, 20
_FEWEST_OTHERS = 10  # distinct values, of which a curve can be made beside the point masses
_SIX_DIGITS = 2e-6
_NEARLY_WHOLE = 0.02  # A value this near to a whole number is taken to be that number.


class Empirical(NamedTuple):
    """The part of a distribution that is not read off its curve, as a table of rising values.

    A value may hold mass of its own. Any mass between two values is spread evenly.
    """

    values: Array  # (knot,)
    below: Array  # (knot,): the table's mass below each value
    through: Array  # (knot,): the same, with that value's own
    rest: Array  # the probability that is left to the curve
    area: Array  # under `pdf`; it is 1 if the curve was fitted to all the draws
    whole_numbers: Array
    is_atom: Array  # (knot,): whether its own mass is a point mass, and not that of mere repeats

    @classmethod
    def unused(cls, dtype: np.dtype) -> "Empirical":
        """The table of a distribution that is all curve."""
        zeros, one = jnp.zeros(KNOTS, dtype), jnp.ones((), dtype)
        return cls(zeros, zeros, zeros, one, one, jnp.array(False), zeros > 0)

    @property
    def masses(self) -> Array:
        """The point masses at the values."""
        return (self.through - self.below) * self.is_atom

    def cdf(self, x: Array, counting_x: bool = True) -> Array:
        """The table's mass below x, and perhaps at it."""
        # A point and a draw may have been rounded apart when an origin was taken off them.
        slack = jnp.minimum(2 * jnp.finfo(x.dtype).eps * abs(x), 0.25)
        x = x + slack if counting_x else x - slack
        x = jnp.where(self.whole_numbers, jnp.floor(x) if counting_x else jnp.ceil(x), x)
        after = jnp.searchsorted(self.values, x, side="right" if counting_x else "left")
        before = jnp.maximum(after - 1, 0)
        left, right = take(self.values, before), take(self.values, after)
        is_between = jnp.isfinite(left) & jnp.isfinite(right)
        along = divide(*(jnp.where(is_between, end - left, 0) for end in (x, right)))
        between = jnp.maximum(take(self.below, after) - take(self.through, before), 0)
        return jnp.where(after > 0, take(self.through, before) + along * between, 0)

    def without_spread(self) -> "Empirical":
        """Keep only the point masses, and leave the rest to a curve fitted without them."""
        through = jnp.cumsum(self.masses)
        rest = 1 - through[-1]
        return self._replace(
            below=jnp.append(0, through[:-1]), through=through, rest=rest, area=rest
        )


class Tabulated(NamedTuple):
    """All of a scalar's draws as a table, and the point masses that were found among them."""

    table: Empirical  # in which every knot has the mass of the draws that equal it
    atoms: Array  # (MOST_ATOMS,), and NaN where there is none
    has_others: Array  # whether enough continuous draws are left for a curve

    def part(self, is_discrete: Array, is_all: Array) -> Empirical:
        """The table to keep: that of all the draws, or else that of the point masses alone."""
        table = self.table
        is_atom = (table.values[:, None] == self.atoms[None]).any(axis=1) | jnp.isinf(table.values)
        alone = table._replace(is_atom=is_atom).without_spread()
        table = table._replace(is_atom=is_atom | is_discrete)
        table = jax.tree.map(partial(jnp.where, is_all), table, alone)
        return table._replace(area=alone.area, whole_numbers=table.whole_numbers & is_all)


def _shares_before(weights: Array) -> Array:
    """The share of the weight before each entry, and then 1. Round-off gives none to a zero."""
    running = lax.cummax(jnp.pad(jnp.where(weights > 0, jnp.cumsum(weights), 0), (1, 0)))
    return divide(running, running[-1])


def _knots(ordered: Array, cumulative: Array, atoms: Array) -> Empirical:
    """Tabulate sorted values, given the mass before each and after the last."""
    ordered = jnp.minimum(
        ordered, take(ordered, (cumulative < cumulative[-1]).sum() - 1)
    )  # padding
    is_new = jnp.append(True, ordered[1:] != ordered[:-1])
    distinct = jnp.cumsum(is_new, dtype=jnp.int32)
    every = take(ordered, jnp.searchsorted(distinct, np.arange(1, KNOTS + 1, dtype=np.int32)))
    first, stop = (ordered == -np.inf).sum(), (ordered < np.inf).sum()
    low, high = take(cumulative, first), take(cumulative, stop)
    ranks = jnp.searchsorted(cumulative, low + (high - low) * _LEVELS.astype(low.dtype)) - 1
    some = take(ordered, jnp.clip(ranks, first, stop - 1).at[-1].set(stop - 1))
    some = jnp.concatenate([ordered[:1], ordered[-1:], jnp.fmax(atoms, ordered[0]), some])
    values = jnp.where(distinct[-1] <= KNOTS, every, jnp.sort(some))
    below, through = (
        take(cumulative, jnp.searchsorted(ordered, values, side)) for side in ("left", "right")
    )
    below = jnp.where(jnp.append(True, values[1:] != values[:-1]), below, through)
    is_whole = (ordered == jnp.round(ordered)).all() & (jnp.diff(ordered) == 1).any()
    return Empirical(values, below, through, 0 * low, 0 * low + 1, is_whole, below < through)


def _atoms(ordered: Array, cumulative: Array, arrives: Array) -> tuple[Array, Array]:
    """Find the point masses among sorted draws, and count the other distinct values.

    `arrives` marks each draw that differs from the one before it in its chain.
    """
    size = len(ordered)
    which = jnp.cumsum(jnp.append(False, ordered[1:] != ordered[:-1]), dtype=jnp.int32)
    by_value = partial(
        jax.ops.segment_sum, segment_ids=which, num_segments=size, indices_are_sorted=True
    )
    values = jnp.full(size, np.inf, ordered.dtype).at[which].set(ordered)
    visits = jnp.where(jnp.isfinite(values), by_value(arrives.astype(ordered.dtype)), 0)
    most, places = lax.top_k(jnp.pad(visits, (0, MOST_ATOMS + 1)), MOST_ATOMS + 1)
    own, usual, places = most[:-1], jnp.maximum(most[-1], 1), places[:-1]
    found, mass = take(values, places), take(by_value(jnp.diff(cumulative)), places)
    # Draws near a bound may have been rounded onto it. The next value is then close, and repeats.
    beside = jnp.stack([abs(places - 1), places + 1])
    gaps = abs(take(values, beside) - found[None])
    is_close = (gaps <= _SIX_DIGITS * abs(found)[None]) & (100 * take(visits, beside) > own[None])
    is_rounding = ((gaps > 0) & (is_close | (gaps < 1e-30))).any(axis=0)
    is_special = (found == jnp.round(found)) & (own > _OFTEN * take(visits, beside).max(axis=0))
    often = jnp.where((usual > 1) & ~is_special, _OFTEN_IF_RESAMPLED, _OFTEN)
    is_atom = (own >= often * usual) & (mass >= _LEAST_ATOM) & ~is_rounding
    return jnp.where(is_atom, found, np.nan), jnp.isfinite(values).sum() - is_atom.sum()


@stage("periodic", "independent", hot_loop=True)
def tabulate_draws(chains: Chains, periodic: bool, independent: bool) -> Tabulated:
    """Sort a scalar's draws, to find their exact shares and their point masses."""
    x, time = chains.values, lax.broadcasted_iota(jnp.int32, chains.values.shape, 1)
    is_infinite = (time < chains.lengths[:, None]) & ~is_finite(x) & ~jnp.isnan(x) & (not periodic)
    is_infinite &= jnp.isinf(jnp.where(x > 0, chains.support[1], chains.support[0]))
    keep, given = usable(chains, periodic), 1 if chains.weights is None else chains.weights
    weights = lax.stop_gradient(jnp.where(keep | is_infinite, given, 0).astype(x.dtype))
    finite = jnp.where(keep, x, 0)
    finite = wrap(finite, *chains.support) if periodic else jnp.clip(finite, *chains.support)
    x = jnp.where(keep, finite + 0.0, jnp.where(is_infinite & (x < 0), -np.inf, np.inf))
    # Chains that share their start have not come back to it.
    arrives = keep & (independent | ((time > 0) & (x != jnp.roll(x, 1, axis=1))))
    ordered, weights, arrives = lax.sort((x.ravel(), weights.ravel(), arrives.ravel()))
    cumulative = _shares_before(weights)
    atoms, others = _atoms(lax.stop_gradient(ordered), cumulative, arrives)
    table = _knots(ordered, cumulative, atoms)
    return Tabulated(table, atoms, (others >= _FEWEST_OTHERS) & ~table.whole_numbers)


def tabulate_histogram(mass: Array, grid: Array, step: Array, infinite: Array) -> Empirical:
    """The table of draws that are known only by their masses at the nodes, as a stream's are.

    `step` is their spacing if they are discrete, and else 0. Linear binning shares such a value
    between two nodes, whose centre of mass gives it back. Whole numbers may lie too close for that,
    but can be rounded. `infinite` holds the masses at the two infinities, on the same scale.
    """
    near, x = jnp.pad(mass, 1), jnp.pad(grid, 1, "edge")
    pull = near[:-2] * (x[:-2] - grid) + near[2:] * (x[2:] - grid)
    centre = grid + divide(pull, near[:-2] + mass + near[2:])
    crowded = (x[2:] - x[:-2] > step / 2) & (step > 1 - _NEARLY_WHOLE)
    whole = (abs(centre - jnp.round(centre)) < _NEARLY_WHOLE * jnp.minimum(step, 1)) | crowded
    values = jnp.where(whole, jnp.round(jnp.where(crowded, grid, centre)) + 0.0, centre)
    values = jnp.where(step > 0, values, (grid + x[2:]) / 2)
    # The two nodes of one value must agree to the last digit.
    is_second = jnp.append(False, (jnp.diff(values) < step / 100) & (mass[:-1] > 0))
    values = jnp.where(is_second, jnp.roll(values, 1), values)
    values, mass = (
        jnp.append(values, jnp.array([-np.inf, np.inf], x.dtype)),
        jnp.append(mass, infinite),
    )
    ordered, mass = lax.sort((jnp.where(mass > 0, values, np.inf), mass))
    table = _knots(ordered, _shares_before(mass), jnp.full(MOST_ATOMS, np.nan, grid.dtype))
    below = jnp.where((step > 0) | jnp.isinf(table.values), table.below, table.through)
    return table._replace(below=below, area=1 - divide(infinite.sum(), mass.sum()))
