"""The names of a run's scalars, and a user's choice among them."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import TypeAlias

import jax

from jaxkde._core.types import PyTree
from jaxkde._inputs.run import elements_called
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
    return [name for v in ordered for name in v.element_names]


def _matching(key: str | int, every: Sequence[str], argument: str) -> list[str]:
    """The scalars that a position, a name or a pattern stands for, tried in that order."""
    if not isinstance(key, str):
        return [every[key]]
    is_a_name = key in every or any(name.startswith((f"{key}[", f"{key}.")) for name in every)
    if "*" in key and not is_a_name:
        pattern = re.compile(
            ".*".join(map(re.escape, key.replace(", ", ",").split("*"))) + r"([\[.].*)?"
        )
        # GetDist's star, which marks a derived variable, keeps its meaning where it can have it.
        found = [key[:-1]] if key[:-1] in every else list(filter(pattern.fullmatch, every))
        if found:
            return found
    return elements_called(key, every, argument)


def chosen_names(
    every: Sequence[str], variables: Variables, argument: str = "variables"
) -> list[str]:
    """The scalar names that `variables` selects from `every`, each once; all of them for None.

    `*` matches any letters, and "~name" leaves a variable out: of all, if none is named to be kept.
    `argument` is the option's name, for errors.
    """
    if variables is None:
        return list(every)
    keys = [variables] if isinstance(variables, str) else list(variables)

    def leaves_out(key: str | int) -> bool:
        is_marked = isinstance(key, str) and key.startswith("~")
        return is_marked and not any(name == key or name.startswith(f"{key}[") for name in every)

    kept = [name for key in keys if not leaves_out(key) for name in _matching(key, every, argument)]
    left_out = {
        name for key in keys if leaves_out(key) for name in _matching(str(key)[1:], every, argument)
    }
    names = [
        name for name in dict.fromkeys(kept or (every if keys else ())) if name not in left_out
    ]
    if not names:
        raise ValueError(f"{argument} leaves nothing" if keys else f"{argument} is empty")
    return names


MOST_NAMES = 6  # A message lists at most this many names.


def listed(names: list[str], most: int | None = MOST_NAMES) -> str:
    """Join names with commas for a message, showing at most `most` of them.

    More than `MOST_NAMES` elements of one array are shortened to its name and their number.
    """
    arrays = [name.partition("[")[0] if name.endswith("]") else None for name in names]
    counts = Counter(filter(None, arrays))
    names = list(
        dict.fromkeys(
            f"{array} ({counts[array]} elements)" if array and counts[array] > MOST_NAMES else name
            for name, array in zip(names, arrays, strict=True)
        )
    )
    shown = names[:most]
    return ", ".join(shown) + (f" and {len(names) - len(shown)} more" if shown != names else "")
