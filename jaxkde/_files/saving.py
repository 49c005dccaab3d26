"""`save` and `load`, which keep results in an `.npz` file of arrays and a JSON description."""

import json
import math
import os
import re
import tokenize
import zipfile
import zlib
from collections import OrderedDict, namedtuple
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import cache, partial
from typing import TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkde._binning.chains import STRETCHES
from jaxkde._binning.coordinate import Coordinate
from jaxkde._binning.grid import CELLS, Grid
from jaxkde._binning.histogram import COARSENING
from jaxkde._binning.plan import Plan
from jaxkde._binning.precision import LEVELS, Precision
from jaxkde._core.placement import as_result, fetch, is_tracer
from jaxkde._core.system import replacing
from jaxkde._core.types import Foreign, Numbers, PyTree
from jaxkde._density.curve import Curve
from jaxkde._density.empirical import KNOTS, Empirical, tabulate_histogram
from jaxkde._density.results import Density, Selection
from jaxkde._density.tails import Tail
from jaxkde._files.binary import SAVED_MARK, array_bytes
from jaxkde._files.reading import holds_draws
from jaxkde._files.source import oversized
from jaxkde._fitting.gaussian_kde import gaussian_kde
from jaxkde._fitting.stream import Bins, Stream, StreamLayout, Tally, blocks_for
from jaxkde._inputs.run import Run, StarredNames
from jaxkde._joint.chart import Chart
from jaxkde._joint.evidence import Evidence
from jaxkde._joint.mixture import Mixture
from jaxkde._joint.priors import Ratio
from jaxkde._joint.results import Joint, JointLayout
from jaxkde._joint.selection import JointFit
from jaxkde._pairs.axis import Edge
from jaxkde._pairs.fit import Copula, Margin
from jaxkde._pairs.frame import NODES, Frame
from jaxkde._pairs.results import Density2D, Pairs
from jaxkde._report.compare import Comparison
from jaxkde._report.rounding import Quote
from jaxkde._report.tables import ComparisonTable, EvidenceTable, RowDetail, Table
from jaxkde.study import Outcome

# The axes of each field, after those of the batch. A word or letter stands for one size throughout
# a result. For a field that holds records, they are the axes along which those are stacked.
_ESTIMATE = dict.fromkeys(("h", "zeta", "ess", "status"), "")
_AXES: dict[type, dict[str, str]] = {
    Selection: _ESTIMATE,
    Density: _ESTIMATE
    | {"_curve": "", "_origin": "2"}
    | dict.fromkeys(("_gain", "_precision", "_is_fixed", "_divergences"), ""),
    Precision: dict.fromkeys(Precision._fields, "")
    | dict.fromkeys(("covariance", "of_one_draw"), f"{len(LEVELS)} {len(LEVELS)}"),
    Comparison: dict.fromkeys(
        (
            "js",
            "js_mcse",
            "overlap",
            "overlap_mcse",
            "pvalue",
            "status",
            "_shift_mcse",
            "shift",
            "scale",
        ),
        "",
    ),
    Curve: dict.fromkeys(("nodes", "values", "errors", "grid", "heights"), "n")
    | {
        "coordinate": "",
        "tails": "2",
        "support": "2",
        "h": "",
        "mean": "",
        "sd": "",
        "empirical": "",
    },
    Evidence: dict.fromkeys(("log_z", "mcse", "status"), ""),
    gaussian_kde: {"_data": "d n", "_origin": "d 2", "weights": "n", "_root": "d d"}
    | {"factor": "", "status": "", "_shear": "d d"},
    Empirical: dict.fromkeys(Empirical._fields, "")
    | dict.fromkeys(("values", "below", "through", "is_atom"), f"{KNOTS}"),
    Coordinate: dict.fromkeys(("logged", "poles", "resolution", "hill_index"), "2") | {"unit": ""},
    Tail: dict.fromkeys(Tail._fields, ""),
    Density2D: {"ess": "", "status": "", "_margins": "", "_copula": ""},
    Pairs: {"_margins": "", "_copulas": "pairs"},
    Copula: {
        "frame": "",
        "surface": f"{NODES} {NODES}",
        "margins": "",
        "ess": "",
        "status": "",
        "calibration": "2 levels",
        "gain": "",
    },
    Frame: dict.fromkeys(Frame._fields, "")
    | {"mean": "4", "log_sd": "3"}
    | dict.fromkeys(("corner", "step", "wraps"), "2"),
    Margin: {"knots": "k", "heights": "k", "cdf": "k", "edge": ""},
    Edge: {"seam": "", "clip": "2"},
    Joint: {"ess": "", "status": "", "_margins": "", "_fit": "", "_origin": "free 2"},
    JointFit: {"charts": "free", "mixture": "c", "ess": "", "status": ""},
    Chart: dict.fromkeys(Chart._fields, "") | {"window": "2", "period": "2"},
    Mixture: {"log_weights": "", "means": "free", "factors": "free free"},
    Stream: {"count": "chains", "_span": "chains", "_tallies": "elements", "_warped": "elements"},
    Tally: dict.fromkeys(("origin", "support", "limits", "extremes", "infinite"), "2")
    | {"plan": "", "pooled": f"{CELLS + 3}", "blocks": f"chains blocks {CELLS // COARSENING}"}
    | {"population": f"{STRETCHES} {CELLS // COARSENING}", "trace": f"chains {STRETCHES}"},
    Bins: dict.fromkeys(Bins._fields, ""),
    Plan: dict.fromkeys(Plan._fields, "") | {"support": "2", "extremes": "2"},
    Grid: dict.fromkeys(Grid._fields, "cores")
    | {"origin": "", "growth": "", "extent": "2", "walls": "2"},
}
_RESULTS = (Selection, Density, Density2D, Pairs, Joint, Comparison, Evidence, Stream, gaussian_kde)

