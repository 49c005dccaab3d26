"""`gaussian_kde`, which has the interface of SciPy's class of that name."""

import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import MISSING, dataclass, fields
from typing import NoReturn, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxkde._bandwidth.kernel_sums import (
    Holding,
    at_points,
    box_mass,
    convolved,
    described,
    held_on_host,
    square_root,
    whitened,
)
from jaxkde._bandwidth.multivariate import dependent_factor, zeta_at
from jaxkde._core.batching import as_shape
from jaxkde._core.numerics import matmul
from jaxkde._core.placement import (
    as_result,
    is_traced,
    library_for,
    placed,
    seconds_to_compute,
    seconds_to_fit,
)
from jaxkde._core.stages import stage
from jaxkde._core.status import Status, flag, warn
from jaxkde._core.types import Foreign, Numbers, PyTree
from jaxkde._density.methods import SELECTOR_NAMES
from jaxkde._fitting.flags import announce
from jaxkde._fitting.tasks import DensityOptions, fit_all
from jaxkde._inputs.arrays import real_array
from jaxkde._inputs.options import method_name
from jaxkde._inputs.origin import working_dtype


def is_key(given: object) -> bool:
    """Whether something is a JAX random key, of the new kind or the old."""
    dtype = getattr(given, "dtype", None)
    is_old = dtype == np.uint32 and np.shape(cast(Array, given)) == (2,)
    return dtype is not None and (jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) or is_old)


def key_from(seed: Foreign) -> Array:
    """A JAX key from any seed that SciPy takes. With None, NumPy's global generator gives it."""
    if is_key(seed):
        return cast(Array, seed)
    source = np.random if seed is None else seed
    source = source if hasattr(source, "bytes") else np.random.default_rng(seed)
    return jax.random.key(int.from_bytes(source.bytes(4)) >> 1)


_LEAVES = ("_data", "_origin", "weights", "_root", "factor", "status", "_shear")
_BOX_POINTS = 2**20  # in all the kernels together, unless the user says otherwise
_COARSEST = 0.02  # the step between floats, as a share of the kernel's width
_NO_CHAIN = (
    "the dataset seems to be sorted, grouped or from a nested sampler, and is no Markov chain, so "
    "the bandwidth is that for independent data; pass independent=True to silence this"
)
_PROBLEMS = {
    Status.NONFINITE: "dataset holds NaN or infinite values",
    Status.BAD_WEIGHTS: "weights must be finite, not negative, and positive for two points or more",
    Status.COLLINEAR: "dataset is singular: a row is constant, or a linear function of the others",
    Status.BAD_OPTION: "the bandwidth must be a positive number",
}


def _times_its_transpose(root: Numbers) -> Array:
    """Compute `root @ root.T`. Outside `jit` it is NumPy float64 if float32 could not hold it."""
    if not is_traced(root):
        precise = np.asarray(root, float) @ np.asarray(root, float).T
        limits, sizes = np.finfo(root.dtype), np.diag(precise)
        if isinstance(root, np.ndarray) or sizes.max() > limits.max or sizes.min() < limits.tiny:
            return cast(Array, precise)
    return matmul(root, root.T)


