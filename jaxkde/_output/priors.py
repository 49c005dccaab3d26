"""`to_numpyro` and `sample_prior`: a posterior density as the next prior."""

import numpy as np
from jax import Array

from jaxkde._base import Foreign, is_traced, require
from jaxkde._results import Density, Joint


def check_has_density(density: object) -> None:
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
    check_has_density(density)
    require("numpyro", "numpyro")
    from jaxkde._output.distributions import DensityDistribution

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
    from jaxkde._output.distributions import JointLatent

    prior = JointLatent(joint)
    variables = prior.variables(numpyro.sample(f"_{prior.keys[0]}_joint_latent", prior))
    return {name: numpyro.deterministic(name, value) for name, value in variables.items()}