Sizes = dict[str, object]  # The size found for each named axis. The key "" holds the batch's shape.


def _counts(result: Foreign) -> Sizes:
    """Return the sizes of the axes that a result's variable names or chains already fix."""
    if isinstance(result, Pairs | Joint):
        names = getattr(result, "_elements", ()) or result.names
        if len(result._margins) != len(names):
            raise ValueError(f"it has {len(names)} names for {len(result._margins)} densities")
    if isinstance(result, Pairs):
        return {"pairs": math.comb(len(result.names), 2)}
    if isinstance(result, Joint):
        return {"free": sum(result._layout.sizes(free=True))}
    return {"blocks": blocks_for(result.count.shape[-1])} if isinstance(result, Stream) else {}


def _check_array(array: Numbers, axes: list[str], sizes: Sizes, name: str) -> None:
    """Check an array's shape against `axes`, and record in `sizes` each axis that is new."""
    split = array.ndim - len(axes)
    fits = split >= 0 and sizes.setdefault("", array.shape[:split]) == array.shape[:split]
    for axis, size in zip(axes, array.shape[max(split, 0) :], strict=False):
        fits &= size == (int(axis) if axis.isdigit() else sizes.setdefault(axis, size))
    if not fits:
        raise ValueError(f"{name} has the shape {array.shape}, which does not fit the rest")


def _check(node: Foreign, axes: list[str], sizes: Sizes, name: str) -> None:
    """Check every array under a node. `axes` are those along which the node is stacked."""
    if isinstance(node, Array | np.ndarray):
        _check_array(node, axes, sizes, name)
    elif type(node) in _AXES:
        # A margin has nodes of its own, and a stream's variable has elements of its own.
        own = dict(sizes) if isinstance(node, Density | Tally) else sizes
        for field, more in _AXES[type(node)].items():
            _check(getattr(node, field), axes + more.split(), own, f"{type(node).__name__}.{field}")
        sizes.setdefault("", own.get(""))
    elif isinstance(node, tuple | dict):
        for item in node.values() if isinstance(node, dict) else node:
            _check(item, axes, sizes, name)
    elif node is not None:
        raise ValueError(f"{name} is not an array")


def _check_run(run: Run) -> None:
    lengths = [[len(chain) for chain in chains] for chains in run.values()]
    series = run.weights, run.divergent, run.logdensity, *run._sampler_stats.values()
    marks = [[len(chain) for chain in each] for each in series if each is not None]
    if marks and any(own != marks[0] for own in lengths + marks):
        raise ValueError("a Run's weights, divergences or log density do not fit its draws")


def check_shapes(record: object) -> None:
    """Raise a ValueError if a result's arrays do not fit together."""
    if isinstance(record, Run):
        _check_run(record)
    elif isinstance(record, _RESULTS):
        _check(record, [], _counts(record), type(record).__name__)
    if isinstance(record, Stream):
        for tally, layout in zip(record._tallies, record._layouts, strict=True):
            if tally.origin.shape[-2] != math.prod(layout.shape):
                raise ValueError(f"the counts of {layout.name} do not fit its shape")


# Encoding results as JSON and a list of arrays, and decoding them. Nothing here can run code. The
# names in `RECORDS`, and their fields' names, are the saved format. A class that is renamed needs
# its old name here; one whose fields change needs a new version, and a conversion.

