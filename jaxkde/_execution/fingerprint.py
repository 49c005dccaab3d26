"""A name for a traced function that changes whenever what it computes could."""

import hashlib
import secrets
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxkde._base import Foreign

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
