"""`Density`, the result of `kde`. Each method runs a compiled program over a batch of curves."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxkde._base import Numbers, Tree, as_shape, fetch, is_traced, map_points, open_uniform, wrap
from jaxkde._curve import (
    Curve,
    band_around,
    curve_hdr,
    read_hdi,
    read_limits,
    read_mode,
    read_quantile,
)
from jaxkde._execution import size_class, stage, usual_modes
from jaxkde._inputs import as_pair, less_origin, plus_origin
from jaxkde._results.estimate import Estimate, checked_probability

_FEW_POINTS = 8
_TRACED_INTERVALS = 8
_ALL_INTERVALS = 512


def local_position(curve: Curve, origin: Array, pairs: Numbers) -> Array:
    """Convert points to positions relative to one element's origin, as a `Curve` takes them.

    `pairs` has shape `(point, 2)`, as `as_pair` gives it.
    """
    local = less_origin(pairs, origin[None])
    # An origin that lies on a bound holds it to 48 bits, so a point that near counts as on it.
    inside = jnp.clip(local, *curve.support)
    return jnp.where(abs(local - inside) < 2**-46 * abs(origin[0]), inside, local)


@stage("read", "wraps")
def _at(
    curve: Curve, origin: Array, x: Numbers, read: Callable[[Curve, Array], Array], wraps: bool
) -> Array:
    """Evaluate `read` for each curve at points x, wrapped into the period if `wraps`."""

    def one(variable: tuple[Curve, Array], pairs: Array) -> Array:
        curve, origin = variable
        local = local_position(curve, origin, pairs)
        return read(curve, wrap(local, *curve.support) if wraps else local)

    return map_points(one, (curve, origin), jnp.shape(curve.h), jnp.asarray(x), point_axes=1)


@stage("wraps")
def _band(
    curve: Curve, origin: Array, x: Numbers, prob: Numbers, wraps: bool
) -> tuple[Array, Array]:
    height, error = (_at(curve, origin, x, read, wraps) for read in (Curve.pdf, Curve.mcse))
    return band_around(*jnp.broadcast_arrays(height, error, prob))


@stage("read", "options")
def _at_probability(
    curve: Curve, p: Numbers, read: Callable[..., Array], options: tuple[int, ...] = ()
) -> Array:
    """Evaluate `read(curve, p, *options)` for each curve at probabilities p."""

    def one(curve: Curve, ps: Array) -> Array:
        return jax.vmap(lambda p: read(curve, p, *options))(ps)

    return map_points(one, curve, jnp.shape(curve.h), jnp.asarray(p))


@stage("read", "periodic")
def _interval(
    curve: Curve, prob: Numbers, read: Callable[..., Array], periodic: bool
) -> tuple[Array, Array]:
    """Read an interval of probability `prob` off each curve, as `(lower, upper)`."""
    ends = _at_probability(curve, prob, read, (periodic,))
    return ends[..., 0], ends[..., 1]


@stage("shape")
def _sample(curve: Curve, key: Array, shape: tuple[int, ...]) -> Array:
    return _at_probability(
        curve, open_uniform(key, shape + curve.h.shape, curve.h.dtype), Curve.quantile
    )


@stage()
def _mode(curve: Curve) -> Array:
    read: Callable[[Curve], Array] = read_mode
    for _ in jnp.shape(curve.h):
        read = jax.vmap(read)
    return read(curve)


@stage()
def _ends(support: Array) -> tuple[Array, Array]:
    return support[..., 0], support[..., 1]


def _in_a_size_class(read: Callable[[Numbers], Tree], points: Numbers, spare_axes: int) -> Tree:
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
        return jax.device_put(jax.tree.map(lambda a: fetch(a)[:count], found))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Density(Estimate):
    """A density for each element of a variable. `kde` makes it, and indexing picks elements.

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
        return self._curve.heights

    @property
    def support(self) -> tuple[Array, Array]:
        """The declared or adopted bounds, or the period; an open end is infinite."""
        return self._positions(_ends(self._curve.support))

    def _bare(self) -> Self:
        """A copy with no names and no gain, since each new name would compile a program again."""
        return replace(self, _coords=None, _label=None, _gain=None)

    def _position(self, local: Array) -> Array:
        """Add the origin back to positions that were read off the curve."""
        return plus_origin(local, self._origin)

    def _positions(self, local: tuple[Array, Array]) -> tuple[Array, Array]:
        return self._position(local[0]), self._position(local[1])

    def _read(self, read: Callable[[Curve, Array], Array], x: ArrayLike, wraps: bool) -> Array:
        """Evaluate a method of `Curve` at a user's points."""
        at = partial(_at, self._curve, self._origin, read=read, wraps=wraps)
        return _in_a_size_class(at, as_pair(x, self.h.dtype, "x"), self.h.ndim + 1)

    def pdf(self, x: ArrayLike) -> Array:
        """The density at x. Past the last draws, that of `"adaptive"` follows a fitted tail."""
        return self._read(Curve.pdf, x, self._periodic)

    def logpdf(self, x: ArrayLike) -> Array:
        """The log density at x. It has a continuous gradient, and is -inf only out of bounds.

        Positive draws that were smoothed in their logarithm are bounded at 0, declared or not.
        """
        return self._read(Curve.logpdf, x, self._periodic)

    def cdf(self, x: ArrayLike) -> Array:
        """The mass below x; for an angle, from the low end of its period."""
        return self._read(Curve.cdf, x, False)

    def mcse(self, x: ArrayLike) -> Array:
        """The standard error of `pdf(x)`, allowing for dependence.

        For a plain KDE it is the Monte Carlo error. For `"adaptive"` it includes the bias too.
        """
        return self._read(Curve.mcse, x, self._periodic)

    def band(self, x: ArrayLike, prob: ArrayLike = 0.9) -> tuple[Array, Array]:
        """A pointwise band `(lower, upper)` that covers the density at x with chance `prob`."""
        points, prob = (
            as_pair(x, self.h.dtype, "x"),
            checked_probability(prob, "prob", self.h.dtype),
        )
        at = partial(_band, self._curve, self._origin, prob=prob, wraps=self._periodic)
        return _in_a_size_class(at, points, max(self.h.ndim, prob.ndim) + 1)

    def quantile(self, p: ArrayLike) -> Array:
        """The point below which the mass is p: the inverse of `cdf`.

        For `DISCRETE` draws it is one of their values, as are the mode, the HDI and the limits.
        """
        p = checked_probability(p, "p", self.h.dtype, ends="01")
        return _in_a_size_class(
            lambda p: self._position(_at_probability(self._curve, p, read_quantile)), p, self.h.ndim
        )

    def sample(self, key: Array, shape: int | tuple[int, ...] = ()) -> Array:
        """Independent draws from the curve, of shape `(*shape, *batch_shape)`."""
        return self._position(_sample(self._curve, key, as_shape(shape)))

    def mean(self) -> Array:
        """The mean: that of the draws, improved by any gradients. An angle's is circular."""
        return self._position(self._curve.mean)

    def sd(self) -> Array:
        """The standard deviation, found as the mean is. An angle's is about its circular mean."""
        return self._curve.sd

    def mode(self) -> Array:
        """The point at which the curve is highest."""
        return self._position(_mode(self._curve))

    def hdi(self, prob: ArrayLike = 0.9) -> tuple[Array, Array]:
        """The shortest interval `(lower, upper)` that holds `prob`.

        For an angle, lower > upper means that the interval passes the end of the period.
        """
        prob = checked_probability(prob, "prob", self.h.dtype, ends="1")
        return self._positions(_interval(self._curve, prob, read_hdi, self._periodic))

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
        return self._positions(_interval(self._curve, prob, read_limits, self._periodic))

    def hdr(self, prob: ArrayLike = 0.9, *, max_intervals: int | None = None) -> Array:
        """The highest-density region, as intervals `(*batch_shape, intervals, 2)` in order.

        Rows that an element does not need are NaN. There are as many rows as the neediest
        element has intervals, or `max_intervals` (8 by default under `jit`), in which case the
        last row spans all that remain.
        """
        prob = checked_probability(prob, "prob", self.h.dtype, ends="1")
        trim = max_intervals is None and not is_traced(self, prob)
        most = _ALL_INTERVALS if trim else max_intervals or _TRACED_INTERVALS
        intervals = _at_probability(self._curve, prob, curve_hdr, (most,))
        if trim and not is_traced(intervals):
            found = fetch(intervals)
            rows = np.isfinite(found[..., 0]).sum(axis=-1).max(initial=1)
            intervals = jax.device_put(found[..., :rows, :])
        return plus_origin(intervals, self._origin, own_axes=2)
