"""From a model's sites, on its sampler's unconstrained scale, to a `Model`.

A *site* is one named array that the sampler moves, and a *point* is a dict of them all. The
adapters for NumPyro and PyMC supply the functions of a point, and all the rest is here.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxkde._base import Numbers, is_traced, library_for
from jaxkde._execution import RowFunction
from jaxkde._inputs import Run, checked_support
from jaxkde._model.model import (
    Coordinates,
    Model,
    centred,
    column_slices,
    joined,
    rounded_share,
    with_its_gradient,
)
from jaxkde._unconstraining import Unbounded, Unconstraining, unbounded

Point = dict[str, Array]
_SAME_PLACE = 1e-3  # two maps are the same if they put the typical draw this near
_TURN = np.array([[-np.pi, np.pi]])


class Sites(NamedTuple):
    """How the sites that the sampler moves are laid out in one row of free numbers.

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
        """The sampler's points, each site `(row, ...)`, as rows of free numbers."""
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


class FreedDraws(NamedTuple):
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
    ) -> "FreedDraws":
        sites = Sites.of({name: points[name] for name in draws}, wandering)
        return cls(draws, points, sites, *centred(sites.rows_of(points), dtype))

    def of_row(self, function: Callable[[Point], Array]) -> Callable[[Array], Array]:
        """Turn the log density of a point into that of a row of z."""
        sites, centre = self.sites, self.centre
        return lambda z: sites.log_jacobian(z + centre) + function(sites.point_at(z + centre))


def of_sites(
    run: Run,
    freed: FreedDraws,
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
        logdensity=RowFunction(logdensity),
        with_gradient=with_gradient,
        draw_at=lambda z: draw_at(sites.point_at(z + centre)),
        computes=tuple(name for name in run if name not in own),
        rounded_share=rounded_share(z, {name: joined([draws[name]]) for name in own}, own),
    )
