"""Encoding results as JSON and a list of arrays, and decoding them. Nothing here can run code.

The names in `RECORDS`, and their fields' names, are the saved format. A class that is moved or
renamed keeps its name here; one whose fields change needs a new version, and a conversion.
"""

from collections import OrderedDict, namedtuple
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from functools import cache, partial
from typing import TypeAlias, cast

import jax
import numpy as np
from jax import Array

from jaxkde._base import Numbers, PyTree, fetch, is_tracer
from jaxkde._comparison import Comparison
from jaxkde._curve import Atoms, Curve, Tail
from jaxkde._dependence import Precision
from jaxkde._direct import gaussian_kde
from jaxkde._evidence import Evidence
from jaxkde._histogram import Coordinate, Grid, Plan
from jaxkde._inputs import Run, StarredNames
from jaxkde._mixture import Chart, Joint, JointFit, JointLayout, Mixture
from jaxkde._pairs import Copula, Density2D, Edge, Frame, Margin, Pairs
from jaxkde._priors import Ratio
from jaxkde._results import Density, Selection
from jaxkde._storage.shapes import check_shapes
from jaxkde._streaming import Bins, Stream, StreamLayout, Tally
from jaxkde._tables import ComparisonTable, EvidenceTable, Quote, RowDetail, Table

RECORDS: dict[str, type] = {
    "Selection": Selection,
    "Density": Density,
    "Density2D": Density2D,
    "Pairs": Pairs,
    "Joint": Joint,
    "Comparison": Comparison,
    "Stream": Stream,
    "Run": Run,
    "Table": Table,
    "ComparisonTable": ComparisonTable,
    "Evidence": Evidence,
    "EvidenceTable": EvidenceTable,
    "gaussian_kde": gaussian_kde,
    "Ratio": Ratio,
    "Atoms": Atoms,
    "Bins": Bins,
    "Chart": Chart,
    "Coordinate": Coordinate,
    "Copula": Copula,
    "Curve": Curve,
    "Edge": Edge,
    "Frame": Frame,
    "Grid": Grid,
    "JointFit": JointFit,
    "JointLayout": JointLayout,
    "Margin": Margin,
    "Mixture": Mixture,
    "Plan": Plan,
    "Precision": Precision,
    "Quote": Quote,
    "RowDetail": RowDetail,
    "StreamLayout": StreamLayout,
    "Tail": Tail,
    "Tally": Tally,
}
# A field that has been renamed keeps its first name in a file.
_STORED_AS: dict[type, dict[str, str]] = {Coordinate: {"hill_index": "depth"}}
_SEQUENCES = {"list": list, "tuple": tuple}
_MAPPINGS = {"dict": dict, "ordered": OrderedDict, "starred": StarredNames}

Json: TypeAlias = PyTree


def _field_names(kind: type) -> tuple[str, ...]:
    return tuple(f.name for f in fields(kind)) if is_dataclass(kind) else kind._fields  # type: ignore[attr-defined]


def encode(node: object, arrays: list[np.ndarray]) -> Json:
    """Describe a result as JSON values.

    Its arrays are appended to `arrays`, and the description holds their indices.
    """
    if is_tracer(node):
        raise TypeError("a traced result cannot be saved; call save outside jit, vmap and grad")
    if isinstance(node, str):  # This includes NumPy's strings.
        return str.__str__(node)
    if isinstance(node, Array | np.ndarray | np.generic):
        if (array := fetch(cast(Numbers, node))).dtype.kind not in "biuf":
            raise TypeError(f"an array of {array.dtype} cannot be saved")
        arrays.append(array)
        return {"jax" if isinstance(node, Array) else "numpy": len(arrays) - 1}
    if isinstance(node, float):
        return {"float": repr(node)}  # JSON has no NaN
    if node is None or isinstance(node, bool | int):
        return node
    if isinstance(node, jax.tree_util.PyTreeDef):
        return {"structure": encode(node.unflatten([0] * node.num_leaves), arrays)}
    return _encode_branch(node, arrays)


def _encode_branch(node: PyTree, arrays: list[np.ndarray]) -> Json:
    record = next((name for name, kind in RECORDS.items() if type(node) is kind), None)
    if record or (isinstance(node, tuple) and hasattr(node, "_fields")):
        stored_as = _STORED_AS.get(type(node), {})
        content = {
            stored_as.get(name, name): encode(getattr(node, name), arrays)
            for name in _field_names(type(node))
        }
        return {"record" if record else "namedtuple": [record or type(node).__name__, content]}
    if type(node) in _SEQUENCES.values():
        return {type(node).__name__: [encode(item, arrays) for item in node]}
    if isinstance(node, Mapping):
        tag = next((tag for tag, kind in _MAPPINGS.items() if type(node) is kind), "dict")
        return {tag: [[encode(key, arrays), encode(value, arrays)] for key, value in node.items()]}
    raise TypeError(
        f"a {type(node).__name__} cannot be saved; save takes jaxkde's results and streams, and "
        "dicts, lists and tuples of them"
    )


def decode(node: Json, array_at: Callable[[int, bool], Numbers]) -> PyTree:
    """Rebuild a result from the description that `encode` made.

    `array_at(index, on_device)` gives an array. A faulty description raises a built-in error.
    """
    if not isinstance(node, dict):
        return node
    ((tag, content),) = node.items()
    inner = partial(decode, array_at=array_at)
    if tag in ("jax", "numpy"):
        return array_at(content, tag == "jax")
    if tag == "float":
        return float(content)
    if tag == "structure":
        return jax.tree.structure(inner(content))
    if tag in _SEQUENCES:
        return _SEQUENCES[tag](map(inner, content))
    if tag in _MAPPINGS:
        return _MAPPINGS[tag]((inner(key), inner(value)) for key, value in content)
    name, values = content
    # A user's own named tuple comes back as one with the same name and fields.
    kind = {
        "record": lambda: RECORDS[name],
        "namedtuple": lambda: _named_tuple(name, tuple(values)),
    }[tag]()
    fields_now = {stored: now for now, stored in _STORED_AS.get(kind, {}).items()}
    # A class whose constructor would fit anew is built by its `_of_fields` instead.
    build = getattr(kind, "_of_fields", kind)
    record = build(**{fields_now.get(key, key): inner(value) for key, value in values.items()})
    check_shapes(record)
    return record


@cache
def _named_tuple(name: str, names: tuple[str, ...]) -> type:
    return namedtuple(name, names)
