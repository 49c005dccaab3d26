"""Converting a bilby result to a `Run`, with the limits, periods and labels of its priors."""

import itertools
import numbers
import re
from collections.abc import Mapping
from dataclasses import replace

from jaxkde._base import Foreign
from jaxkde._inputs.containers.frames import Columns, without_dollars
from jaxkde._inputs.containers.tidy import from_columns
from jaxkde._inputs.run import Run, bounds_and_periods, without_crossed_bounds

# These priors of bilby's are bounded below at 0 without saying so.
_POSITIVE_PRIORS = (
    "HalfGaussian",
    "HalfNormal",
    "LogNormal",
    "LogGaussian",
    "Exponential",
    "FermiDirac",
    "Gamma",
    "ChiSquared",
)


_BILBY_BOOKKEEPING = ("log_likelihood", "log_prior")
_NESTED_SAMPLERS = re.compile("nest|polychord|nessai|nautilus|pocomc", re.IGNORECASE)

Prior = Mapping[str, Foreign]  # A prior's class name, under "kind", and its arguments.


def _range(name: str, prior: Prior) -> tuple[str, object, object, bool]:
    """Return the `(name, low, high, periodic)` that one prior implies."""
    kind = prior["kind"].removeprefix("Conditional")
    low, high = prior.get("minimum", 0 if kind in _POSITIVE_PRIORS else None), prior.get("maximum")
    if kind == "SymmetricLogUniform" and isinstance(high, numbers.Real):
        low = -high
    if kind == "DirichletElement":
        low, high = 0, 1
    # A discrete prior is marked as periodic only to help the sampler's proposals.
    if kind.endswith(("Categorical", "DiscreteValues")):
        return name, None, None, False
    low, high = (prior.get("joint_bounds") or {}).get(name, (low, high))
    return name, low, high, prior.get("boundary") == "periodic"


def from_bilby_parts(
    columns: Columns, priors: Mapping[str, Prior], sampler: object, nested: bool
) -> Run:
    """Make a `Run` from the columns of a bilby posterior and its priors.

    The rows have equal weights. They are taken as independent if the result has `nested` samples,
    or if `sampler` names a nested sampler, since merged nested runs keep only that name.
    """
    run = from_columns([column for column in columns if column[0] not in _BILBY_BOOKKEEPING])
    known = {name: prior for name, prior in priors.items() if name in run}
    bounds, periods = bounds_and_periods(itertools.starmap(_range, known.items()))
    labels = {name: without_dollars(prior.get("latex_label")) for name, prior in known.items()}
    return replace(
        run,
        bounds=bounds,
        period=periods,
        independent=nested or bool(_NESTED_SAMPLERS.search(str(sampler))),
        labels={k: v for k, v in labels.items() if v},
    )


def _prior_of(prior: Foreign) -> Prior:
    """Describe a bilby prior object in the form that bilby's files use.

    A conditional prior's own limits are those of its last point, so its reference parameters take
    their place.
    """
    arguments = ("minimum", "maximum", "boundary", "latex_label")
    own = {key: getattr(prior, key, None) for key in arguments}
    joint = {"joint_bounds": getattr(getattr(prior, "dist", None), "bounds", None)}
    return {"kind": type(prior).__name__} | own | getattr(prior, "reference_params", {}) | joint


def from_bilby(result: Foreign) -> Run:
    """Convert a `bilby.Result` to a `Run`."""
    known = getattr(result, "_priors", None) or {}  # `result.priors` raises if there are none
    priors = {name: _prior_of(prior) for name, prior in known.items()}
    columns = [(str(name), column.to_numpy()) for name, column in result.posterior.items()]
    nested = getattr(result, "_nested_samples", None) is not None
    return without_crossed_bounds(from_bilby_parts(columns, priors, result.sampler, nested))
