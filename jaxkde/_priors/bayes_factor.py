"""`savage_dickey`, the Bayes factor of a point null from the posterior and prior densities."""

import copy
import warnings
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxkde._base import Foreign, JaxKDEWarning, is_traced
from jaxkde._execution import inside_a_trace
from jaxkde._priors.priors import check_has_density
from jaxkde._results import Density

_FEWEST_NEAR = 3  # With fewer effective draws than this near the null value, there is a warning.


class Ratio(NamedTuple):
    """A Bayes factor in favour of the point null, and its Monte Carlo standard error."""

    ratio: Array
    mcse: Array


def numpyro_density(prior: Foreign, at: ArrayLike) -> Array:
    """Evaluate a NumPyro distribution's density at a point, which may be on a bound.

    NumPyro's supports are open, so on a bound the density is taken as the limit from inside.
    """
    unchecked, point = copy.copy(prior), jnp.asarray(at, float)
    unchecked._validate_args = False

    def height(x: Array) -> Array:
        with warnings.catch_warnings(action="ignore"):  # an inner distribution may still check x
            found = jnp.exp(unchecked.log_prob(x))
        return (
            jnp.where(prior.support(x), found, 0)
            if callable(getattr(prior, "support", None))
            else found
        )

    def beside(step: Array) -> Array:
        return jnp.fmax(height(point - step), height(point + step))

    nearest, near = (
        beside(jnp.maximum(abs(point) * a, b)) for a, b in ((2e-7, 1e-30), (2e-6, 1e-15))
    )
    # A density that goes as a power of the distance tends to 0 or to infinity. That shows as a
    # difference between the heights at the two distances.
    limit = jnp.where(
        abs(nearest - near) <= 0.01 * near, nearest, jnp.where(nearest > near, np.inf, 0)
    )
    return jnp.where(height(point) > 0, height(point), limit)


def _warn_if_beyond_the_draws(posterior: Density, at: ArrayLike) -> None:
    """Warn if next to no draws lie within three bandwidths of the point.

    The mass near the point is used, and not the mass beyond it, since a bound has none beyond.
    """
    if is_traced(posterior, at) or inside_a_trace():
        return
    point, reach = np.asarray(at, float), 3 * np.asarray(posterior.h, float)
    below, above = (np.asarray(posterior.cdf(point + side * reach)) for side in (-1, 1))
    if np.all((above - below) * np.asarray(posterior.ess) >= _FEWEST_NEAR):
        return
    warnings.warn(
        f"next to no draws lie near {at}, so this ratio rests on a fitted tail, and may be "
        "wrong by orders of magnitude; fit both models, and compare them with jaxkde.evidence",
        JaxKDEWarning,
        stacklevel=3,
    )


def savage_dickey(posterior: Density, prior: Foreign, at: ArrayLike = 0.0) -> Ratio:
    """The posterior density at a point over the prior density there.

    Args:
        posterior: the parameter's density under the larger model.
        prior: its prior density at the point; or a NumPyro or SciPy distribution; or a `Density`
            of prior draws, whose own error is then included.
        at: the value that the null hypothesis fixes.

    Returns:
        `(ratio, mcse)`: the Bayes factor in favour of the null, and its Monte Carlo error. Far in
        a tail, where no draws fall, that error is as large as the ratio, or infinite, and a
        warning says to use `evidence`.

    References:
        Dickey (1971), "The weighted likelihood ratio, linear hypotheses on normal location
        parameters", Annals of Mathematical Statistics 42, 204-223.

    >>> posterior = jaxkde.kde(0.5 * jax.random.normal(jax.random.key(0), (4, 1000)))
    >>> round(float(jaxkde.savage_dickey(posterior, 0.2, at=0.0).ratio))
    4
    """
    check_has_density(posterior)
    if hasattr(prior, "log_prob"):
        below = numpyro_density(prior, at)
    else:
        below = jnp.asarray(prior.pdf(at) if hasattr(prior, "pdf") else prior)
    if not is_traced(below) and not np.all((np.asarray(below) > 0) & np.isfinite(below)):
        raise ValueError(f"the prior density at {at} must be positive and finite, not {below}")
    _warn_if_beyond_the_draws(posterior, at)
    ratio = posterior.pdf(at) / below
    from_prior = ratio * prior.mcse(at) if isinstance(prior, Density) else 0
    error = jnp.hypot(posterior.mcse(at), from_prior) / below
    return Ratio(ratio, jnp.where((ratio == 0) | (error == 0), jnp.inf, error))
