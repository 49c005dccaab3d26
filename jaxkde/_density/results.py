"""`Density` and `Selection`, and the programs that read a batch of curves for their methods."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from types import EllipsisType
from typing import Self, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxkde._binning.coordinate import wrap
from jaxkde._binning.precision import Precision
from jaxkde._core.batching import as_shape, map_points, size_class
from jaxkde._core.numerics import divide, open_uniform
from jaxkde._core.placement import (
    as_result,
    fetch,
    in_host_memory,
    is_traced,
    is_tracer,
    library_for,
    placed,
    seconds_to_fit,
    usual_modes,
)
from jaxkde._core.stages import stage
from jaxkde._core.status import Status, has
from jaxkde._core.types import Foreign, Numbers, Tree
from jaxkde._density.curve import Curve, band_around
from jaxkde._density.distribution import (
    read_cdf,
    read_hdi,
    read_hdr,
    read_limits,
    read_logpdf,
    read_mcse,
    read_mode,
    read_pdf,
    read_quantile,
    read_sf,
)
from jaxkde._density.empirical import KNOTS, Empirical
from jaxkde._inputs.names import Coords, distinct, with_short_dates
from jaxkde._inputs.origin import as_pair, less_origin, plus_origin

# The base classes of the results, and `Selection`. A result is an immutable pytree whose arrays all
# begin with the axes of its variable, the batch.

Index: TypeAlias = (
    str | int | slice | EllipsisType | Numbers | list[int] | tuple["Index", ...] | None
)


def picked(tree: Tree, axes: int, chosen: Numbers | int) -> Tree:
    """Select elements by flat position from a pytree whose first `axes` axes are the batch."""

    def pick(array: Numbers) -> Numbers:
        return array.reshape(math.prod(array.shape[:axes]), *array.shape[axes:])[chosen]

    leaves = jax.tree.leaves(tree)
    if is_traced(leaves) or not all(map(in_host_memory, leaves)):
        return jax.tree.map(pick, tree)
    return as_result(  # Indexing in NumPy compiles nothing.
        jax.tree.map(lambda leaf: pick(np.asarray(leaf)), tree)
    )


def checked_probability(p: ArrayLike, name: str, dtype: np.dtype, ends: str = "") -> Numbers:
    """Check that p lies strictly between 0 and 1, and cast it to `dtype`.

    `ends` lists the end points that are allowed too: "0", "1" or "01". A traced p is not checked.
    """
    if is_traced(p):
        return jnp.asarray(p, dtype)
    given = np.asarray(p)
    if not ((given > 0) & (given < 1) | np.isin(given, [int(end) for end in ends])).all():
        raise ValueError(f"{name} must be a probability between 0 and 1, not {p}")
    return given.astype(dtype)


class Elementwise:
    """A result with an entry for each element of a variable."""

    status: Array
    _coords: Coords | None

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of the variable: one estimate for each element."""
        return jnp.shape(self.status)

    def __getitem__(self, index: Index) -> Self:
        """The estimate of some elements, by position or, along one axis, by label."""
        if isinstance(index, str):
            labels = distinct(map(with_short_dates, self._coords[0] if self._coords else ()))
            if with_short_dates(index) not in labels:
                raise KeyError(f"no element is labelled {index!r}")
            index = labels.index(with_short_dates(index))
        chosen = np.arange(math.prod(self.batch_shape)).reshape(self.batch_shape)[index]  # type: ignore[index]
        some: Foreign = picked(self, len(self.batch_shape), chosen)
        return replace(some, _coords=self._coords_after(index))

    def _coords_after(self, index: Index) -> Coords | None:
        """The labels that remain after indexing; None unless the index is integers and slices."""
        parts = index if isinstance(index, tuple) else (index,)
        if not self._coords or not all(isinstance(p, int | np.integer | slice) for p in parts):
            return None
        pairs = zip(self._coords, parts, strict=False)
        kept = tuple(axis[part] for axis, part in pairs if isinstance(part, slice))
        return kept + self._coords[len(parts) :] or None

    def __iter__(self) -> Iterator[Self]:
        if not self.batch_shape:
            raise TypeError("the estimate of a scalar variable has no elements")
        return (self[i] for i in range(self.batch_shape[0]))

    def _described(self, *fields: str) -> str:
        """Write a repr with each field's value, or its range over the batch, and the flags."""
        name, first = type(self).__name__, getattr(self, fields[0])
        if is_traced(first) or not isinstance(first, Array | np.ndarray | np.generic):
            return f"{name}({fields[0]}={first!r}, ...)"

        def show(values: np.ndarray) -> str:
            if values.size == 1:
                return f"{values.item():.5g}"
            known = values[~np.isnan(values)]
            return f"{known.min():.5g} to {known.max():.5g}" if known.size else "nan"

        flags = Status(int(np.bitwise_or.reduce(np.ravel(self.status), initial=0))).names
        shape = f"batch_shape={self.batch_shape}, " if self.batch_shape else ""
        shown = ", ".join(f"{each}={show(np.asarray(getattr(self, each)))}" for each in fields)
        return f"{name}({shape}{shown}, status={'|'.join(flags) or 'OK'})"


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Elementwise):
    """The fields that `Selection` and `Density` share. Those classes document them."""

    h: Array
    zeta: Array
    ess: Array
    status: Array
    _coords: Coords | None = field(metadata={"static": True})

    def __repr__(self) -> str:
        return self._described("h", "zeta", "ess")


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Selection(Estimate):
    """A bandwidth for each element of a variable.

    Attributes:
        h: the Gaussian kernel's standard deviation, in the draws' units.
        zeta: how many times dependence inflates the estimate's variance at `h`.
        ess: draws over `zeta`, the effective sample size for a density.
        status: `Status` flags; 0 when all is well.

    >>> draws = jax.random.normal(jax.random.key(0), (4, 1000, 3))
    >>> jaxkde.select_bandwidth(draws).batch_shape
    (3,)
    """


