"""What a posterior density can be used for next: a prior, or a Bayes factor."""

import copy
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxkde._api import Density, Joint
from jaxkde._base import Foreign, is_traced, require


class Ratio(NamedTuple):
    """A Bayes factor in favour of the point null, and its Monte Carlo standard error."""

    ratio: Array
    mcse: Array


def _check(density: object) -> None:
    if not isinstance(density, Density):
        raise TypeError(f"expected one Density, such as kde(draws), not a {type(density).__name__}")
    if not is_traced(density.h) and not np.all(np.asarray(density.h) > 0):
        raise ValueError("a variable is constant or has no estimate, and so has no density")


def to_numpyro(density: Density) -> Foreign:
    """The density as a NumPyro distribution, to use as a prior; a batch stays independent.

    Call it outside `jit`, or on a density made outside it, so that NumPyro learns the bounds.

    Args:
        density: one `Density`. To keep the correlations between variables, see `joint`.

    Returns:
        A distribution with the density's batch shape. An angle on (-pi, pi) is circular.

    >>> prior = jaxkde.to_numpyro(jaxkde.kde(jax.random.normal(jax.random.key(0), (4, 1000))))
    >>> round(float(prior.variance))
    1
    """
    _check(density)
    require("numpyro", "numpyro")
    from jaxkde._output.prior import DensityDistribution

    return DensityDistribution(density)


def sample_prior(joint: Joint) -> dict[str, Array]:
    """Inside a NumPyro model, draw every variable of a joint density.

    The sampler moves in coordinates in which the density is nearly a standard normal. Each variable
    is recorded under its own name, and `kde` and `joint` find its bounds in the finished run.

    Args:
        joint: from `joint` or `load`.

    Returns:
        Each variable, by its name and in its shape.

    >>> import numpyro
    >>> prior = jaxkde.joint({"beta": jax.random.normal(jax.random.key(0), (4, 1000, 2))})
    >>> with numpyro.handlers.seed(rng_seed=0):
    ...     jaxkde.sample_prior(prior)["beta"].shape
    (2,)
    """
    if not isinstance(joint, Joint):
        raise TypeError(f"expected a Joint, such as joint(draws), not a {type(joint).__name__}")
    numpyro = require("numpyro", "numpyro")
    from jaxkde._output.prior import JointLatent

    prior = JointLatent(joint)
    variables = prior.variables(numpyro.sample(f"_{prior.keys[0]}_joint_latent", prior))
    return {name: numpyro.deterministic(name, value) for name, value in variables.items()}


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
    _check(posterior)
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
