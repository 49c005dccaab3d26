"""`Density`, the result of `kde`. Each method runs a compiled program over a batch of curves."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxkde._base import (
    Numbers,
    as_shape,
    fetch,
    is_traced,
    library_for,
)
from jaxkde._curve import (
    Curve,
    curve_hdr,
    read_hdi,
    read_limits,
    read_quantile,
)
from jaxkde._dependence import Precision
from jaxkde._execution import as_result, placed, seconds_to_fit
from jaxkde._inputs import as_pair, plus_origin
from jaxkde._results.errors import mean_error
from jaxkde._results.estimate import Estimate, checked_probability
from jaxkde._results.reading import (
    at_points,
    at_probabilities,
    band_at,
    ends_of,
    in_a_size_class,
    interval_of,
    mass_mcse_of,
    mode_of,
    quantile_mcse_of,
    sample_of,
)

_TRACED_INTERVALS = 8
_ALL_INTERVALS = 512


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
    _precision: Precision | None = None  # None in a file of format 3 or older
    _is_fixed: Numbers | None = None  # the elements that a constraint on the variable fixes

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
        return self._positions(ends_of(self._curve.support))

    def _bare(self) -> Self:
        """A copy with no names and no optional fields, which would compile a program again."""
        return replace(self, _coords=None, _label=None, _gain=None, _precision=None, _is_fixed=None)

    def _position(self, local: Array) -> Array:
        """Add the origin back to positions that were read off the curve."""
        return plus_origin(local, self._origin)

    def _positions(self, local: tuple[Array, Array]) -> tuple[Array, Array]:
        return self._position(local[0]), self._position(local[1])

    def _read(self, read: Callable[[Curve, Array], Array], x: ArrayLike, wraps: bool) -> Array:
        """Evaluate a method of `Curve` at a user's points."""
        at = partial(at_points, self._curve, self._origin, read=read, wraps=wraps)
        return in_a_size_class(at, as_pair(x, self.h.dtype, "x"), self.h.ndim + 1)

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

    def sf(self, x: ArrayLike) -> Array:
        """The mass above x, which is `1 - cdf(x)` with all its digits in the upper tail."""
        return self._read(Curve.sf, x, False)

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
        at = partial(band_at, self._curve, self._origin, prob=prob, wraps=self._periodic)
        return in_a_size_class(at, points, max(self.h.ndim, prob.ndim) + 1)

    def quantile(self, p: ArrayLike) -> Array:
        """The point below which the mass is p: the inverse of `cdf`.

        For `DISCRETE` draws it is one of their values, as are the mode, the HDI and the limits.
        """
        p = checked_probability(p, "p", self.h.dtype, ends="01")
        return in_a_size_class(
            lambda p: self._position(at_probabilities(self._curve, p, read_quantile)),
            p,
            self.h.ndim,
        )

    def sample(self, key: Array, shape: int | tuple[int, ...] = ()) -> Array:
        """Independent draws from the curve, of shape `(*shape, *batch_shape)`."""
        count = math.prod(as_shape(shape) + self.batch_shape)
        with placed(seconds_to_fit(1, count), (self._curve, key)):
            return self._position(sample_of(self._curve, key, as_shape(shape)))

    def mean(self) -> Array:
        """The mean: that of the draws, improved by any gradients. An angle's is circular."""
        return self._position(self._curve.mean)

    def sd(self) -> Array:
        """The standard deviation, found as the mean is. An angle's is about its circular mean."""
        return self._curve.sd

    def median(self) -> Array:
        """The point that has half the mass below it."""
        return self.quantile(0.5)

    def _with_precision(self) -> tuple[Curve, Precision]:
        if self._precision is None:
            raise ValueError(
                "this Density was stored by a jaxkde before 0.5, which did not keep the errors of "
                "its numbers; estimate it again from the draws"
            )
        return self._curve, self._precision

    def mean_mcse(self) -> Array:
        """The Monte Carlo standard error of `mean()`.

        Like the next two, it allows for dependence, weights and repeats, and shrinks with any
        gradients. It falls as the square root of the number of draws.

        >>> density = jaxkde.kde(np.random.default_rng(0).normal(size=(4, 2500)))
        >>> round(float(density.mean_mcse()), 2)
        0.01
        """
        return mean_error(*self._with_precision())

    def quantile_mcse(self, p: ArrayLike) -> Array:
        """The Monte Carlo standard error of `quantile(p)`."""
        p = checked_probability(p, "p", self.h.dtype)
        return in_a_size_class(partial(quantile_mcse_of, *self._with_precision()), p, self.h.ndim)

    def cdf_mcse(self, x: ArrayLike) -> Array:
        """The Monte Carlo standard error of `cdf(x)`, and so of `sf(x)`."""
        return self._mass_mcse(-np.inf, x)

    def _mass_mcse(self, low: ArrayLike, high: ArrayLike) -> Array:
        """The standard error of the mass between two points."""
        pairs = [as_pair(end, self.h.dtype, "x") for end in (low, high)]
        library = library_for(pairs)
        ends = library.stack(library.broadcast_arrays(*pairs), axis=-2)
        at = partial(mass_mcse_of, *self._with_precision(), self._origin)
        return in_a_size_class(at, ends, self.h.ndim + 2)

    def mode(self) -> Array:
        """The point at which the curve is highest."""
        return self._position(mode_of(self._curve))

    def hdi(self, prob: ArrayLike = 0.9) -> tuple[Array, Array]:
        """The shortest interval `(lower, upper)` that holds `prob`.

        For an angle, lower > upper means that the interval passes the end of the period.
        """
        prob = checked_probability(prob, "prob", self.h.dtype, ends="1")
        return self._positions(interval_of(self._curve, prob, read_hdi, self._periodic))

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
        return self._positions(interval_of(self._curve, prob, read_limits, self._periodic))

    def hdr(self, prob: ArrayLike = 0.9, *, max_intervals: int | None = None) -> Array:
        """The highest-density region, as intervals `(*batch_shape, intervals, 2)` in order.

        Rows that an element does not need are NaN. There are as many rows as the neediest
        element has intervals, or `max_intervals` (8 by default under `jit`), in which case the
        last row spans all that remain.
        """
        prob = checked_probability(prob, "prob", self.h.dtype, ends="1")
        trim = max_intervals is None and not is_traced(self, prob)
        most = _ALL_INTERVALS if trim else max_intervals or _TRACED_INTERVALS
        intervals = at_probabilities(self._curve, prob, curve_hdr, (most,))
        if trim and not is_traced(intervals):
            found = fetch(intervals)
            rows = np.isfinite(found[..., 0]).sum(axis=-1).max(initial=1)
            intervals = as_result(found[..., :rows, :])
        return plus_origin(intervals, self._origin, own_axes=2)
