"""From a user's draws and options to a checked `Task` for each variable, and on to its result."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import TypedDict, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxkde._bandwidth.kernels import GAUSSIAN
from jaxkde._bandwidth.solvers import Optimizer
from jaxkde._binning.assessment import assess_scalar
from jaxkde._binning.plan import TRANSFORMS, Transform
from jaxkde._core.placement import (
    Location,
    as_result,
    fetch,
    is_traced,
    library_for,
    location_for,
    running_on,
    seconds_to_fit,
)
from jaxkde._core.stages import stage
from jaxkde._core.status import Status, warn
from jaxkde._core.system import with_progress
from jaxkde._core.types import Foreign, Numbers, PyTree
from jaxkde._density.fit import Fit
from jaxkde._density.methods import (
    ADAPTIVE,
    Method,
    Settings,
    bandwidth_option,
    checked_kernel,
    checked_optimizer,
)
from jaxkde._density.results import Density, Selection
from jaxkde._fitting.batches import Task, run_batch
from jaxkde._fitting.flags import (
    ANY_EDGE,
    NATURAL_EDGES,
    NEVER,
    Diagnosis,
    inferred_bounds,
)
from jaxkde._fitting.pipeline import fit_scalar
from jaxkde._gradients.quantities import Request
from jaxkde._gradients.readings import slopes_of
from jaxkde._inputs.arrays import ChainAxis, Default, Variable, Weights
from jaxkde._inputs.constraints import fixed_under
from jaxkde._inputs.derived import DerivedOption, with_derived
from jaxkde._inputs.names import (
    Coords,
    Variables,
    by_key,
    chosen_names,
    matches,
)
from jaxkde._inputs.options import (
    checked_interval,
    checked_support,
    checked_thin,
    method_name,
    per_variable,
)
from jaxkde._inputs.origin import working_dtype
from jaxkde._inputs.run import Interval, Run, divergences_of, is_divergent
from jaxkde._inputs.variables import (
    Inputs,
    Spread,
    Supports,
    flat_option,
    gather_inputs,
    scalar_names,
)
from jaxkde._inputs.weights import Weighting, arrange_weights, in_likelihood_order
from jaxkde._model.model import Model, Parameter
from jaxkde._model.sources import (
    GradientsOption,
    is_whole_model,
    model_with_gradients,
    with_gradients,
    with_supports_of,
)


class Options(TypedDict, total=False):
    """The options that `kde` and `select_bandwidth` both take. `kde` documents each one."""

    bounds: Supports
    period: Supports
    weights: Weights | str | None
    log_weights: Weights | str | None
    independent: bool
    exact: bool
    strict: bool
    thin: int
    kernel: str
    optimizer: Optimizer | None
    chain_axis: ChainAxis
    draw_axis: int | None


class DensityOptions(Options, total=False):
    """All the options of `kde`: the shared ones, and those that only a curve needs."""

    bandwidth: str | ArrayLike
    transform: str | Mapping[str, str]
    gradients: GradientsOption
    derived: DerivedOption


_BY_NAME = "bounds", "period", "transform"


def own_options(options: DensityOptions, inputs: Inputs) -> DensityOptions:
    """Drop from each option by name the entries that name nothing in this run."""
    kept: dict[str, Foreign] = dict(options)
    for argument in _BY_NAME:
        if isinstance(given := kept.get(argument), Mapping):
            every = scalar_names(inputs)
            kept[argument] = {k: v for k, v in flat_option(given).items() if matches(k, every)}
    return cast(DensityOptions, kept)


def check_names_in(options: DensityOptions, every: Sequence[str]) -> None:
    """Raise an error if an option by name has a key that matches none of the names `every`."""
    for argument in _BY_NAME:
        if isinstance(given := options.get(argument), Mapping):
            by_key(flat_option(given), every, argument)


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
) -> tuple[Selection | Density, Diagnosis]:
    """Wrap a batch of fits as a result for the user, and a `Diagnosis` of its flags.

    The result is a `Density`, or a `Selection` if the fit has no curve. `origin` is what was
    subtracted from the draws before they were fitted.
    """
    whole = _whole_origin(origin, fit.origin)
    head = (fit.h, fit.zeta, fit.ess, fit.status, coords)
    result = (
        Selection(*head)
        if fit.curve is None
        else Density(*head, fit.curve, whole, periodic, label, fit.gain, fit.precision)
    )
    return result, Diagnosis(name, coords, fit.status, fit.edges, whole, hidden=fit.hidden)


def _knowing_its_run(diagnosis: Diagnosis, task: Task) -> Diagnosis:
    """Add to a diagnosis the facts about the run that decide which advice it gets."""
    lengths = task.variable.lengths
    as_a_chain = not task.settings.independent
    nested = as_a_chain and in_likelihood_order(task.weights, task.repeats, lengths[0])
    return diagnosis._replace(by_likelihood=nested, chains=len(lengths))


def _with_the_samplers_flags(status: Array, task: Task) -> Array:
    """Add `DIVERGENT` to all but the constants, if the run has earned it."""
    if task.divergences is None:
        return status
    library = library_for(status, task.divergences)
    own = library.asarray(status)
    is_biased = is_divergent(task.divergences) & (own & Status.CONSTANT.value == 0)
    return cast(Array, as_result(library.where(is_biased, own | Status.DIVERGENT.value, own)))


def run_task(task: Task) -> tuple[Selection | Density, Diagnosis]:
    """Fit every element of one variable, and collect their flags."""
    variable, settings = task.variable, task.settings
    with running_on(task.location):
        fit, origin = run_batch(fit_scalar, task, infers=True, settings=settings)
        fit = fit._replace(status=_with_the_samplers_flags(fit.status, task))
        result, diagnosis = package(
            fit, origin, variable.name, variable.coords, settings.periodic, variable.label
        )
    if task.divergences is not None and isinstance(result, Density):
        count = library_for(task.divergences).full(variable.shape, task.divergences[0])
        result = replace(result, _divergences=as_result(count))
    if task.is_fixed is not None and isinstance(result, Density):
        is_fixed = task.is_fixed.reshape(variable.shape)
        result, diagnosis = (
            replace(result, _is_fixed=is_fixed),
            diagnosis._replace(is_fixed=is_fixed),
        )
    return result, _knowing_its_run(diagnosis, task)


def check_task(task: Task) -> Diagnosis:
    """Find a task's flags and hidden dependence, without fitting a curve."""
    variable, settings = task.variable, task.settings
    # The grid is the default curve's, so the two share their compiled stages and these flags.
    settings = settings._replace(method=ADAPTIVE, exact=False)
    plain = replace(task, settings=settings, widths=0 * task.widths, slopes=None)
    with running_on(task.location):
        (assessment, shift), origin = run_batch(assess_scalar, plain, binning=settings.binning)
        whole = _whole_origin(origin, shift)
    diagnosis = Diagnosis(
        variable.name,
        variable.coords,
        _with_the_samplers_flags(assessment.status, task),
        assessment.edges,
        whole,
    )
    return _knowing_its_run(diagnosis._replace(hidden=assessment.hidden), task)


