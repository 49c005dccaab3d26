"""Making a checked task for each named variable from the draws and options, and running it."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._base import (
    Foreign,
    JaxKDEWarning,
    Numbers,
    PyTree,
    fetch,
    is_traced,
    library_for,
    with_progress,
)
from jaxkde._density import ADAPTIVE, Fit, Method, Settings, bandwidth_option, fit_job
from jaxkde._dependence import worth_job
from jaxkde._execution import stage
from jaxkde._fitting.batches import Source, run_batch
from jaxkde._fitting.options import DensityOptions
from jaxkde._fitting.suggested_bounds import suggested_bounds
from jaxkde._fitting.warning import Finding, listed
from jaxkde._gradients import Slopes, corrected_fit_job, slopes_of
from jaxkde._histogram import TRANSFORMS, Transform
from jaxkde._inputs import (
    Coords,
    Default,
    Draws,
    Inputs,
    Interval,
    Variable,
    Weighting,
    arrange_weights,
    checked_support,
    checked_thin,
    gather_inputs,
    in_likelihood_order,
    method_name,
    per_variable,
    working_dtype,
)
from jaxkde._model import Model, Parameter, model_with_gradients, unread_names, with_gradients
from jaxkde._results import Density, Selection

AUTO = "auto"


@dataclass(frozen=True)
class Task:
    """Everything that is needed to fit one named variable, which may be an array."""

    variable: Variable
    settings: Settings
    support: Numbers  # (element, 2): the bounds or the period
    widths: Numbers  # (element,): a fixed bandwidth, or 0
    weights: Numbers | None
    repeats: Numbers
    slopes: Slopes | None = None
    # The task's result, if the search for bounds has already computed it. `replace` does not copy
    # this field, so a changed task is fitted afresh.
    known: list[tuple[Selection | Density, Finding]] = field(init=False, default_factory=list)

    @property
    def source(self) -> Source:
        """The draws, weights and slopes, in the form that `run_batch` takes."""
        return Source(self.variable.draws, self.weights, self.repeats, self.slopes)

    def of_chain(self, chain: int) -> "Task":
        """The same task for one chain alone."""
        draws, one = self.variable.draws, slice(chain, chain + 1)
        alone = replace(draws, values=draws.values[one], lengths=draws.lengths[one])
        weights = None if self.weights is None else self.weights[one]
        slopes = self.slopes and self.slopes.of_chains(one)
        return replace(
            self, variable=replace(self.variable, draws=alone), weights=weights, slopes=slopes
        )

    def of_elements(self, picks: list[int], dtype: np.dtype) -> "Task":
        """The same task for some elements, as a flat batch that is fitted in `dtype`.

        `picks` are flat positions. A scalar variable stays a scalar.
        """
        draws, index = self.variable.draws, np.array(picks)
        whole = picks == list(range(len(self.support)))
        values = draws.values if whole else draws.values[..., index]
        values = values if working_dtype(values) == dtype else values.astype(dtype)
        some = Draws(values, draws.lengths, (len(picks),) if draws.shape else ())
        variable = replace(self.variable, draws=some, coords=None)
        slopes = self.slopes and self.slopes.of_elements(index)
        return replace(
            self,
            variable=variable,
            support=self.support[index],
            widths=self.widths[index],
            slopes=slopes,
        )

    def repeated(self, count: int) -> "Task":
        """Turn a scalar's task into that of an array of `count` equal elements."""
        draws = self.variable.draws
        values = np.repeat(draws.values, count, axis=2)
        variable = replace(self.variable, draws=Draws(values, draws.lengths, (count,)))
        support, widths = (np.repeat(a, count, axis=0) for a in (self.support, self.widths))
        return replace(self, variable=variable, support=support, widths=widths, slopes=None)

    def ends(self) -> tuple[Interval | None, Interval | None]:
        """Convert the support back to the options `(bounds, period)`, one of which is None."""
        shape = self.variable.draws.shape
        interval = self.support[:, 0].reshape(shape), self.support[:, 1].reshape(shape)
        return (None, interval) if self.settings.periodic else (interval, None)


@stage()
def _moved(origin: Numbers, shift: Array) -> Array:
    """Add a shift to an origin that is held as two floats, without losing digits."""
    leading = origin[..., 0] + shift[..., 0]
    lost = shift[..., 0] - (lax.optimization_barrier(leading) - origin[..., 0])
    return jnp.stack([leading, origin[..., 1] + jnp.where(origin[..., 0] == 0, 0, lost)], axis=-1)


def _whole_origin(on_host: Numbers, in_fit: Array) -> Array:
    """Add up what was subtracted from the draws: first on the host, and then by the fit itself."""
    untouched = isinstance(on_host, np.ndarray) and not np.count_nonzero(on_host)
    return in_fit if untouched else _moved(on_host, in_fit)


