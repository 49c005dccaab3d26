"""A run as one table of unconstrained draws, with its log density on that scale."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxkde._base import Foreign, Numbers, PyTree, library_for, wrap
from jaxkde._fitting.tasks import Task
from jaxkde._inputs import Inputs, arrange
from jaxkde._mixture import constrained, freed, log_stretch_of
from jaxkde._model import Model, bounded, in_batches, unbounded


class Posterior(NamedTuple):
    z: Numbers  # (row, scalar)
    values: Numbers  # (row,)
    gradients: Numbers | None
    logdensity: Callable[[Numbers], Numbers] | None  # of rows


def _joined(arrays: Sequence[Numbers]) -> Numbers:
    return library_for(arrays).concatenate([a.reshape(len(a), -1) for a in arrays], axis=1)


def _split(flat: Numbers, sizes: Sequence[int]) -> list[Numbers]:
    return [flat[..., a:b] for a, b in itertools.pairwise(np.cumsum([0, *sizes]).tolist())]


def of_model(model: Model) -> Posterior:
    shapes = {name: model.draws[name].shape[1:] for name in sorted(model.draws)}

    def logdensity(rows: Numbers) -> Numbers:
        parts = _split(library_for(rows).asarray(rows), [math.prod(s) for s in shapes.values()])
        named = zip(shapes.items(), parts, strict=True)
        return in_batches(model.logdensity, {k: a.reshape(len(a), *s) for (k, s), a in named})

    values, gradients = in_batches(model.value_and_gradient, model.draws)
    z, g = (_joined([tree[name] for name in shapes]) for tree in (model.draws, gradients))
    return Posterior(z, values, g, logdensity)


class _Form(NamedTuple):
    """How one variable is freed."""

    shape: tuple[int, ...]
    kind: str | None  # of its constraint
    size: int  # of what is free
    periodic: bool


def _freed(task: Task, kind: str | None) -> tuple[Numbers, Numbers, Numbers]:
    """z `(row, free)`, log(dx/dz), and the window `(element, 2)` that holds the draws."""
    draws, window = task.variable.draws, task.support
    library = library_for(draws.values, window)
    x = library.asarray(draws.values, float).reshape(-1, draws.values.shape[2])
    if kind:
        z, log_slope, allowed = freed(x.reshape(-1, *draws.shape), kind)
        return z, library.where(allowed, -log_slope, np.nan), window
    if task.settings.periodic:  # the circle is cut open opposite the draws
        turn = (window[:, 1] - window[:, 0])[None]
        mean = library.angle(library.nansum(library.exp(2j * np.pi * x / turn), 0))[None] / (
            2 * np.pi
        )
        start = (mean - 0.5) * turn
        x, window = start + (x - start) % turn, library.concatenate([start, start + turn]).T
    place = unbounded(x, window[None, :, 0], window[None, :, 1], library)
    return place.z, library.log(place.stretch).sum(axis=1), window


@jax.tree_util.register_static
@dataclass(frozen=True)
class _InFreeSpace:
    """The user's function of one draw, as one of a row of z. Equal ones share a program."""

    logdensity: Callable[[PyTree], Array]
    forms: tuple[_Form, ...]
    structure: jax.tree_util.PyTreeDef
    order: tuple[int, ...]  # each leaf's variable


def _value(free: _InFreeSpace, windows: list[Array], periods: list[Array], z: Array) -> Array:
    values, jacobian = [], jnp.zeros((), z.dtype)
    parts = _split(z, [form.size for form in free.forms])
    for form, own, window, period in zip(free.forms, parts, windows, periods, strict=True):
        if form.kind:
            x, log_stretch = (
                constrained(own, form.kind, form.shape),
                log_stretch_of(own, form.kind, form.shape),
            )
        else:
            x, log_stretch = bounded(jnp.asarray(own), *window.T)
        if form.periodic:
            x = wrap(x, *period.T)
        values.append(x.reshape(form.shape))
        jacobian += log_stretch.sum()
    return (
        free.logdensity(jax.tree.unflatten(free.structure, [values[k] for k in free.order]))
        + jacobian
    )


_value_and_gradient = jax.value_and_grad(_value, 3)


def of_draws(
    inputs: Inputs, tasks: Sequence[Task], kinds: Mapping[str, str], logdensity: Foreign
) -> Posterior:
    """`logdensity` is a function of one draw in its own units, or its value at each."""
    with np.errstate(all="ignore"):  # a draw on a bound is left out later
        parts, jacobians, windows = zip(
            *(_freed(t, kinds.get(t.variable.name)) for t in tasks), strict=True
        )
    z = _joined(parts)
    if not callable(logdensity):
        given, draws = arrange(logdensity, *inputs.axes, "logdensity"), tasks[0].variable.draws
        if given.shape or not np.array_equal(given.lengths, draws.lengths):
            raise ValueError(
                f"logdensity must be a function, or have one value for each of the "
                f"{draws.values.shape[:2]} draws"
            )
        values = library_for(given.values).asarray(given.values).ravel() + sum(jacobians)
        return Posterior(z, values, None, None)
    forms = tuple(
        _Form(t.variable.draws.shape, kinds.get(t.variable.name), own.shape[1], t.settings.periodic)
        for t, own in zip(tasks, parts, strict=True)
    )
    order, structure = jax.tree.flatten(inputs.rebuild(list(range(len(tasks)))))
    known = (
        _InFreeSpace(logdensity, forms, structure, tuple(order)),
        list(windows),
        [t.support for t in tasks],
    )
    values, gradients = in_batches(Partial(_value_and_gradient, *known), z)
    return Posterior(z, values, gradients, lambda rows: in_batches(Partial(_value, *known), rows))
