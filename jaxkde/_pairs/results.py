"""`Density2D` and `Pairs`, and a pair's density on a mesh that is fit for drawing."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, Self, cast, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxkde._binning.coordinate import wrap
from jaxkde._core.batching import as_shape
from jaxkde._core.numerics import safe_log
from jaxkde._core.placement import as_result, fetch, is_traced, library_for
from jaxkde._core.stages import stage
from jaxkde._core.status import NO_ESTIMATE, Status, has, printable
from jaxkde._core.types import Foreign, Numbers, PyTree, Tree
from jaxkde._density.marginal import Marginal, make_marginals
from jaxkde._density.results import (
    Density,
    checked_probability,
    has_point_mass,
    local_position,
    picked,
)
from jaxkde._inputs.names import listed, matches, unstarred
from jaxkde._inputs.origin import as_pair, plus_origin
from jaxkde._pairs.axis import Edge
from jaxkde._pairs.fit import Copula, level_of
from jaxkde._pairs.frame import NODES

_HAS_NO_DENSITY = Status.CONSTANT | NO_ESTIMATE
# Each margin's share of a pair's squared error. Correcting only the two margins about halves it.
_MARGINS_SHARE = 0.3


Tie = tuple[str, str, int]  # a kind of constraint, the vector that is under it, and a place in that
# The edge of what a constraint allows, as (c, s, side): side * (c + s y - x) is never negative.
Fold = tuple[int, int, int]


def fold_between(first: Tie | None, second: Tie | None) -> Fold | None:
    """The edge that two scalars keep to, if they are elements of one simplex or ordered vector."""
    if first is None or second is None or first[1] != second[1]:
        return None
    return (1, -1, 1) if first[0] == "simplex" else (0, 1, 1 if first[2] < second[2] else -1)


def mirrored(fold: Fold, x: Tree, y: Tree) -> tuple[Tree, Tree, Tree]:
    """The mirror image of points in an edge, and whether they themselves lie beyond it.

    Smoothing spills mass over the edge, and that mass is folded back.
    """
    (c, s, side), both = fold, cast(PyTree, (x, y))
    return c + s * both[1], c + s * both[0], side * (c + s * both[1] - both[0]) < 0


def _local(density: Density, pairs: Numbers) -> Array:
    """Express points from `as_pair` relative to a margin's origin, and wrap an angle."""
    x = local_position(density._curve, density._origin, pairs.reshape(-1, 2)).reshape(
        pairs.shape[:-1]
    )
    return wrap(x, *density._curve.support) if density._periodic else x


def _unfolded_logpdf(pair: "Density2D", x: Numbers, y: Numbers) -> Array:
    curves, points = [m._curve for m in pair._margins], map(_local, pair._margins, (x, y))
    (first, p), (second, q) = (
        (c.logpdf(at), c.cdf(at)) for c, at in zip(curves, points, strict=True)
    )
    first, second, p, q = jnp.broadcast_arrays(first, second, jnp.nan_to_num(p), jnp.nan_to_num(q))
    result = first + second + pair._copula.log_density(p, q)
    return jnp.where(has(pair.status, NO_ESTIMATE), np.nan, result)


@stage()
def _logpdf(pair: "Density2D", x: Numbers, y: Numbers) -> Array:
    if pair._fold is None:
        return _unfolded_logpdf(pair, x, y)
    x, y = jnp.broadcast_arrays(x, y)
    *image, is_beyond = mirrored(pair._fold, x[..., 0], y[..., 0])
    image = [jnp.stack([each, 0 * each], axis=-1) for each in image]
    both = _unfolded_logpdf(pair, jnp.stack([x, image[0]]), jnp.stack([y, image[1]]))
    return jnp.where(is_beyond, -np.inf, jnp.logaddexp(*both))


def _folded(pair: "Density2D", p: Array, q: Array) -> Array:
    """The points `(..., 2)` at which the margins' cdfs are p and q, less their origins."""
    cdfs, origins = (
        jnp.clip(jnp.stack([p, q]), 1e-7, 1 - 1e-7),
        jnp.stack([m._origin[0] for m in pair._margins]),
    )
    points = jnp.stack(
        [m._curve.quantile(p) for m, p in zip(pair._margins, cdfs, strict=True)], axis=-1
    )
    if pair._fold is None:
        return points
    origins = jnp.broadcast_to(origins, points.shape)
    *image, is_beyond = mirrored(pair._fold, *jnp.unstack(points + origins, axis=-1))
    return jnp.where(is_beyond[..., None], jnp.stack(image, axis=-1) - origins, points)


