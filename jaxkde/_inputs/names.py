"""The names of a run's scalars, and a user's choice among them."""

from collections.abc import Sequence
from typing import TypeAlias

import jax

from jaxkde._base import PyTree
from jaxkde._inputs.run import element_names, elements_called
from jaxkde._inputs.variables import Inputs

# Names of variables or of their elements, or positions among all the elements.
Variables: TypeAlias = Sequence[str | int] | str | None


def _in_given_order(tree: PyTree) -> list[PyTree]:
    if isinstance(tree, dict):
        return [leaf for value in tree.values() for leaf in _in_given_order(value)]
    return jax.tree.leaves(tree)


def scalar_names(inputs: Inputs, as_modelled: bool = False) -> list[str]:
    """List the name of every scalar element of the variables, in the order they were given.

    A NumPyro run's variables are listed alphabetically, which is how positions count them in
    `pairs` and `joint`. With `as_modelled` they are in the model's own order.
    """
    by_name = {variable.name: variable for variable in inputs.variables}
    ordered = [by_name[name] for name in _in_given_order(inputs.rebuild(list(by_name)))]
    ordered = inputs.variables if inputs.run._order and not as_modelled else ordered
    return [name for v in ordered for name in element_names(v.name, v.draws.shape, v.coords)]


def chosen_names(every: Sequence[str], variables: Variables) -> list[str]:
    """Return the scalar names that `variables` selects from `every`, each once; all for None."""
    if variables is None:
        return list(every)
    keys = [variables] if isinstance(variables, str) else variables
    groups = (
        [every[key]] if isinstance(key, int) else elements_called(key, every, "variables")
        for key in keys
    )
    if not (names := list(dict.fromkeys(name for group in groups for name in group))):
        raise ValueError("variables is empty")
    return names
