"""`evidence`: a model's log marginal likelihood, from its posterior draws."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from scipy.special import ndtr

from jaxkde._core.numerics import divide, matmul, root
from jaxkde._core.placement import fetch, is_traced, library_for, running_on
from jaxkde._core.stages import stage
from jaxkde._core.status import ADVICE, NO_ESTIMATE, Status
from jaxkde._core.threads import in_background
from jaxkde._core.types import Foreign, Numbers, PyTree
from jaxkde._fitting.batches import Task
from jaxkde._fitting.flags import Diagnosis, announce
from jaxkde._fitting.tasks import (
    DensityOptions,
    as_parameter,
    check_task,
    inputs_of,
    location_of_run,
    make_tasks,
    with_inferred_bounds,
)
from jaxkde._inputs.names import listed
from jaxkde._inputs.variables import Inputs
from jaxkde._joint.bridge import MOST_FOR_MIXTURE, LogZ, estimate_evidence
from jaxkde._joint.joint import with_implied_bounds
from jaxkde._model.check import Halved, fits_the_draws, in_halves, is_smooth
from jaxkde._model.model import Model
from jaxkde._model.of_user import of_function
from jaxkde._model.sources import is_whole_model, model_with_values, unread_names, with_supports_of

EVIDENCE_ADVICE = ADVICE | {
    Status.NONFINITE: "NaN or infinite draws were left out, so log Z may lack their mass; find out "
    "why the sampler made them",
    Status.OUT_OF_BOUNDS: "draws outside the bounds were left out, so log Z lacks their mass; "
    "check the bounds",
    Status.LOW_ESS: "the draws are worth fewer than 50 independent ones, so trust neither log Z "
    "nor its error; run the sampler for longer",
    Status.NOT_MIXED: "the chains disagree or one is stuck, so log Z may lack part of the "
    "posterior; look at the traces",
    Status.UNDECLARED_BOUND: "the draws pile against an edge, past which the proposal wastes mass; "
    "declare it with bounds=",
    Status.UNEVEN_WEIGHTS: "the proposal and the posterior overlap too little, by the terms' "
    "Pareto k or their number, so do not trust it or its error; use more draws, a non-centred "
    "model, or the log density as a function",
    Status.BAD_GRADIENTS: "the log density's gradients contradict the draws; it may be another "
    "model's, the sampler may have missed part of it, or it may have a jump or an undeclared bound",
    Status.POOR_FIT: "the log density's values do not rise and fall as the draws' density does; "
    "they must be the log of prior times likelihood, in the draws' own units and order, with no "
    "derived column among the draws, and with each mode visited in proportion",
    Status.COLLINEAR: "one column is a linear function of the others, and so is no parameter; "
    "leave it out with variables=",
    Status.COARSE_GRID: "float32 cannot hold the decimals of the log density, or tell some of the "
    "draws apart; enable jax_enable_x64",
}


def advice_on_evidence(status: Status) -> list[str]:
    """A line for each flag, which says what it means for an evidence and what to do."""
    return [f"{each.name}: {EVIDENCE_ADVICE[each]}." for each in status]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Evidence:
    """A model's log marginal likelihood. `evidence` makes it, and `summary` compares several.

    Attributes:
        log_z: the log of the posterior's normalising constant. Outside `jit` it is a NumPy float64
            if float32 would lose its decimals.
        mcse: its Monte Carlo standard error, allowing for dependence.
        status: `Status` flags, those of the run included; 0 when all is well.
    """

    log_z: Array
    mcse: Array
    status: Array

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.status, Array | np.ndarray) or self.status.ndim:
            return f"Evidence(log_z={self.log_z!r}, ...)"
        flags = "|".join(Status(int(self.status)).names) or "OK"
        return (
            f"Evidence(log_z={float(self.log_z):.3f}, mcse={float(self.mcse):.2g}, status={flags})"
        )

    def __str__(self) -> str:
        is_one = not is_traced(self) and np.ndim(self.status) == 0
        flags = Status(int(self.status)) if is_one else Status.OK
        return "\n".join([repr(self), *advice_on_evidence(flags)])


_OF_THE_RUN = (
    NO_ESTIMATE
    | Status.NONFINITE
    | Status.OUT_OF_BOUNDS
    | Status.LOW_ESS
    | Status.NOT_MIXED
    | Status.DRIFTING
    | Status.DIVERGENT
    | Status.UNEVEN_WEIGHTS
)
_FEWEST_DRAWS = 64
_NEAR_A_BOUND = 3  # sds
_LEAST_LEAK, _MOST_LEAKED = 0.04, 0.25  # of a normal past the draws: in one column, and in all
_MOST_NOT_FINITE = 0.01  # of the weight
_WORST_ROUNDING = 0.02  # of the log density
_MOST_ROUNDED = 0.05  # of the draws: see `Model.rounded_share`
_ROUNDINGS = 4  # in the sums; for a normal posterior they are all the error that there is
_FEW_DECIMALS = 1000  # beyond this, float32 would cost log Z its fourth decimal
_LEAST_OWN_SD = 1e-3  # of a column's sd, what the columns before it must leave unexplained


def _tasks(inputs: Inputs, variables: Sequence[str] | None, options: DensityOptions) -> list[Task]:
    """A task for each parameter: the user's choice, or else all that the model does not compute."""
    names = [v.name for v in inputs.variables if v.name not in inputs.run.deterministic]
    variables = [variables] if isinstance(variables, str) else variables
    for name in set(variables or ()) - {v.name for v in inputs.variables}:
        raise ValueError(
            f"variables names {name!r}, but the whole variables are: {', '.join(names)}"
        )
    return make_tasks(inputs, options, wanted=variables or names or None)


