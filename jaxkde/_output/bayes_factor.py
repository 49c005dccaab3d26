"""`savage_dickey`."""

import copy
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxkde._base import Foreign, is_traced
from jaxkde._output.priors import check_has_density
from jaxkde._results import Density


class Ratio(NamedTuple):
    """A Bayes factor in favour of the point null, and its Monte Carlo standard error."""

    ratio: Array
    mcse: Array


def numpyro_density(prior: Foreign, at: ArrayLike) -> Array:
    """NumPyro's supports are open, so on a bound its density is taken as the limit from inside."""
    unchecked = copy.copy(prior)
    unchecked._validate_args = False
    height, point = jnp.exp(unchecked.log_prob(at)), jnp.asarray(at, float)
    if not hasattr(prior, "support") or not callable(prior.support):
        return height
    step = jnp.maximum(abs(point) * 1e-6, 1e-30)
    touches = prior.support(point) | prior.support(point - step) | prior.support(point + step)
    return jnp.where(touches, height, 0)


def savage_dickey(posterior: Density, prior: Foreign, at: ArrayLike = 0.0) -> Ratio:
    """The posterior density at a point over the prior density there.

    Args:
        posterior: the parameter's density under the larger model.
        prior: its prior density at the point; or a NumPyro or SciPy distribution; or a `Density`
            of prior draws, whose own error is then included.
        at: the value that the null hypothesis fixes.

    Returns:
        `(ratio, mcse)`: the Bayes factor in favour of the null, and its Monte Carlo error. Far in
        a tail, where no draws fall, that error is as large as the ratio, or infinite.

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
    ratio = posterior.pdf(at) / below
    from_prior = ratio * prior.mcse(at) if isinstance(prior, Density) else 0
    error = jnp.hypot(posterior.mcse(at), from_prior) / below
    return Ratio(ratio, jnp.where((ratio == 0) | (error == 0), jnp.inf, error))
