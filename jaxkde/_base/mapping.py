"""Applying one function to many things: in chunks inside a program, or on a CPU's cores outside."""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxkde._base.progress import Step, with_progress
from jaxkde._base.types import PyTree, Tree

_CPU_CHUNK = 1


def _in_chunks(function: Callable[[Tree], PyTree], items: Tree, size: int) -> PyTree:
    """Unlike `lax.map`, this pads the last chunk, and so compiles the function only once."""
    count = len(jax.tree.leaves(items)[0])
    steps = -(-count // size)
    size = -(-count // steps)
    if size == 1:
        return lax.map(function, items)
    order = np.minimum(np.arange(steps * size), count - 1).reshape(steps, size)
    results = lax.map(jax.vmap(function), jax.tree.map(lambda a: jnp.asarray(a)[order], items))
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count], results)


def map_in_chunks(function: Callable[[Tree], PyTree], items: Tree, size: int) -> PyTree:
    """`function` over the leading axis, `size` at a time on an accelerator, and singly on a CPU."""
    if len(jax.tree.leaves(items)[0]) == 1:
        return jax.tree.map(
            lambda a: a[None], function(jax.tree.map(lambda a: jnp.asarray(a)[0], items))
        )
    return lax.platform_dependent(
        items,
        cpu=partial(_in_chunks, function, size=1),
        default=partial(_in_chunks, function, size=size),
    )


def in_parallel(function: Callable[[Step], Tree], items: Sequence[Step], unit: str) -> list[Tree]:
    return [jax.block_until_ready(function(item)) for item in with_progress(items, unit)]
