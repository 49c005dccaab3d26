"""Stand-ins for arrays whose program is still compiling, so that stages compile side by side."""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass

import jax
import numpy as np
from jax import Array

from jaxkde._base import PyTree, Tree

deferring = ContextVar("deferring", default=False)


@dataclass(frozen=True, eq=False)
class Deferred:
    shape: tuple[int, ...]
    dtype: np.dtype
    results: Callable[[], Sequence[Array]]  # of the whole call, which runs once
    index: int


def resolved(leaf: PyTree) -> PyTree:
    return leaf.results()[leaf.index] if isinstance(leaf, Deferred) else leaf


def side_by_side(stages: Callable[..., Tree], *arguments: PyTree) -> Tree:
    """Call a function that only hands results from stage to stage, and never looks at them."""
    token = deferring.set(True)
    try:
        return jax.tree.map(resolved, stages(*arguments))
    finally:
        deferring.reset(token)
