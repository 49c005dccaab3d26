"""`gaussian_kde`, which has the interface of SciPy's class of that name."""

import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from typing import NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from jax.typing import ArrayLike

from jaxkde._base import Numbers, PyTree, Status, as_shape, flag, is_traced, matmul
from jaxkde._direct.bandwidth import dependent_factor, zeta_at
from jaxkde._direct.sums import log_density, whitened
from jaxkde._execution import stage
from jaxkde._inputs import (
    as_pair,
    host_origin,
    less_origin,
    origin_total,
    plus_origin,
    real_array,
    working_dtype,
)

_PROBLEMS = {
    Status.NONFINITE: "dataset holds NaN or infinite values",
    Status.BAD_WEIGHTS: "weights must be finite, not negative, and positive for two points or more",
    Status.COLLINEAR: "dataset is singular: a row is constant, or a linear function of the others",
    Status.BAD_OPTION: "the bandwidth must be a positive number",
}


@stage()
def _described(data: Numbers, weights: Numbers) -> tuple[Array, Array, Array, Array]:
    """Check weighted data, and find their covariance as NumPy's `cov` does.

    Returns:
        The data, weights that sum to 1, the covariance's Cholesky factor, and the flags.
    """
    data, weights = jnp.asarray(data), jnp.asarray(weights)
    shares = weights / weights.sum()
    centred = data - matmul(data, shares)[:, None]
    unit = jax.lax.stop_gradient(jnp.abs(centred).max(axis=1))  # squares of the data may overflow
    scaled = centred / unit[:, None]
    covariance = matmul(scaled * shares[None], scaled.T) / (1 - matmul(shares, shares))
    root = jnp.linalg.cholesky(covariance)
    # This is the share of each row's variance that the rows before it leave unexplained.
    left = jnp.diag(root) ** 2 / jnp.diag(covariance)
    varies = data.max(axis=1) > data.min(axis=1)
    singular = ~((left > 16 * jnp.finfo(left.dtype).eps) & varies).all()
    bad_weights = ~(((weights >= 0) & (weights < np.inf)).all() & ((weights > 0).sum() > 1))
    status = flag(~jnp.isfinite(data).all(), Status.NONFINITE) | flag(
        bad_weights, Status.BAD_WEIGHTS
    )
    status |= flag(singular & (status == 0), Status.COLLINEAR)
    return data, shares, unit[:, None] * root, status


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False, repr=False, init=False)
class gaussian_kde:
    """A Gaussian kernel estimate in d dimensions, as in SciPy and `jax.scipy`.

    It is the exact sum of a normal density on each point, with the points' covariance times
    `factor**2`. It is an immutable pytree, and differentiable in the data, the weights and the
    points. Its default factor allows for the draws' dependence. The rule is a neighbour of the
    paper's mSJmin, and not the same rule. It minimises the same kind of objective::

        zeta(h) / (n (4 pi)**(d / 2) h**d) + h**4 R(laplacian of f) / 4

    Args:
        dataset: `(d, n)`, or `(n,)`.
        bw_method: None for that rule; `"scott"`, `"silverman"`, the factor itself, or a function
            that gives it from this object.
        weights: `(n,)`.
        chains: the columns are so many chains of one length, end to end, each in its order.

    Attributes:
        weights: `(n,)`, summing to 1.
        factor: the kernel's width, over that of the data.
        status: under `jit`, `Status` flags in place of the errors below; otherwise 0.

    Raises:
        ValueError: for data that are singular, transposed or not finite, or for bad weights.

    References:
        Kim, MacEachern and Jung (2016), "Bandwidth selection for kernel density estimation with a
        Markov chain Monte Carlo sample", arXiv:1607.08274.

    >>> estimate = jaxkde.gaussian_kde(jax.random.normal(jax.random.key(0), (2, 4000)))
    >>> round(float(estimate.logpdf([1.0, 0.0])[0]))  # the truth is -2.34
    -2
    """

    _data: Array  # less the origin
    _origin: Array  # (d, 2): see `_inputs/origin.py`
    weights: Array
    _root: Array  # the Cholesky factor of the data's covariance
    factor: Array
    status: Array
    _chains: int = field(metadata={"static": True})

    def __init__(
        self,
        dataset: ArrayLike,
        bw_method: str | ArrayLike | Callable[[Self], ArrayLike] | None = None,
        weights: ArrayLike | None = None,
        *,
        chains: int = 1,
    ) -> None:
        data = real_array(dataset, "dataset")
        data = data[None] if data.ndim == 1 else data
        if data.ndim != 2 or not 0 < data.shape[0] < data.shape[1]:
            raise ValueError(
                f"dataset must be (d, n), with more points than dimensions, not {data.shape}; "
                "each column is a point, so it may need transposing"
            )
        (d, n), dtype = data.shape, working_dtype(data)
        if not isinstance(chains, numbers.Integral) or chains < 1 or n % chains:
            raise ValueError(f"chains must be a whole number that divides the {n} points")
        given = np.ones(n) if weights is None else real_array(weights, "weights")
        if given.shape != (n,):
            raise ValueError(f"weights must have shape ({n},), not {given.shape}")
        origin = np.zeros((d, 2), dtype)
        with np.errstate(all="ignore"):
            if isinstance(data, np.ndarray):
                origin = host_origin(data.T[None], dtype, None)
                data = data - origin_total(origin)[:, None]
            data, shares, root, status = _described(
                data.astype(dtype), (given / abs(given).max()).astype(dtype)
            )
        vars(self).update(
            _data=data,
            _origin=jax.device_put(origin),
            weights=shares,
            _root=root,
            factor=np.ones((), dtype),
            status=status,
            _chains=int(chains),
        )
        self._raise_if_flagged()
        factor = jnp.asarray(self._factor_by(bw_method), dtype).reshape(())
        status |= flag(~((factor > 0) & (factor < np.inf)) & (status == 0), Status.BAD_OPTION)
        vars(self).update(factor=jnp.where(status == 0, factor, np.nan), status=status)
        self._raise_if_flagged()

    def _raise_if_flagged(self) -> None:
        if not is_traced(self.status) and self.status:
            raise ValueError("; ".join(_PROBLEMS[flag] for flag in Status(int(self.status))))

    def _factor_by(self, method: str | ArrayLike | Callable[[Self], ArrayLike] | None) -> ArrayLike:
        """Compute the factor that the argument `bw_method` asks for."""
        if method is None:
            return dependent_factor(self._data, self.weights, self._root, self._chains)
        if callable(method):
            return method(self)
        if not isinstance(method, str) and np.size(method) == 1:
            return method
        if isinstance(method, str) and method in ("scott", "silverman"):
            return self.scotts_factor() if method == "scott" else self.silverman_factor()
        raise ValueError('bw_method must be None, "scott", "silverman", a number or a function')

    @classmethod
    def _of_fields(cls, **values: PyTree) -> Self:
        """Make an instance from its fields, without the checks and the fit of `__init__`."""
        made = object.__new__(cls)
        vars(made).update({each.name: values[each.name] for each in fields(cls)})
        return made

    def tree_flatten(self) -> tuple[list[Array], int]:
        return [getattr(self, each.name) for each in fields(self)[:-1]], self._chains

    @classmethod
    def tree_unflatten(cls, chains: int, leaves: Sequence[Array]) -> Self:
        names = (each.name for each in fields(cls))
        return cls._of_fields(**dict(zip(names, (*leaves, chains), strict=True)))

    def __repr__(self) -> str:
        return f"gaussian_kde(factor={self.factor}, data of shape {np.shape(self._data)})"

    @property
    def d(self) -> int:
        """The number of dimensions."""
        return self._data.shape[0]

    @property
    def n(self) -> int:
        """The number of points."""
        return self._data.shape[1]

    @property
    def dataset(self) -> Array:
        """The points, with shape `(d, n)`."""
        return plus_origin(self._data, self._origin, own_axes=1)

    @property
    def neff(self) -> Array:
        """Kish's effective size of the weights, which knows nothing of dependence."""
        return 1 / matmul(self.weights, self.weights)

    @property
    def zeta(self) -> Array:
        """How many times dependence inflates this estimate's variance."""
        return zeta_at(self._data, self.weights, self._root, self.factor, self._chains)

    @property
    def covariance(self) -> Array:
        """The kernel's covariance matrix."""
        return matmul(self._root, self._root.T) * self.factor**2

    @property
    def inv_cov(self) -> Array:
        """The inverse of `covariance`."""
        inverse = whitened(self._root * self.factor, jnp.eye(self.d, dtype=self._root.dtype))
        return matmul(inverse.T, inverse)

    def scotts_factor(self) -> Array:
        """Scott's rule for the factor: `neff ** (-1 / (d + 4))`."""
        return self.neff ** (-1 / (self.d + 4))

    def silverman_factor(self) -> Array:
        """Silverman's rule for the factor: `(neff (d + 2) / 4) ** (-1 / (d + 4))`."""
        return (self.neff * (self.d + 2) / 4) ** (-1 / (self.d + 4))

    def covariance_factor(self) -> Array:
        """`factor`, by SciPy's name."""
        return self.factor

    def _local(self, points: ArrayLike, name: str = "points") -> Array:
        """Check a user's points, shape them as `(d, m)`, and subtract the origin."""
        pairs = as_pair(real_array(points, name), self._data.dtype, name)
        pairs = pairs.reshape((1,) * (3 - pairs.ndim) + pairs.shape)
        if pairs.shape[:-1] == (1, self.d):
            pairs = pairs.swapaxes(0, 1)
        if pairs.ndim != 3 or len(pairs) != self.d:
            raise ValueError(
                f"{name} must have shape ({self.d}, m) or ({self.d},), not {np.shape(points)}"
            )
        return less_origin(pairs, self._origin[:, None])

    def logpdf(self, x: ArrayLike) -> Array:
        """`(m,)`: the log density at points `(d, m)`. It is finite however far away they are."""
        return log_density(self._data, self.weights, self._root * self.factor, self._local(x))

    def evaluate(self, points: ArrayLike) -> Array:
        """`(m,)`: the density at points `(d, m)`."""
        return jnp.exp(self.logpdf(points))

    __call__ = evaluate

    def pdf(self, x: ArrayLike) -> Array:
        """The same as `evaluate`."""
        return self.evaluate(x)

    def _convolved(self, covariance: Array, points: Array) -> Array:
        """Evaluate this density convolved with a normal one of the given covariance."""
        root = jnp.linalg.cholesky(self.covariance + covariance)
        return jnp.exp(log_density(self._data, self.weights, root, points))

    def integrate_gaussian(self, mean: ArrayLike, cov: ArrayLike) -> Array:
        """The integral of this density times a normal one."""
        covariance, centre = (
            jnp.atleast_2d(jnp.asarray(cov, self._data.dtype)),
            self._local(mean, "mean"),
        )
        if (centre.shape[1], *covariance.shape) != (1, self.d, self.d):
            raise ValueError(f"mean and cov must be those of {self.d} dimensions")
        found = self._convolved(covariance, centre)[0]
        if not is_traced(found) and np.isnan(found):
            raise ValueError("mean must be finite, and cov positive semi-definite")
        return found

    def integrate_kde(self, other: Self) -> Array:
        """The integral of this density times another."""
        if other.d != self.d:
            raise ValueError(f"the estimates have {self.d} and {other.d} dimensions")
        shift = (other._origin - self._origin).sum(axis=1, keepdims=True)
        return matmul(self._convolved(other.covariance, other._data + shift), other.weights)

    def integrate_box_1d(self, low: ArrayLike, high: ArrayLike) -> Array:
        """The mass between two points, for an estimate in one dimension."""
        if self.d != 1 or np.size(low) != 1 or np.size(high) != 1:
            raise ValueError("this needs one dimension, and one number for each end")
        ends = jnp.concatenate([self._local(end)[0] for end in (low, high)])[:, None]
        # An infinite end is kept out of the arithmetic, where it would leave NaN in the gradient.
        infinite = jnp.isinf(ends)
        scores = (jnp.where(infinite, 0, ends) - self._data) / (self._root * self.factor)
        lower, upper = jnp.where(infinite, ends, scores)
        masses = jnp.where(lower > 0, ndtr(-lower) - ndtr(-upper), ndtr(upper) - ndtr(lower))
        return matmul(masses, self.weights)

    def integrate_box(
        self, low_bounds: ArrayLike, high_bounds: ArrayLike, maxpts: int | None = None
    ) -> Array:
        """The same as `integrate_box_1d`. In more dimensions there is no exact sum."""
        if self.d != 1:
            raise NotImplementedError("integrate_box needs one dimension; count resample's points")
        return self.integrate_box_1d(low_bounds, high_bounds)

    def resample(self, key: Array, shape: int | tuple[int, ...] = ()) -> Array:
        """`(d, *shape)`: independent draws from the density."""
        shape, (pick, noise) = as_shape(shape), jax.random.split(key)
        centres = self._data[:, jax.random.choice(pick, self.n, shape, p=self.weights)]
        normal = jax.random.normal(noise, (self.d, math.prod(shape)), self._data.dtype)
        points = centres + matmul(self._root * self.factor, normal).reshape(centres.shape)
        return plus_origin(points, self._origin, own_axes=len(shape))

    def marginal(self, dimensions: int | Sequence[int]) -> Self:
        """The estimate of some dimensions, with the same factor."""
        kept = np.atleast_1d(dimensions)
        valid = kept.dtype.kind in "iu" and kept.ndim == 1 and (abs(kept + 0.5) < self.d).all()
        if not valid or len(set(kept % self.d)) < len(kept):
            raise ValueError(f"dimensions must be different whole numbers below {self.d}")
        data, _, root, _ = _described(self._data[kept], self.weights)
        return self._of_fields(
            **vars(self) | {"_data": data, "_origin": self._origin[kept], "_root": root}
        )

    def set_bandwidth(self, bw_method: object = None) -> NoReturn:
        """Always raise an error, since the estimate is immutable, as in `jax.scipy`."""
        raise NotImplementedError("this estimate is immutable; make another, with that bw_method")