RECORDS: dict[str, type] = {
    kind.__name__: kind
    for kinds in (
        (Selection, Density, Density2D, Pairs, Joint, Comparison, Evidence, gaussian_kde, Ratio),
        (Run, Table, ComparisonTable, EvidenceTable, Quote, RowDetail, Outcome),
        (Curve, Empirical, Tail, Precision, Coordinate, Grid, Plan),
        (Stream, StreamLayout, Tally, Bins),
        (Copula, Edge, Frame, Margin, Chart, JointFit, JointLayout, Mixture),
    )
    for kind in kinds
}
# A field that has been renamed keeps its first name in a file.
_STORED_AS: dict[type, dict[str, str]] = {
    Coordinate: {"hill_index": "depth"},
    Bins: {"offsets": "lean"},
    Run: {"_caveats": "_doubts"},
}
_SEQUENCES = {"list": list, "tuple": tuple}
_MAPPINGS = {"dict": dict, "ordered": OrderedDict, "starred": StarredNames}

Json: TypeAlias = PyTree


def stored_fields(record: PyTree) -> dict[str, PyTree]:
    """A record's fields, by the names under which they are stored."""
    names = [each.name for each in fields(record)] if is_dataclass(record) else record._fields
    renamed = _STORED_AS.get(type(record), {})
    return {renamed.get(name, name): getattr(record, name) for name in names}


def curve_of_format_4(*fields: PyTree) -> Curve:
    """A curve of formats 1 to 4, which kept discrete draws as masses at its nodes."""
    curve, atoms = Curve(*fields[: len(Curve._fields) - 1]), fields[len(Curve._fields) - 1 :]
    if not atoms or atoms[0] is None or not np.any(atoms[0][1]):
        return curve

    def table(mass: Array, step: Array, grid: Array) -> Empirical:
        found = tabulate_histogram(mass, grid, step, jnp.zeros(2, mass.dtype))
        return jax.tree.map(partial(jnp.where, step > 0), found, Empirical.unused(grid.dtype))

    for _ in curve.h.shape:
        table = jax.vmap(table)
    return curve._replace(empirical=jax.jit(table)(*atoms[0], curve.grid))


def from_stored(name: str, values: Mapping[str, PyTree]) -> PyTree:
    """Build a record from its `stored_fields`. One that an older file lacks takes its default."""
    if name == "Atoms":
        return values["mass"], values["step"]
    if "atoms" in values:
        return curve_of_format_4(*(values[field] for field in (*Curve._fields[:-1], "atoms")))
    kind = RECORDS[name]
    now = {stored: field for field, stored in _STORED_AS.get(kind, {}).items()}
    # A class whose constructor would fit anew is built by its `_of_fields` instead.
    return getattr(kind, "_of_fields", kind)(**{now.get(key, key): x for key, x in values.items()})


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
        content = {name: encode(value, arrays) for name, value in stored_fields(node).items()}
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
    name, values = content[0], {key: inner(value) for key, value in content[1].items()}
    if tag == "namedtuple":  # A user's own comes back as one with the same name and fields.
        return _named_tuple(name, tuple(values))(**values)
    check_shapes(record := from_stored(name, values))
    return record


@cache
def _named_tuple(name: str, names: tuple[str, ...]) -> type:
    return namedtuple(name, names)


FORMAT_VERSION = 5  # A field that an older file lacks takes its default.
_A_RUN = b'{"record": ["Run"'
_HARMLESS_TEXT = 2**20  # A description of up to this many bytes is accepted, however well it packs.
# The same limit for a stream's counts, which are mostly 0 while it has few draws.
_HARMLESS_TABLES = 2**29
# The errors that reading a damaged file can raise.
_DAMAGE = (
    ValueError,
    KeyError,
    TypeError,
    IndexError,
    AttributeError,
    EOFError,
    RuntimeError,
    MemoryError,
    zipfile.BadZipFile,
    zlib.error,
    tokenize.TokenError,
    SyntaxError,
    OSError,
)


class _Refusal(Exception):
    """The file cannot be opened, for a reason that the message gives in full."""


def _holds_a_run(path: str) -> bool:
    if os.path.isfile(path):
        with suppress(*_DAMAGE), zipfile.ZipFile(path) as archive:
            return _A_RUN in archive.read("description.npy")
    return False