@stage()
def _checked_factor(factor: Array, status: Array) -> dict[str, Array]:
    """The fields `factor` and `status`. The factor is NaN if it, or anything else, is flagged."""
    factor = factor.reshape(())
    status |= flag(~((factor > 0) & (factor < np.inf)) & (status == 0), Status.BAD_OPTION)
    return {"factor": jnp.where(status == 0, factor, np.nan), "status": status}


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
            that gives it from this object. In one dimension, also a method of `select_bandwidth`,
            such as `"msjse"`. A subclass may override `covariance_factor` instead.
        weights: `(n,)`.
        chains: the columns are so many chains of one length, end to end, each in its order.
        independent: the columns' order carries no dependence. Data that are plainly sorted or
            grouped are taken so too, with a warning.

    Attributes:
        weights: `(n,)`, summing to 1.
        factor: the kernel's width, over that of the data.
        status: under `jit`, `Status` flags in place of the errors below, and `COARSE_GRID` if
            the data were rounded on their way in; otherwise 0.

    Raises:
        ValueError: for data that are transposed or not finite, or for bad weights. Singular data
            raise NumPy's `LinAlgError`, which is one.

    References:
        Kim, MacEachern and Jung (2016), "Bandwidth selection for kernel density estimation with a
        Markov chain Monte Carlo sample", arXiv:1607.08274.

    >>> estimate = jaxkde.gaussian_kde(jax.random.normal(jax.random.key(0), (2, 4000)))
    >>> round(float(estimate.logpdf([1.0, 0.0])[0]))  # the truth is -2.34
    -2
    """

    _data: Array  # less the origin, and then sheared
    _origin: Array  # (d, 2): see `_inputs/origin.py`
    weights: Array
    _root: Array  # the Cholesky factor of the covariance of `_data`
    factor: Array
    status: Array
    _chains: int
    _independent: bool = False
    _shear: Array | None = None  # (d, d): see `held_on_host`

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node_class(cls)

    def __init__(
        self,
        dataset: ArrayLike,
        bw_method: str | ArrayLike | Callable[[Self], ArrayLike] | None = None,
        weights: ArrayLike | None = None,
        *,
        chains: int = 1,
        independent: bool = False,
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
        origin, shear = np.zeros((d, 2), dtype), None
        if isinstance(data, np.ndarray):
            data, origin, shear = held_on_host(data, given, dtype)
        with np.errstate(all="ignore"), placed(seconds_to_fit(d, n), data):
            data, shares, root, status = described(
                data.astype(dtype), (given / abs(given).max()).astype(dtype)
            )
        vars(self).update(
            _data=data,
            _origin=as_result(origin),
            weights=shares,
            _root=root,
            factor=None,
            status=status,
            _chains=int(chains),
            _independent=bool(independent),
            _shear=as_result(shear),
        )
        self._raise_if_flagged()
        with placed(seconds_to_fit(d, n), data):
            factor = jnp.asarray(self._factor_by(bw_method), dtype)
            vars(self).update(_checked_factor(factor, status))
        if is_traced(data):  # The user's `jit` has rounded them before we could subtract an origin.
            step = jnp.finfo(dtype).eps * abs(matmul(data, shares))
            is_rounded = (step > _COARSEST * jnp.diag(root) * factor).any()
            vars(self).update(status=self.status | flag(is_rounded, Status.COARSE_GRID))
        self._raise_if_flagged()

    def _raise_if_flagged(self) -> None:
        if not is_traced(self.status) and self.status:
            kind = np.linalg.LinAlgError if self.status == Status.COLLINEAR else ValueError
            raise kind("; ".join(_PROBLEMS[flag] for flag in Status(int(self.status))))

    def _default_factor(self) -> tuple[Array, Array]:
        """Our own rule's factor, and whether it ignored the order of the data, which it says."""
        told = np.asarray(self._independent)
        factor, no_chain = dependent_factor(
            self._data, self.weights, self._root, self._chains, told
        )
        if not (self._independent or is_traced(no_chain)) and no_chain:
            warn(_NO_CHAIN)
        return factor, no_chain

    def _selected_factor(self, method: str) -> Array:
        """The factor of the bandwidth that one of `select_bandwidth`'s methods chooses."""
        if self.d != 1:
            raise ValueError(f"bw_method={method!r} is for one dimension; None is its like in more")
        no_chain = self._default_factor()[1]
        options: DensityOptions = {
            "bandwidth": method,
            "independent": self._independent if is_traced(no_chain) else bool(no_chain),
            "weights": (self.weights / self.weights.max()).reshape(self._chains, -1),
            "chain_axis": 0,
        }
        selection, diagnoses = fit_all(self._data.reshape(self._chains, -1), options, curve=False)
        announce(diagnoses, strict=False)
        return cast(Array, selection.h / self._root[0, 0])

    def _factor_by(self, method: str | ArrayLike | Callable[[Self], ArrayLike] | None) -> ArrayLike:
        """Compute the factor that the argument `bw_method` asks for."""
        if method is None:
            is_overridden = type(self).covariance_factor is not gaussian_kde.covariance_factor
            return self.covariance_factor() if is_overridden else self._default_factor()[0]
        if callable(method):
            return method(self)
        if not isinstance(method, str) and np.size(method) == 1:
            return method
        rules = {"scott": self.scotts_factor, "silverman": self.silverman_factor}
        name = method_name(
            method, (*rules, *SELECTOR_NAMES), "bw_method", ", None, a number or a function"
        )
        return rules[name]() if name in rules else self._selected_factor(name)

    @classmethod
    def _of_fields(cls, **values: PyTree) -> Self:
        """Make an instance from its fields, without the checks and the fit of `__init__`."""
        made = object.__new__(cls)
        known = {each.name: each.default for each in fields(cls) if each.default is not MISSING}
        vars(made).update({each.name: (known | values)[each.name] for each in fields(cls)})
        return made

    def tree_flatten(self) -> tuple[list[Array], tuple[int, bool]]:
        return [getattr(self, name) for name in _LEAVES], (self._chains, self._independent)

    @classmethod
    def tree_unflatten(cls, static: tuple[int, bool], leaves: Sequence[Array]) -> Self:
        names = *_LEAVES, "_chains", "_independent"
        return cls._of_fields(**dict(zip(names, (*leaves, *static), strict=True)))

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
        return self._holding.restored(self._data)

    @property
    def _holding(self) -> Holding:
        return Holding(self._origin, self._shear)

    @property
    def neff(self) -> Array:
        """Kish's effective size of the weights, which knows nothing of dependence."""
        return 1 / matmul(self.weights, self.weights)

    @property
    def zeta(self) -> Array:
        """How many times dependence inflates this estimate's variance."""
        return zeta_at(
            self._data,
            self.weights,
            self._root,
            self.factor,
            self._chains,
            np.asarray(self._independent),
        )

    @property
    def cho_cov(self) -> Array:
        """The lower Cholesky factor of `covariance`."""
        return self._holding.unsheared(self._root * self.factor)

    @property
    def log_det(self) -> Array:
        """The log determinant of 2 pi times `covariance`."""
        return 2 * jnp.log(jnp.diag(self._root) * self.factor * math.sqrt(2 * math.pi)).sum()

    @property
    def covariance(self) -> Array:
        """The kernel's covariance matrix."""
        return _times_its_transpose(self.cho_cov)

    @property
    def inv_cov(self) -> Array:
        """The inverse of `covariance`."""
        identity = np.eye(self.d, dtype=self._root.dtype)
        return _times_its_transpose(
            whitened(self._root * self.factor, self._holding.sheared(identity)).T
        )

    def scotts_factor(self) -> Array:
        """Scott's rule for the factor: `neff ** (-1 / (d + 4))`."""
        return self.neff ** (-1 / (self.d + 4))

    def silverman_factor(self) -> Array:
        """Silverman's rule for the factor: `(neff (d + 2) / 4) ** (-1 / (d + 4))`."""
        return (self.neff * (self.d + 2) / 4) ** (-1 / (self.d + 4))

    def covariance_factor(self) -> Array:
        """`factor`, by SciPy's name. A subclass may override this, to set the factor."""
        return self._default_factor()[0] if self.factor is None else self.factor

    def _at(self, points: ArrayLike, exponentiated: bool) -> Array:
        local = self._holding.sheared(self._holding.centred(points, "points"))
        arrays = self._data, self.weights, self._root, self.factor, local
        with placed(seconds_to_compute(self.n * local.size), arrays):
            return at_points(*arrays, exponentiated)

    def logpdf(self, x: ArrayLike) -> Array:
        """`(m,)`: the log density at points `(d, m)`. It is finite however far away they are."""
        return self._at(x, exponentiated=False)

    def evaluate(self, points: ArrayLike) -> Array:
        """`(m,)`: the density at points `(d, m)`."""
        return self._at(points, exponentiated=True)

    __call__ = evaluate

    def pdf(self, x: ArrayLike) -> Array:
        """The same as `evaluate`."""
        return self.evaluate(x)

    def _convolved(self, root: Numbers, points: Numbers) -> Array:
        """This density convolved with a normal one, whose covariance is `root @ root.T`."""
        roots = self._root * self.factor, self._holding.sheared(root)
        return convolved(self._data, self.weights, roots, self._holding.sheared(points))

    def integrate_gaussian(self, mean: ArrayLike, cov: ArrayLike) -> Array:
        """The integral of this density times a normal one."""
        library, centre = library_for(cov), self._holding.centred(mean, "mean")
        covariance = library.atleast_2d(library.asarray(cov, float))
        if (centre.shape[1], *covariance.shape) != (1, self.d, self.d):
            raise ValueError(f"mean and cov must be those of {self.d} dimensions")
        found = self._convolved(square_root(covariance), centre)[0]
        if not is_traced(found) and np.isnan(found):
            raise ValueError("mean must be finite, and cov positive semi-definite")
        return found

    def integrate_kde(self, other: Self) -> Array:
        """The integral of this density times another."""
        if other.d != self.d:
            raise ValueError(f"the estimates have {self.d} and {other.d} dimensions")
        library = library_for(self, other)
        ours, theirs = (library.asarray(each._origin, float) for each in (self, other))
        points = (
            library.asarray(other._holding.unsheared(other._data))
            + (theirs - ours).sum(axis=1)[:, None]
        )
        return matmul(self._convolved(other.cho_cov, points), other.weights)

    def integrate_box_1d(self, low: ArrayLike, high: ArrayLike) -> Array:
        """The mass between two points, for an estimate in one dimension."""
        if self.d != 1 or np.size(low) != 1 or np.size(high) != 1:
            raise ValueError("this needs one dimension, and one number for each end")
        return self.integrate_box(low, high)

    def integrate_box(
        self,
        low_bounds: ArrayLike,
        high_bounds: ArrayLike,
        maxpts: int | None = None,
        *,
        rng: object = None,
    ) -> Array:
        """The mass in a box. In several dimensions it is found to about four decimals.

        That takes `maxpts` fixed quasi-random points, so SciPy's `rng` is not used.
        """
        ends = [self._holding.centred(end, "each bound") for end in (low_bounds, high_bounds)]
        if any(end.shape[1] != 1 for end in ends):
            raise ValueError(f"a box needs {self.d} numbers for each end")
        arrays = self._holding.unsheared(self._data), self.cho_cov, jnp.concatenate(ends, axis=1)
        data, root, box = (jnp.asarray(each, self._data.dtype) for each in arrays)
        return box_mass(data, self.weights, root, box, max((maxpts or _BOX_POINTS) // self.n, 8))

    def resample(
        self,
        key: Array | int | None = None,
        shape: Foreign = (),
        *,
        size: int | None = None,
        seed: Foreign = None,
    ) -> Array:
        """Independent draws from the density, in either library's form.

        As in `jax.scipy`, `resample(key, shape)` gives `(d, *shape)`. As in SciPy,
        `resample(size, seed)` gives `(d, size)`, and the size is `neff` unless it is given.
        """
        if not is_key(key):
            size = size if key is None else int(key)
            seed = seed if isinstance(shape, tuple) and not shape else shape
            key, shape = key_from(seed), int(self.neff + 1e-3) if size is None else size
        elif size is not None or seed is not None:
            raise TypeError("resample takes a key and a shape, or else a size and a seed")
        shape, (pick, noise) = as_shape(shape), jax.random.split(cast(Array, key))
        centres = self._data[:, jax.random.choice(pick, self.n, shape, p=self.weights).ravel()]
        normal = jax.random.normal(noise, centres.shape, self._data.dtype)
        points = self._holding.restored(centres + matmul(self._root * self.factor, normal))
        return points.reshape(self.d, *shape)

    def marginal(self, dimensions: int | Sequence[int]) -> Self:
        """The estimate of some dimensions, with the same factor."""
        kept = np.atleast_1d(dimensions)
        valid = kept.dtype.kind in "iu" and kept.ndim == 1 and (abs(kept + 0.5) < self.d).all()
        if not valid or len(set(kept % self.d)) < len(kept):
            raise ValueError(f"dimensions must be different whole numbers below {self.d}")
        local, origin, shear = self._data[kept], self._origin[kept], None
        if self._shear is not None and not is_traced(self):
            precise, weights = np.asarray(self.dataset, float)[kept], np.asarray(self.weights)
            local, origin, shear = as_result(held_on_host(precise, weights, self._data.dtype))
        elif self._shear is not None:
            local = self._holding.unsheared(self._data)[kept]
        data, _, root, _ = described(local, self.weights)
        own = {"_data": data, "_origin": origin, "_root": root, "_shear": shear}
        return self._of_fields(**vars(self) | own)

    def set_bandwidth(self, bw_method: object = None) -> NoReturn:
        """Always raise an error, since the estimate is immutable, as in `jax.scipy`."""
        raise NotImplementedError("this estimate is immutable; make another, with that bw_method")
