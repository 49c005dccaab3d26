"""Reading a PyMC model: what its variables' transforms say, and its graphs as JAX functions."""

import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxkde._base import Foreign, require
from jaxkde._execution import setting
from jaxkde._inputs import Interval, Run, bounds_under, is_a

Graph = Callable[[Mapping[str, Array]], dict[str, Array]]  # its inputs and outputs are by name

_TURN = (-np.pi, np.pi)
# Transforms that free each element by itself, with a log or a logit.
_BY_LOG_OR_LOGIT = ("LogTransform", "LogOddsTransform", "IntervalTransform")


class NoJaxForm(ValueError):
    """A part of a PyMC model cannot be turned into a JAX function."""


@contextmanager
def _settings_kept() -> Iterator[None]:
    """Undo what importing PyMC's JAX module does: it sets JAX's precision and XLA's flags."""
    was_x64 = getattr(jax.enable_x64, "get_global", lambda: setting("jax_enable_x64"))()
    flags = os.environ.get("XLA_FLAGS")
    try:
        yield
    finally:
        jax.config.update("jax_enable_x64", was_x64)
        os.environ.pop("XLA_FLAGS", None)
        os.environ.update({} if flags is None else {"XLA_FLAGS": flags})


def as_jax(
    inputs: Mapping[str, Foreign], outputs: Mapping[str, Foreign], like: Mapping[str, Foreign]
) -> Graph:
    """Turn PyTensor's graph from `inputs` to `outputs` into a JAX function of arrays `like` these.

    It computes in JAX's present precision, with the model's data as they are now.
    """
    with _settings_kept():
        converter = require("pymc.sampling.jax", "pymc")
    try:
        # The graph is traced here, once, so that its float64s are quietly narrowed if need be.
        with warnings.catch_warnings(), jax.default_matmul_precision("highest"):
            warnings.filterwarnings("ignore", "Explicitly requested dtype|Skipping .* Op")
            function = converter.get_jaxified_graph([*inputs.values()], [*outputs.values()])
            traced = jax.make_jaxpr(function)(*(like[name] for name in inputs))
    except (NotImplementedError, TypeError, ValueError) as error:
        cause = str(error).partition("\n")[0][:200]
        raise NoJaxForm(f"this PyMC model has no JAX form: {cause}") from error

    def graph(values: Mapping[str, Array]) -> dict[str, Array]:
        found = jax.core.eval_jaxpr(traced.jaxpr, traced.consts, *(values[name] for name in inputs))
        return dict(zip(outputs, found, strict=True))

    return graph


def freeing_graph(model: Foreign) -> tuple[dict[str, Foreign], dict[str, Foreign]]:
    """The inputs and outputs of the graph from the free variables to their unconstrained values."""
    from pytensor.graph.replace import graph_replace

    inputs = {rv.name: rv.type(name=rv.name) for rv in model.free_RVs}
    outputs = []
    for rv in model.free_RVs:
        transform = model.rvs_to_transforms[rv]
        outputs.append(rv if transform is None else transform.forward(rv, *rv.owner.inputs))
    # `copy` gives a variable that has no transform a place of its own among the outputs.
    stand_ins = {rv: inputs[rv.name] for rv in model.free_RVs}
    freed = graph_replace([each.copy() for each in outputs], stand_ins, strict=False)
    return inputs, dict(zip(inputs, freed, strict=True))


class Supports(NamedTuple):
    """What a model's transforms say of its variables, by name."""

    bounds: dict[str, Interval]
    periods: dict[str, Interval]
    constraints: dict[str, str]
    coordinates: list[str]  # those whose elements are freed one by one
    varying: list[str]  # those with a bound that depends on another variable


