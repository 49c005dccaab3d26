"""`Model`: a run's draws as free numbers, with all that is known of their log density."""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import jax
import numpy as np
from jax import Array

from jaxkde._base import Numbers, library_for, spaced_rows
from jaxkde._execution import RowFunction
from jaxkde._inputs import Variable
from jaxkde._unconstraining import Unbounded

_CENTRING_ROWS = 9
# Rounding counts once it moves a free number by this much, or by this share of its sd if less.
_COARSE = 0.1


class Parameter(NamedTuple):
    """A variable of the draws, with the bounds or the period that have been declared for it."""

    variable: Variable
    support: Numbers  # (element, 2)
    periodic: bool


class Coordinates(NamedTuple):
    """Where a variable stands among the free numbers, if each element has one to itself."""

    columns: slice
    place: Unbounded | None  # the map at each draw; None if the free numbers are the elements

    def in_own_units(self, slopes: Numbers) -> Numbers:
        """Turn slopes of the log density of these free numbers into slopes of the variable's."""
        with np.errstate(all="ignore"):  # a draw that was rounded onto its bound has none
            return slopes if self.place is None else self.place.in_x(slopes)


@dataclass(frozen=True, eq=False)
class Model:
    """A posterior, on a scale where nothing is constrained. What is not known of it is None.

    Attributes:
        z: `(chain, draw, free)`, the draws as free numbers, less a typical draw.
        coordinates: by name, the variables whose elements are single free numbers.
        is_read: `(free,)`, which of them are parameters. The log density ignores the others.
        values: `(chain, draw)`, the log density of z at the draws.
        gradients: its gradient there, laid out like z.
        logdensity: the function itself, of rows of z.
        with_gradient: the same function, which gives its gradient too.
        draw_at: from one row of z to the draw that the user sees, by its variables' names.
        computes: the other variables that `draw_at` makes from the parameters.
        why_no_map: the reason, if `draw_at` is None.
        is_discrete: `(free,)`, the columns that hold integers. They are never read.
        is_unknown: `(free,)`, the columns of which only the gradient is known. Their z is 0.
        rounded_share: that of the draws which the function's precision cannot tell from their
            neighbours.
        improper: the sites whose priors have no finite integral.
        doubts: why else the density's integral may not be the model's evidence.
    """

    z: Numbers
    coordinates: Mapping[str, Coordinates]
    is_read: Numbers
    values: Numbers | None = None
    gradients: Numbers | None = None
    logdensity: RowFunction | None = None
    with_gradient: RowFunction | None = None
    draw_at: Callable[[Array], dict[str, Array]] | None = None
    computes: tuple[str, ...] = ()
    why_no_map: str = "the variables differ in length"
    is_discrete: np.ndarray | None = None
    is_unknown: np.ndarray | None = None
    rounded_share: Numbers | float = 0.0
    improper: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()


def joined(arrays: Sequence[Numbers]) -> Numbers:
    """Arrays `(row, ...)` side by side, as one table."""
    return library_for(arrays).concatenate([a.reshape(len(a), -1) for a in arrays], axis=1)


def column_slices(sizes: Iterable[int]) -> list[slice]:
    """The columns of each part of a table that was joined from parts of these sizes."""
    stops = np.cumsum([0, *sizes]).tolist()
    return [slice(start, stop) for start, stop in itertools.pairwise(stops)]


def centred(z: Numbers, dtype: np.dtype) -> tuple[Numbers, Numbers]:
    """Rows less a typical one, so that `dtype` keeps their digits; and that row."""
    library = library_for(z)
    some = spaced_rows(z, _CENTRING_ROWS)
    centre = library.median(library.where(library.isfinite(some), some, 0), axis=0)
    return (z - centre[None]).astype(dtype), centre.astype(dtype)


def rounded_share(
    z: Numbers, draws: Mapping[str, Numbers], own: Mapping[str, Coordinates]
) -> Numbers:
    """The share of rows in which some variable, held in z's precision, has too few digits.

    That is so of a date whose error is small, and of a draw that lies very near a bound other than
    0.
    """
    library = library_for(z, draws)
    coarse = library.zeros(len(z), bool)
    for name, (columns, place) in own.items():
        step = float(np.finfo(z.dtype).eps) * library.abs(draws[name])
        step = step if place is None else step / abs(place.stretch)
        sd = library.nan_to_num(z[:, columns], posinf=0, neginf=0).std(axis=0, keepdims=True)
        coarse |= ((step > _COARSE * library.minimum(sd, 1)) & (sd > 0)).any(axis=1)
    return coarse.mean()


def with_its_gradient(function: Callable[[Array], Array], z: Array) -> tuple[Array, Array]:
    """A scalar function's value and gradient, in forward mode if it has no reverse mode."""
    try:
        return cast(tuple[Array, Array], jax.value_and_grad(function)(z))
    except ValueError as error:
        if "Reverse-mode" not in str(error):
            raise
        return function(z), jax.jacfwd(function)(z)