@stage()
def _pdf(pair: "Density2D", x: Numbers, y: Numbers) -> Array:
    return jnp.exp(_logpdf(pair, x, y))


def _mesh(copula: Copula) -> tuple[tuple[Array, Array], Array, Array, tuple[Edge, Edge]]:
    return *copula.mesh(), copula.edges()


@stage()
def _level(pair: "Density2D", prob: Numbers) -> Array:
    probabilities, logs, mass, edges = _mesh(pair._copula)
    for margin, edge, p in zip(pair._margins, edges, probabilities, strict=True):
        curve = margin._curve
        heights = safe_log(curve.values) + curve.coordinate.log_slope(curve.nodes)
        logs += jnp.interp(edge.cdf(p), curve.cdf_at_nodes(), heights)
    if pair._fold is not None:
        points = _folded(pair, *(edge.cdf(p) for edge, p in zip(edges, probabilities, strict=True)))
        at = (
            as_pair(points[..., k] + m._origin[0], logs.dtype, "x")
            for k, m in enumerate(pair._margins)
        )
        logs = jnp.maximum(_logpdf(pair, *at), logs)
    levels = jax.vmap(partial(level_of, logs, mass))(
        pair._copula.mass_for(jnp.ravel(prob))
    ).reshape(prob.shape)
    return jnp.where(has(pair.status, _HAS_NO_DENSITY), np.nan, jnp.exp(levels))


@stage()
def _whole_gain(of_surface: Array, first: Array, second: Array) -> Array:
    """The gain of a pair, whose surface can be no better than the margins that it is given."""
    of_margins = _MARGINS_SHARE * (1 / first + 1 / second)
    return 1 / (1 / of_surface + of_margins * (1 - 1 / of_surface))


@stage("shape")
def _sample(pair: "Density2D", key: Array, shape: tuple[int, ...]) -> Array:
    return _folded(pair, *pair._copula.sample(key, shape))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Density2D:
    """The density of two scalars, from `kde2d` or `pairs`. Its margins are their 1-D densities.

    A pair with a constant variable has no density: `pdf` is 0, and `level` is NaN. A collinear
    pair is given a very thin ridge. Both are flagged in `status`. One with a point mass can be
    plotted, but its methods raise an error. Elements of a simplex or an ordered vector keep to it.

    Attributes:
        ess: the effective sample size for this density.
        status: `Status` flags, those of the two variables included; 0 when all is well.

    >>> x, y = jax.random.normal(jax.random.key(0), (2, 4, 1000))
    >>> round(float(jaxkde.kde2d(x, y).level(0.68)), 2)
    0.05
    """

    ess: Array
    status: Array
    _margins: tuple[Density, Density]
    _copula: Copula
    _names: tuple[str, str] = field(metadata={"static": True})
    _fold: Fold | None = field(default=None, metadata={"static": True})

    @property
    def gain(self) -> Array:
        """The estimated factor by which gradients cut the squared error; 1 without them."""
        if self._copula.gain is None:
            return jnp.ones_like(self.ess)
        return _whole_gain(self._copula.gain, *(margin.gain for margin in self._margins))

    def __repr__(self) -> str:
        if is_traced(self.ess) or not isinstance(self.ess, Array | np.ndarray) or self.ess.ndim:
            return f"Density2D({listed(self._names)}, ...)"
        flags = "|".join(Status(int(self.status)).names) or "OK"
        return f"Density2D({listed(self._names)}, ess={float(self.ess):.5g}, status={flags})"

    def _alone(self) -> Self:
        """Return a copy without names, since each new name would make JAX compile again.

        A result that `vmap` has stacked is refused.
        """
        if self.status.ndim:
            raise ValueError(
                "this Density2D was stacked by vmap, so call its methods under vmap too"
            )
        for name, margin in zip(self._names, self._margins, strict=True):
            if has_point_mass(margin):
                raise ValueError(
                    f"{name} has a point mass, so the pair has no density; "
                    "fit the draws that lie off it"
                )
        first, second = (margin._bare() for margin in self._margins)
        return replace(
            self,
            _margins=(first, second),
            _copula=self._copula._replace(gain=None),
            _names=("x", "y"),
        )

    def _points(self, x: ArrayLike, y: ArrayLike) -> tuple[Numbers, Numbers]:
        return as_pair(x, self.ess.dtype, "x"), as_pair(y, self.ess.dtype, "y")

    def pdf(self, x: ArrayLike, y: ArrayLike) -> Array:
        """The density at the points (x, y), which broadcast against each other."""
        return _pdf(self._alone(), *self._points(x, y))

    def logpdf(self, x: ArrayLike, y: ArrayLike) -> Array:
        """The log density at the points (x, y). It is -inf only where a margin's log density is."""
        return _logpdf(self._alone(), *self._points(x, y))

    def level(self, prob: ArrayLike) -> Array:
        """The height above which `prob` of the mass lies: the contour of that region.

        If the draws plainly show that the region would hold another share, it is corrected.
        """
        return _level(self._alone(), checked_probability(prob, "prob", self.ess.dtype))

    def marginal(self, axis: int) -> Density:
        """The density of x, for axis 0, or of y, for axis 1."""
        if axis not in (0, 1, -1, -2):
            raise ValueError(f"axis must be 0 or 1, not {axis!r}")
        return self._margins[axis]

    def sample(self, key: Array, shape: int | tuple[int, ...] = ()) -> Array:
        """Independent draws, of shape `(*shape, 2)`."""
        origins = [margin._origin for margin in self._margins]
        return plus_origin(
            _sample(self._alone(), key, as_shape(shape)), library_for(origins).stack(origins)
        )


