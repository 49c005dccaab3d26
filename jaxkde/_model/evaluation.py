"""A function of one draw, over many of them, in bounded memory."""

from collections.abc import Callable
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxkde._base import PyTree, is_traced, with_progress
from jaxkde._execution import inside_a_trace, usual_modes

_AT_ONCE = 32  # draws under one `vmap`: each needs the memory of the model's whole data set
_PER_CALL = 512  # draws, between which a progress bar can move


# The user's function is no part of our source, so `stage` could not keep its program on disk.
@jax.jit
def _mapped(function: jax.tree_util.Partial, rows: PyTree) -> PyTree:
    return lax.map(function, rows, batch_size=_AT_ONCE)


def in_batches(function: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
    """Over the first axis. A `Partial` of one function is compiled once, whatever its arrays."""
    wrapped = (
        function if isinstance(function, jax.tree_util.Partial) else jax.tree_util.Partial(function)
    )
    if is_traced(rows, wrapped) or inside_a_trace():
        return _mapped(wrapped, jax.tree.map(jnp.asarray, rows))
    rows = jax.tree.map(np.asarray, rows)
    count, parts = len(jax.tree.leaves(rows)[0]), []
    with usual_modes():
        for start in with_progress(range(0, count, _PER_CALL), "batch"):
            some = itemgetter(np.arange(start, start + _PER_CALL).clip(0, count - 1))
            parts.append(jax.block_until_ready(_mapped(wrapped, jax.tree.map(some, rows))))
    library = jnp if is_traced(parts) else np  # the function may hold traced values of its own
    return jax.tree.map(lambda *each: library.concatenate(each)[:count], *parts)