# A quantile function's slope is taken over one error to each side, but within these shares of the
# nearer tail. Over less, round-off would swamp it.
_LEAST_STEP, _MOST_STEP = 0.02, 0.9


def _of_a_curve(error: Array, curve: Curve) -> Array:
    """An error, or else 0 for a constant and NaN where there is no estimate."""
    return jnp.where(curve.h > 0, error, curve.h)


def mean_error(curve: Curve, precision: Precision, sd: Array) -> Array:
    """The standard error of the mean. Every table has it, so on the host it compiles nothing."""
    parts = curve.h, sd, precision.mean_size
    library = library_for(parts)
    h, sd, size = map(library.asarray, parts)
    with np.errstate(all="ignore"):
        return jax.device_put(library.where(h > 0, sd / library.sqrt(size), h))


def mass_error(curve: Curve, precision: Precision, ends: Array, closed: bool) -> Array:
    """The mass between two points, and its standard error, which is 0 if the bounds decide it.

    The mass at the lower point counts if the range is `closed`.
    """
    low, high = read_cdf(curve, ends[0], not closed), read_cdf(curve, ends[1])
    low = jnp.where(ends[0] == -np.inf, 0 * low, low)
    is_open = ((ends > curve.domain[0]) & (ends < curve.domain[1])).any() | (
        low * (1 - low) + high * (1 - high) > 0
    )
    error = jnp.where(is_open, precision.share_error(low, high), 0 * (low + high))
    return jnp.stack([high - low, _of_a_curve(error, curve)])


def quantile_error(curve: Curve, precision: Precision, p: Array) -> Array:
    """The standard error of a quantile: that of its probability, over the density there."""
    error, tail = precision.share_error(jnp.zeros_like(p), p), jnp.minimum(p, 1 - p)
    step = jnp.clip(error, _LEAST_STEP * tail, _MOST_STEP * tail)
    low, high = read_quantile(curve, jnp.stack([p - step, p + step]))
    return _of_a_curve(error * divide(jnp.where(high == low, 0, high - low), 2 * step), curve)


_FEW_POINTS = 8


def local_position(curve: Curve, origin: Array, pairs: Numbers) -> Array:
    """Convert points to positions relative to one element's origin, as a `Curve` takes them.

    `pairs` has shape `(point, 2)`, as `as_pair` gives it.
    """
    local = less_origin(pairs, origin[None])
    # An origin that lies on a bound holds it to 48 bits, so a point that near counts as on it.
    inside = jnp.clip(local, *curve.support)
    return jnp.where(abs(local - inside) < 2**-46 * abs(origin[0]), inside, local)


