"""A user's function of one draw, over many draws, in bounded memory.

A Python function may read data that change between calls, so a program cannot be kept under the
function's identity. Instead the function is traced afresh, which is cheap beside compiling. Its
program is found by what the trace holds, and takes the arrays that the function read as arguments.
"""

import hashlib
import secrets
import threading
from collections import OrderedDict
from collections.abc import Callable, Sequence
from functools import cache, partial
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkde._core.batching import map_in_chunks
from jaxkde._core.placement import (
    default_platform,
    fetch,
    inside_a_trace,
    is_on_accelerator,
    is_traced,
    library_for,
    placed,
    seconds_to_compute,
    usual_modes,
)
from jaxkde._core.stages import Stage
from jaxkde._core.system import with_progress
from jaxkde._core.types import Foreign, PyTree

_THIS_PROCESS = secrets.token_hex(8)
# These hold Python functions only for their derivatives, which a finished trace never calls.
_WITH_DERIVATIVE_RULES = ("custom_jvp_call", "custom_vjp_call")
_UNEXPORTED = ("platform_index", "empty", "call_hi_primitive")  # primitives of JAX's own


class Fingerprint(NamedTuple):
    """The name of a trace."""

    digest: str
    lasts: bool  # whether it means the same in another process
    largest: int  # the number of elements in its largest array
    factorises: bool  # whether it calls LAPACK, on a CPU


@cache
def _jaxs_own_primitives() -> frozenset[str]:
    from jax.extend.core import primitives

    found = (each for home in (primitives, lax, lax.linalg) for each in vars(home).values())
    names = (each.name for each in found if isinstance(each, type(lax.add_p)))
    return frozenset([*names, *_UNEXPORTED])


def _is_opaque(value: object) -> bool:
    """Whether a parameter's repr may hide what it does. That of a record of JAX's does not."""
    is_code = callable(value) and not isinstance(value, type)
    return " at 0x" in repr(value) or (is_code and not type(value).__module__.startswith("jax."))


class _Reader:
    """Feeds a jaxpr to a hash, with its variables numbered in the order in which they appear."""

    def __init__(self) -> None:
        self.hash, self.lasts, self.largest = hashlib.sha256(), True, 1
        self.factorises = False
        self.numbers: dict[int, int] = {}

    def text(self, *words: object) -> None:
        self.hash.update(f"{words};".encode())

    def unlike_any_other(self) -> None:
        """Let no other trace share this one's program, whose code could do anything."""
        self.text(secrets.token_hex(8))
        self.lasts = False

    def array(self, value: Foreign) -> None:
        if jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        array = np.asarray(value)
        self.text(array.shape, array.dtype.name)
        self.hash.update(array.tobytes())

    def variables(self, variables: Sequence[Foreign]) -> None:
        for each in variables:
            self.text(each.aval.str_short())
            self.largest = max(self.largest, getattr(each.aval, "size", 1))
            if hasattr(each, "val"):  # a literal
                self.array(each.val)
            else:
                self.text(self.numbers.setdefault(id(each), len(self.numbers)))

    def parameter(self, value: Foreign) -> None:
        if hasattr(value, "eqns"):
            # The constants of an inner function are compiled into the program.
            for constant in getattr(value, "consts", ()):
                self.array(constant)
            self.jaxpr(getattr(value, "jaxpr", value))
        elif type(value).__name__ == "PRNGImpl":  # a tuple of functions, which its name stands for
            self.text(value.name)
        elif isinstance(value, tuple | list):
            self.text(type(value).__name__, len(value))
            for item in value:
                self.parameter(item)
        elif isinstance(value, np.ndarray | Array):
            self.array(value)
        elif _is_opaque(value):
            self.unlike_any_other()
        else:
            self.text(repr(value))

    def jaxpr(self, jaxpr: Foreign) -> None:
        self.variables([*jaxpr.constvars, *jaxpr.invars])
        for equation in jaxpr.eqns:
            primitive = equation.primitive
            self.text(primitive.name)
            self.factorises |= hasattr(lax.linalg, f"{primitive.name}_p")
            if "callback" in primitive.name:
                self.unlike_any_other()
            if primitive.name not in _jaxs_own_primitives():  # its meaning is not in the trace
                self.text(_THIS_PROCESS, id(primitive))
                self.lasts = False
            for name, value in sorted(equation.params.items()):
                if primitive.name not in _WITH_DERIVATIVE_RULES or hasattr(value, "eqns"):
                    self.text(name)
                    self.parameter(value)
            self.variables([*equation.invars, *equation.outvars])
        self.variables(jaxpr.outvars)


def fingerprint(jaxpr: Foreign) -> Fingerprint:
    """Name a jaxpr by all that it holds but the values of its outermost constants."""
    reader = _Reader()
    reader.jaxpr(jaxpr)
    return Fingerprint(reader.hash.hexdigest(), reader.lasts, reader.largest, reader.factorises)


