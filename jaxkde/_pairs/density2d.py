"""`Density2D`: two `Density` margins, and the copula that joins them."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxkde._base import (
    NO_ESTIMATE,
    Numbers,
    Status,
    as_shape,
    has,
    is_traced,
    library_for,
    safe_log,
    wrap,
)
from jaxkde._execution import stage
from jaxkde._inputs import as_pair, plus_origin
from jaxkde._pairs.axis import Edge
from jaxkde._pairs.copula import Copula, level_of
from jaxkde._results import Density, checked_probability, local_position

_HAS_NO_DENSITY = Status.CONSTANT | NO_ESTIMATE
# Each margin's share of a pair's squared error. Correcting only the two margins about halves it.
_MARGINS_SHARE = 0.3


def _local(density: Density, pairs: Numbers) -> Array:
    """Express points from `as_pair` relative to a margin's origin, and wrap an angle."""
    x = local_position(density._curve, density._origin, pairs.reshape(-1, 2)).reshape(
        pairs.shape[:-1]
    )
    return wrap(x, *density._curve.support) if density._periodic else x


@stage()
def _logpdf(pair: "Density2D", x: Numbers, y: Numbers) -> Array:
    curves, points = [m._curve for m in pair._margins], map(_local, pair._margins, (x, y))
    (first, p), (second, q) = (
        (c.logpdf(at), c.cdf(at)) for c, at in zip(curves, points, strict=True)
    )
    first, second, p, q = jnp.broadcast_arrays(first, second, jnp.nan_to_num(p), jnp.nan_to_num(q))
    result = first + second + pair._copula.log_density(p, q)
    return jnp.where(has(pair.status, NO_ESTIMATE), np.nan, result)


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
    cdfs = jnp.clip(jnp.stack(pair._copula.sample(key, shape)), 1e-7, 1 - 1e-7)
    return jnp.stack(
        [m._curve.quantile(p) for m, p in zip(pair._margins, cdfs, strict=True)], axis=-1
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Density2D:
    """The density of two scalars, from `kde2d` or `pairs`. Its margins are their 1-D densities.

    A pair with a constant variable has no density: `pdf` is 0, and `level` is NaN. A collinear
    pair is given a very thin ridge. Both are flagged in `status`.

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

    @property
    def gain(self) -> Array:
        """The estimated factor by which gradients cut the squared error; 1 without them."""
        if self._copula.gain is None:
            return jnp.ones_like(self.ess)
        return _whole_gain(self._copula.gain, *(margin.gain for margin in self._margins))

    def __repr__(self) -> str:
        if is_traced(self.ess) or not isinstance(self.ess, Array | np.ndarray) or self.ess.ndim:
            return f"Density2D({', '.join(self._names)}, ...)"
        flags = "|".join(Status(int(self.status)).names) or "OK"
        return f"Density2D({', '.join(self._names)}, ess={float(self.ess):.5g}, status={flags})"

    def _alone(self) -> Self:
        """Return a copy without names, since each new name would make JAX compile again.

        A result that `vmap` has stacked is refused.
        """
        if self.status.ndim:
            raise ValueError(
                "this Density2D was stacked by vmap, so call its methods under vmap too"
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