@stage("read", "wraps")
def at_points(
    curve: Curve, origin: Array, x: Numbers, read: Callable[[Curve, Array], Array], wraps: bool
) -> Array:
    """Evaluate `read` for each curve at points x, wrapped into the period if `wraps`."""

    def one(variable: tuple[Curve, Array], pairs: Array) -> Array:
        curve, origin = variable
        local = local_position(curve, origin, pairs)
        return read(curve, wrap(local, *curve.support) if wraps else local)

    return map_points(one, (curve, origin), jnp.shape(curve.h), jnp.asarray(x), point_axes=1)


@stage("wraps")
def band_at(
    curve: Curve, origin: Array, x: Numbers, prob: Numbers, wraps: bool
) -> tuple[Array, Array]:
    """Evaluate each curve's band at points x, as `(lower, upper)`."""
    height, error = (at_points(curve, origin, x, read, wraps) for read in (read_pdf, read_mcse))
    return band_around(*jnp.broadcast_arrays(height, error, prob))


@stage("read", "options")
def at_probabilities(
    curve: Curve, p: Numbers, read: Callable[..., Array], options: tuple[int, ...] = ()
) -> Array:
    """Evaluate `read(curve, p, *options)` for each curve at probabilities p."""

    def one(curve: Curve, ps: Array) -> Array:
        return jax.vmap(lambda p: read(curve, p, *options))(ps)

    return map_points(one, curve, jnp.shape(curve.h), jnp.asarray(p))


@stage("read", "periodic")
def interval_of(
    curve: Curve, prob: Numbers, read: Callable[..., Array], periodic: bool
) -> tuple[Array, Array]:
    """Read an interval of probability `prob` off each curve, as `(lower, upper)`."""
    ends = at_probabilities(curve, prob, read, (periodic,))
    return ends[..., 0], ends[..., 1]


@stage()
def quantile_mcse_of(curve: Curve, precision: Precision, p: Numbers) -> Array:
    """Evaluate the errors of each curve's quantiles at p."""

    def one(variable: tuple[Curve, Precision], ps: Array) -> Array:
        return jax.vmap(partial(quantile_error, *variable))(ps)

    return map_points(one, (curve, precision), jnp.shape(curve.h), jnp.asarray(p))


@stage("closed")
def mass_between(
    curve: Curve, precision: Precision, origin: Array, ends: Numbers, closed: bool
) -> tuple[Array, Array]:
    """Evaluate each curve's mass between `ends`, which are `(..., 2, 2)`, and its error."""

    def one(variable: tuple[Curve, Precision, Array], ends: Array) -> Array:
        curve, precision, origin = variable
        return jax.vmap(
            lambda e: mass_error(curve, precision, local_position(curve, origin, e), closed)
        )(ends)

    both = map_points(
        one, (curve, precision, origin), jnp.shape(curve.h), jnp.asarray(ends), point_axes=2
    )
    return both[..., 0], both[..., 1]


@stage("shape")
def sample_of(curve: Curve, key: Array, shape: tuple[int, ...]) -> Array:
    """Draw from each curve, by its quantiles at uniform numbers."""
    return at_probabilities(
        curve, open_uniform(key, shape + curve.h.shape, curve.h.dtype), read_quantile
    )


@stage()
def mode_of(curve: Curve) -> Array:
    """Find the mode of each curve."""
    read: Callable[[Curve], Array] = read_mode
    for _ in jnp.shape(curve.h):
        read = jax.vmap(read)
    return read(curve)


@stage()
def ends_of(curve: Curve) -> tuple[Array, Array]:
    """The lower and the upper ends of each curve's support, widened to hold its point masses."""
    low, high = curve.support[..., 0], curve.support[..., 1]
    if (table := curve.empirical) is None:
        return low, high
    atoms = jnp.where(table.masses > 0, table.values, np.nan)
    return jnp.fmin(low, jnp.nanmin(atoms, axis=-1)), jnp.fmax(high, jnp.nanmax(atoms, axis=-1))


