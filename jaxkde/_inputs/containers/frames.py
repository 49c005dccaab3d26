"""Data frames. pandas keeps chains and weights in its index; any other goes through narwhals."""

from dataclasses import replace
from types import ModuleType

import numpy as np

from jaxkde._base import Foreign, require
from jaxkde._inputs.containers.kinds import WHAT_WE_TAKE, is_a
from jaxkde._inputs.containers.tidy import CHAIN, DRAW, from_columns
from jaxkde._inputs.run import Run

_INDEX_WEIGHTS = ("weights", "weight")
_NESTED_COLUMNS = ("logL_birth", "nlive")  # anesthetic's bookkeeping

Columns = list[tuple[str, np.ndarray]]


def _pandas_values(column: Foreign) -> np.ndarray:
    column = column.infer_objects() if column.dtype == object else column
    if column.dtype.kind in "biuf" and not isinstance(column.dtype, np.dtype):
        return column.to_numpy(np.float64, na_value=np.nan)  # a nullable type
    return column.to_numpy()


def _index_columns(index: Foreign) -> Columns:
    """The levels that number chains and draws. ArviZ may hold both in one level of pairs."""
    levels = [(str(name), index.get_level_values(level)) for level, name in enumerate(index.names)]
    columns = [
        (name, _pandas_values(values)) for name, values in levels if name.lower() in CHAIN + DRAW
    ]
    if (
        not columns
        and len(index)
        and isinstance(index[0], tuple)
        and list(index.names) in (["sample"], [None])
    ):
        pairs = list(index)
        if all(isinstance(pair, tuple) and len(pair) == 2 for pair in pairs):
            return list(
                zip(("chain", "draw"), map(np.array, zip(*pairs, strict=True)), strict=True)
            )
    return columns


def without_dollars(label: object) -> str | None:
    """A label as LaTeX mathematics, from text that may mix words with `$...$`."""
    if not isinstance(label, str) or "$" not in label:
        return None
    parts = label.strip().split("$")
    words = (rf"\mathrm{{{part.replace(' ', '~')}}}" if part else "" for part in parts)
    return "".join(
        part if i % 2 else text for i, (part, text) in enumerate(zip(parts, words, strict=True))
    )


def from_pandas(frame: Foreign) -> Run:
    labelled = "labels" in frame.columns.names and frame.columns.nlevels == 2  # by anesthetic
    names = [str(key[0] if labelled else key) for key in frame.columns]
    columns = [(name, _pandas_values(frame.iloc[:, i])) for i, name in enumerate(names)]
    lowered = {name.lower() for name in names}
    columns += [
        column for column in _index_columns(frame.index) if column[0].lower() not in lowered
    ]

    level = next((name for name in _INDEX_WEIGHTS if name in frame.index.names), None)
    weights = None if level is None else frame.index.get_level_values(level).to_numpy(np.float64)
    nested = weights is not None and any(name in _NESTED_COLUMNS for name in names)
    if nested:
        columns = [column for column in columns if column[0] not in _NESTED_COLUMNS]
    if weights is not None and is_a(frame, "anesthetic", "_WeightedObject"):
        nested |= not is_a(frame, "anesthetic", "MCMCSamples") and bool((weights % 1).any())
    labels = (
        {str(name): without_dollars(label) for name, label in frame.columns} if labelled else {}
    )
    run = from_columns(columns, weights)
    return replace(
        run, independent=nested, labels={k: v for k, v in labels.items() if v and k in run}
    )


def from_pandas_series(series: Foreign) -> Run:
    name, label = (
        series.name
        if isinstance(series.name, tuple) and len(series.name) == 2
        else (series.name, None)
    )
    name = str(name or "draws")
    run, latex = from_pandas(series.rename(name).to_frame(name)), without_dollars(label)
    return replace(run, labels={name: latex} if latex else {})


def _narwhals_values(column: Foreign, narwhals: ModuleType) -> np.ndarray:
    if column.dtype == narwhals.Float32 or (column.dtype.is_integer() and not column.null_count()):
        return column.to_numpy()
    if column.dtype.is_numeric() or column.dtype == narwhals.Boolean:
        return column.cast(narwhals.Float64).to_numpy()
    return np.array([str(value) for value in column.to_list()], object)


def from_any_frame(native: Foreign) -> Run:
    narwhals = require("narwhals", "frames")
    if is_a(native, "pyarrow", "RecordBatch"):
        native = require("pyarrow", "files").table(native)
    frame = narwhals.from_native(native, pass_through=True)
    frame = frame.collect() if isinstance(frame, narwhals.LazyFrame) else frame
    if not isinstance(frame, narwhals.DataFrame):
        raise TypeError(
            f"a {type(native).__name__} cannot be read as draws. We take {WHAT_WE_TAKE}."
        )
    columns = {name: _narwhals_values(frame[name], narwhals) for name in frame.columns}

    # An Arrow table that came from pandas has the index among its columns, and says which they are.
    origin = (
        getattr(native.schema, "pandas_metadata", None)
        if is_a(native, "pyarrow", "Table")
        else None
    )
    index = [name for name in (origin or {}).get("index_columns", ()) if isinstance(name, str)]
    levels = {
        name: columns.pop(name)
        for name in index
        if name in columns and name.lower() not in CHAIN + DRAW
    }
    weights = next((levels[name] for name in _INDEX_WEIGHTS if name in levels), None)
    return from_columns([(str(name), values) for name, values in columns.items()], weights)
