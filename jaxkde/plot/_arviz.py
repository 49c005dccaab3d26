"""`use_in_arviz`, and fitting ArviZ's arrays. One that cannot be fitted gives a note."""

import importlib.metadata
import re
import sys
import threading
import traceback
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, field
from functools import cache
from types import CodeType, FrameType
from typing import NamedTuple, Unpack, cast

import numpy as np
from jax import Array

from jaxkde._binning.plan import TRANSFORMS
from jaxkde._core.placement import fetch
from jaxkde._core.status import Status
from jaxkde._core.system import require
from jaxkde._core.types import Foreign
from jaxkde._density.methods import bandwidth_option
from jaxkde._density.results import Density
from jaxkde._fitting.flags import Diagnosis, announce, describe
from jaxkde._fitting.tasks import DensityOptions, fit_all, inputs_of, make_tasks
from jaxkde._inputs.names import Coords, matches
from jaxkde._inputs.options import checked_interval, checked_thin, method_name
from jaxkde._inputs.run import UNNAMED
from jaxkde._pairs.pairs import fit_pairs
from jaxkde._pairs.results import Density2D

# Giving one warning for each figure, though ArviZ asks for its curves a variable at a time. ArviZ
# tells us nothing when a figure is done. But Python can, through `sys.monitoring`, call back as one
# function returns. So flags are held until the function that the user called does.

_TOOLS = (4, 3)  # the ids of `sys.monitoring` that Python reserves for nobody


@dataclass
class _Held(threading.local):
    """The diagnoses and notes that are held back until the ArviZ function `call` returns."""

    call: FrameType | None = None
    diagnoses: list[Diagnosis] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


_held = _Held()
_monitoring: Foreign = getattr(sys, "monitoring", None)


def arviz_calls() -> list[FrameType]:
    """List the running ArviZ functions, outermost last.

    ArviZ's hook is told neither which plot is asking nor when a figure is done. Three things cannot
    do without that: one warning for a figure, the even grid that some plots integrate over, and
    the true heights that `bayes_factor` divides.
    """
    frames = (frame for frame, _ in traceback.walk_stack(sys._getframe()))
    return [f for f in frames if f.f_globals.get("__name__", "").startswith(("arviz.", "arviz_"))]


def _on_return(code: CodeType, *_: object) -> None:
    """Announce what was held back, if the function that is returning is the one awaited."""
    if sys._getframe(1) is _held.call:
        diagnoses, notes = _held.diagnoses, _held.notes
        _held.call, _held.diagnoses, _held.notes = None, [], []
        announce(diagnoses, strict=False, notes=list(dict.fromkeys(notes)))


@cache
def _tool() -> int | None:
    """Claim a free id of `sys.monitoring` and register `_on_return`; None if no id is free."""
    free = next((tool for tool in _TOOLS if _monitoring.get_tool(tool) is None), None)
    if free is not None:
        _monitoring.use_tool_id(free, "jaxkde")
        _monitoring.register_callback(free, _monitoring.events.PY_RETURN, _on_return)
    return free


def tell(diagnoses: list[Diagnosis], notes: list[str], strict: bool) -> None:
    """Announce diagnoses and notes when the outermost running ArviZ function returns.

    They are announced at once if `strict` is set, or if that return cannot be watched for.
    """
    if not notes and not describe(diagnoses):
        return
    calls = arviz_calls()
    if strict or not calls or _tool() is None:
        announce(diagnoses, strict, notes)
        return
    call = calls[-1]
    # What is held from an earlier call is dropped: it ended in an error, and drew nothing.
    if call is not _held.call:
        _held.call, _held.diagnoses, _held.notes = call, [], []
        _monitoring.set_local_events(_tool(), call.f_code, _monitoring.events.PY_RETURN)
    _held.diagnoses += diagnoses
    _held.notes += notes


# This axis holds chains that were joined, and then perhaps shuffled or resampled.
_SHUFFLED = "sample"


class Arranged(NamedTuple):
    """One of ArviZ's arrays, laid out as chains of draws for a batch of elements."""

    values: np.ndarray  # (chain, draw, *batch)
    batch: Foreign  # a DataArray with the batch's axes and coordinates
    observed: bool  # whether the draws are observations, and no chain


def arranged(array: Foreign, dims: Sequence[str], sample_dims: Sequence[str]) -> Arranged:
    """Pool an array's dimensions `dims`, in whatever order they come, into chains of draws.

    Time is the dimension "draw", or else one of `sample_dims`, or else "sample". If `dims` has none
    of those, the values are taken to be observations.
    """
    time = next(
        (dim for dim in ("draw", *sample_dims[::-1], _SHUFFLED) if dim in dims and dim != "chain"),
        None,
    )
    chain = [dim for dim in dims if dim == "chain" and time]
    # Other axes are pooled within each draw, so that every stretch of time has all of them.
    others = sorted((dim for dim in dims if dim not in (*chain, time)), key=str)
    ordered = array.transpose(*chain, *([time] if time else []), *others, ...)
    pooled = dict.fromkeys(dims, 0)
    batch = ordered.isel(pooled, drop=True)
    batch = batch.drop_vars([name for name in batch.coords if set(array[name].dims) & set(dims)])
    values = np.asarray(ordered).reshape(array.sizes["chain"] if chain else 1, -1, *batch.shape)
    return Arranged(values, batch, observed=time is None)