@stage()
def _oriented(
    copula: Copula, backwards: Numbers, first: Array, second: Array
) -> tuple[Copula, Array, Array]:
    """Orient a stored copula for the order in which its variables were asked for.

    `first` and `second` are the variables' statuses. The result is the copula, with the pair's ess
    and status.
    """
    frame = copula.frame._replace(swapped=copula.frame.swapped ^ backwards)
    status = (
        first
        | second
        | jnp.where(has(first | second, Status.CONSTANT | NO_ESTIMATE), 0, copula.status)
    )
    return (
        copula._replace(frame=frame),
        jnp.where(has(status, NO_ESTIMATE), np.nan, copula.ess),
        status,
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Pairs:
    """The density of each scalar of a run, and of each pair of them.

    `result["mu"]` is a `Density`, and `result["mu", "theta[0]"]` a `Density2D`, in either order.
    A position in `names` serves in place of a name.

    Attributes:
        names: those of the scalars.

    >>> draws = jax.random.normal(jax.random.key(0), (4, 1000, 2))
    >>> jaxkde.pairs({"theta": draws}).names
    ('theta[0]', 'theta[1]')
    """

    names: tuple[str, ...] = field(metadata={"static": True})
    _margins: tuple[Density, ...]
    _copulas: Copula | None
    _ties: tuple[Tie | None, ...] = field(default=(), metadata={"static": True})

    def _position(self, key: str | int) -> int:
        if isinstance(key, int | np.integer):
            return range(len(self.names))[key]
        if len(found := matches(key, self.names)) != 1:
            found = matches(unstarred(key, self.names), self.names)
        if len(found) != 1:
            raise KeyError(f"{key!r} is not one of the scalars: {', '.join(self.names[:20])}")
        return self.names.index(found[0])

    @overload
    def __getitem__(self, key: str | int) -> Density: ...
    @overload
    def __getitem__(self, key: tuple[str | int, str | int]) -> Density2D: ...
    def __getitem__(self, key: str | int | tuple[str | int, str | int]) -> Density | Density2D:
        if not isinstance(key, tuple):
            return self._margins[self._position(key)]
        i, j = map(self._position, key)
        if i == j or self._copulas is None:
            raise KeyError(f"a pair needs two different variables, not {key!r}")
        low, high = sorted((i, j))
        place = low * (2 * len(self.names) - low - 1) // 2 + high - low - 1
        margins = self._margins[i], self._margins[j]
        copula, ess, status = _oriented(
            picked(self._copulas, 1, place), np.asarray(i > j), *(m.status for m in margins)
        )
        fold = fold_between(self._ties[i], self._ties[j]) if self._ties else None
        return Density2D(ess, status, margins, copula, (self.names[i], self.names[j]), fold)

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    @property
    def status(self) -> Array:
        """Every pair's `Status` flags, `(scalar, scalar)`, with each scalar's on the diagonal."""
        return _status_table(
            [m.status for m in self._margins],
            None if self._copulas is None else self._copulas.status,
        )

    def __repr__(self) -> str:
        return f"Pairs({printable(', '.join(self.names[:8]))}{', ...' if len(self) > 8 else ''})"


def _status_table(scalars: list[Array], own: Array | None) -> Array:
    """Combine the scalars' flags and the pairs' `own` into a symmetric table."""
    library = library_for(scalars, own)
    each = library.stack(scalars)
    table = each[:, None] | each[None]
    if own is not None:
        places = np.zeros(table.shape, int)
        places[np.triu_indices(len(each), 1)] = 1 + np.arange(len(own))
        own = library.pad(own, (1, 0))[places + places.T]
        table |= library.where(has(table, Status.CONSTANT | NO_ESTIMATE), 0, own)
    return as_result(table)


# A pair's density on a mesh that is fit for drawing, and the levels of its regions. Contours are
# straight between a mesh's points, so the mesh must be fine wherever the density changes. Its
# columns follow the leading variable's own curve, into every mode and gap. Each column has the
# other variable's points likewise, and more across the ridge, however thin that is.

_COLUMNS, _ROWS = 128, 64


class Track(NamedTuple):
    """One variable's 1-D curve, tabulated at its nodes along the axis on which it is drawn."""

    place: np.ndarray  # each node's position on the axis, rising
    cdf: np.ndarray  # for an angle, it starts where the copula cuts the circle open
    log_height: np.ndarray  # the log density, per unit of `place`
    x: np.ndarray

    @classmethod
    def of(
        cls,
        marginal: Marginal,
        edge: Edge,
        scale: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]] | None = None,
    ) -> "Track":
        """Make the track of a variable from its marginal.

        Args:
            marginal: the variable's curve.
            edge: says where the copula cuts an angle open.
            scale: maps x to its place on the axis, or NaN if it cannot be drawn, and to the change
                in x for each unit of place. By default the axis is linear.
        """
        if marginal.periodic:
            marginal = marginal.opened_at(float(np.interp(edge.seam, marginal.cdf, marginal.x)))
        place, jacobian = (marginal.x, 1) if scale is None else scale(marginal.x)
        logs, keep = np.log(np.maximum(marginal.heights[0] * jacobian, 1e-300)), ~np.isnan(place)
        return cls(place[keep], marginal.cdf[keep], logs[keep], marginal.x[keep])

    def points(self, count: int) -> np.ndarray:
        """Choose `count` places, close together where the mass is and where the height changes."""
        mass, order = np.gradient(self.cdf), np.argsort(self.log_height)
        rare = self.log_height[order[np.searchsorted(np.cumsum(mass[order]), 0.002)]]
        change = abs(np.diff(np.maximum(self.log_height, rare - 3)))
        tails = np.diff(np.arcsin(2 * self.cdf.clip(0, 1) - 1)).clip(0)
        effort = np.r_[0, np.cumsum(change / (change.sum() + 5) + tails / np.pi)]
        first, last = np.searchsorted(effort, np.array([1e-9, 1 - 1e-9]) * effort[-1])
        effort, place = effort[first - 1 : last + 1], self.place[first - 1 : last + 1]
        return np.interp(np.linspace(effort[0], effort[-1], count), effort, place)

    def log_height_at(self, cdf: np.ndarray) -> np.ndarray:
        return np.interp(cdf, self.cdf, self.log_height)


