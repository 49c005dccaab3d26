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

from jaxkde._base.packing import Packing, Rows
from jaxkde._base.types import Numbers, PyTree

GROUP_ROOM = 8
MOST_IN_GROUP = 2**16  # draws of a variable; more keep a core busy by themselves


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Group:
    members: PyTree  # with a leading axis, whose entries past `count` mean nothing
    count: Numbers
    packing: Packing | None = None  # of a stage's results

    def member(self, index: Array | int) -> PyTree:
        pick = partial(
            lax.dynamic_index_in_dim, index=index, keepdims=False, allow_negative_indices=False
        )
        return self.unpacked(jax.tree.map(pick, self.members))

    def unpacked(self, members: PyTree) -> PyTree:
        return members if self.packing is None else self.packing.unpack(members)


def _is_group(node: object) -> bool:
    return isinstance(node, Group)


def group_count(arguments: Sequence[object]) -> Numbers | None:
    """That of the first group among some arguments, or among their fields."""
    for argument in arguments:
        first = argument[0] if isinstance(argument, tuple) and argument else argument
        if isinstance(first, Group):
            return first.count
    return None


def over_group(
    function: Callable[..., PyTree], count: Numbers, arguments: PyTree
) -> tuple[Rows, Packing]:
    """`function`'s result for each member. Arguments that are not groups are shared by all."""

    def one(index: Array) -> PyTree:
        return function(
            jax.tree.map(
                lambda a: a.member(index) if _is_group(a) else a, arguments, is_leaf=_is_group
            )
        )

    groups = filter(_is_group, jax.tree.leaves(arguments, _is_group))
    least = min(len(array) for group in groups for array in jax.tree.leaves(group.members))
    result = jax.eval_shape(one, count)
    packing = Packing.of(result)

    def fill(index: Array, rows: Rows) -> Rows:
        store = partial(
            lax.dynamic_update_index_in_dim, index=index, axis=0, allow_negative_indices=False
        )
        return jax.tree.map(store, rows, packing.pack(one(index)))

    def room_for(row: Array) -> Array:
        """A row as long as many draws gets no more room than they had."""
        return lax.empty((GROUP_ROOM if row.size <= MOST_IN_GROUP else least, row.size), row.dtype)

    empty = jax.tree.map(room_for, jax.eval_shape(packing.pack, result))
    return lax.fori_loop(jnp.zeros_like(count), count, fill, empty), packing
