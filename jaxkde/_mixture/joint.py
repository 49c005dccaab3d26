"""`Joint`: a density of many scalars, by their names and shapes."""

import math
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxkde._base import NO_ESTIMATE, Numbers, PyTree, Status, as_shape, has, is_traced, library_for
from jaxkde._execution import as_result, stage
from jaxkde._inputs import less_origin, plus_origin, real_array
from jaxkde._mixture.chart import Chart
from jaxkde._mixture.joint_layout import JointLayout
from jaxkde._mixture.mixture import from_cube
from jaxkde._mixture.selection import JointFit
from jaxkde._results import Density, checked_probability


@stage()
def _logpdf(fit: JointFit, origin: Array, pairs: Numbers, offset: Numbers) -> Array:
    """Evaluate the log density at points from `JointLayout.flattened`, adding its `offset`."""
    x, charts = less_origin(pairs, origin[None]), fit.charts
    z, log_slopes = jax.vmap(Chart.to_free, (0, 1), 1)(charts, x)
    constants = (~charts.varies).sum().astype(z.dtype) * (math.log(2 * math.pi) / 2)
    result = fit.mixture.logpdf(jnp.clip(z, -1e9, 1e9)) + log_slopes.sum(axis=1) + constants
    result = jnp.where(jax.vmap(Chart.allows, (0, 1))(charts, x).all(axis=0), result, -np.inf)
    undefined = (jnp.isnan(x) & charts.varies[None]).any(axis=1) | has(fit.status, NO_ESTIMATE)
    return jnp.where(undefined, np.nan, result).reshape(offset.shape) + offset


def from_free(fit: JointFit, z: Array) -> Array:
    """Map points z `(..., scalar)` of the mixture to the scalars' values, less their origin."""
    return jax.vmap(Chart.from_free, (0, -1), -1)(fit.charts, z)


@stage("shape")
def _sample(fit: JointFit, key: Array, shape: tuple[int, ...]) -> Array:
    return from_free(fit, fit.mixture.sample(key, math.prod(shape))).reshape(*shape, -1)


@stage()
def _from_cube(fit: JointFit, u: Numbers) -> Array:
    z = jax.vmap(from_cube, (None, 0))(fit.mixture, jnp.reshape(u, (-1, u.shape[-1])))
    return jnp.where((u >= 0) & (u <= 1), from_free(fit, z).reshape(u.shape), np.nan)


@stage("layout")
def _split(flat: Array, layout: JointLayout) -> dict[str, Numbers]:
    return layout.split(flat)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Joint:
    """A density of many scalars, from `joint`. It keeps their names, shapes, bounds and angles.

    Values are dicts by name, with any leading axes of points. If the draws were one array
    `(chain, draw, *shape)`, they are arrays `(..., *shape)`. A constant scalar keeps its value in
    every draw, and `logpdf` ignores it.

    Attributes:
        ess: the effective sample size, which sets how flexible the density is.
        status: `Status` flags, those of every scalar included; 0 when all is well.
        names: those of the scalars, in the order of `from_unit_cube`. Of an array with a
            constraint, they are only the elements that fix the rest.

    >>> x, y = jax.random.normal(jax.random.key(0), (2, 4, 1000))
    >>> prior = jaxkde.joint({"a": x, "b": x + y})
    >>> round(float(prior.logpdf({"a": 0.0, "b": 0.0})), 1)  # the truth is -1.84
    -1.9
    """

    ess: Array
    status: Array
    names: tuple[str, ...] = field(metadata={"static": True})
    _margins: tuple[Density, ...]
    _fit: JointFit
    _origin: Array  # (scalar, 2)
    _layout: JointLayout = field(metadata={"static": True})
    # The margins' names, if a constraint makes them more than `names`.
    _elements: tuple[str, ...] = field(default=(), metadata={"static": True})

    def __repr__(self) -> str:
        keys = ", ".join(self._layout.keys[:8]) + (", ..." if len(self._layout.keys) > 8 else "")
        if is_traced(self.ess) or not isinstance(self.ess, Array | np.ndarray) or self.ess.ndim:
            return f"Joint({keys})"
        flags = "|".join(Status(int(self.status)).names) or "OK"
        return (
            f"Joint({keys}; {len(self.names)} scalars, ess={float(self.ess):.5g}, status={flags})"
        )

    def _by_name(self, local: Array) -> dict[str, Numbers]:
        """Turn flat scalars, measured from the origin, into a dict of values by name."""
        flat = plus_origin(local, self._origin)
        parts = (
            self._layout.split(flat) if isinstance(flat, np.ndarray) else _split(flat, self._layout)
        )
        return {key: parts[key] for key in self._layout.keys}

    def _values(self, local: Array) -> PyTree:
        named = self._by_name(local)
        return named[self._layout.keys[0]] if self._layout.bare else named

    def logpdf(self, values: PyTree) -> Array:
        """The log density, which has a smooth gradient, and is -inf only off the support.

        With a constraint, it is on the measure that NumPyro's distributions on that support use.
        """
        return _logpdf(self._fit, self._origin, *self._layout.flattened(values, self.ess.dtype))

    def pdf(self, values: PyTree) -> Array:
        """The density. In many dimensions it may underflow, where `logpdf` does not."""
        return jnp.exp(self.logpdf(values))

    def sample(self, key: Array, shape: int | tuple[int, ...] = ()) -> PyTree:
        """Independent draws, with leading axes of this shape."""
        return self._values(_sample(self._fit, key, as_shape(shape)))

    def from_unit_cube(self, u: ArrayLike) -> PyTree:
        """The values for points `(..., len(names))` of the unit cube, as a nested sampler needs.

        Uniform points give draws from this density.
        """
        points = real_array(u, "u")
        if points.shape[-1:] != (len(self.names),):
            raise ValueError(
                f"u must end in an axis of {len(self.names)}, but has shape {points.shape}"
            )
        return self._values(
            _from_cube(self._fit, checked_probability(points, "u", self.ess.dtype, ends="01"))
        )

    def marginal(self, name: str | int) -> Density:
        """The 1-D density of a variable or an element, as `kde` gives it from the same draws."""
        if isinstance(name, int):
            name = self.names[name]
        if name in (elements := self._elements or self.names):
            return self._margins[elements.index(name)]
        if name not in self._layout.keys:
            raise KeyError(
                f"{name!r} is not one of the variables: {', '.join(self._layout.keys[:20])}"
            )
        places = self._layout.parts(np.arange(len(elements)), free=False)[name]
        places = places.reshape(self._layout.shapes[self._layout.keys.index(name)])
        parts = [
            replace(self._margins[place], _coords=None, _label=None) for place in places.ravel()
        ]
        library = library_for(parts)
        stacked = jax.tree.map(
            lambda *a: library.stack(a).reshape(places.shape + a[0].shape), *parts
        )
        return as_result(stacked)