def save(path: str | os.PathLike[str], result: PyTree) -> None:
    """Write a result to an `.npz` file, whole or not at all.

    Args:
        path: the file, which is given exactly this name. A sampler's file is never replaced, and
            a saved `Run` only by another.
        result: any of jaxkde's results, a `Stream` or a `Run`; or dicts, lists and tuples of them.

    >>> jaxkde.save("prior.npz", jaxkde.kde(jax.random.normal(jax.random.key(0), (4, 1000))))
    >>> round(float(jaxkde.load("prior.npz").pdf(0.0)), 1)
    0.4
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError("save takes the path first, and then the result")
    arrays: list[np.ndarray] = []
    description, place = json.dumps(encode(result, arrays)).encode(), os.path.expanduser(path)
    if holds_draws(place) or (_A_RUN not in description and _holds_a_run(place)):
        raise ValueError(f"{path} holds draws, and will not be replaced; name a new file")
    members: dict[str, PyTree] = {f"array_{index}": array for index, array in enumerate(arrays)}
    members |= {
        SAVED_MARK: np.array(FORMAT_VERSION),
        "description": np.frombuffer(description, np.uint8),
    }
    with replacing(place) as draft, draft.open("wb") as file:
        np.savez_compressed(file, **members)
        if oversized(sum(array.nbytes for array in members.values()), file.tell()):
            # The file packed so well that `load` would refuse it, so it is written uncompressed.
            file.truncate(file.seek(0))
            np.savez(file, **members)
        file.flush()
        os.fsync(file.fileno())


def _stream_tables(description: bytes) -> list[str]:
    """List the archive's members that hold a stream's counts, without parsing the description."""
    found = re.findall(rb'"Bins", {"draws": {"jax": (\d+)}, "lean": {"jax": (\d+)}', description)
    found += [(index,) for index in re.findall(rb'"trace": {"jax": (\d+)}', description)]
    return [f"array_{int(index)}.npy" for pair in found for index in pair]


def _check_size(unpacked: int, packed: int, harmless: int | None = None) -> None:
    if cause := oversized(unpacked, packed, harmless):
        raise _Refusal(f"{cause}; if you trust it, pass limits=False")


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """Read one array from the archive, after checking its header against the member's size."""
    member = archive.getinfo(f"{name}.npy")
    with archive.open(member) as stream:
        if array_bytes(stream) > member.file_size:
            raise ValueError(f"{name} is shorter than its shape")
        return np.lib.format.read_array(stream, allow_pickle=False)


def _contents(archive: zipfile.ZipFile, packed: int, limits: bool) -> PyTree:
    """Check an archive's version, and its sizes if `limits` is set, and decode its result."""
    sizes = {member.filename: member.file_size for member in archive.infolist()}
    if f"{SAVED_MARK}.npy" not in sizes:
        raise _Refusal("was not written by jaxkde.save; to read draws, use jaxkde.read")
    if limits:
        _check_size(sizes["description.npy"] + sizes[f"{SAVED_MARK}.npy"], packed, _HARMLESS_TEXT)
    if (version := int(_array(archive, SAVED_MARK))) > FORMAT_VERSION:
        raise _Refusal(f"has format version {version}, newer than {FORMAT_VERSION}; upgrade jaxkde")
    description = _array(archive, "description").tobytes()
    if limits:
        tables = sum(sizes.pop(name, 0) for name in _stream_tables(description))
        _check_size(sum(sizes.values()), packed)
        _check_size(sum(sizes.values()) + tables, packed, _HARMLESS_TABLES)

    @cache  # an array that is named twice is held once
    def array_at(index: int, on_device: bool) -> Numbers:
        if not isinstance(index, int):
            raise ValueError(f"{index!r} is not the number of an array")
        array = _array(archive, f"array_{index}")
        if on_device and jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype:
            raise _Refusal(
                "holds 64-bit numbers, which would be rounded; enable jax_enable_x64 first"
            )
        return as_result(array) if on_device else array

    return decode(json.loads(description), array_at)


def load(path: str | os.PathLike[str], *, limits: bool = True) -> PyTree:
    """Read what `save` wrote. Nothing is unpickled, so a stranger's file cannot run code.

    Args:
        path: the file.
        limits: refuse a file that is over the limits on size that `read` has.

    Returns:
        The result, or the tree of them.

    Raises:
        ValueError: if the file is damaged or too large, is not one of ours, or is from a newer
            jaxkde.

    >>> jaxkde.save("stream.npz", jaxkde.Stream.from_range(-5, 5).extend(np.zeros(3)))
    >>> jaxkde.load("stream.npz").count.tolist()
    [3]
    """
    with open(os.path.expanduser(path), "rb") as file:
        try:
            if file.read(2) != b"PK":
                raise _Refusal("is not an .npz file, or is damaged")
            file.seek(0)
            with zipfile.ZipFile(file) as archive:
                return _contents(archive, os.fstat(file.fileno()).st_size, limits)
        except _Refusal as refusal:
            raise ValueError(f"{path}: {refusal}") from None
        except _DAMAGE as error:
            raise ValueError(
                f"{path}: is damaged or cut short ({type(error).__name__}: {error})"
            ) from None
