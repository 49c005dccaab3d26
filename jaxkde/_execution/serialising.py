"""Saving a compiled program with JAX's experimental serialiser, which may raise any exception."""

import copyreg
import io
import pickle
from collections.abc import Callable
from functools import cache
from types import FunctionType

import jax
import numpy as np

from jaxkde._base import Foreign


def _survives(kind: object, pickler: type[pickle.Pickler]) -> bool:
    """Whether an array's type equals itself after pickling."""
    pickler(stream := io.BytesIO()).dump(kind)
    return bool(pickle.loads(stream.getvalue()) == kind)


@cache
def _serialiser() -> Callable[[jax.stages.Compiled], tuple[object, ...]]:
    """JAX's `serialize`, with a pickler of our own if its own would spoil the program's types.

    JAX 0.12.1 compares an array's layout by identity with a singleton that pickling copies, and so
    would refuse a loaded program's results as a loop's carry. Pickled by its name, it stays the
    same object. That rule is our pickler's alone, so nothing changes for the rest of the process.
    """
    from jax.experimental.serialize_executable import serialize

    kind: Foreign = jax.typeof(np.zeros(1, np.float32))
    if _survives(kind, pickle.Pickler):
        return serialize

    # A reducer that returns a string pickles the global of that name, which is the layout's repr.
    rules = {"dispatch_table": copyreg.dispatch_table | {type(kind.layout): repr}}
    ours = type("Pickler", (serialize.__globals__["_JaxPjrtPickler"],), rules)
    if not _survives(kind, ours):
        raise pickle.PicklingError("an array's type does not survive pickling")
    # `serialize` takes no pickler, so this is a copy of it that finds ours under that name.
    scope = serialize.__globals__ | {"_JaxPjrtPickler": ours}
    copy = FunctionType(
        serialize.__code__, scope, None, serialize.__defaults__, serialize.__closure__
    )
    copy.__kwdefaults__ = serialize.__kwdefaults__
    return copy


def serialised(compiled: jax.stages.Compiled) -> tuple[object, ...]:
    """Serialise a program, giving its code and the trees of its arguments and results."""
    return _serialiser()(compiled)
