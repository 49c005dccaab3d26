"""A user's function of one draw, over many draws, in bounded memory.

A Python function may read data that change between calls, so a program cannot be kept under the
function's identity. Instead the function is traced afresh, which is cheap beside compiling. Its
program is found by what the trace holds, and takes the arrays that the function read as arguments.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable
from functools import partial
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._base import Foreign, PyTree, fetch, is_traced, library_for, with_progress
from jaxkde._execution.context import inside_a_trace, usual_modes
from jaxkde._execution.fingerprint import Fingerprint, fingerprint
from jaxkde._execution.staging import Stage

# Each draw under one `vmap` needs the memory of the function's largest array. So there are enough
# to fill so many elements, but at least a few.
_ELEMENTS_AT_ONCE, _AT_ONCE = 2**20, 32
_PER_CALL = 512  # draws, between which a progress bar can move
_MOST_KEPT = 16  # programs in memory; those that were used longest ago are dropped

Mapped = Callable[..., PyTree]  # of rows, and then of the arguments that all rows share

_kept: OrderedDict[str, Stage] = OrderedDict()
_lock = threading.Lock()


# On a CPU, a batched factorisation waits for a thread from the pool that it runs in. When as many
# run as there are cores, all wait for ever. So such functions take rows singly, and calls in turn.
_one_factorisation = threading.Lock()


def _stage_for(jaxpr: Foreign, name: Fingerprint) -> Stage:
    """The stage that maps a trace over rows, shared with any earlier trace that was the same."""
    evaluate = jax.core.eval_jaxpr
    at_once = max(1 << (_ELEMENTS_AT_ONCE // name.largest).bit_length() >> 1, _AT_ONCE)

    def users_function(constants: list[Array], rows: list[Array], shared: list[Array]) -> PyTree:
        singly = partial(lax.map, lambda row: evaluate(jaxpr, constants, *row, *shared))
        batched = partial(singly, batch_size=min(at_once, len(rows[0])))
        if name.factorises:
            return lax.platform_dependent(rows, cpu=singly, default=batched)
        return batched(rows)

    key = name.digest
    with _lock:
        if key not in _kept:
            _kept[key] = Stage(users_function, (), True, False, key if name.lasts else None)
        _kept.move_to_end(key)
        if len(_kept) > _MOST_KEPT:
            _kept.popitem(last=False)
        return _kept[key]


class RowFunction:
    """`function(row, *shared)`, to be called on many rows at once.

    It is traced once for each shape of its arguments, and then no longer looks at the data that it
    read. So make a new one whenever a user hands over a function. Take any derivative inside it.
    """

    def __init__(self, function: Callable[..., PyTree], precision: str = "highest") -> None:
        self._function, self._precision = function, precision
        self._traced: dict[object, Mapped] = {}
        self._lock = threading.Lock()

    def _one(self, row: PyTree, *shared: PyTree) -> PyTree:
        # A GPU would otherwise round a batched matrix product to 10 bits.
        with jax.default_matmul_precision(self._precision):
            return self._function(row, *shared)

    def _directly(self, rows: PyTree, *shared: PyTree) -> PyTree:
        """Map the function itself, as part of whatever program the caller is tracing."""
        rows = jax.tree.map(jnp.asarray, rows)
        return lax.map(lambda row: self._one(row, *shared), rows, batch_size=_AT_ONCE)

    def _trace(self, rows: PyTree, shared: tuple[PyTree, ...]) -> Mapped:
        row = jax.tree.map(lambda a: np.zeros(a.shape[1:], a.dtype), rows)
        # A new lambda keeps JAX from answering with an earlier trace.
        closed, shapes = jax.make_jaxpr(lambda *a: self._one(*a), return_shape=True)(row, *shared)
        if is_traced(closed.consts):
            return self._directly
        try:
            name = fingerprint(closed.jaxpr)
            staged = _stage_for(closed.jaxpr, name)
        except (AttributeError, ImportError):  # this JAX's traces are unlike those that we know
            return jax.jit(lambda *arguments: self._directly(*arguments))
        # A copy, since the user may go on to change an array in place.
        constants = [
            c if isinstance(c, Array) else jax.device_put(np.array(c)) for c in closed.consts
        ]
        structure = jax.tree.structure(shapes)

        def mapped(rows: PyTree, *shared: PyTree) -> PyTree:
            found = staged(constants, jax.tree.leaves(rows), jax.tree.leaves(shared))
            return jax.tree.unflatten(structure, found)

        def in_turn(*arguments: PyTree) -> PyTree:
            with _one_factorisation:
                return jax.block_until_ready(mapped(*arguments))

        return in_turn if name.factorises else mapped

    def in_one_call(self, rows: PyTree, *shared: PyTree) -> PyTree:
        """The results for these rows, left on the device. Each new number of rows is compiled."""
        with usual_modes():
            if is_traced(rows, shared) or inside_a_trace():
                return self._directly(rows, *shared)
            leaves, structure = jax.tree.flatten((rows, shared))
            kinds = structure, *((leaf.shape, leaf.dtype) for leaf in leaves)
            with self._lock:
                if kinds not in self._traced:
                    self._traced[kinds] = self._trace(rows, shared)
            return self._traced[kinds](rows, *shared)

    def __call__(self, rows: PyTree, *shared: PyTree) -> PyTree:
        """The results for any number of rows, on the host unless they are traced."""
        if is_traced(rows, shared) or inside_a_trace():
            return self.in_one_call(rows, *shared)
        rows = jax.tree.map(fetch, rows)
        count, parts = len(jax.tree.leaves(rows)[0]), []
        for start in with_progress(range(0, count, _PER_CALL), "batch"):
            some = itemgetter(np.arange(start, start + _PER_CALL).clip(0, count - 1))
            parts.append(jax.block_until_ready(self.in_one_call(jax.tree.map(some, rows), *shared)))
        library = library_for(parts)  # the function may hold traced values of its own
        with usual_modes():
            return jax.tree.map(lambda *each: library.concatenate(each)[:count], *parts)