def package(
    fit: Fit,
    origin: Numbers,
    name: str,
    coords: Coords | None,
    periodic: bool,
    label: str | None = None,
) -> tuple[Selection | Density, Finding]:
    """Wrap a batch of fits as a result for the user, and a `Finding` of its flags.

    The result is a `Density`, or a `Selection` if the fit has no curve. `origin` is what was
    subtracted from the draws before they were fitted.
    """
    whole = _whole_origin(origin, fit.origin)
    head = (fit.h, fit.zeta, fit.ess, fit.status, coords)
    result = (
        Selection(*head)
        if fit.curve is None
        else Density(*head, fit.curve, whole, periodic, label, fit.gain)
    )
    return result, Finding(name, coords, fit.status, fit.edges, whole, hidden=fit.hidden)


def _knowing_its_run(finding: Finding, task: Task) -> Finding:
    """Add to a finding the facts about the run that decide which advice it gets."""
    lengths = task.variable.draws.lengths
    as_a_chain = not task.settings.independent
    nested = as_a_chain and in_likelihood_order(task.weights, task.repeats, lengths[0])
    return finding._replace(by_likelihood=nested, chains=len(lengths))


def run_task(task: Task) -> tuple[Selection | Density, Finding]:
    """Fit every element of one variable, and collect their flags."""
    if task.known:
        return task.known[0]
    variable, settings = task.variable, task.settings
    job = fit_job(settings) if task.slopes is None else corrected_fit_job(settings)
    fit, origin = run_batch(job, [task.source], task.support, task.widths, settings.exact)
    result, finding = package(
        fit, origin, variable.name, variable.coords, settings.periodic, variable.label
    )
    return result, _knowing_its_run(finding, task)


def check_task(task: Task) -> Finding:
    """Find a task's flags and hidden dependence, without fitting a curve."""
    variable, settings = task.variable, task.settings
    job = worth_job(settings.periodic, settings.independent, settings.transform)
    source = task.source._replace(slopes=None)
    (worth, shift), origin = run_batch(job, [source], task.support, 0 * task.widths, exact=False)
    whole = _whole_origin(origin, shift)
    finding = Finding(variable.name, variable.coords, worth.status, worth.edges, whole)
    return _knowing_its_run(finding._replace(hidden=worth.hidden), task)


def _with_suggested_bounds(task: Task) -> Task:
    """Fit a task once, and fill its open ends with the bounds that the fit suggests."""
    transform: Transform = "linear" if task.settings.transform == "linear" else "auto"
    result, finding = run_task(replace(task, settings=task.settings._replace(transform=transform)))
    assert finding.edges is not None and finding.origin is not None
    found = suggested_bounds(finding.edges, finding.origin).reshape(-1, 2)
    library = library_for(found, task.support)
    known = library.isfinite(task.support)
    if (
        library is np
        and transform == task.settings.transform
        and not np.isfinite(found[~known]).any()
    ):
        task.known.append((result, finding))
        return task
    return replace(task, support=library.where(known, task.support, found))


def resolved_transform(transform: object, method: Method, periodic: bool, name: str) -> Transform:
    """Check the option `transform`, and settle what it means for this method and variable.

    An angle is never transformed. Otherwise "auto" and None give the method's usual transform.
    """
    chosen = cast(
        Transform, method_name(AUTO if transform is None else transform, TRANSFORMS, "transform")
    )
    if periodic and chosen in ("log", "logit"):
        raise ValueError(f"{name} is an angle, and cannot be smoothed in its {chosen}")
    if periodic:
        return "linear"
    return method.form.usual_transform if chosen == AUTO else chosen


def support_for(transform: Transform, support: Numbers, name: str, values: Numbers) -> Numbers:
    """Check that a log or a logit has bounds to be measured from, and return the support.

    Under "log", an element with no bounds gets a lower bound of 0.
    """
    if transform not in ("log", "logit") or is_traced(support):
        return support
    finite = np.isfinite(support)
    if transform == "logit" and not finite.all():
        raise ValueError(f'transform="logit" needs a lower and an upper bound for {name}')
    open_ended = ~finite[:, 0] & ~finite[:, 1]
    if open_ended.any() and not is_traced(values) and (fetch(values)[..., open_ended] < 0).any():
        raise ValueError(f'transform="log" needs a bound for {name}, since it has negative draws')
    return np.where(open_ended[:, None], [0, np.inf], support)


