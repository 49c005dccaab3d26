"""`JointLayout`: between a user's values by name, and the flat scalars of a joint density."""

import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple, cast

import numpy as np

from jaxkde._base import Foreign, Numbers, PyTree, library_for
from jaxkde._inputs import as_pair, named_leaves, real_array
from jaxkde._unconstraining import constrained, freed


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
