"""`Model`: a run's draws as parameters, with all that is known of their log density."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, cast

import jax
import numpy as np
from jax import Array

from jaxkde._core.numerics import spaced_rows
from jaxkde._core.placement import is_traced, library_for
from jaxkde._core.row_function import RowFunction
from jaxkde._core.types import Numbers
from jaxkde._inputs.arrays import Variable
from jaxkde._inputs.options import checked_support
from jaxkde._inputs.run import Run
from jaxkde._model.unconstraining import Unbounded, Unconstraining, unbounded

_CENTRING_ROWS = 9
# Rounding counts once it moves an unconstrained parameter by this much, or by this share of its sd
# if less.
_COARSE = 0.1


class Parameter(NamedTuple):
    """A variable of the draws, with the bounds or the period that have been declared for it."""

    variable: Variable
    support: Numbers  # (element, 2)
    periodic: bool


class Coordinates(NamedTuple):
    """Where a variable stands among the parameters, if each element has one to itself."""

    columns: slice
    place: (
        Unbounded | None
    )  # the map at each draw; None if the unconstrained parameters are the elements

    def in_own_units(self, slopes: Numbers) -> Numbers:
        """Turn slopes of the log density of these parameters into slopes of the variable's."""
        with np.errstate(all="ignore"):  # a draw that was rounded onto its bound has none
            return slopes if self.place is None else self.place.in_x(slopes)


@dataclass(frozen=True, eq=False)
class Model:
    """A posterior, on a scale where nothing is constrained. What is not known of it is None.

    Attributes:
        z: `(chain, draw, free)`, the draws as unconstrained parameters, less a typical draw.
        coordinates: by name, the variables whose elements are single unconstrained parameters.
        is_read: `(free,)`, which of them are parameters. The log density ignores the others.
        values: `(chain, draw)`, the log density of z at the draws.
        gradients: its gradient there, laid out like z.
        with_gradient: the function itself, of rows of z, which gives its gradient too.
        draw_at: from one row of z to the draw that the user sees, by its variables' names.
        computes: the other variables that `draw_at` makes from the parameters.
        why_no_map: the reason, if `draw_at` is None.
        is_discrete: `(free,)`, the columns that hold integers. They are never read.
        is_unknown: `(free,)`, the columns of which only the gradient is known. Their z is 0.
        rounded_share: that of the draws which the function's precision cannot tell from their
            neighbours.
        improper: the sites whose priors have no finite integral.
        caveats: why else the density's integral may not be the model's evidence.
        missing_constants: by site, what its library leaves out of the log density; NaN if unknown.
    """

    z: Numbers
    coordinates: Mapping[str, Coordinates]
    is_read: Numbers
    values: Numbers | None = None
    gradients: Numbers | None = None
    with_gradient: RowFunction | None = None
    draw_at: Callable[[Array], dict[str, Array]] | None = None
    computes: tuple[str, ...] = ()
    why_no_map: str = "the variables differ in length"
    is_discrete: np.ndarray | None = None
    is_unknown: np.ndarray | None = None
    rounded_share: Numbers | float = 0.0
    improper: tuple[str, ...] = ()
    caveats: tuple[str, ...] = ()
    missing_constants: Mapping[str, float] = field(default_factory=dict)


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
        step = step if place is None else step / abs(place.jacobian)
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


# From a model's sites, on its sampler's unconstrained scale, to a `Model`. A *site* is one named
# array that the sampler moves, and a *point* is a dict of them all. The adapters for NumPyro and
# PyMC supply the functions of a point, and all the rest is here.

Point = dict[str, Array]
_SAME_PLACE = 1e-3  # two maps are the same if they put the typical draw this near
_TURN = np.array([[-np.pi, np.pi]])