_NO_PLACE = ("weights", "log_weights", "chain_axis", "draw_axis", "gradients", "derived")


def checked_options(options: DensityOptions) -> DensityOptions:
    """Check the options at once, since a mistake found later would only cost a figure its curve."""
    for key, option in options.items():
        if key not in DensityOptions.__optional_keys__ or key in _NO_PLACE:
            why = (
                ": ArviZ's draws have named axes, and no weights or gradients"
                if key in _NO_PLACE
                else ""
            )
            raise TypeError(f"{key!r} is not an option of use_in_arviz{why}")
        values: Iterable[Foreign] = option.values() if isinstance(option, Mapping) else [option]
        for value in values:
            if key == "bandwidth":
                bandwidth_option(value)
            elif key == "transform":
                method_name(value, TRANSFORMS, key)
            elif key == "thin":
                checked_thin(value)
            elif key == "period" or (
                key == "bounds" and not (isinstance(value, str) and value == "auto")
            ):
                ends = value if isinstance(value, list | tuple) else ()
                checked_interval(value, np.broadcast_shapes(*map(np.shape, ends)), key)
    return options


def options_of(name: object, options: DensityOptions, circular: bool) -> DensityOptions:
    """Pick out the options for one variable. A `circular` one has the period (-pi, pi)."""
    own: dict[str, Foreign] = {"bounds": "auto"}
    for key, option in options.items():
        if not isinstance(option, Mapping):
            own[key] = option
        elif named := [each for each in option if matches(str(each), [str(name)])]:
            own[key] = option[name if name in named else named[-1]]
    if circular:
        own["period"] = -np.pi, np.pi
    if own.get("period") is not None:
        own["bounds"] = None
    return cast(DensityOptions, own)


# One chain's curve keeps these flags only if the fit of all the chains has them too.
_OF_THE_RUN = (
    Status.LOW_ESS
    | Status.DRIFTING
    | Status.NOT_MIXED
    | Status.POOR_FIT
    | Status.UNDECLARED_BOUND
    | Status.POINT_MASS
)
_OF_OBSERVATIONS = {Status.NONFINITE: "missing or infinite values were left out"}


def _without(diagnosis: Diagnosis, flags: Status) -> Diagnosis:
    """Clear some flags from a diagnosis."""
    return diagnosis._replace(status=cast(Array, fetch(diagnosis.status) & ~flags.value))


def _name(draws: Arranged) -> str:
    return UNNAMED if draws.batch.name is None else str(draws.batch.name)


def _beside_the_point(draws: Arranged) -> Status:
    """Return the flags that would tell an ArviZ user nothing about these draws.

    No sampler can add to observations, and ArviZ pads the models that it overlays with NaN.
    """
    of_observations = Status.LOW_ESS if draws.observed else Status.OK
    padding = Status.NONFINITE | Status.NO_DRAWS if "model" in draws.batch.coords else Status.OK
    # It also pads each chain of an energy plot's differences.
    if (
        not draws.observed
        and np.isfinite(draws.values[:, 1:-1]).all()
        and "plot_energy" in (call.f_code.co_name for call in arviz_calls())
    ):
        padding |= Status.NONFINITE
    return of_observations | padding


def _labels(draws: Arranged) -> Coords | None:
    batch = draws.batch
    return (
        tuple(
            tuple(f"{dim} {label}" if dim == "chain" else str(label) for label in batch[dim].values)
            for dim in batch.dims
        )
        or None
    )


def _bounds_of_all_chains(draws: Arranged, options: DensityOptions) -> DensityOptions:
    """Replace `bounds="auto"` by the bounds found in all chains, if each chain has its own curve.

    A trace plot has a curve for each chain, but a bound shows best in all of them together.
    """
    if "chain" not in draws.batch.dims or draws.observed or not isinstance(options["bounds"], str):
        return options
    axis = draws.batch.dims.index("chain")
    pooled = np.moveaxis(draws.values[0], 1 + axis, 0)
    (task,) = make_tasks(inputs_of(pooled, options), options)
    low, high = (
        np.expand_dims(end, axis) for end in cast(tuple[np.ndarray, np.ndarray], task.ends()[0])
    )
    return options | {"bounds": (low, high)}