@np.errstate(all="ignore")
def _with_likely_bounds(task: Task) -> Task:
    """Give a parameter the bounds that a curve would infer, and any 0 or 1 that it keeps near to.

    A density may vanish at a bound, and show no edge. A proposal that crossed it would make log Z
    wrong, while a bound beyond every draw costs about one draw's mass.
    """
    task = with_inferred_bounds(task)
    if task.is_traced or task.inference is None or not task.inference.any():
        return task
    library = library_for(task.variable.values)
    x, present = library.asarray(task.variable.values), task.variable.is_present[..., None]
    x, support = library.where(present, x, np.nan).reshape(-1, x.shape[2]), np.array(task.support)
    summaries = library.nanmin, library.nanmax, library.nanmean, library.nanstd
    *extremes, mean, sd = fetch(library.stack([each(x, axis=0) for each in summaries]))
    for end, sign in enumerate((1, -1)):
        for bound in -sign, 0:
            is_near = (sign * (extremes[end] - bound) > 0) & (task.inference > 0)
            is_near &= sign * (mean - bound) < _NEAR_A_BOUND * sd
            support[is_near & np.isinf(task.support[:, end]), end] = bound
    return replace(task, support=support)


def _refuse_unknown_bounds(model: Model, task: Task) -> None:
    """Raise an error if only values are known, and a normal proposal would pass the draws' ends."""
    if model.with_gradient or is_traced(model.z) or len(model.is_read) <= MOST_FOR_MIXTURE:
        return
    z = fetch(model.z)[task.variable.is_present]
    z = z[np.isfinite(z).all(axis=1)]
    leaks = ndtr(-abs(np.stack([z.min(axis=0), z.max(axis=0)]) - z.mean(axis=0)) / z.std(axis=0))
    leaks = np.where(leaks > _LEAST_LEAK, leaks, 0).sum(axis=0)
    if leaks.sum() > _MOST_LEAKED:
        names = [name for name, own in model.coordinates.items() if leaks[own.columns].any()]
        raise ValueError(
            f"the draws of {listed(names)} stop short on one side, as at a bound; "
            "declare it with bounds=, or pass the log density as a function"
        )


def _without_computed(inputs: Inputs) -> Inputs:
    """The inputs without the run's computed columns, of which a function is then given none."""
    run = inputs.run
    kept = {name: chains for name, chains in run.items() if name not in run.deterministic}
    smaller = inputs_of(replace(run, draws=kept, deterministic=()), {"gradients": False})
    return replace(smaller, weights=inputs.weights)


def _constraints(
    given: Mapping[str, str] | str | None, inputs: Inputs, tasks: Sequence[Task]
) -> dict[str, str]:
    names = [task.variable.name for task in tasks]
    own = dict.fromkeys(names, given) if isinstance(given, str) else given or {}
    for name in own.keys() - set(names):
        raise ValueError(f"constraints names {name!r}, which is not one of the variables")
    return {**inputs.run.constraints, **own}


