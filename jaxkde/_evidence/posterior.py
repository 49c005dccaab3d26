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

from jaxkde._base import Foreign, Numbers, PyTree, library_for
from jaxkde._fitting import Task
from jaxkde._inputs import Inputs, arrange
from jaxkde._model import Model, in_batches
from jaxkde._unconstraining import Unconstraining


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


def _unconstraining_of(task: Task, kind: str | None) -> tuple[Unconstraining, Numbers]:
    """A variable's map to free numbers, and its draws as rows."""
    draws = task.variable.draws
    x = library_for(draws.values, task.support).asarray(draws.values, float)
    x = x.reshape(-1, draws.values.shape[2])
    if task.settings.periodic:
        return Unconstraining.around(x, draws.shape, task.support), x
    return Unconstraining(draws.shape, kind, task.support), x


@jax.tree_util.register_static
@dataclass(frozen=True)
class _InFreeSpace:
    """The user's function of one draw, as one of a row of z. Equal ones share a program."""

    logdensity: Callable[[PyTree], Array]
    structure: jax.tree_util.PyTreeDef
    order: tuple[int, ...]  # each leaf's variable


def _value(free: _InFreeSpace, maps: list[Unconstraining], z: Array) -> Array:
    parts = list(zip(maps, _split(z, [each.size for each in maps]), strict=True))
    values = [each.inverse(jnp.asarray(own)) for each, own in parts]
    draw = jax.tree.unflatten(free.structure, [values[k] for k in free.order])
    return free.logdensity(draw) + sum(each.log_jacobian(jnp.asarray(own)) for each, own in parts)


_value_and_gradient = jax.value_and_grad(_value, 2)


def of_draws(
    inputs: Inputs, tasks: Sequence[Task], kinds: Mapping[str, str], logdensity: Foreign
) -> Posterior:
    """`logdensity` is a function of one draw in its own units, or its value at each."""
    with np.errstate(all="ignore"):  # a draw on a bound is left out later
        mapped = [_unconstraining_of(task, kinds.get(task.variable.name)) for task in tasks]
        parts, jacobians = zip(*(each.forward(x) for each, x in mapped), strict=True)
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
    order, structure = jax.tree.flatten(inputs.rebuild(list(range(len(tasks)))))
    known = _InFreeSpace(logdensity, structure, tuple(order)), [each for each, _ in mapped]
    values, gradients = in_batches(Partial(_value_and_gradient, *known), z)
    return Posterior(z, values, gradients, lambda rows: in_batches(Partial(_value, *known), rows))
