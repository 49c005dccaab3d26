"""`evidence`: a model's log marginal likelihood, from its posterior draws."""

from collections.abc import Callable, Mapping, Sequence
from typing import Unpack

from jax import Array
from jax.typing import ArrayLike

from jaxkde._base import (
    Foreign,
    PyTree,
)
from jaxkde._evidence import Evidence, evidence_of_run
from jaxkde._fitting import (
    DensityOptions,
    announce,
)


def evidence(
    draws: Foreign,
    logdensity: Callable[[PyTree], Array] | ArrayLike | Foreign | None = None,
    *,
    key: Array | None = None,
    variables: Sequence[str] | None = None,
    constraints: Mapping[str, str] | str | None = None,
    **options: Unpack[DensityOptions],
) -> Evidence:
    """Estimate a model's log marginal likelihood: the log of the posterior's normalising constant.

    The method is bridge sampling. A proposal density q is fitted to half of the draws, and points
    are drawn from it. With `r = density / q`, and s the number of those points for each draw, the
    constant Z solves::

        mean over q's points of r / (r + s Z) = mean over the other half of Z / (r + s Z)

    The halves then change places. The evidence depends on the priors, however vague they are.

    Args:
        draws: anything that `kde` takes. A NumPyro run needs nothing more.
        logdensity: the log of prior times likelihood, with every constant. It is a JAX function of
            one draw, which is a tree like the draws, in their own units. Or it is that function's
            value at each draw, which gives a larger error, and which emcee's samplers, BlackJAX's
            states and many files bring with them. Stan's `lp__` is no such value. Or it is the PyMC
            or bambi model, or the NumPyro run, that made the draws.
        key: for the proposal's points; by default a fixed one.
        variables: the whole names of the parameters, if `logdensity` is given as values and the
            draws hold other variables too.
        constraints: as in `joint`.
        **options: those of `kde`, such as `bounds`, `period` and `weights`.

    Returns:
        An `Evidence`. `summary({"first": ..., "second": ...})` gives their Bayes factors.

    Raises:
        ValueError: for an improper prior, a subsampled likelihood, or a log density that is not
            finite at the draws.

    References:
        Meng and Wong (1996), "Simulating ratios of normalizing constants via a simple identity",
        Statistica Sinica 6, 831-860.

    >>> draws = jax.random.normal(jax.random.key(0), (4, 1000, 30))
    >>> round(float(jaxkde.evidence(draws, lambda x: -x @ x / 2).log_z), 2)  # 15 log(2 pi)
    27.57
    """
    result, findings, notes = evidence_of_run(
        draws, logdensity, key, variables, constraints, options
    )
    announce(findings, bool(options.get("strict")), stacklevel=2, notes=notes)
    return result