def _constant(end: Foreign, model: Foreign) -> np.ndarray | None:
    """The value of a bound; or None if it depends on a variable of the model."""
    from pytensor.graph.traversal import ancestors
    from pytensor.tensor import as_tensor_variable

    end = as_tensor_variable(end)
    if not set(model.basic_RVs).isdisjoint(ancestors([end])):
        return None
    return np.asarray(end.eval(mode="FAST_COMPILE"), np.float64)


def _record(found: Supports, rv: Foreign, transform: Foreign, model: Foreign, size: int) -> None:
    """Add to `found` what one transform says of a variable, whose last axis has this size."""

    def among(*kinds: str) -> bool:
        return is_a(transform, "pymc", *kinds)

    name, constraint = rv.name, None
    if among("LogTransform", "LogExpM1"):
        found.bounds[name] = 0.0, None
    elif among("LogOddsTransform"):
        found.bounds[name] = 0.0, 1.0
    elif among("CircularTransform"):
        found.periods[name] = _TURN
    elif among("IntervalTransform"):
        ends = transform.args_fn(*rv.owner.inputs)
        low, high = (None if end is None else _constant(end, model) for end in ends)
        found.bounds[name] = low, high
        if (low is None, high is None) != tuple(end is None for end in ends):
            found.varying.append(name)
    elif among("ChainedTransform"):  # only its first link acts on the variable's own values
        _record(found, rv, transform.transform_list[0], model, size)
    elif among("CholeskyCovPacked"):  # `LKJCholeskyCov`, which adds two deterministics
        is_diagonal = np.isin(np.arange(size), np.cumsum(np.arange(1, size + 1)) - 1)
        found.bounds[name] = np.where(is_diagonal, 0, -np.inf), None
        found.bounds[f"{name}_stds"] = 0.0, None
        found.constraints[f"{name}_corr"] = "corr_matrix"
    elif among("SimplexTransform"):
        constraint = "simplex"
    elif among("CholeskyCorrTransform"):
        constraint = "corr_cholesky"
    elif among("ZeroSumTransform") and tuple(transform.zerosum_axes) == (-1,):
        constraint = "zero_sum"
    elif among("Ordered") and getattr(transform, "ascending", True):
        constraint = "positive_ordered" if getattr(transform, "positive", False) else "ordered"
    if constraint is not None and size > 1:
        found.constraints[name] = constraint


def supports_of(model: Foreign, run: Run) -> Supports:
    """Read the supports of those of a model's variables that the run holds."""
    found = Supports({}, {}, {}, [], [])
    shapes = {name: np.shape(chains)[2:] for name, chains in run.items()}
    for rv in (each for each in model.free_RVs if each.name in shapes):
        transform = model.rvs_to_transforms[rv]
        _record(found, rv, transform, model, (1, *shapes[rv.name])[-1])
        is_elementwise = transform is None or is_a(transform, "pymc", *_BY_LOG_OR_LOGIT)
        if is_elementwise and rv.name not in found.varying:
            found.coordinates.append(rv.name)
    for name, constraint in found.constraints.items():
        if name in shapes and any(e is not None for e in bounds_under(constraint, shapes[name])):
            found.bounds[name] = bounds_under(constraint, shapes[name])
    return found


def improper_priors(model: Foreign) -> Sequence[str]:
    """The variables whose priors are flat over an endless range."""
    return [rv.name for rv in model.free_RVs if is_a(rv.owner.op, "pymc", "FlatRV", "HalfFlatRV")]


def doubts_about(model: Foreign) -> list[str]:
    """Why the integral of a model's density may not be its evidence."""
    from pymc.distributions.transforms import _default_transform

    doubts = [
        f"the Potential {each.name} is taken to hold its constants" for each in model.potentials
    ]
    for rv in model.free_RVs:
        transform, usual = model.rvs_to_transforms[rv], _default_transform(rv.owner.op, rv)
        if transform is not None and type(transform) is not type(usual):
            doubts.append(
                f"the transform of {rv.name} may cut off a part of its prior, which PyMC does not "
                "normalise again"
            )
    return doubts
