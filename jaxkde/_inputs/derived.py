"""Adding a user's derived quantities to the variables."""

from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkde._base import PyTree
from jaxkde._execution import RowFunction
from jaxkde._inputs.draws import Draws, real_array
from jaxkde._inputs.run import UNNAMED, named_leaves
from jaxkde._inputs.variables import Derived, Inputs, Variable

DerivedOption: TypeAlias = Callable[[PyTree], Mapping[str, PyTree]] | None


def _by_name(function: Callable[[PyTree], PyTree], draw: PyTree) -> dict[str, Array]:
    found = function(draw)
    if not isinstance(found, Mapping) or not found:
        raise TypeError(f"derived must return a dict of quantities, not {type(found).__name__}")
    flat = {
        f"{key}.{path}".removesuffix(f".{UNNAMED}"): leaf
        for key, tree in found.items()
        for path, leaf in named_leaves(tree).items()
    }
    # JAX would sort a plain dict, and the user's order is the one to report.
    return OrderedDict((name, jnp.asarray(leaf)) for name, leaf in flat.items())


def _rebuilder(inputs: Inputs, added: Sequence[str]) -> Callable[[list[PyTree]], PyTree]:
    """New quantities join a dict. Draws of any other structure become a dict by their names."""
    names = [variable.name for variable in inputs.variables]

    def rebuild(results: list[PyTree]) -> PyTree:
        tree = inputs.rebuild(results[: len(names)])
        is_dict = isinstance(inputs.rebuild(list(names)), dict)
        tree = tree if is_dict else dict(zip(names, results, strict=False))
        tree.update(zip(added, results[len(names) :], strict=True))
        return tree

    return rebuild


def with_derived(inputs: Inputs, function: DerivedOption) -> Inputs:
    """The inputs, with a variable for each quantity that the function makes from a draw."""
    if function is None:
        return inputs
    if not callable(function):
        raise TypeError(
            "derived must be a function of one draw, which returns a dict of quantities"
        )
    draws = [variable.draws for variable in inputs.variables]
    if any(not np.array_equal(each.lengths, draws[0].lengths) for each in draws):
        raise ValueError("for derived, the variables must have the same chains and draws")

    by_name = partial(_by_name, function)
    rows = [each.values.reshape(-1, *each.shape) for each in draws]
    found = RowFunction(lambda leaves: by_name(inputs.rebuild(leaves)))(rows)
    if taken := [variable.name for variable in inputs.variables if variable.name in found]:
        raise ValueError(f"derived returns {taken[0]!r}, which is the name of a variable already")

    layout = draws[0].values.shape[:2]
    added = [
        Variable(
            name,
            Draws(real_array(x, name).reshape(*layout, -1), draws[0].lengths, x.shape[1:]),
            None,
        )
        for name, x in found.items()
    ]
    return replace(
        inputs,
        variables=[*inputs.variables, *added],
        rebuild=_rebuilder(inputs, list(found)),
        derived=Derived(by_name, inputs),
    )