class Sites(NamedTuple):
    """How the sites that the sampler moves are laid out in one row of unconstrained parameters.

    An angle that the sampler let wander over many turns is cut open, and is then bounded.
    """

    shapes: dict[str, tuple[int, ...]]  # on the sampler's scale
    angles: dict[str, Unconstraining]

    @classmethod
    def of(cls, points: Mapping[str, Numbers], wandering: Sequence[str]) -> "Sites":
        """The layout of the sampler's points, each site `(row, ...)`, of which some are angles."""
        shapes = {name: site.shape[1:] for name, site in points.items()}
        turns = {name: _TURN.repeat(math.prod(shapes[name]), axis=0) for name in wandering}
        angles = {
            name: Unconstraining.around(joined([points[name]]), shapes[name], turn)
            for name, turn in turns.items()
        }
        return cls(shapes, angles)

    @property
    def columns(self) -> dict[str, slice]:
        sizes = map(math.prod, self.shapes.values())
        return dict(zip(self.shapes, column_slices(sizes), strict=True))

    def rows_of(self, points: Mapping[str, Numbers]) -> Numbers:
        """The sampler's points, each site `(row, ...)`, as rows of unconstrained parameters."""
        parts = {name: points[name].reshape(len(points[name]), -1) for name in self.shapes}
        cut_open = {name: each.forward(parts[name])[0] for name, each in self.angles.items()}
        return joined(list((parts | cut_open).values()))

    def point_at(self, row: Array) -> Point:
        parts = {name: row[own].reshape(self.shapes[name]) for name, own in self.columns.items()}
        return parts | {
            name: each.inverse(parts[name].ravel()) for name, each in self.angles.items()
        }

    def log_jacobian(self, row: Array) -> Array | int:
        return sum(each.log_jacobian(row[self.columns[name]]) for name, each in self.angles.items())

    def log_jacobian_of(self, points: Mapping[str, Numbers]) -> Numbers | int:
        """The same for each of the sampler's points."""
        return sum(each.forward(joined([points[name]]))[1] for name, each in self.angles.items())


def bounded_place(run: Run, name: str, x: Numbers) -> Unbounded | None:
    """The map by which a sampler frees a site of constant bounds, at its draws `(row, *shape)`."""
    if (ends := run.bounds.get(name) or run.period.get(name)) is None:
        return None
    library = library_for(x)
    low, high = checked_support(name, x.shape[1:], ends, None).T[:, None]
    place = unbounded(library.asarray(x, float).reshape(-1, low.size), low, high, library)
    sign = np.where(np.isinf(low) & np.isfinite(high), -1, 1)  # an upper bound alone is mirrored
    return Unbounded(*(sign * field for field in place))


def _is_the_same(ours: Numbers, theirs: Numbers) -> bool:
    library = library_for(ours, theirs)
    return bool(library.mean(library.abs(ours - theirs) > _SAME_PLACE) < 0.5)


def _coordinates(
    run: Run, sites: Sites, draws: Mapping[str, Numbers], points: Mapping[str, Numbers]
) -> dict[str, Coordinates]:
    """The sites whose elements the model frees one by one, by the log or logit that we know."""
    found = {}
    for name, columns in sites.columns.items():
        z = joined([points[name]])
        if name in sites.angles:
            found[name] = Coordinates(columns, sites.angles[name].place_of(z))
        elif name in run._coordinates:
            place = bounded_place(run, name, draws[name])
            if place is None or is_traced(z) or _is_the_same(place.z, z):
                found[name] = Coordinates(columns, place)
    return found


class UnconstrainedDraws(NamedTuple):
    """A run's draws on its sampler's scale. Each site of a mapping is `(row, ...)`."""

    draws: Mapping[str, Numbers]  # in their own units
    points: Mapping[str, Numbers]
    sites: Sites
    z: Numbers  # (row, free), less the centre
    centre: Numbers

    @classmethod
    def of(
        cls,
        draws: Mapping[str, Numbers],
        points: Mapping[str, Numbers],
        wandering: Sequence[str],
        dtype: np.dtype,
    ) -> "UnconstrainedDraws":
        sites = Sites.of({name: points[name] for name in draws}, wandering)
        return cls(draws, points, sites, *centred(sites.rows_of(points), dtype))

    def of_row(self, function: Callable[[Point], Array]) -> Callable[[Array], Array]:
        """Turn the log density of a point into that of a row of z."""
        sites, centre = self.sites, self.centre
        return lambda z: sites.log_jacobian(z + centre) + function(sites.point_at(z + centre))


def of_sites(
    run: Run,
    freed: UnconstrainedDraws,
    logdensity_at: Callable[[Point], Array],
    draw_at: Callable[[Point], Point],
) -> Model:
    """The model of a run, given the log density and the user's variables at any point."""
    draws, points, sites, z, centre = freed
    logdensity = freed.of_row(logdensity_at)
    with_gradient = RowFunction(partial(with_its_gradient, logdensity))
    values, gradients = with_gradient(z)
    own, chains = _coordinates(run, sites, draws, points), len(run.lengths)
    return Model(
        z=z.reshape(chains, -1, z.shape[1]),
        coordinates=own,
        is_read=np.ones(z.shape[1], bool),
        values=values.reshape(chains, -1),
        gradients=gradients.reshape(chains, -1, z.shape[1]),
        with_gradient=with_gradient,
        draw_at=lambda z: draw_at(sites.point_at(z + centre)),
        computes=tuple(name for name in run if name not in own),
        rounded_share=rounded_share(z, {name: joined([draws[name]]) for name in own}, own),
    )