class Surface(NamedTuple):
    """A pair's density on a mesh, with the contour levels of its regions, ready to be drawn."""

    places: tuple[np.ndarray, np.ndarray]  # each (column, row): the mesh's place on that axis
    heights: np.ndarray
    levels: np.ndarray  # the heights of the regions' contours, rising: the widest region's first
    points: np.ndarray  # (3, point): places that follow the mass, and each one's share of it

    def extent(self, axis: int) -> tuple[float, float]:
        """Return the range that the widest region covers along one axis."""
        inside = self.places[axis][self.heights >= min(self.levels[0], self.heights.max())]
        return float(inside.min()), float(inside.max())


@stage()
def _where_the_mass_is(copula: Copula, leader: Array) -> tuple[PyTree, Array]:
    return copula.mesh(), copula.along_ridge(copula.margins[0].edge.cdf(leader))


@stage()
def _log_copula(copula: Copula, first: Array, second: Array) -> Array:
    edges = copula.edges()
    return copula.log_density(edges[0].cdf(first), edges[1].cdf(second))


def edges_of(pair: Density2D) -> tuple[Edge, Edge]:
    """Return each variable's `Edge`, on the host and in the pair's order."""
    first, second = jax.device_get([margin.edge for margin in pair._copula.margins])
    return (second, first) if pair._copula.frame.swapped else (first, second)