AUTO = "auto"


def with_inferred_bounds(task: Task) -> Task:
    """Fill a task's open ends with the bounds that its draws show, ahead of any fit."""
    if task.inference is None or not (is_traced(task.inference) or task.inference.any()):
        return task
    transform: Transform = "linear" if task.settings.transform == "linear" else "auto"
    checked = check_task(replace(task, settings=task.settings._replace(transform=transform)))
    assert checked.edges is not None and checked.origin is not None
    found = inferred_bounds(checked.edges, checked.origin, task.inference).reshape(-1, 2)
    library = library_for(found, task.support)
    return replace(task, support=library.where(library.isfinite(task.support), task.support, found))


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


def _inference(run: Run) -> Numbers:
    """Which edges of a run's draws may be taken for bounds."""
    count = 0 if (found := divergences_of(run)) is None else found[0]
    return library_for(count).where(count > 0, NATURAL_EDGES, ANY_EDGE)


def _task(
    variable: Variable,
    settings: Settings,
    h: Numbers | None,
    ends: tuple[Foreign, Interval | None],
    transform: object,
    weights: tuple[Foreign, Foreign],
    run: Run,
) -> Task:
    """Check one variable's options, and make its task.

    Args:
        variable: the variable, with its draws.
        settings: those that all the variables share.
        h: a fixed bandwidth, or None.
        ends: the options `(bounds, period)`.
        transform: the option `transform`, not yet checked.
        weights: the run's weights, as `arrange_weights` takes them.
        run: what came with the draws. `bounds="auto"` starts from its bounds.
    """
    name, draws, (bounds, period) = variable.name, variable, ends
    count = math.prod(draws.shape)
    suggest = isinstance(bounds, str) and bounds == AUTO
    if suggest:
        bounds = run.bounds.get(name) if period is None else None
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
    by_default = bounds is None and settings.method is ADAPTIVE and chosen in ("auto", "linear")
    inference = _inference(run) * (period is None and (suggest or by_default))
    task = replace(task, inference=library_for(inference).full(count, inference, np.int32))
    task = replace(task, divergences=divergences_of(run))
    if suggest:
        task = with_inferred_bounds(task)
        task = replace(task, inference=np.full(count, NEVER, np.int32))
    support = support_for(chosen, task.support, name, draws.values)
    return task if support is task.support else replace(task, support=support)