def _judged_together(diagnosis: Diagnosis, draws: Arranged, options: DensityOptions) -> Diagnosis:
    """Clear each chain's flags in `_OF_THE_RUN` that a fit of all the chains does not have.

    A trace plot has a curve for each chain, and one short chain may well be poor alone.
    """
    status, axis = fetch(diagnosis.status), draws.batch.dims.index("chain")
    if not (status & _OF_THE_RUN.value).any():
        return diagnosis
    together = fit_all(np.moveaxis(draws.values[0], 1 + axis, 0), options)[1][0].status
    return diagnosis._replace(
        status=status & (np.expand_dims(fetch(together), axis) | ~_OF_THE_RUN.value)
    )


def fitted(draws: Arranged, options: DensityOptions) -> Density | None:
    """Fit one of ArviZ's arrays, and report its flags.

    If it cannot be fitted the result is None, with a note, unless the option `strict` is set.
    """
    name, strict = _name(draws), bool(options.get("strict"))
    options = {"independent": draws.observed, **options, "chain_axis": 0, "draw_axis": 1}
    try:
        density, (diagnosis,) = fit_all(draws.values, _bounds_of_all_chains(draws, options))
    except (ValueError, TypeError) as error:
        if strict:
            raise
        tell([], [f"{name} has no curve: {error}."], strict)
        return None
    diagnosis = _without(diagnosis, _beside_the_point(draws))
    if "chain" in draws.batch.dims and not draws.observed:
        diagnosis = _judged_together(diagnosis, draws, options)
    if np.count_nonzero(diagnosis.status):
        tell(
            [
                diagnosis._replace(
                    name=name,
                    coords=_labels(draws),
                    advice=_OF_OBSERVATIONS if draws.observed else diagnosis.advice,
                )
            ],
            [],
            strict,
        )
    return density


def fitted_pair(
    both: Sequence[Arranged], index: tuple[int, ...], options: Sequence[DensityOptions]
) -> Density2D | None:
    """Fit the joint density of two arrays at one `index` of their batch, and report its flags.

    If it cannot be fitted the result is None, with a note, unless the option `strict` is set.
    """
    first, second = map(_name, both)
    names = first, second + "'" * (first == second)
    by_name: dict[str, Foreign] = {
        key: {name: own.get(key) for name, own in zip(names, options, strict=True)}
        for key in ("bounds", "period", "transform")
    }
    by_name["independent"] = both[0].observed or all(own.get("independent") for own in options)
    merged, strict = cast(DensityOptions, by_name), any(own.get("strict") for own in options)
    element: Foreign = (..., *index)
    values = {name: draws.values[element] for name, draws in zip(names, both, strict=True)}
    try:
        pairs, diagnoses = fit_pairs(inputs_of(values, merged), None, merged)
        pairs[0, 1]._alone()  # which refuses a point mass
    except (ValueError, TypeError) as error:
        if strict:
            raise
        tell([], [f"({first}, {second}) has no contours: {error}."], strict)
        return None
    tell([_without(diagnosis, _beside_the_point(both[0])) for diagnosis in diagnoses], [], strict)
    return pairs[0, 1]


# The supported versions of arviz-stats. 1.3 is the oldest that we test.
_OLDEST, _TOO_NEW = (1, 3), (2, 0)


def _check_version() -> None:
    try:
        version = importlib.metadata.version("arviz-stats")
    except importlib.metadata.PackageNotFoundError:
        version = None
    if not version or not _OLDEST <= tuple(map(int, re.findall(r"\d+", version)[:2])) < _TOO_NEW:
        found = f"arviz-stats is {version}" if version else "arviz-stats is not installed"
        raise ImportError(
            f"use_in_arviz needs ArviZ 1.3 or a later 1.x, and so Python 3.12 or later, but "
            f"{found}; install jaxkde's 'arviz' extra (in a clone: pip install '.[arviz]')"
        )
    plots = sys.modules.get("arviz")
    if plots is not None and plots.__version__.startswith("0."):
        raise ImportError(
            f"ArviZ {plots.__version__} cannot take another library's curves; upgrade it with "
            "jaxkde's 'arviz' extra (in a clone: pip install '.[arviz]')"
        )


def use_in_arviz(**options: Unpack[DensityOptions]) -> AbstractContextManager[object]:
    """From now on, ArviZ's plots draw jaxkde's curves and contours.

    Its mode and its multimodal HDI follow them. The flags of a figure come as one warning.

    Args:
        **options: those of `kde`, but for weights and axes. Each may be a dict by variable name.
            `bounds` is `"auto"` for every variable that is given none.

    Returns:
        A context manager, at the end of which ArviZ goes back to what it had.

    Raises:
        ImportError: if ArviZ is missing, or is not of a version that can take our curves.
    """
    checked = checked_options(options)
    _check_version()
    from jaxkde.plot._arviz_stats import stats_module

    settings, undo = require("arviz_base", "arviz").rcParams, ExitStack()
    undo.callback(settings.__setitem__, "stats.module", settings["stats.module"])
    settings["stats.module"] = stats_module(checked)
    return undo
