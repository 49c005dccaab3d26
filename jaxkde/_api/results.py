"""`Selection` and `Density`: immutable pytrees whose leading axes are the batch."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from types import EllipsisType
from typing import Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from jaxkde._base import Numbers, Status, divide, is_traced, map_points, stage, wrap
from jaxkde._density import Curve
from jaxkde._inputs import Coords, as_pair, less_origin, plus_origin

Index: TypeAlias = (
    str | int | slice | EllipsisType | Numbers | list[int] | tuple["Index", ...] | None
)

_TRACED_INTERVALS = 8
_ALL_INTERVALS = 512


@dataclass(frozen=True, eq=False, repr=False)
class _Estimate:
    h: Array
    zeta: Array
    ess: Array
    status: Array
    _coords: Coords | None = field(metadata={"static": True})

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of the variable: one estimate for each element."""
        return jnp.shape(self.h)

    def __getitem__(self, index: Index) -> Self:
        """The estimate of some elements, by position or, along one axis, by label."""
        if isinstance(index, str):
            if not self._coords or index not in self._coords[0]:
                raise KeyError(f"no element is labelled {index!r}")
            index = self._coords[0].index(index)
        count, axes = math.prod(self.batch_shape), len(self.batch_shape)
        chosen = np.arange(count).reshape(self.batch_shape)[index]
        picked = jax.tree.map(lambda a: a.reshape(count, *a.shape[axes:])[chosen], self)
        return replace(picked, _coords=self._coords_after(index))

    def _coords_after(self, index: Index) -> Coords | None:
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

    def __repr__(self) -> str:
        name = type(self).__name__
        if is_traced(self.h) or not isinstance(self.h, Array | np.ndarray | np.generic):
            return f"{name}(h={self.h!r}, ...)"

        def show(values: Array) -> str:
            values_ = np.asarray(values)
            if values_.size == 1:
                return f"{values_.item():.5g}"
            known = values_[~np.isnan(values_)]
            return f"{known.min():.5g} to {known.max():.5g}" if known.size else "nan"

        flags = Status(int(np.bitwise_or.reduce(np.ravel(self.status), initial=0))).names
        shape = f"batch_shape={self.batch_shape}, " if self.batch_shape else ""
        return (
            f"{name}({shape}h={show(self.h)}, zeta={show(self.zeta)}, ess={show(self.ess)}, "
            f"status={'|'.join(flags) or 'OK'})"
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Selection(_Estimate):
    """A bandwidth for each element of a variable.

    Attributes:
        h: the Gaussian kernel's standard deviation, in the draws' units.
        zeta: how many times dependence inflates the estimate's variance at `h`.
        ess: draws over `zeta`, the effective sample size for a density.
        status: `Status` flags; 0 when all is well.
    """


@stage("read", "wraps")
def _at(
    curve: Curve, origin: Array, x: Array, read: Callable[[Curve, Array], Array], wraps: bool
) -> Array:
    def one(variable: tuple[Curve, Array], pairs: Array) -> Array:
        curve, origin = variable
        local = less_origin(pairs, origin[None])
        return read(curve, wrap(local, *curve.support) if wraps else local)

    return map_points(one, (curve, origin), jnp.shape(curve.h), x, point_axes=1)


@stage("read", "options")
def _at_probability(
    curve: Curve, p: Array, read: Callable[..., Array], options: tuple[int, ...] = ()
) -> Array:
    def one(curve: Curve, ps: Array) -> Array:
        return jax.vmap(lambda p: read(curve, p, *options))(ps)

    return map_points(one, curve, jnp.shape(curve.h), p)


@stage("read", "options")
def _each(curve: Curve, read: Callable[..., Array], options: tuple[int, ...] = ()) -> Array:
    def one(curve: Curve) -> Array:
        return read(curve, *options)

    for _ in jnp.shape(curve.h):
        one = jax.vmap(one)
    return one(curve)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Density(_Estimate):
    """A density for each element of a variable, linear between the points of `grid`.

    Points and probabilities broadcast against `batch_shape`, as in NumPyro. A constant variable
    has `h` 0 and no curve, and its value as mean, mode and every quantile. A variable with no
    estimate gives NaN. Both are flagged in `status`.

    Attributes:
        h: the kernel's standard deviation; for `"adaptive"`, a typical local width.
        zeta: how many times dependence inflates the estimate's variance at `h`.
        ess: draws over `zeta`, the effective sample size for a density.
        status: `Status` flags; 0 when all is well.
    """

    _curve: Curve
    _origin: Array
    _periodic: bool = field(metadata={"static": True})

    @property
    def grid(self) -> Array:
        """`(*batch_shape, points)`, rising; spaced more widely in long tails and gaps."""
        return plus_origin(self._curve.nodes, self._origin, own_axes=1)

    @property
    def values(self) -> Array:
        """The density at each point of `grid`."""
        return self._curve.values

    @property
    def support(self) -> tuple[Array, Array]:
        """The declared bounds or period; an open end is infinite."""
        low, high = jnp.moveaxis(self._curve.support, -1, 0)
        return self._position(low), self._position(high)

    def _position(self, local: Array) -> Array:
        return plus_origin(local, self._origin)

    def _read(self, read: Callable[[Curve, Array], Array], x: ArrayLike, wraps: bool) -> Array:
        return _at(self._curve, self._origin, as_pair(x, self.h.dtype, "x"), read, wraps)

    def _probability(self, p: ArrayLike, name: str, ends: str = "") -> Array:
        if not is_traced(p):
            given = np.asarray(p)
            allowed = (given > 0) & (given < 1) | np.isin(given, [int(end) for end in ends])
            if not allowed.all():
                raise ValueError(f"{name} must be a probability between 0 and 1, not {p}")
        return jnp.asarray(p, self.h.dtype)

    def pdf(self, x: ArrayLike) -> Array:
        """The density at x; 0 beyond the grid."""
        return self._read(Curve.pdf, x, self._periodic)

    def logpdf(self, x: ArrayLike) -> Array:
        """The log density. Where `pdf` is 0 it keeps falling, and is -inf only out of bounds."""
        return self._read(Curve.logpdf, x, self._periodic)

    def cdf(self, x: ArrayLike) -> Array:
        """The mass below x; for an angle, from the low end of its period."""
        return self._read(Curve.cdf, x, False)

    def mcse(self, x: ArrayLike) -> Array:
        """The Monte Carlo standard error of `pdf(x)`, allowing for dependence."""
        return self._read(Curve.mcse, x, self._periodic)

    def band(self, x: ArrayLike, prob: ArrayLike = 0.9) -> tuple[Array, Array]:
        """A pointwise band `(lower, upper)` for the density at x, from `mcse`."""
        z = ndtri((1 + self._probability(prob, "prob")) / 2)
        z, height, error = jnp.broadcast_arrays(z, self.pdf(x), self.mcse(x))
        # The square root of a density estimate has a nearly constant variance.
        reach = z * divide(error, 2 * height)
        return height * jnp.maximum(1 - reach, 0) ** 2, height * (1 + reach) ** 2

    def quantile(self, p: ArrayLike) -> Array:
        """The inverse of `cdf`."""
        p = self._probability(p, "p", ends="01")
        return self._position(_at_probability(self._curve, p, Curve.quantile))

    def sample(self, key: Array, shape: int | tuple[int, ...] = ()) -> Array:
        """Independent draws from the curve, of shape `(*shape, *batch_shape)`."""
        shape = (shape,) if isinstance(shape, int) else tuple(shape)
        p = jax.random.uniform(key, shape + self.batch_shape, self.h.dtype)
        return self._position(_at_probability(self._curve, p, Curve.quantile))

    def mean(self) -> Array:
        """The mean of the curve; for an angle, the circular mean."""
        return self._position(_each(self._curve, Curve.mean, (self._periodic,)))

    def mode(self) -> Array:
        """Where the curve is highest."""
        return self._position(_each(self._curve, Curve.mode))

    def hdi(self, prob: ArrayLike = 0.9) -> tuple[Array, Array]:
        """The shortest interval `(lower, upper)` that holds `prob`.

        For an angle, lower > upper means that the interval passes the end of the period.
        """
        prob = self._probability(prob, "prob", ends="1")
        ends = _at_probability(self._curve, prob, Curve.hdi, (self._periodic,))
        return self._position(ends[..., 0]), self._position(ends[..., 1])

    def hdr(self, prob: ArrayLike = 0.9, *, max_intervals: int | None = None) -> Array:
        """The highest-density region, as intervals `(*batch_shape, intervals, 2)` in order.

        Rows that an element does not need are NaN. There are as many rows as the neediest
        element has intervals, or `max_intervals` (8 by default under `jit`), in which case the
        last row spans all that remain.
        """
        prob = self._probability(prob, "prob", ends="1")
        trim = max_intervals is None and not is_traced(self, prob)
        most = _ALL_INTERVALS if trim else max_intervals or _TRACED_INTERVALS
        intervals = _at_probability(self._curve, prob, Curve.hdr, (most,))
        if trim:
            rows = np.isfinite(np.asarray(intervals)[..., 0]).sum(axis=-1).max(initial=1)
            intervals = intervals[..., :rows, :]
        return plus_origin(intervals, self._origin, own_axes=2)