def _start_checking(tasks: list[Task]) -> Callable[[], list[Diagnosis]]:
    """Start the checks of the run on another core, unless they are traced. Returns their getter."""

    def check_all() -> list[Diagnosis]:
        return [check_task(task) for task in tasks]

    return check_all if any(task.is_traced for task in tasks) else in_background(check_all).result


def _flags_of_run(
    checked: list[Diagnosis], model: Model, bounds_are_known: bool
) -> list[Diagnosis]:
    """Each parameter's flags that bear on the evidence. One that has no density is an error."""
    diagnoses = []
    relevant = _OF_THE_RUN if bounds_are_known else _OF_THE_RUN | Status.UNDECLARED_BOUND
    for diagnosis in checked:
        library = library_for(diagnosis.status, model.is_read)
        status = library.asarray(diagnosis.status)
        if (own := model.coordinates.get(diagnosis.name)) is not None:
            status = library.where(model.is_read[own.columns].reshape(status.shape), status, 0)
        no_density = status & (Status.CONSTANT | Status.DISCRETE).value
        if not bounds_are_known and library is np and no_density.any():
            raise ValueError(
                f"{diagnosis.name} is constant or discrete, and has no density; leave it out, and "
                "sum it out of the log density"
            )
        diagnoses.append(diagnosis._replace(status=status & relevant.value))
    return diagnoses


def _offset_of(model: Model, task: Task) -> Numbers:
    """A typical value of the log density. Taken off the rest, it lets float32 keep their digits."""
    assert model.values is not None
    library, present = library_for(model.z, model.values, task.weights), task.variable.is_present
    if present.sum() < _FEWEST_DRAWS:
        raise ValueError(f"{present.sum()} draws are too few for the evidence")
    weights = library.where(present, 1.0 if task.weights is None else task.weights, 0)
    weights = library.where(library.isfinite(model.z).all(axis=2), weights, 0)
    kept = library.where(library.isfinite(model.values), weights, 0)
    if not is_traced(kept) and not kept.sum() > (1 - _MOST_NOT_FINITE) * weights.sum():
        raise ValueError("the log density is not finite at the draws, so it is not theirs")
    return model.values.ravel()[library.argmax(kept)]


@stage()
def _is_collinear(data: Halved) -> Array:
    """Whether some column is a linear function of the others, so that the draws have no density."""
    z, share = lax.stop_gradient(data.z[0]), data.halves.shares[0]
    z -= matmul(share, z)[None]
    z *= divide(1, root(matmul(share, z**2)))[None]
    # Factorising the rows keeps twice the digits that their covariance would.
    left = abs(jnp.diag(jnp.linalg.qr(z * root(share)[:, None], mode="r")))
    return (left.min() < _LEAST_OWN_SD) & ((share > 0).sum() > 2 * z.shape[1])


def _estimate(model: Model, task: Task, key: Array) -> tuple[LogZ, Numbers]:
    """Check the model and estimate log Z. Also returns the offset that was taken off it."""
    offset, independent = _offset_of(model, task), task.settings.independent
    lowered = replace(model, values=model.values - offset)  # type: ignore[operator]
    data = in_halves(lowered, task.variable.lengths, task.weights, independent)
    function, free = model.with_gradient, len(model.is_read)
    estimate = estimate_evidence(
        data, function and (lambda rows: function(rows)[0] - offset), key, independent, free
    )
    library = library_for(estimate)
    if function is None:
        problem = library.where(_is_collinear(data), Status.COLLINEAR.value, 0)
    else:
        problem = library.where(fits_the_draws(data), 0, Status.BAD_GRADIENTS.value)
    return estimate._replace(status=library.asarray(estimate.status) | problem), offset


def _with_rounding(estimate: LogZ, offset: Numbers, model: Model) -> LogZ:
    """Put the offset back, and count what rounding costs: of the values, the draws and the sums."""
    assert model.values is not None
    library = library_for(estimate, offset)
    log_z, mcse, status = (library.asarray(each) for each in estimate)
    of_values = float(np.finfo(model.values.dtype).eps) * library.abs(offset)
    too_coarse = (of_values > _WORST_ROUNDING) | (model.rounded_share > _MOST_ROUNDED)
    of_sums = _ROUNDINGS * np.finfo(log_z.dtype).eps * abs(log_z)
    return LogZ(
        library.asarray(log_z, float) + library.asarray(offset, float),
        library.hypot(mcse, of_values + of_sums + model.rounded_share).astype(mcse.dtype),
        status | library.where(too_coarse, Status.COARSE_GRID.value, 0),
    )


