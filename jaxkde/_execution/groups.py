"""Several variables that pass through a stage together, inside one program.

A stage is written for one variable. On a CPU, calling it costs as much as running it, and `vmap`
would compile it again for each number of variables. A group has a fixed room and a traced count, so
one program serves any number, at the speed of a loop under `jit`. An accelerator gains from `vmap`,
and so works on the whole room at once.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxkde._base import PyTree
from jaxkde._execution.packing import Packed, Packing

GROUP_ROOM = 8
MOST_IN_GROUP = 2**16  # draws of a variable; more keep a core busy by themselves


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Group:
    members: PyTree  # with a leading axis, whose entries past `count` mean nothing
    count: PyTree  # a traced whole number
    packing: Packing | None = None  # of a stage's results
    vectorised: bool = field(default=False, metadata={"static": True})

    def member(self, index: Array | int) -> PyTree:
        pick = partial(
            lax.dynamic_index_in_dim, index=index, keepdims=False, allow_negative_indices=False
        )
        return self.unpacked(jax.tree.map(pick, self.members))

    def unpacked(self, members: PyTree) -> PyTree:
        return members if self.packing is None else self.packing.unpack(members)


def _is_group(node: object) -> bool:
    return isinstance(node, Group)


def first_group(arguments: Sequence[object]) -> Group | None:
    """The first group among some arguments, or among their first fields."""
    for argument in arguments:
        first = argument[0] if isinstance(argument, tuple) and argument else argument
        if isinstance(first, Group):
            return first
    return None


def _vectorised(function: Callable[[PyTree], PyTree], arguments: PyTree) -> tuple[Packed, Packing]:
    def one(mapped: PyTree) -> tuple[Packed, Packing]:
        def pick(argument: PyTree, members: PyTree) -> PyTree:
            return argument.unpacked(members) if _is_group(argument) else argument

        result = function(jax.tree.map(pick, arguments, mapped, is_leaf=_is_group))
        packing = Packing.of(result)
        return packing.pack(result), packing

    return jax.vmap(one)(
        jax.tree.map(lambda a: a.members if _is_group(a) else None, arguments, is_leaf=_is_group)
    )


def over_group(function: Callable[[PyTree], PyTree], arguments: PyTree) -> tuple[Packed, Packing]:
    """`function`'s result for each member. Arguments that are not groups are shared by all."""
    groups = list(filter(_is_group, jax.tree.leaves(arguments, _is_group)))
    if groups[0].vectorised:
        return _vectorised(function, arguments)
    count = groups[0].count

    def one(index: Array) -> PyTree:
        return function(
            jax.tree.map(
                lambda a: a.member(index) if _is_group(a) else a, arguments, is_leaf=_is_group
            )
        )

    least = min(len(array) for group in groups for array in jax.tree.leaves(group.members))
    result = jax.eval_shape(one, count)
    packing = Packing.of(result)

    def fill(index: Array, rows: Packed) -> Packed:
        store = partial(
            lax.dynamic_update_index_in_dim, index=index, axis=0, allow_negative_indices=False
        )
        return jax.tree.map(store, rows, packing.pack(one(index)))

    def room_for(row: Array) -> Array:
        """A row as long as many draws gets no more room than they had."""
        return lax.empty((GROUP_ROOM if row.size <= MOST_IN_GROUP else least, row.size), row.dtype)

    empty = jax.tree.map(room_for, jax.eval_shape(packing.pack, result))
    return lax.fori_loop(jnp.zeros_like(count), count, fill, empty), packing