def log_heights_at(
    pair: Density2D, tracks: Sequence[Track], places: Sequence[np.ndarray]
) -> np.ndarray:
    """Evaluate a pair's log density at places on the two drawn axes, per unit of those axes.

    The points are padded to a multiple of the mesh's size, so that one compiled program serves.
    """
    count, room = places[0].size, _COLUMNS * (_ROWS + NODES)
    cdfs, logs = np.zeros((2, -(-count // room) * room), pair.ess.dtype), 0.0
    for cdf, at, track in zip(cdfs, places, tracks, strict=True):
        cdf[:count] = np.interp(at, track.place, track.cdf).ravel()
        logs += np.interp(at, track.place, track.log_height)
    return (
        np.asarray(_log_copula(pair._copula, *cdfs), float)[:count].reshape(places[0].shape) + logs
    )


def _with_mirror_image(
    pair: Density2D, tracks: Sequence[Track], places: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """`log_heights_at`, with the mass that is folded back; and which places are beyond the edge."""
    own = (np.interp(at, track.place, track.x) for at, track in zip(places, tracks, strict=True))
    *image, is_beyond = mirrored(cast(Fold, pair._fold), *own)
    there = [np.interp(x, track.x, track.place) for x, track in zip(image, tracks, strict=True)]
    logs = log_heights_at(pair, tracks, there)
    for track, x, at, far in zip(tracks, image, places, there, strict=True):
        widths = np.log(
            1e-300 + np.gradient(track.x) / np.maximum(np.gradient(track.place), 1e-300)
        )
        logs += np.interp(at, track.place, widths) - np.interp(far, track.place, widths)
        logs[(x < track.x[0]) | (x > track.x[-1])] = -np.inf
    return np.logaddexp(log_heights_at(pair, tracks, places), logs), is_beyond


def contour_levels(heights: np.ndarray, mass: np.ndarray, probs: Foreign) -> np.ndarray:
    """The heights above which each of `probs` of a mesh's mass lies: `level_of`, in float64."""
    ranks = np.argsort(-heights, axis=None)
    return np.interp(probs, np.cumsum(mass.flat[ranks], dtype=float), heights.flat[ranks])


def surface_of(pair: Density2D, tracks: Sequence[Track], probs: Sequence[float]) -> Surface:
    """Evaluate a pair on a mesh that follows its mass, and find its regions' levels.

    Args:
        pair: the density to draw.
        tracks: each variable along its axis, in the pair's order.
        probs: the mass in each region, rising.
    """
    order = -1 if pair._copula.frame.swapped else 1
    leader, follower = tracks[::order]
    columns = leader.points(_COLUMNS)
    at = np.interp(columns, leader.place, leader.cdf).astype(pair.ess.dtype)
    (cdfs, log_copula, mass), ridge = jax.device_get(
        _where_the_mass_is(pair._copula, cast(Array, at))
    )
    own = follower.points(_ROWS)
    across = np.interp(ridge, follower.cdf, follower.place).clip(own[0], own[-1])
    rows = np.sort(np.hstack([across, np.broadcast_to(own, (_COLUMNS, _ROWS))]))
    first, second = (np.broadcast_to(columns[:, None], rows.shape), rows)[::order]
    heights = np.exp(np.minimum(log_heights_at(pair, tracks, (first, second)), 700))

    logs = (log_copula + sum(map(Track.log_height_at, tracks, cdfs))).ravel()
    if pair._fold is not None:
        on_mesh = [np.interp(cdf, t.cdf, t.place) for cdf, t in zip(cdfs, tracks, strict=True)]
        logs = _with_mirror_image(pair, tracks, on_mesh)[0].ravel()
        heights, is_beyond = _with_mirror_image(pair, tracks, (first, second))
        heights = np.where(is_beyond, 0, np.exp(np.minimum(heights, 700)))
    calibration = pair._copula.calibration
    masses = probs if calibration is None else np.interp(probs, *fetch(calibration))
    levels = np.exp(contour_levels(logs, mass, masses[::-1]).clip(max=700))
    levels *= 1 + 1e-9 * np.arange(len(levels))  # matplotlib needs distinct levels.
    points = [np.interp(cdf[::2, ::2], t.cdf, t.place) for cdf, t in zip(cdfs, tracks, strict=True)]
    return Surface(
        (first, second), heights, levels, np.reshape([*points, 4 * mass[::2, ::2]], (3, -1))
    )


def plain_surface(pair: Density2D, probs: Sequence[float]) -> tuple[Surface, list[Track]]:
    """Return a pair's `Surface` on linear axes, and the two tracks that it was made from."""
    tracks = [
        Track.of(next(make_marginals(m)), e)
        for m, e in zip(pair._margins, edges_of(pair), strict=True)
    ]
    return surface_of(pair, tracks, probs), tracks
