"""Making a checked task for each named variable, from the draws and the options."""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import cast

import numpy as np

from jaxkde._base import (
    GAUSSIAN,
    Foreign,
    JaxKDEWarning,
    Numbers,
    PyTree,
    Side,
    fetch,
    is_traced,
    library_for,
    with_progress,
)
from jaxkde._density import (
    ADAPTIVE,
    Method,
    Settings,
    bandwidth_option,
    checked_kernel,
    checked_optimizer,
)
from jaxkde._execution import running_on, seconds_to_fit, side_for
from jaxkde._fitting.options import DensityOptions
from jaxkde._fitting.suggested_bounds import suggested_bounds
from jaxkde._fitting.task import Task, run_task
from jaxkde._fitting.warning import Finding
from jaxkde._gradients import Request, slopes_of
from jaxkde._histogram import TRANSFORMS, Transform
from jaxkde._inputs import (
    Default,
    Inputs,
    Interval,
    Variable,
    Variables,
    Weighting,
    arrange_weights,
    checked_support,
    checked_thin,
    chosen_names,
    element_names,
    fixed_under,
    gather_inputs,
    method_name,
    per_variable,
    scalar_names,
    with_derived,
    working_dtype,
)
from jaxkde._model import (
    Model,
    Parameter,
    is_whole_model,
    model_with_gradients,
    with_gradients,
    with_supports_of,
)

AUTO = "auto"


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
    can_look = open_ended.any() and not is_traced(values)
    if (
        can_look
        and fetch((library_for(values).asarray(values) < 0).any(axis=(0, 1)))[open_ended].any()
    ):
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
    inputs = gather_inputs(draws, *axes, weighting)
    if is_whole_model(gradients):
        inputs = with_supports_of(gradients, inputs)
    if bandwidth_option(options.get("bandwidth", "adaptive"))[0] is not ADAPTIVE:
        if not (isinstance(gradients, str) or gradients is False):
            raise ValueError('gradients correct only the default curve, bandwidth="adaptive"')
        gradients = False
    inputs = with_gradients(inputs, draws, gradients)
    if (derived := options.get("derived")) is None:
        return inputs
    with running_on(side_of_run(inputs, None, uses_model=inputs.gradients is not None)):
        return with_derived(inputs, derived)


def as_parameter(task: Task) -> Parameter:
    """A task's variable with its support, as a model's adapter takes it."""
    return Parameter(task.variable, task.support, task.settings.periodic)


def _wanted_elements(variable: Variable, wanted: set[str] | None) -> list[int] | None:
    """The flat positions of a variable's wanted elements; None if it is wanted whole."""
    if wanted is None or variable.name in wanted:
        return None
    elements = element_names(variable.name, variable.draws.shape, variable.coords)
    picks = [place for place, name in enumerate(elements) if name in wanted]
    return None if len(picks) == len(elements) else picks


def _with_slopes(
    tasks: list[Task], picks: list[list[int] | None], model: Model, inputs: Inputs
) -> list[Task]:
    """Give each task the readings of its log density's slope that the model's gradients make."""
    requests = [Request(as_parameter(task), own) for task, own in zip(tasks, picks, strict=True)]
    weights = {task.variable.name: task.weights for task in tasks}
    found, notes = slopes_of(model, inputs, requests, weights, tasks[0].settings.independent)
    if notes:
        warnings.warn("\n".join(notes), JaxKDEWarning, stacklevel=5)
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
    side = side_of_run(inputs, wanted, uses_model=inputs.gradients is not None)
    with running_on(side):
        tasks = _checked_tasks(inputs, options, curve, wanted)
    return tasks if side is None else [replace(task, side=side) for task in tasks]


def side_of_run(inputs: Inputs, wanted: Sequence[str] | None, uses_model: bool) -> Side | None:
    """Choose where to fit a run's wanted scalars, or all of them. A model reads them all."""
    values = [variable.draws.values for variable in inputs.variables]
    scalars = sum(each.shape[2] for each in values)
    rows = max((math.prod(each.shape[:2]) for each in values), default=0)
    fitted = scalars if wanted is None else len(wanted)
    unwanted = (scalars - fitted) * uses_model
    return side_for(
        seconds_to_fit(fitted, rows, uses_model) + seconds_to_fit(1, unwanted * rows), values
    )