def _moments(curve: Curve) -> tuple[Array, Array]:
    """The mean and the sd of each distribution, which any infinite draws decide."""
    table = cast(Empirical, curve.empirical)
    library = library_for(curve)
    table, mean, sd = jax.tree.map(library.asarray, (table, curve.mean, curve.sd))
    with np.errstate(invalid="ignore"):
        infinite = library.where(library.isinf(table.values) & (table.masses > 0), table.values, 0)
        return as_result((mean + infinite.sum(axis=-1), sd + abs(infinite.sum(axis=-1))))


def in_a_size_class(read: Callable[[Numbers], Tree], points: Numbers, spare_axes: int) -> Tree:
    """Call `read(points)`, padding a long first axis so that a new length compiles nothing.

    The last `spare_axes` axes must keep their sizes, so points with no others are not padded.
    """
    if (
        points.ndim <= spare_axes
        or len(points) <= _FEW_POINTS
        or not isinstance(points, np.ndarray)
    ):
        return read(points)
    count = len(points)
    found = read(points[np.minimum(np.arange(size_class(count)), count - 1)])
    if is_traced(found):
        return jax.tree.map(lambda a: a[:count], found)
    with usual_modes():
        return as_result(jax.tree.map(lambda a: fetch(a)[:count], found))


_TRACED_INTERVALS = 8
_ALL_INTERVALS = 512


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Density(Estimate):
    """A distribution for each element of a variable. `kde` makes it, and indexing picks elements.

    Points and probabilities broadcast against `batch_shape`, as in NumPyro. A constant variable
    has `h` 0 and no curve, and its value as mean, mode and every quantile. A variable with no
    estimate gives NaN. Both are flagged in `status`.

    Attributes:
        h: the kernel's standard deviation; for `"adaptive"`, that of the plain Gaussian KDE which
            would best resolve this curve.
        zeta: how many times dependence inflates the estimate's variance at `h`.
        ess: draws over `zeta`, the effective sample size for a density.
        status: `Status` flags; 0 when all is well.

    >>> density = jaxkde.kde(jax.random.normal(jax.random.key(0), (4, 1000)))
    >>> [round(float(end), 1) for end in density.hdi(0.68)]
    [-1.0, 1.0]
    """

    _curve: Curve
    _origin: Array
    _periodic: bool = field(metadata={"static": True})
    _label: str | None = field(default=None, metadata={"static": True})
    _gain: Array | None = None
    _precision: Precision | None = None  # None in a file of format 3 or older
    _is_fixed: Numbers | None = None  # the elements that a constraint on the variable fixes
    _divergences: Numbers | None = None  # how many the run had, if its sampler recorded them

    @property
    def gain(self) -> Array:
        """The estimated factor by which gradients cut the squared error; 1 without them."""
        return jnp.ones_like(self.h) if self._gain is None else self._gain

    @property
    def grid(self) -> Array:
        """The points at which the curve is stored, in order, with shape `(*batch_shape, points)`.

        They are closer together near a spike, and further apart in tails and gaps.
        """
        return plus_origin(self._curve.grid, self._origin, own_axes=1)

    @property
    def values(self) -> Array:
        """The density at each point of `grid`."""
        table = self._to_read.empirical
        return self._curve.heights if table is None else self._curve.heights * table.area[..., None]

    @property
    def atoms(self) -> tuple[Array, Array]:
        """The values that hold mass of their own, infinities included, and their masses.

        Each is `(*batch_shape, entries)`, in order. An entry that is not in use has a mass of 0.
        Of discrete draws with over 1,024 values, only that many are listed.
        """
        if (table := self._curve.empirical) is None:
            return (jnp.zeros((*self.batch_shape, KNOTS), self.h.dtype),) * 2
        masses = table.masses
        return plus_origin(jnp.where(masses > 0, table.values, 0), self._origin, own_axes=1), masses

    @property
    def _to_read(self) -> Curve:
        """The curve, less a table that is known to be unused, and would be slow to compile."""
        table = self._curve.empirical
        is_unused = table is None or (not is_tracer(table.rest) and (fetch(table.rest) == 1).all())
        return self._curve._replace(empirical=None) if is_unused else self._curve

    def _smooth(self) -> Self:
        """The curve alone, as a whole distribution."""
        return replace(self, _curve=self._curve._replace(empirical=None))

    @property
    def support(self) -> tuple[Array, Array]:
        """The declared or inferred bounds, or the period; an open end is infinite."""
        return self._positions(ends_of(self._to_read))

    def _bare(self) -> Self:
        """The curve with no names and no optional fields, which would compile a program again."""
        return replace(
            self._smooth(),
            _coords=None,
            _label=None,
            _gain=None,
            _precision=None,
            _is_fixed=None,
            _divergences=None,
        )

    def _position(self, local: Array) -> Array:
        """Add the origin back to positions that were read off the curve."""
        return plus_origin(local, self._origin)

    def _positions(self, local: tuple[Array, Array]) -> tuple[Array, Array]:
        return self._position(local[0]), self._position(local[1])

    def _read(self, read: Callable[[Curve, Array], Array], x: ArrayLike, wraps: bool) -> Array:
        """Evaluate a method of `Curve` at a user's points."""
        at = partial(at_points, self._to_read, self._origin, read=read, wraps=wraps)
        return in_a_size_class(at, as_pair(x, self.h.dtype, "x"), self.h.ndim + 1)

    def pdf(self, x: ArrayLike) -> Array:
        """The density at x. Past the last draws, that of `"adaptive"` follows a fitted tail.

        Beside `atoms` it is the density of the rest, and its area is the rest's mass. For
        `DISCRETE` draws it is a curve through all their values.
        """
        return self._read(read_pdf, x, self._periodic)

    def logpdf(self, x: ArrayLike) -> Array:
        """The log density at x. It has a continuous gradient, and is -inf only out of bounds.

        Positive draws that were smoothed in their logarithm are bounded at 0, declared or not.
        """
        return self._read(read_logpdf, x, self._periodic)

    def cdf(self, x: ArrayLike) -> Array:
        """The mass at or below x; for an angle, from the low end of its period."""
        return self._read(read_cdf, x, False)

    def sf(self, x: ArrayLike) -> Array:
        """The mass above x, which is `1 - cdf(x)` with all its digits in the upper tail."""
        return self._read(read_sf, x, False)

    def mcse(self, x: ArrayLike) -> Array:
        """The standard error of `pdf(x)`, allowing for dependence.

        For a plain KDE it is the Monte Carlo error. For `"adaptive"` it includes the bias too.
        """
        return self._read(read_mcse, x, self._periodic)

    def band(self, x: ArrayLike, prob: ArrayLike = 0.9) -> tuple[Array, Array]:
        """A pointwise band `(lower, upper)` that covers the density at x with chance `prob`."""
        points, prob = (
            as_pair(x, self.h.dtype, "x"),
            checked_probability(prob, "prob", self.h.dtype),
        )
        at = partial(band_at, self._to_read, self._origin, prob=prob, wraps=self._periodic)
        return in_a_size_class(at, points, max(self.h.ndim, prob.ndim) + 1)

    def quantile(self, p: ArrayLike) -> Array:
        """The point below which the mass is p: the inverse of `cdf`.

        For `DISCRETE` draws it is one of their values, as are the mode, the HDI and the limits.
        Infinite draws rank beyond all others.
        """
        p = checked_probability(p, "p", self.h.dtype, ends="01")
        return in_a_size_class(
            lambda p: self._position(at_probabilities(self._to_read, p, read_quantile)),
            p,
            self.h.ndim,
        )

    def sample(self, key: Array, shape: int | tuple[int, ...] = ()) -> Array:
        """Independent draws from the distribution, of shape `(*shape, *batch_shape)`."""
        count = math.prod(as_shape(shape) + self.batch_shape)
        with placed(seconds_to_fit(1, count), (self._to_read, key)):
            return self._position(sample_of(self._to_read, key, as_shape(shape)))

    def mean(self) -> Array:
        """The mean: that of the draws, improved by any gradients. An angle's is circular."""
        curve = self._to_read
        return self._position(curve.mean if curve.empirical is None else _moments(curve)[0])

    def sd(self) -> Array:
        """The standard deviation, found as the mean is. An angle's is about its circular mean."""
        curve = self._to_read
        return curve.sd if curve.empirical is None else _moments(curve)[1]

    def median(self) -> Array:
        """The point that has half the mass below it."""
        return self.quantile(0.5)

    def _with_precision(self) -> tuple[Curve, Precision]:
        if self._precision is None:
            raise ValueError(
                "this Density was stored by a jaxkde before 0.5, which did not keep the errors of "
                "its numbers; estimate it again from the draws"
            )
        return self._to_read, self._precision

    def mean_mcse(self) -> Array:
        """The Monte Carlo standard error of `mean()`.

        Like the next two, it allows for dependence, weights and repeats, and shrinks with any
        gradients. It falls as the square root of the number of draws. It is infinite if a few draws
        rule the mean, as in a tail like Cauchy's.

        >>> density = jaxkde.kde(np.random.default_rng(0).normal(size=(4, 2500)))
        >>> round(float(density.mean_mcse()), 2)
        0.01
        """
        return mean_error(*self._with_precision(), self.sd())

    def quantile_mcse(self, p: ArrayLike) -> Array:
        """The Monte Carlo standard error of `quantile(p)`."""
        p = checked_probability(p, "p", self.h.dtype)
        return in_a_size_class(partial(quantile_mcse_of, *self._with_precision()), p, self.h.ndim)

    def cdf_mcse(self, x: ArrayLike) -> Array:
        """The Monte Carlo standard error of `cdf(x)`, and so of `sf(x)`."""
        return self._mass_between(-np.inf, x)[1]

    def _mass_between(
        self, low: ArrayLike, high: ArrayLike, closed: bool = False
    ) -> tuple[Array, Array]:
        """The mass between two points, and its standard error."""
        pairs = [as_pair(end, self.h.dtype, "x") for end in (low, high)]
        library = library_for(pairs)
        ends = library.stack(library.broadcast_arrays(*pairs), axis=-2)
        at = partial(mass_between, *self._with_precision(), self._origin, closed=closed)
        return in_a_size_class(at, ends, self.h.ndim + 2)

    def mode(self) -> Array:
        """The point at which the curve is highest, or the heaviest of any `atoms` that hold 2%."""
        return self._position(mode_of(self._to_read))

    def hdi(self, prob: ArrayLike = 0.9) -> tuple[Array, Array]:
        """The shortest interval `(lower, upper)` that holds `prob`.

        For an angle, lower > upper means that the interval passes the end of the period.
        """
        prob = checked_probability(prob, "prob", self.h.dtype, ends="1")
        return self._positions(interval_of(self._to_read, prob, read_hdi, self._periodic))

    def limits(self, prob: ArrayLike = 0.9) -> tuple[Array, Array]:
        """The limits `(lower, upper)` as a paper would quote them.

        They are the HDI, unless that clearly reaches a bound, or the density there is above
        exp(-z^2 / 2) of the peak, where z is the normal score of `prob`. Then that end is NaN, and
        the other is a one-tailed limit. Both are NaN if that is so at both bounds: the draws
        constrain nothing.

        >>> draws = abs(jax.random.normal(jax.random.key(0), (4, 1000)))
        >>> [round(float(end)) for end in jaxkde.kde(draws, bounds=(0, None)).limits(0.95)[1:]]
        [2]
        """
        prob = checked_probability(prob, "prob", self.h.dtype)
        return self._positions(interval_of(self._to_read, prob, read_limits, self._periodic))

    def hdr(self, prob: ArrayLike = 0.9, *, max_intervals: int | None = None) -> Array:
        """The highest-density region, as intervals `(*batch_shape, intervals, 2)` in order.

        Rows that an element does not need are NaN. There are as many rows as the neediest
        element has intervals, or `max_intervals` (8 by default under `jit`), in which case the
        last row spans all that remain.
        """
        prob = checked_probability(prob, "prob", self.h.dtype, ends="1")
        trim = max_intervals is None and not is_traced(self, prob)
        most = _ALL_INTERVALS if trim else max_intervals or _TRACED_INTERVALS
        intervals = at_probabilities(self._to_read, prob, read_hdr, (most,))
        if trim and not is_traced(intervals):
            found = fetch(intervals)
            rows = (~np.isnan(found[..., 0])).sum(axis=-1).max(initial=1)
            intervals = as_result(found[..., :rows, :])
        return plus_origin(intervals, self._origin, own_axes=2)


def has_point_mass(density: Density) -> bool:
    """Whether a scalar is known to have over 1% in point masses, beside a curve for the rest."""
    table = density._curve.empirical
    if table is None or is_traced(table):
        return False
    return bool(np.any((fetch(table.area) < 0.99) & has(fetch(density.status), Status.POINT_MASS)))