# Each draw under one `vmap` needs the memory of the function's largest array. So there are enough
# to fill so many elements, but at least a few.
_ELEMENTS_AT_ONCE, _AT_ONCE = 2**20, 32
_ELEMENTS_AT_ONCE_ON_GPU = 2**26
_MOST_GPU_STEPS = 256  # of the loop over rows, when the function's size is not known
# Draws in a call. A progress bar can move between calls, and an accelerator wants long ones.
_PER_CALL, _PER_LONG_CALL = 512, 8192
_USUAL_WORK = 2**15  # passes over a function's largest array: a few for each of 8,000 points
_MOST_KEPT = 16  # programs in memory; those that were used longest ago are dropped

Mapped = Callable[..., PyTree]  # of rows, and then of the arguments that all rows share

_kept: OrderedDict[str, Stage] = OrderedDict()
_lock = threading.Lock()


# On a CPU, a batched factorisation waits for a thread from the pool that it runs in. When as many
# run as there are cores, all wait for ever. So such functions take rows singly, and calls in turn.
_one_factorisation = threading.Lock()


def _without_constants(closed: Foreign) -> Foreign:
    """A trace's jaxpr, holding none of the arrays that the function read.

    JAX reuses its float32 copy of a NumPy array for as long as anything holds that copy. So a jaxpr
    that is kept with it would hide any later change to the array.
    """
    return closed.replace(consts=[None] * len(closed.consts)).jaxpr


def _stage_for(jaxpr: Foreign, name: Fingerprint) -> Stage:
    """The stage that maps a trace over rows, shared with any earlier trace that was the same."""
    evaluate = jax.core.eval_jaxpr
    at_once, on_gpu = (
        max(1 << (elements // name.largest).bit_length() >> 1, _AT_ONCE)
        for elements in (_ELEMENTS_AT_ONCE, _ELEMENTS_AT_ONCE_ON_GPU)
    )

    def users_function(constants: list[Array], rows: list[Array], shared: list[Array]) -> PyTree:
        singly = partial(lax.map, lambda row: evaluate(jaxpr, constants, *row, *shared))
        # Only a plain call comes here, so the default device is the one that it runs on.
        platform = default_platform()
        if name.factorises and platform == "cpu":
            return singly(rows)
        size = at_once if platform in ("cpu", "tpu") else on_gpu
        return singly(rows, batch_size=min(size, len(rows[0])))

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

    def afresh(self) -> "RowFunction":
        """The same function, which will look again at the data that it reads."""
        return RowFunction(self._function, self._precision)

    def _one(self, row: PyTree, *shared: PyTree) -> PyTree:
        # A GPU would otherwise round a batched matrix product to 10 bits.
        with jax.default_matmul_precision(self._precision):
            return self._function(row, *shared)

    def _directly(self, rows: PyTree, *shared: PyTree) -> PyTree:
        """Map the function itself, as part of whatever program the caller is tracing."""
        rows = jax.tree.map(jnp.asarray, rows)
        on_gpu = max(len(jax.tree.leaves(rows)[0]) // _MOST_GPU_STEPS, _AT_ONCE)
        return map_in_chunks(lambda row: self._one(row, *shared), rows, _AT_ONCE, on_gpu)

    def _trace(self, rows: PyTree, shared: tuple[PyTree, ...]) -> Mapped:
        row = jax.tree.map(lambda a: np.zeros(a.shape[1:], a.dtype), rows)
        # A new lambda keeps JAX from answering with an earlier trace.
        closed, shapes = jax.make_jaxpr(lambda *a: self._one(*a), return_shape=True)(row, *shared)
        if is_traced(closed.consts):
            return self._directly
        try:
            name = fingerprint(closed.jaxpr)
            staged = _stage_for(_without_constants(closed), name)
        except (AttributeError, ImportError):  # this JAX's traces are unlike those that we know
            return jax.jit(lambda *arguments: self._directly(*arguments))
        # A copy, since the user may go on to change an array in place.
        constants = [
            c if isinstance(c, Array) else jax.device_put(np.array(c)) for c in closed.consts
        ]
        structure = jax.tree.structure(shapes)

        def mapped(rows: PyTree, *shared: PyTree) -> PyTree:
            arrays = constants, jax.tree.leaves(rows), jax.tree.leaves(shared)
            # The function is judged by a usual run's draws, so that all its calls go to one side.
            with placed(seconds_to_compute(name.largest * _USUAL_WORK), arrays):
                found = staged(*arrays)
            return jax.tree.unflatten(structure, found)

        def in_turn(*arguments: PyTree) -> PyTree:
            if is_on_accelerator():
                return mapped(*arguments)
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
        """The results for any number of rows, in NumPy unless traced or on an accelerator."""
        if is_traced(rows, shared) or inside_a_trace():
            return self.in_one_call(rows, *shared)
        stays = is_on_accelerator()
        rows = jax.tree.map(jnp.asarray if stays else fetch, rows)
        count, parts = len(jax.tree.leaves(rows)[0]), []
        size = _PER_LONG_CALL if stays and count >= _PER_LONG_CALL else _PER_CALL
        with usual_modes():
            for start in with_progress(range(0, count, size), "batch"):
                some = itemgetter(np.arange(start, start + size).clip(0, count - 1))
                found = self.in_one_call(jax.tree.map(some, rows), *shared)
                parts.append(found if stays else jax.block_until_ready(found))
            # The function may hold traced values of its own.
            library = jnp if stays else library_for(parts)
            return jax.tree.map(lambda *each: library.concatenate(each)[:count], *parts)
