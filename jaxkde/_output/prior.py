"""A `Density` as a NumPyro distribution. Importing this module imports NumPyro."""

import jax
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, constraints

from jaxkde._api import Density
from jaxkde._base import Foreign, is_traced
from jaxkde._inputs import origin_total
from jaxkde._summary import OUTWARD


def _constraint(density: Density) -> Foreign:
    """What every element's support has in common. `log_prob` keeps to any other bound."""
    if is_traced(density._curve, density._origin):
        return constraints.real
    curve = jax.tree.map(np.asarray, density._curve)
    poles, support = curve.coordinate.poles, curve.support
    implied = curve.coordinate.logged & (OUTWARD * poles <= OUTWARD * support)
    ends = np.where(implied, poles, support) + origin_total(density._origin)[..., None]
    if density._periodic and np.allclose(ends, [-np.pi, np.pi]):
        return constraints.circular
    low, high = np.moveaxis(ends.astype(density.h.dtype), -1, 0)
    if np.isfinite(low).all():
        closed = np.isfinite(high).all()
        return constraints.interval(low, high) if closed else constraints.greater_than(low)
    return constraints.less_than(high) if np.isfinite(high).all() else constraints.real


class DensityDistribution(Distribution):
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
        return self.density.sample(key, sample_shape)

    def log_prob(self, value: Foreign, intermediates: Foreign = None) -> Array:
        return self.density.logpdf(value)

    def cdf(self, value: Foreign) -> Array:
        return self.density.cdf(value)

    def icdf(self, q: Foreign) -> Array:
        return self.density.quantile(q)

    @property
    def mean(self) -> Array:
        return self.density.mean()

    @property
    def variance(self) -> Array:
        return self.density._curve.sd**2
