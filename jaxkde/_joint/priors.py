"""A posterior as the next model's prior, and the Bayes factor of a point null."""

import copy
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxkde._core.placement import fetch, inside_a_trace, is_traced, library_for
from jaxkde._core.status import warn
from jaxkde._core.system import require
from jaxkde._core.types import Foreign, Numbers, PyTree
from jaxkde._density.results import Density
from jaxkde._inputs.origin import origin_total
from jaxkde._joint.results import Joint


def set_by_handlers(names: Sequence[str]) -> tuple[dict[str, PyTree], dict[str, PyTree]]:
    """Find the values that the active NumPyro handlers would give to sites with these names.

    Handlers act on sample sites, which `sample_prior`'s variables are not. So each handler is shown
    a stand-in site of that name, which nothing records. It is marked as observed, so that no
    initial value is made.

    Returns:
        Two dicts by name: the values from `condition` or `substitute`, and those from `do`.
    """
    handlers = require("numpyro.handlers", "numpyro")
    stack = require("numpyro.primitives", "numpyro")._PYRO_STACK
    given, intervened = {}, {}
    for name in names:
        site: dict[str, PyTree] = {
            "type": "sample",
            "name": name,
            "value": None,
            "is_observed": True,
        }
        for handler in reversed(stack):
            if isinstance(handler, handlers.do) and site["name"] in handler.data:
                intervened[name] = handler.data[site["name"]]
            elif isinstance(
                handler, handlers.scope | handlers.block | handlers.condition | handlers.substitute
            ):
                # A handler that needs a real site's other fields is skipped.
                with suppress(KeyError, AttributeError, TypeError):
                    handler.process_message(site)
            if site.get("stop"):
                break
        if site["value"] is not None:
            given[name] = site["value"]
    return given, intervened


# There is a warning if float32's spacing at the mean exceeds this share of the bandwidth.
_COARSE_STEP = 0.1


def check_has_density(density: object) -> None:
    """Raise an error unless this is a `Density` in which every variable has a curve."""
    if not isinstance(density, Density):
        raise TypeError(f"expected one Density, such as kde(draws), not a {type(density).__name__}")
    if not is_traced(density.h) and not np.all(np.asarray(density.h) > 0):
        raise ValueError("a variable is constant or has no estimate, and so has no density")
    if (
        (table := density._curve.empirical) is not None
        and not is_traced(table)
        and np.any(fetch(table.area) < 1)
    ):
        raise ValueError("a variable has a point mass or infinite draws, which no density holds")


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
        warn(message)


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
    from jaxkde._joint.distributions import DensityDistribution

    return DensityDistribution(density._smooth())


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
    from jaxkde._joint.distributions import JointLatent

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


def _is_beyond_the_draws(posterior: Density, at: ArrayLike) -> Numbers:
    """Whether next to no draws lie within a bandwidth or two of the point, which it warns of.

    The mass near the point is used, and not the mass beyond it, since a bound has none beyond.
    """
    library = jnp if inside_a_trace() else library_for(posterior, at)
    point, reach = library.asarray(at, float), 2 * library.asarray(posterior.h, float)
    below, above = (library.asarray(posterior.cdf(point + side * reach)) for side in (-1, 1))
    is_unseen = (above - below) * library.asarray(posterior.ess) < _FEWEST_NEAR
    if library is np and is_unseen.any():
        warn(
            f"next to no draws lie near {at}, so this ratio rests on a fitted tail, and may be "
            "wrong by orders of magnitude; fit both models, and compare them with jaxkde.evidence"
        )
    return is_unseen


def savage_dickey(posterior: Density, prior: Foreign, at: ArrayLike = 0.0) -> Ratio:
    """The posterior density at a point over the prior density there.

    Args:
        posterior: the parameter's density under the larger model.
        prior: its prior density at the point; or a NumPyro or SciPy distribution; or a `Density`
            of prior draws, whose own error is then included.
        at: the value that the null hypothesis fixes.

    Returns:
        `(ratio, mcse)`: the Bayes factor in favour of the null, and its Monte Carlo error. Far in
        a tail, where no draws fall, that error is infinite, and a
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
    is_unseen = _is_beyond_the_draws(posterior, at)
    ratio = posterior.pdf(at) / below
    from_prior = ratio * prior.mcse(at) if isinstance(prior, Density) else 0
    error = jnp.hypot(posterior.mcse(at), from_prior) / below
    return Ratio(ratio, jnp.where(is_unseen | (ratio == 0) | (error == 0), jnp.inf, error))