def _task(
    variable: Variable,
    settings: Settings,
    h: Numbers | None,
    ends: tuple[Foreign, Interval | None],
    transform: object,
    weights: tuple[Foreign, Foreign],
    known_bounds: Interval | None,
) -> Task:
    """Check one variable's options, and make its task.

    Args:
        variable: the variable, with its draws.
        settings: those that all the variables share.
        h: a fixed bandwidth, or None.
        ends: the options `(bounds, period)`.
        transform: the option `transform`, not yet checked.
        weights: the run's weights, as `arrange_weights` takes them.
        known_bounds: bounds that came with the run, from which `bounds="auto"` starts.
    """
    name, draws, (bounds, period) = variable.name, variable.draws, ends
    if not (count := math.prod(draws.shape)):
        raise ValueError(f"{name} has no elements: its shape is {draws.shape}")
    suggest = isinstance(bounds, str) and bounds == AUTO
    if suggest:
        bounds = known_bounds if period is None else None
    chosen = resolved_transform(transform, settings.method, period is not None, name)
    settings = settings._replace(
        transform=chosen,
        periodic=period is not None,
        bounded=period is None and (settings.bounded or chosen == "log"),
    )
    task = Task(
        variable,
        settings,
        checked_support(name, draws.shape, bounds, period),
        np.zeros(count) if h is None else per_variable(h, draws.shape, "bandwidth"),
        *arrange_weights(*weights, draws, settings.independent),
    )
    if suggest and period is None:
        task = _with_suggested_bounds(task)
    support = support_for(chosen, task.support, name, draws.values)
    return task if support is task.support else replace(task, support=support)


def inputs_of(draws: Foreign, options: DensityOptions) -> Inputs:
    """Read a user's draws as named variables, with their gradients if the options call for them."""
    if unknown := sorted(options.keys() - DensityOptions.__optional_keys__):
        raise TypeError(f"{unknown[0]!r} is not an option of kde")
    if isinstance(draws, Inputs):
        return draws
    weighting = Weighting.of(options.get("weights"), options.get("log_weights"))
    axes = options.get("chain_axis", Default.AXIS), options.get("draw_axis")
    gradients = options.get("gradients", AUTO)
    if bandwidth_option(options.get("bandwidth", "adaptive"))[0] is not ADAPTIVE:
        if not isinstance(gradients, str) and gradients is not False:
            raise ValueError('gradients correct only the default curve, bandwidth="adaptive"')
        gradients = False
    return with_gradients(gather_inputs(draws, *axes, weighting), draws, gradients)


def as_parameter(task: Task) -> Parameter:
    """A task's variable with its support, as a model's adapter takes it."""
    return Parameter(task.variable, task.support, task.settings.periodic)


def _with_slopes(tasks: list[Task], model: Model, inputs: Inputs) -> list[Task]:
    """Give each task the readings of its log density's slope that the model's gradients make."""
    if unread := unread_names(model, inputs):
        message = (
            f"the log density has no gradient in {listed(unread)}, which is taken to be derived "
            "from the parameters, and keeps the default curve"
        )
        warnings.warn(message, JaxKDEWarning, stacklevel=4)
    first = next((t for t in tasks if t.variable.name in model.coordinates), None)
    if first is None:
        return tasks
    found = slopes_of(
        model, first.variable.draws.lengths, first.weights, first.settings.independent
    )
    return [replace(task, slopes=found.get(task.variable.name)) for task in tasks]


def make_tasks(
    inputs: Inputs,
    options: DensityOptions,
    *,
    curve: bool = True,
    wanted: Sequence[str] | None = None,
) -> list[Task]:
    """Make a checked task for each variable, or for those that have a `wanted` element.

    With `curve=False` the tasks only choose bandwidths.
    """
    method, h = bandwidth_option(options.get("bandwidth", "adaptive"))
    run, supports = inputs.run, inputs.supports(options.get("bounds"), options.get("period"))
    settings = Settings(
        method,
        curve=curve,
        bounded=any(bounds is not None for bounds, _ in supports),
        independent=bool(options.get("independent") or run.independent),
        exact=bool(options.get("exact")),
        thin=checked_thin(options.get("thin", 5)),
    )
    transforms = inputs.by_name(options.get("transform"), "transform")

    def is_wanted(variable: Variable) -> bool:
        own = f"{variable.name}["
        return wanted is None or any(
            name == variable.name or name.startswith(own) for name in wanted
        )

    @cache
    def task_at(place: int) -> Task:
        variable = inputs.variables[place]
        known_bounds = run.bounds.get(variable.name)
        own = supports[place], transforms[place]
        return _task(variable, settings, h, *own, inputs.weights, known_bounds)

    tasks = [task_at(place) for place, each in enumerate(inputs.variables) if is_wanted(each)]
    if inputs.gradients is None:
        return tasks
    # A variable that is not wanted is still a parameter, whose gradient quietens the others'.
    every = range(len(inputs.variables))
    model = model_with_gradients(inputs, lambda: [as_parameter(task_at(place)) for place in every])
    return _with_slopes(tasks, model, inputs)


def fit_all(
    draws: Foreign, options: DensityOptions, *, curve: bool = True
) -> tuple[PyTree, list[Finding]]:
    """Fit every variable. Return the results in the input's structure, and their findings."""
    inputs = inputs_of(draws, options)
    tasks = make_tasks(inputs, options, curve=curve)
    results, findings = zip(*map(run_task, with_progress(tasks, "variable")), strict=True)
    return inputs.rebuild(list(results)), list(findings)
