"""`to_numpyro` and `sample_prior`: a posterior density as the next prior."""

import warnings
from collections.abc import Mapping

import jax
import numpy as np
from jax import Array

from jaxkde._base import Foreign, JaxKDEWarning, fetch, is_traced, require
from jaxkde._inputs import origin_total
from jaxkde._mixture import Joint
from jaxkde._priors.handlers import set_by_handlers
from jaxkde._results import Density

# There is a warning if float32's spacing at the mean exceeds this share of the bandwidth.
_COARSE_STEP = 0.1


def check_has_density(density: object) -> None:
    """Raise an error unless this is a `Density` in which every variable has a curve."""
    if not isinstance(density, Density):
        raise TypeError(f"expected one Density, such as kde(draws), not a {type(density).__name__}")
    if not is_traced(density.h) and not np.all(np.asarray(density.h) > 0):
        raise ValueError("a variable is constant or has no estimate, and so has no density")


def _warn_of_rounding(densities: Mapping[str, Density]) -> None:
    """Warn if the model computes in float32, and that is too coarse for a density's values.

    In float32 a Julian date has steps of six hours.
    """
    if jax.dtypes.canonicalize_dtype(float) == np.float64 or is_traced(densities):
        return
    coarse = []
    for name, density in densities.items():
        centre = abs(origin_total(density._origin) + fetch(density._curve.mean))
        step, h = centre * np.finfo(np.float32).eps, fetch(density.h)
        coarse += [name] * bool(((step > _COARSE_STEP * h) & (h > 0)).any())
    if coarse:
        message = (
            f"float32 cannot hold {', '.join(coarse)}, whose spread is tiny beside its size; "
            "enable jax_enable_x64, or take a constant off the draws"
        )
        warnings.warn(message, JaxKDEWarning, stacklevel=3)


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
    _warn_of_rounding({"the density": density})
    from jaxkde._priors.distributions import DensityDistribution

    return DensityDistribution(density)


def sample_prior(joint: Joint) -> dict[str, Array]:
    """Inside a NumPyro model, draw every variable of a joint density.

    The sampler moves in coordinates in which the density is nearly a standard normal. Each variable
    is recorded under its own name, and `kde` and `joint` find its bounds in the finished run.
    `condition` and `substitute` may set all of the variables, but not only some.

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
    from jaxkde._priors.distributions import JointLatent

    _warn_of_rounding(dict(zip(joint._elements or joint.names, joint._margins, strict=True)))
    prior = JointLatent(joint)
    given, intervened = set_by_handlers([*prior.keys, prior.site])
    if given and prior.site not in given:
        if missing := [key for key in prior.keys if key not in given]:
            raise ValueError(
                f"a handler sets {', '.join(given)} but not {', '.join(missing)}, and sample_prior "
                "cannot draw part of a joint density given the rest; set all of its variables, or "
                f"pass its site {prior.site} too, as MCMC.get_samples() does"
            )
        numpyro.factor(
            prior.site, joint.logpdf(given[prior.keys[0]] if joint._layout.bare else given)
        )
    else:
        given = prior.variables(numpyro.sample(prior.site, prior)) | given
    values = given | intervened
    return {name: numpyro.deterministic(name, values[name]) for name in prior.keys}