def _mere_bounds(task: Task, ends: Spread, transform: Spread) -> dict[int, Interval]:
    """The elements whose own options are only bounds, and so can be fitted with their array."""
    if task.settings.periodic or task.settings.transform in ("log", "logit"):
        return {}
    return {
        pick: bounds
        for pick, (bounds, period) in ends.elements.items()
        if period is None and not isinstance(bounds, str) and pick not in transform.elements
    }


def _with_bounds_of(task: Task, elements: Mapping[int, Interval]) -> Task:
    """Give some elements bounds of their own."""
    if not elements:
        return task
    assert task.inference is not None
    rows = [
        checked_interval(elements[pick], (), "bounds")[0] if pick in elements else row
        for pick, row in enumerate(task.support)
    ]
    infers = np.array([elements.get(pick) is None for pick in range(len(rows))])
    return replace(task, support=library_for(rows).stack(rows), inference=task.inference * infers)


def inputs_of(draws: Foreign, options: DensityOptions, variables: Variables = None) -> Inputs:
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
    with running_on(location_of_run(inputs, None, uses_model=inputs.gradients is not None)):
        return with_derived(inputs, derived, variables)


def as_parameter(task: Task) -> Parameter:
    """A task's variable with its support, as a model's adapter takes it."""
    return Parameter(task.variable, task.support, task.settings.periodic)


def _wanted_elements(variable: Variable, wanted: set[str] | None) -> list[int] | None:
    """The flat positions of a variable's wanted elements; None if it is wanted whole."""
    if not variable.values.size:
        return []
    if wanted is None or variable.name in wanted:
        return None
    elements = variable.element_names
    picks = [place for place, name in enumerate(elements) if name in wanted]
    return None if len(picks) == len(elements) else picks


def _with_slopes(
    tasks: list[Task], picks: list[list[int] | None], model: Model, inputs: Inputs
) -> list[Task]:
    """Give each task the readings of its log density's slope that the model's gradients make."""
    requests = [Request(as_parameter(task), own) for task, own in zip(tasks, picks, strict=True)]
    weights = {task.variable.name: task.weights for task in tasks}
    found, notes = slopes_of(model, inputs, requests, weights, tasks[0].settings.independent)
    warn(*notes)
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
    location = location_of_run(inputs, wanted, uses_model=inputs.gradients is not None)
    with running_on(location):
        tasks = _checked_tasks(inputs, options, curve, wanted)
    return tasks if location is None else [replace(task, location=location) for task in tasks]