def _checked_tasks(
    inputs: Inputs, options: DensityOptions, curve: bool, wanted: Sequence[str] | None
) -> list[Task]:
    method, h = bandwidth_option(options.get("bandwidth", "adaptive"))
    run, supports = inputs.run, inputs.supports(options.get("bounds"), options.get("period"))
    settings = Settings(
        method,
        curve=curve,
        bounded=any(bounds is not None for bounds, _ in supports),
        independent=bool(options.get("independent") or run.independent),
        exact=bool(options.get("exact")),
        thin=checked_thin(options.get("thin", 5)),
        kernel=checked_kernel(options.get("kernel", GAUSSIAN), method),
        optimizer=checked_optimizer(options.get("optimizer"), method),
    )
    transforms = inputs.by_name(options.get("transform"), "transform")
    names = None if wanted is None else set(wanted)

    @cache
    def task_at(place: int) -> Task:
        variable = inputs.variables[place]
        known_bounds = run.bounds.get(variable.name)
        own = supports[place], transforms[place]
        task = _task(variable, settings, h, *own, inputs.weights, known_bounds)
        is_fixed = fixed_under(run.constraints.get(variable.name), variable.draws.shape)
        return task if is_fixed is None else replace(task, is_fixed=is_fixed)

    picks = [_wanted_elements(variable, names) for variable in inputs.variables]
    tasks = [task_at(place) for place, own in enumerate(picks) if own is None or own]
    if inputs.gradients is None or not tasks:
        return tasks
    # A variable that is not wanted is still a parameter, whose gradient quietens the others'.
    every = range(len(inputs.without_derived().variables))
    model = model_with_gradients(inputs, lambda: [as_parameter(task_at(place)) for place in every])
    return _with_slopes(tasks, [own for own in picks if own is None or own], model, inputs)


def _as_chosen(task: Task, chosen: set[str]) -> Iterator[Task]:
    """The task itself if all its elements are chosen; else one for each that is, by its name."""
    variable = task.variable
    if (picks := _wanted_elements(variable, chosen)) is None:
        yield task
        return
    names = element_names(variable.name, variable.draws.shape, variable.coords)
    for pick in picks:
        part = task.of_elements([pick], working_dtype(variable.draws.values))
        draws = replace(part.variable.draws, shape=())
        yield replace(part, variable=Variable(names[pick], draws, None))


def tasks_for(inputs: Inputs, options: DensityOptions, chosen: Sequence[str]) -> list[Task]:
    """Tasks for the chosen scalars and no others, in their order. A whole array stays an array."""
    names, rank = set(chosen), {name: place for place, name in enumerate(chosen)}

    def first_place(task: Task) -> int:
        own = task.variable
        return min(rank[name] for name in element_names(own.name, own.draws.shape, own.coords))

    whole = make_tasks(inputs, options, wanted=chosen)
    return sorted((part for task in whole for part in _as_chosen(task, names)), key=first_place)


def fit_all(
    draws: Foreign, options: DensityOptions, *, curve: bool = True, variables: Variables = None
) -> tuple[PyTree, list[Finding]]:
    """Fit the variables, and collect their findings.

    The results are in the input's structure; or, if `variables` are chosen, in a dict by name.
    """
    inputs = inputs_of(draws, options)
    if variables is None:
        tasks = make_tasks(inputs, options, curve=curve)
    else:
        tasks = tasks_for(inputs, options, chosen_names(scalar_names(inputs), variables))
    results, findings = zip(*map(run_task, with_progress(tasks, "variable")), strict=True)
    if variables is None:
        return inputs.rebuild(list(results)), list(findings)
    return dict(zip((task.variable.name for task in tasks), results, strict=True)), list(findings)