def evidence_of_run(
    draws: Foreign,
    logdensity: Foreign,
    key: Array | None,
    variables: Sequence[str] | None,
    constraints: Mapping[str, str] | str | None,
    options: DensityOptions,
) -> tuple[Evidence, list[Diagnosis], Sequence[str]]:
    """Estimate log Z, and collect its flags and any notes on its constants."""
    options = options | {"gradients": False, "derived": None}
    if isinstance(options.get("bounds"), str) and options["bounds"] == "auto":  # as by default
        options["bounds"] = None
    inputs = inputs_of(draws, options)
    if is_whole_model(logdensity):
        inputs = with_supports_of(logdensity, inputs)
    elif callable(logdensity) and inputs.run.deterministic:
        inputs = _without_computed(inputs)
    inputs = with_implied_bounds(inputs, constraints)
    with running_on(location_of_run(inputs, None, uses_model=True)):
        return _evidence_of(
            draws, inputs, logdensity, key, _tasks(inputs, variables, options), constraints
        )


def _evidence_of(
    draws: Foreign,
    inputs: Inputs,
    logdensity: Foreign,
    key: Array | None,
    tasks: list[Task],
    constraints: Mapping[str, str] | str | None,
) -> tuple[Evidence, list[Diagnosis], Sequence[str]]:
    kinds = _constraints(constraints, inputs, tasks)
    if not (bounds_are_known := is_whole_model(draws if logdensity is None else logdensity)):
        tasks = [
            each if each.variable.name in kinds else _with_likely_bounds(each) for each in tasks
        ]
    parameters = list(map(as_parameter, tasks))
    model = model_with_values(draws, inputs, logdensity, parameters, kinds)
    _refuse_unknown_bounds(model, tasks[0])
    if model.improper:
        raise ValueError(
            f"the prior of {', '.join(model.improper)} is improper, so the evidence is arbitrary; "
            "give it a proper prior"
        )
    if unknown := [name for name, own in model.missing_constants.items() if math.isnan(own)]:
        raise ValueError(
            f"the density of {listed(unknown)} lacks a constant, or a transform cuts off a part of "
            "it, so the evidence is not known; pass a normalised log density as a function"
        )
    checked, whole_model = _start_checking(tasks), model
    notes = [f"In the evidence, {'; '.join(model.caveats)}."] if model.caveats else []

    hidden_wall = False
    if unread := unread_names(model, inputs):
        notes.append(
            f"The log density does not read {listed(unread)}, which is left out as derived."
        )
        # A column may be read only through a wall, as a box prior with no declared bounds is.
        lengths = tasks[0].variable.lengths
        hidden_wall = not is_smooth(model, in_halves(model, lengths, tasks[0].weights, False))
        model = of_function(inputs, parameters, kinds, logdensity, np.asarray(model.is_read))

    with np.errstate(all="ignore"):
        found = _estimate(model, tasks[0], jax.random.key(0) if key is None else key)
    diagnoses = _flags_of_run(checked(), whole_model, bounds_are_known)
    log_z, mcse, status = _with_rounding(*found, model)
    log_z = log_z + sum(model.missing_constants.values())
    library = library_for(log_z, [diagnosis.status for diagnosis in diagnoses])
    # Under a trace no column can be left out, and one that is not read makes log Z wrong.
    unsound = hidden_wall | ~library.asarray(model.is_read).all()
    status |= library.where(unsound, Status.BAD_GRADIENTS.value, 0)
    diagnoses.append(Diagnosis("the evidence", None, status, advice=EVIDENCE_ADVICE))
    for diagnosis in diagnoses[:-1]:
        status = status | library.bitwise_or.reduce(library.ravel(diagnosis.status))

    precise = library is np and abs(log_z) > _FEW_DECIMALS
    rest = jax.device_put((mcse, status.astype(np.int32)))
    return Evidence(log_z if precise else jax.device_put(log_z), *rest), diagnoses, notes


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
    result, diagnoses, notes = evidence_of_run(
        draws, logdensity, key, variables, constraints, options
    )
    announce(diagnoses, options.get("strict"), notes=notes)
    return result
