"""`Joint`: a density of many scalars, by their names and shapes."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxkde._core.batching import as_shape
from jaxkde._core.placement import as_result, is_traced, library_for
from jaxkde._core.stages import stage
from jaxkde._core.status import NO_ESTIMATE, Status, has, printable
from jaxkde._core.types import Foreign, Numbers, PyTree
from jaxkde._density.results import Density, checked_probability
from jaxkde._inputs.arrays import real_array
from jaxkde._inputs.constraints import constrained, freed
from jaxkde._inputs.origin import as_pair, less_origin, plus_origin
from jaxkde._inputs.run import named_leaves
from jaxkde._joint.chart import Chart
from jaxkde._joint.mixture import from_cube
from jaxkde._joint.selection import JointFit


class JointLayout(NamedTuple):
    """The names, shapes and constraints of a joint density's variables.

    It converts between values by name and the flat vector of unconstrained scalars that the mixture
    describes.
    """

    keys: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    bare: bool  # whether the draws were one array, so that values are an array too
    constraints: tuple[tuple[str, str], ...] = ()  # a key, and its kind
    free_sizes: tuple[int, ...] = ()  # for each of those, the numbers that it leaves free

    def sizes(self, free: bool) -> list[int]:
        """Count each key's elements or, if `free`, its unconstrained numbers."""
        left = {key: size for (key, _), size in zip(self.constraints, self.free_sizes, strict=True)}
        whole = zip(self.keys, map(math.prod, self.shapes), strict=True)
        return [left.get(key, size) if free else size for key, size in whole]

    def parts(self, flat: Numbers, free: bool) -> dict[str, Numbers]:
        """Cut the last axis of `flat` into a slice for each key."""
        stops = [0, *itertools.accumulate(self.sizes(free))]
        return {
            key: flat[..., start:stop]
            for key, (start, stop) in zip(self.keys, itertools.pairwise(stops), strict=True)
        }

    def split(self, flat: Numbers) -> dict[str, Numbers]:
        """Convert unconstrained scalars `(..., scalar)` to values by name."""
        kinds, parts = dict(self.constraints), self.parts(flat, free=True)
        return {
            key: constrained(parts[key], kinds[key], shape)
            if key in kinds
            else parts[key].reshape(flat.shape[:-1] + shape)
            for key, shape in zip(self.keys, self.shapes, strict=True)
        }

    def _named(self, values: PyTree) -> Mapping[str, PyTree]:
        if not self.bare and not isinstance(values, Mapping) and not hasattr(values, "_fields"):
            raise TypeError(f"values must be a dict of {', '.join(self.keys)}")
        named = {self.keys[0]: values} if self.bare else values
        if not isinstance(named, Mapping) or not all(key in named for key in self.keys):
            named = named_leaves(named)
        if missing := [key for key in self.keys if key not in named]:
            raise ValueError(f"values lacks {missing[0]}; it needs {', '.join(self.keys)}")
        return cast(Mapping[str, PyTree], named)

    def flattened(self, values: PyTree, dtype: np.dtype) -> tuple[Numbers, Numbers]:
        """Convert values by name to unconstrained scalars, broadcasting their leading axes.

        Returns:
            The scalars `(point, scalar, 2)`, as `as_pair` gives them, and the log Jacobian of the
            constraints' bijections. That has the points' own shape, and is -inf for a point that
            breaks a constraint.
        """
        named, kinds = self._named(values), dict(self.constraints)
        parts: list[Foreign] = []
        slopes: list[Foreign] = []
        for key, shape in zip(self.keys, self.shapes, strict=True):
            x = real_array(named[key], key)
            points = x.shape[: max(x.ndim - len(shape), 0)]
            if x.shape != points + shape:
                raise ValueError(f"{key} must end in the shape {shape}, but has {x.shape}")
            if key in kinds:
                z, log_slope, allowed = freed(x.reshape(-1, *shape), kinds[key])
                library = library_for(z)
                allowed = allowed & library.isfinite(z).all(axis=1)
                undefined = library.isnan(x.reshape(len(z), -1)).any(axis=1)
                log_slope = library.where(
                    allowed, log_slope, library.where(undefined, np.nan, -np.inf)
                )
                x = library.where(allowed[:, None], z, 0)
                slopes.append(log_slope.reshape(points))
            parts.append(as_pair(x, dtype, key).reshape(*points, self.sizes(True)[len(parts)], 2))
        library, points = library_for(parts), np.broadcast_shapes(*(p.shape[:-2] for p in parts))
        flat = library.concatenate(
            [library.broadcast_to(p, points + p.shape[-2:]) for p in parts], axis=-2
        )
        return flat.reshape(-1, *flat.shape[-2:]), sum(slopes, library.zeros(points)).astype(dtype)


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
        keys = printable(", ".join(self._layout.keys[:8])) + (
            ", ..." if len(self._layout.keys) > 8 else ""
        )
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
