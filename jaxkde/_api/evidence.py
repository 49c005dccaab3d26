"""`evidence`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Unpack, cast

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxkde._base import (
    NO_ESTIMATE,
    Foreign,
    Numbers,
    PyTree,
    Status,
    is_traced,
    library_for,
)
from jaxkde._evidence import Target, estimate_evidence
from jaxkde._fitting import (
    DensityOptions,
    Finding,
    Posterior,
    Task,
    announce,
    hidden_in_most,
    inputs_of,
    make_tasks,
    of_draws,
    of_model,
    run_task,
    with_implied_bounds,
)
from jaxkde._inputs import Inputs, is_a, is_chain_state
from jaxkde._model import model_of
from jaxkde._results import Evidence

_OF_THE_RUN = (
    NO_ESTIMATE
    | Status.NONFINITE
    | Status.OUT_OF_BOUNDS
    | Status.LOW_ESS
    | Status.NOT_MIXED
    | Status.DRIFTING
    | Status.UNEVEN_WEIGHTS
)
_FEWEST_DRAWS = 64
_WORST_ROUNDING = 0.02  # of the log density
_ROUNDINGS = 4  # in the sums; for a normal posterior they are all the error that there is
_FEW_DECIMALS = 1000  # beyond this, float32 would cost log Z its fourth decimal
_ADVICE = {
    Status.UNEVEN_WEIGHTS: "the proposal and the posterior overlap too little, by the terms' "
    "Pareto k or their number, so do not trust it or its error; use more draws, a non-centred "
    "model, or the log density as a function",
    Status.BAD_GRADIENTS: "the log density's gradients contradict the draws; it may be another "
    "model's, the sampler may have missed part of it, or it may have a jump or an undeclared bound",
    Status.POOR_FIT: "the log density's values do not rise and fall as the draws' density does; "
    "they must be the log of prior times likelihood, in the draws' own units and order",
    Status.COARSE_GRID: "the log density is too large for float32 to hold its decimals; enable "
    "jax_enable_x64",
}


def _posterior(
    draws: Foreign,
    logdensity: Foreign,
    inputs: Inputs,
    tasks: list[Task],
    constraints: Mapping[str, str] | str | None,
) -> tuple[Posterior, Sequence[str]]:
    """And any doubts about its constant."""
    if logdensity is None and is_a(draws, "numpyro", "MCMC"):
        model = model_of(draws)
        if model.improper:
            raise ValueError(
                f"the prior of {', '.join(model.improper)} is improper, so the evidence is "
                "arbitrary; give it a proper prior"
            )
        return of_model(model), [f"In the evidence, {doubt}." for doubt in model.doubts]
    if logdensity is None and is_a(draws, "emcee", "EnsembleSampler", "Backend"):
        logdensity = draws.get_log_prob().T
    elif logdensity is None and is_chain_state(draws):
        logdensity = draws.logdensity
    elif logdensity is None:
        raise TypeError(
            "evidence needs the log density, as a function or as its value at each draw"
        )
    given = (
        dict.fromkeys((t.variable.name for t in tasks), constraints)
        if isinstance(constraints, str)
        else constraints
    )
    for name in (given or {}).keys() - {task.variable.name for task in tasks}:
        raise ValueError(f"constraints names {name!r}, which is not one of the variables")
    if callable(logdensity) and len(tasks) < len(inputs.variables):
        raise ValueError("a function takes whole draws; leave out of them all that is no parameter")
    return of_draws(inputs, tasks, {**inputs.run.constraints, **(given or {})}, logdensity), []


def _as_target(posterior: Posterior, task: Task) -> tuple[Target, Numbers, Numbers]:
    """Centred, so that float32 loses no digits; and what was taken off z and off the values."""
    draws, library = task.variable.draws, library_for(posterior[:3], task.weights)
    present = np.arange(draws.values.shape[1])[None] < draws.lengths[:, None]
    weights = library.where(present, 1.0 if task.weights is None else task.weights, 0).ravel()
    weights = library.where(library.isfinite(posterior.z).all(axis=1), weights, 0)
    finite = library.isfinite(posterior.values)
    if library is np and (weights[~finite].sum() > 0.01 * weights.sum() or not weights.any()):
        raise ValueError("the log density is not finite at the draws, so it is not theirs")
    weights = library.where(finite, weights, 0)
    kept, dtype = weights > 0, jax.dtypes.canonicalize_dtype(float)
    centre, offset = (a[library.argmax(weights)] for a in (posterior.z, posterior.values))

    def laid_out(rows: Numbers) -> Numbers:
        rows = library.where(kept.reshape(-1, *[1] * (rows.ndim - 1)), rows, 0)
        return rows.astype(dtype).reshape(*present.shape, *rows.shape[1:])

    columns = Target(
        posterior.z - centre[None], posterior.values - offset, posterior.gradients, weights
    )
    return jax.tree.map(laid_out, columns), centre, offset


def _flags_of_run(tasks: list[Task], bounds_are_known: bool) -> list[Finding]:
    findings = []
    for _, finding in map(run_task, tasks):
        status = library_for(finding.status).asarray(finding.status)
        no_density = Status.CONSTANT | Status.DISCRETE
        if not bounds_are_known and not is_traced(status) and (status & no_density.value).any():
            raise ValueError(
                f"{finding.name} is constant or discrete, and has no density; leave it out, and "
                "sum it out of the log density"
            )
        relevant = _OF_THE_RUN if bounds_are_known else _OF_THE_RUN | Status.UNDECLARED_BOUND
        findings.append(finding._replace(status=status & relevant.value))
    return findings


def evidence(
    draws: Foreign,
    logdensity: Callable[[PyTree], Array] | ArrayLike | None = None,
    *,
    key: Array | None = None,
    variables: Sequence[str] | None = None,
    constraints: Mapping[str, str] | str | None = None,
    **options: Unpack[DensityOptions],
) -> Evidence:
    """The log of the posterior's normalising constant: a model's log marginal likelihood.

    A proposal q is fitted to half of the draws. With `r = density / q`, and s the odds of a point
    of q to a draw, Z then solves::

        mean over q's points of r / (r + s Z) = mean over the other half of Z / (r + s Z)

    The halves then change places. The evidence depends on the priors, however vague they are.

    Args:
        draws: anything that `kde` takes. A NumPyro run needs nothing more.
        logdensity: the log of prior times likelihood, with every constant. It is a JAX function of
            one draw, which is a tree like the draws, in their own units. Or it is that function's
            value at each draw, which gives a larger error, and which emcee's samplers and
            BlackJAX's states bring with them. Stan's `lp__` is no such value.
        key: for the proposal's points; by default a fixed one.
        variables: with values, the names of the parameters, if the draws hold other variables too.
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
    options = options | {"gradients": False}
    inputs = with_implied_bounds(inputs_of(draws, options), constraints)
    names = [v.name for v in inputs.variables if v.name not in inputs.run.deterministic]
    for name in set(variables or ()) - {v.name for v in inputs.variables}:
        raise ValueError(
            f"variables names {name!r}, but the whole variables are: {', '.join(names)}"
        )
    from_model = logdensity is None and is_a(draws, "numpyro", "MCMC")
    tasks = make_tasks(inputs, options, wanted=variables or names or None)
    if len({tuple(task.variable.draws.lengths) for task in tasks}) > 1:
        raise ValueError("the variables must have the same chains and draws, so that rows pair up")
    findings = _flags_of_run(tasks, from_model)
    posterior, notes = _posterior(draws, logdensity, inputs, tasks, constraints)
    target, centre, offset = _as_target(posterior, tasks[0])
    if target.weights.size < _FEWEST_DRAWS:
        raise ValueError(f"{target.weights.size} draws are too few for the evidence")

    def centred(rows: Numbers) -> Numbers:
        assert posterior.logdensity is not None
        return posterior.logdensity(library_for(rows, centre).asarray(rows) + centre[None]) - offset

    with np.errstate(all="ignore"):
        log_z, mcse, status = estimate_evidence(
            target,
            centred if posterior.logdensity else None,
            jax.random.key(0) if key is None else key,
            tasks[0].settings.independent,
            hidden_in_most(findings)[0],
        )
    library = library_for(log_z, offset, [finding.status for finding in findings])
    rounding = float(np.finfo(posterior.values.dtype).eps) * library.abs(offset)
    status = library.asarray(status) | library.where(
        rounding > _WORST_ROUNDING, Status.COARSE_GRID.value, 0
    )
    own = Finding("the evidence", None, status, advice=_ADVICE)
    announce([*findings, own], bool(options.get("strict")), stacklevel=2, notes=notes)
    for finding in findings:
        status |= library.bitwise_or.reduce(library.ravel(finding.status))
    rounding += _ROUNDINGS * np.finfo(log_z.dtype).eps * abs(library.asarray(log_z))
    log_z = library.asarray(log_z, float) + library.asarray(offset, float)
    precise = library is np and abs(log_z) > _FEW_DECIMALS
    rest = jax.device_put(
        (library.hypot(library.asarray(mcse), rounding).astype(mcse.dtype), status.astype(np.int32))
    )
    return Evidence(cast(Array, log_z) if precise else jax.device_put(log_z), *rest)