def location_of_run(
    inputs: Inputs, wanted: Sequence[str] | None, uses_model: bool
) -> Location | None:
    """Choose where to fit a run's wanted scalars, or all of them. A model reads them all."""
    values = [variable.values for variable in inputs.variables]
    scalars = sum(each.shape[2] for each in values)
    rows = max((math.prod(each.shape[:2]) for each in values), default=0)
    fitted = scalars if wanted is None else len(wanted)
    unwanted = (scalars - fitted) * uses_model
    return location_for(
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
        bounded=any(
            b is not None for own in supports for b, _ in (own.whole, *own.elements.values())
        ),
        independent=bool(options.get("independent") or run.independent),
        exact=bool(options.get("exact")),
        thin=checked_thin(options.get("thin", 5)),
        kernel=checked_kernel(options.get("kernel", GAUSSIAN), method),
        optimizer=checked_optimizer(options.get("optimizer"), method),
    )
    transforms = inputs.by_name(options.get("transform"), "transform")
    for place, (whole, own) in enumerate(transforms):
        if supports[place].elements and whole in ("log", "logit"):  # each from its own bounds
            count = inputs.variables[place].values.shape[2]
            transforms[place] = Spread(None, dict.fromkeys(range(count), whole) | own)
    names = None if wanted is None else set(wanted)

    @cache
    def task_at(place: int) -> Task:
        variable = inputs.variables[place]
        own = supports[place].whole, transforms[place].whole
        task = _task(variable, settings, h, *own, inputs.weights, run)
        task = _with_bounds_of(task, _mere_bounds(task, supports[place], transforms[place]))
        is_fixed = fixed_under(run.constraints.get(variable.name), variable.shape)
        return task if is_fixed is None else replace(task, is_fixed=is_fixed)

    picks = [_wanted_elements(variable, names) for variable in inputs.variables]
    places = [place for place, own in enumerate(picks) if own is None or own]
    tasks = list(map(task_at, places))
    if inputs.gradients is not None and tasks:
        # A variable that is not wanted is still a parameter, whose gradient quietens the others'.
        every = range(len(inputs.without_derived().variables))
        model = model_with_gradients(
            inputs, lambda: [as_parameter(with_inferred_bounds(task_at(place))) for place in every]
        )
        tasks = _with_slopes(tasks, [picks[place] for place in places], model, inputs)

    def parts(task: Task, ends: Spread, transform: Spread) -> Iterator[Task]:
        """The task; or one for each element, if they cannot all be fitted by one program."""
        apart = (ends.elements | transform.elements).keys() - _mere_bounds(task, ends, transform)
        if not apart:
            yield task
            return
        for pick, part in enumerate(scalar_tasks(task, range(len(task.support)))):
            if pick in apart:
                own = (
                    ends.elements.get(pick, part.ends()),
                    transform.elements.get(pick, transform.whole),
                )
                width = None if h is None else part.widths[0]
                part = _task(part.variable, settings, width, *own, inputs.weights, run)
            if names is None or part.variable.name in names:
                yield part

    found = zip(tasks, places, strict=True)
    return [part for task, at in found for part in parts(task, supports[at], transforms[at])]


def scalar_tasks(task: Task, picks: Iterable[int]) -> Iterator[Task]:
    """A task for each of these elements, as a scalar that has the element's name."""
    names = task.variable.element_names
    for pick in picks:
        part = task.of_elements([pick], working_dtype(task.variable.values))
        yield replace(part, variable=replace(part.variable, name=names[pick], shape=(), label=None))


def _as_chosen(task: Task, chosen: set[str]) -> Iterable[Task]:
    """The task itself if all its elements are chosen; else one for each that is, by its name."""
    picks = _wanted_elements(task.variable, chosen)
    return [task] if picks is None else scalar_tasks(task, picks)


def tasks_for(inputs: Inputs, options: DensityOptions, chosen: Sequence[str]) -> list[Task]:
    """Tasks for the chosen scalars and no others, in their order. A whole array stays an array."""
    names, rank = set(chosen), {name: place for place, name in enumerate(chosen)}

    def first_place(task: Task) -> int:
        own = task.variable
        return min(rank[name] for name in own.element_names)

    whole = make_tasks(inputs, options, wanted=chosen)
    return sorted((part for task in whole for part in _as_chosen(task, names)), key=first_place)


def in_structure(inputs: Inputs, results: dict[str, PyTree]) -> PyTree:
    """Put results in the input's structure, without any variable of length 0.

    If an array's elements were fitted one by one, they all stay in their dict by name.
    """

    def pruned(tree: PyTree) -> PyTree:
        if not isinstance(tree, dict):
            return tree
        return type(tree)((key, pruned(own)) for key, own in tree.items() if own is not None)

    if len(results) == len(inputs.variables) and all(v.name in results for v in inputs.variables):
        return inputs.rebuild(list(results.values()))
    if any(own.values.size and own.name not in results for own in inputs.variables):
        return results
    return pruned(inputs.rebuild([results.get(own.name) for own in inputs.variables]))


def fit_all(
    draws: Foreign, options: DensityOptions, *, curve: bool = True, variables: Variables = None
) -> tuple[PyTree, list[Diagnosis]]:
    """Fit the variables, and collect their diagnoses.

    The results are in the input's structure; or, if `variables` are chosen, in a dict by name.
    """
    inputs = inputs_of(draws, options, variables)
    if variables is None:
        tasks = make_tasks(inputs, options, curve=curve)
    else:
        tasks = tasks_for(inputs, options, chosen_names(scalar_names(inputs), variables))
    results, diagnoses = zip(*map(run_task, with_progress(tasks, "variable")), strict=True)
    by_name = dict(zip((task.variable.name for task in tasks), results, strict=True))
    return by_name if variables is not None else in_structure(inputs, by_name), list(diagnoses)
