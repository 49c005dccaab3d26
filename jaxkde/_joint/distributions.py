"""A `Density` or a `Joint` as a NumPyro distribution. Importing this module imports NumPyro."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import jax
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, constraints

from jaxkde._binning.coordinate import OUTWARD
from jaxkde._core.placement import fetch, is_traced
from jaxkde._core.types import Foreign, Numbers, PyTree
from jaxkde._density.results import Density
from jaxkde._inputs.constraints import numpyro_support
from jaxkde._inputs.origin import origin_total
from jaxkde._inputs.run import Interval
from jaxkde._joint.mixture import Mixture, from_latent, to_latent
from jaxkde._joint.results import Joint, from_free

Result = TypeVar("Result", Density, Joint)


def _widened(result: Result) -> Result:
    """Give a result's origin, unless it is 0, the widest float type that JAX has enabled.

    A float32 result then gives values that are far from 0 in float64.
    """
    at_zero = not is_traced(result._origin) and not fetch(result._origin).any()
    origin: PyTree = result._origin if is_traced(result._origin) else fetch(result._origin)
    wide = jax.dtypes.canonicalize_dtype(float)
    return result if at_zero else replace(result, _origin=origin.astype(wide))


def _constraint(density: Density) -> Foreign:
    """Return the kind of NumPyro constraint that the support of every element satisfies.

    An end counts only if every element has it. `log_prob` still keeps to any other bound.
    """
    if is_traced(density._curve, density._origin):
        return constraints.real
    curve = jax.tree.map(np.asarray, density._curve)
    poles, support = curve.coordinate.poles, curve.support
    implied = curve.coordinate.logged & (OUTWARD * poles <= OUTWARD * support)
    ends = np.where(implied, poles, support) + origin_total(density._origin)[..., None]
    if density._periodic and np.allclose(ends, [-np.pi, np.pi]):
        return constraints.circular
    low, high = np.moveaxis(ends.astype(_widened(density)._origin.dtype), -1, 0)
    if np.isfinite(low).all():
        closed = np.isfinite(high).all()
        return constraints.interval(low, high) if closed else constraints.greater_than(low)
    return constraints.less_than(high) if np.isfinite(high).all() else constraints.real


class DensityDistribution(Distribution):
    """A `Density` as a NumPyro distribution, with the same batch shape."""

    pytree_data_fields = ("density", "_support")

    def __init__(self, density: Density) -> None:
        self.density, self._support = density, _constraint(density)
        super().__init__(batch_shape=density.batch_shape)

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> Foreign:  # type: ignore[override]
        return self._support

    @property
    def has_rsample(self) -> bool:
        return True

    def sample(self, key: Foreign, sample_shape: tuple[int, ...] = ()) -> Array:
        return _widened(self.density).sample(key, sample_shape)

    def log_prob(self, value: Foreign, intermediates: Foreign = None) -> Array:
        return self.density.logpdf(value)

    def cdf(self, value: Foreign) -> Array:
        return self.density.cdf(value)

    def icdf(self, q: Foreign) -> Array:
        return _widened(self.density).quantile(q)

    @property
    def mean(self) -> Array:
        return self.density.mean()

    @property
    def variance(self) -> Array:
        return self.density._curve.sd**2


class JointLatent(Distribution):
    """A `Joint` as a NumPyro distribution, in coordinates where it is nearly a standard normal."""

    pytree_data_fields = ("joint",)
    support = constraints.real_vector

    def __init__(self, joint: Joint) -> None:
        self.joint = joint
        super().__init__(event_shape=(len(joint.names),))

    @property
    def keys(self) -> tuple[str, ...]:
        return self.joint._layout.keys

    @property
    def site(self) -> str:
        """The name of the sample site that `sample_prior` makes for this distribution."""
        return f"_{self.keys[0]}_joint_latent"

    def array_supports(self) -> dict[str, tuple[Foreign, tuple[int, ...]]]:
        """The support and the shape of each variable that has a constraint."""
        shapes = dict(zip(self.keys, self.joint._layout.shapes, strict=True))
        return {
            key: (numpyro_support(kind), shapes[key])
            for key, kind in self.joint._layout.constraints
        }

    def supports(self) -> dict[str, tuple[Interval, bool]]:
        """Return each bounded variable's ends, and whether they are a period.

        A density that is estimated from a run with this prior takes its supports from them.
        """
        if is_traced(self.joint):
            return {}
        charts, layout = self.joint._fit.charts, self.joint._layout
        periodic = ~np.isnan(fetch(charts.period))
        ends = (
            np.where(periodic, fetch(charts.period), fetch(charts.window))
            + origin_total(self.joint._origin)[:, None]
        )
        low, high, angles = (layout.parts(a, free=True) for a in (*ends.T, periodic[:, 0]))
        return {
            key: ((low[key].reshape(shape), high[key].reshape(shape)), bool(angles[key].all()))
            for key, shape in zip(layout.keys, layout.shapes, strict=True)
            if np.isfinite([low[key], high[key]]).any()
        }

    def _over_points(self, function: Callable[[Mixture, Array], PyTree], points: Array) -> PyTree:
        """Apply `function(mixture, point)` to each point, keeping the points' leading axes."""
        flat = jax.vmap(function, (None, 0))(
            self.joint._fit.mixture, points.reshape(-1, *self.event_shape)
        )
        return jax.tree.map(lambda a: a.reshape(points.shape[:-1] + a.shape[1:]), flat)

    def sample(self, key: Foreign, sample_shape: tuple[int, ...] = ()) -> Array:
        z = self.joint._fit.mixture.sample(key, math.prod(sample_shape))
        return self._over_points(to_latent, z.reshape(*sample_shape, -1))

    def log_prob(self, value: Foreign, intermediates: Foreign = None) -> Array:
        return self._over_points(from_latent, value.astype(self.joint.ess.dtype))[1]

    def variables(self, latent: Array) -> dict[str, Numbers]:
        """Convert latent coordinates to the values of the joint's variables, by name."""
        z = self._over_points(from_latent, latent.astype(self.joint.ess.dtype))[0]
        return _widened(self.joint)._by_name(from_free(self.joint._fit, z))
