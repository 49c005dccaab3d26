"""Pickles. New ones name only `jaxkde._unpickled`, and the records and fields that `save` uses.

Those of releases up to 0.5.0 name private modules that have gone, and open through `load_pickle`.
"""

import copyreg
import importlib
import os
import pickle
from collections.abc import Callable
from dataclasses import MISSING, fields, is_dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkde._binning.coordinate import Coordinate
from jaxkde._binning.grid import Grid
from jaxkde._binning.plan import Plan
from jaxkde._core.numerics import divide
from jaxkde._core.status import JaxKDEError, JaxKDEWarning, Status
from jaxkde._core.types import PyTree
from jaxkde._density.assembly import moments
from jaxkde._density.curve import Curve
from jaxkde._density.tails import kernel_tail, sides, towards_each_end
from jaxkde._files.saving import RECORDS, curve_of_format_4, from_stored, stored_fields
from jaxkde._fitting.stream import Stream, StreamLayout
from jaxkde._inputs.run import StarredNames


def _unpickled(name: str, values: dict[str, PyTree]) -> PyTree:
    if name == "starred":
        return StarredNames(values)
    if name == "Stream":
        values = values | {"_tree": jax.tree.structure(values["_tree"])}
    return from_stored(name, values)


def _reduced(record: PyTree) -> tuple[Callable[..., PyTree], tuple[str, dict[str, PyTree]]]:
    if isinstance(record, StarredNames):
        return _unpickled, ("starred", dict(record))
    values = stored_fields(record)
    if isinstance(record, Stream):  # JAX does not promise to read its own pickle of a structure.
        values["_tree"] = record._tree.unflatten([0] * record._tree.num_leaves)
    return _unpickled, (type(record).__name__, values)


for _kind in (*RECORDS.values(), StarredNames):
    copyreg.pickle(_kind, _reduced)
for _public in _unpickled, Status, JaxKDEError, JaxKDEWarning:
    _public.__module__ = "jaxkde"


def _converted(convert: Callable[..., object]) -> type:
    """Pickle rebuilds a named tuple by `cls.__new__`, so the stand-in must be a class."""
    return type(convert.__name__, (), {"__new__": lambda _, *fields: convert(*fields)})


def _linear(batch: tuple[int, ...], dtype: np.dtype) -> Coordinate:
    return jax.tree.map(lambda a: jnp.broadcast_to(a, batch + a.shape), Coordinate.linear(dtype))


def _curve(nodes: Array, values: Array, errors: Array, support: Array, h: Array) -> Curve:
    """The same piecewise linear curve, with the steep tails that its `logpdf` had."""

    def one(nodes: Array, values: Array, errors: Array, support: Array, h: Array) -> Curve:
        coordinate = Coordinate.linear(nodes.dtype)
        ends = sides(coordinate, nodes, nodes, jnp.zeros_like(nodes), support)
        tails = jax.vmap(kernel_tail, (0, 0, None))(ends, towards_each_end(values), h)
        mass = values * (jnp.append(nodes[1:], nodes[-1]) - jnp.append(nodes[0], nodes[:-1]))
        # Only a periodic curve has the two extra nodes at its seam.
        period = support if len(nodes) % 2 == 0 else None
        mean, sd = moments(nodes, divide(mass, mass.sum()), period)
        mean = jnp.where(h > 0, mean, nodes[0])
        return Curve(nodes, values, errors, nodes, values, coordinate, tails, support, h, mean, sd)

    for _ in np.shape(h):
        one = jax.vmap(one)
    return jax.jit(one)(nodes, values, errors, support, h)


def _plan(
    grid: Grid,
    support: Array,
    extremes: Array,
    step: Array,
    rows: Array,
    _first_block: Array,
    _block_chain: Array,
    status: Array,
) -> Plan:
    batch = np.shape(step)
    return Plan(_linear(batch, step.dtype), grid, support, extremes, step, rows, status)


# What an old pickle names and `RECORDS` lacks, or has with other fields.
_CHANGED: dict[str, object] = {
    "jaxkde._curve.Curve": _converted(_curve),
    "jaxkde._plan.Plan": _converted(_plan),
    "jaxkde._stream._Layout": StreamLayout,
    "Curve": _converted(curve_of_format_4),
    "Atoms": _converted(lambda mass, step: (mass, step)),
}
_HOMES = ("jaxkde", "jaxkde.study", "jaxkde._inputs.run", "jaxkde._joint.distributions")


class _OldUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> PyTree:
        if not module.startswith("jaxkde."):
            return super().find_class(module, name)
        if found := _CHANGED.get(f"{module}.{name}") or (RECORDS | _CHANGED).get(name):
            return found
        homes = ("jaxkde.plot",) if module.startswith("jaxkde.plot") else _HOMES
        for home in map(importlib.import_module, homes):
            if hasattr(home, name):
                return getattr(home, name)
        raise pickle.UnpicklingError(f"{module}.{name} is no result of any release of jaxkde")


def load_pickle(path: str | os.PathLike[str]) -> PyTree:
    """Open a pickle that a release up to 0.5.0 wrote. `save` the result, to need this only once.

    Like any pickle, the file can run code, so open only one that you trust.

    Args:
        path: the file.

    Returns:
        What was pickled, with jaxkde's results in their present form.
    """
    with open(os.path.expanduser(path), "rb") as file:
        found = (unpickler := _OldUnpickler(file)).load()
    for each in unpickler.memo.copy().values():
        if type(each) in RECORDS.values() and is_dataclass(each):
            if "_doubts" in (state := vars(each)):
                state["_caveats"] = state.pop("_doubts")
            for field in fields(each):
                if field.default_factory is not MISSING:
                    state.setdefault(field.name, field.default_factory())
    return found
