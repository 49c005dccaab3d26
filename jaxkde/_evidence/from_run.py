"""From a run and its log density to an `Evidence`."""

from collections.abc import Mapping, Sequence
from typing import cast

import jax
import numpy as np
from jax import Array

from jaxkde._base import NO_ESTIMATE, Foreign, Numbers, Status, is_traced, library_for
from jaxkde._columns import hidden_in_most
from jaxkde._evidence.estimate import Target, estimate_evidence
from jaxkde._evidence.evidence import Evidence
from jaxkde._evidence.posterior import Posterior, of_draws, of_model
from jaxkde._fitting import DensityOptions, Finding, Task, check_task, inputs_of, make_tasks
from jaxkde._inputs import Inputs, is_a, is_chain_state
from jaxkde._mixture import with_implied_bounds
from jaxkde._model import model_of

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
    for finding in map(check_task, tasks):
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


def evidence_of_run(
    draws: Foreign,
    logdensity: Foreign,
    key: Array | None,
    variables: Sequence[str] | None,
    constraints: Mapping[str, str] | str | None,
    options: DensityOptions,
) -> tuple[Evidence, list[Finding], Sequence[str]]:
    """Estimate log Z, and collect its flags and any notes on its constants."""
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
    for finding in findings:
        status |= library.bitwise_or.reduce(library.ravel(finding.status))
    rounding += _ROUNDINGS * np.finfo(log_z.dtype).eps * abs(library.asarray(log_z))
    log_z = library.asarray(log_z, float) + library.asarray(offset, float)
    precise = library is np and abs(log_z) > _FEW_DECIMALS
    rest = jax.device_put(
        (library.hypot(library.asarray(mcse), rounding).astype(mcse.dtype), status.astype(np.int32))
    )
    result = Evidence(cast(Array, log_z) if precise else jax.device_put(log_z), *rest)
    return result, [*findings, own], notes
