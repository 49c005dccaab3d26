"""Several variables that pass through a stage together, as a loop inside its program.

A stage is written for one variable. On a CPU, calling it costs as much as running it, and `vmap`
would compile it again for each number of variables. A group has a fixed room and a traced count, so
one program serves any number, at the speed of a loop under `jit`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxkde._base.types import Numbers, PyTree

GROUP_ROOM = 8


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Group:
    members: PyTree  # with a leading axis, whose entries past `count` mean nothing
    count: Numbers

    def __getattr__(self, name: str) -> "Group":
        """A field of each member."""
        if name.startswith("_"):
            raise AttributeError(name)
        return Group(getattr(self.members, name), self.count)


def _is_group(node: object) -> bool:
    return isinstance(node, Group)


def group_count(arguments: Sequence[object]) -> Numbers | None:
    """That of the first group among some arguments, or among their fields."""
    for argument in arguments:
        first = argument[0] if isinstance(argument, tuple) and argument else argument
        if isinstance(first, Group):
            return first.count
    return None


def over_group(function: Callable[..., PyTree], count: Numbers, arguments: PyTree) -> PyTree:
    """The members of `function`'s results. Arguments that are not groups are shared by all."""

    def one(index: Array) -> PyTree:
        def member(array: Array) -> Array:
            return lax.dynamic_index_in_dim(
                array, index, keepdims=False, allow_negative_indices=False
            )

        return function(
            jax.tree.map(
                lambda a: jax.tree.map(member, a.members) if _is_group(a) else a,
                arguments,
                is_leaf=_is_group,
            )
        )

    def fill(index: Array, results: PyTree) -> PyTree:
        store = partial(
            lax.dynamic_update_index_in_dim, index=index, axis=0, allow_negative_indices=False
        )
        return jax.tree.map(store, results, one(index))

    empty = jax.tree.map(
        lambda a: lax.empty((GROUP_ROOM, *a.shape), a.dtype), jax.eval_shape(one, count)
    )
    return lax.fori_loop(jnp.zeros_like(count), count, fill, empty)
