"""The Monte Carlo errors of one curve's mean, quantiles and probabilities."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkde._base import divide, library_for
from jaxkde._curve import Curve, read_quantile
from jaxkde._dependence import Precision

# A quantile function's slope is taken over one error to each side, but within these shares of the
# nearer tail. Over less, round-off would swamp it.
_LEAST_STEP, _MOST_STEP = 0.02, 0.9


def _of_a_curve(error: Array, curve: Curve) -> Array:
    """An error, or else 0 for a constant and NaN where there is no estimate."""
    return jnp.where(curve.h > 0, error, curve.h)


def mean_error(curve: Curve, precision: Precision) -> Array:
    """The standard error of the mean. Every table has it, so on the host it compiles nothing."""
    parts = curve.h, curve.sd, precision.mean_size
    library = library_for(parts)
    h, sd, size = map(library.asarray, parts)
    with np.errstate(all="ignore"):
        return jax.device_put(library.where(h > 0, sd / library.sqrt(size), h))


def mass_error(curve: Curve, precision: Precision, ends: Array) -> Array:
    """The standard error of the mass between two points. It is 0 if the bounds decide that mass."""
    (low, high), inside = curve.cdf(ends), (ends > curve.domain[0]) & (ends < curve.domain[1])
    error = jnp.where(inside.any(), precision.share_error(low, high), 0 * (low + high))
    return _of_a_curve(error, curve)


def quantile_error(curve: Curve, precision: Precision, p: Array) -> Array:
    """The standard error of a quantile: that of its probability, over the density there."""
    error, tail = precision.share_error(jnp.zeros_like(p), p), jnp.minimum(p, 1 - p)
    step = jnp.clip(error, _LEAST_STEP * tail, _MOST_STEP * tail)
    low, high = read_quantile(curve, jnp.stack([p - step, p + step]))
    return _of_a_curve(error * divide(high - low, 2 * step), curve)
