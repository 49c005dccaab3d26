"""Reading bilby's result from JSON or HDF5. The classes that it names are never imported."""

import json
import re

import numpy as np

from jaxkde._base import Foreign, PyTree
from jaxkde._inputs.containers.bilby_results import Prior, from_bilby_parts
from jaxkde._inputs.containers.frames import Columns
from jaxkde._inputs.files.source import Source
from jaxkde._inputs.run import Run


def is_json(source: Source) -> bool:
    """Whether a file starts like a JSON object."""
    return re.match(rb'(\xef\xbb\xbf)?\s*\{\s*"', source.start) is not None


def _column(values: object) -> np.ndarray:
    plain = isinstance(values, list) and all(isinstance(v, int | float | None) for v in values)
    return np.array(values, np.float64) if plain else np.array(values, object).ravel()


def _prior(stored: PyTree) -> Prior:
    arguments = stored["kwargs"]
    # A slab-and-spike prior has the limits of its slab.
    if isinstance(slab := arguments.get("slab"), dict):
        return _prior(slab)
    joint = arguments["dist"].get("kwargs", {}) if isinstance(arguments.get("dist"), dict) else {}
    return {"kind": stored["__name__"], "joint_bounds": joint.get("bounds")} | arguments


def _priors(stored: PyTree) -> dict[str, Prior]:
    # This class stores only its size and the prefix of its names.
    if stored.get("__name__") == "DirichletPriorDict":
        count = min(stored["n_dim"], 10_000)
        return {f"{stored['label']}{i}": {"kind": "DirichletElement"} for i in range(count)}
    return {name: _prior(p) for name, p in stored.items() if isinstance(p, dict) and "kwargs" in p}


def _as_run(
    source: Source, columns: Columns, priors: dict[str, Prior], sampler: object, nested: bool
) -> Run:
    if len({len(values) for _, values in columns if values.dtype != object}) != 1:
        raise source.error("its posterior is empty, or has columns of different lengths")
    return from_bilby_parts(columns, priors, sampler, nested)


def read_bilby(source: Source) -> Run:
    """Read a bilby result from a JSON file."""
    try:
        with source.bytes() as stream:
            result = json.load(stream)
    except (ValueError, RecursionError) as error:
        raise source.error(f"is not valid JSON: {error}") from None
    try:
        columns = [
            (name, _column(values)) for name, values in result["posterior"]["content"].items()
        ]
        priors = _priors(result.get("priors") or {})
    except (KeyError, TypeError, AttributeError):
        raise source.error("is JSON, but not a bilby result with a posterior") from None
    return _as_run(
        source, columns, priors, result.get("sampler"), result.get("nested_samples") is not None
    )


def is_bilby_hdf5(file: Foreign) -> bool:
    return "posterior" in file and ("log_evidence" in file or "search_parameter_keys" in file)


def read_bilby_hdf5(source: Source, file: Foreign) -> Run:
    """Read a bilby result from a file that is open in h5py, and whose size has been checked."""
    if not hasattr(file["posterior"], "items"):
        raise source.error("is a bilby result with no posterior")
    columns = [
        (name, column[()] if column.dtype.kind in "biuf" else np.full(len(column), "", object))
        for name, column in file["posterior"].items()
        if getattr(column, "ndim", 0) == 1
    ]
    sampler, priors = (
        file[key][()] if hasattr(file.get(key), "ndim") else None for key in ("sampler", "priors")
    )
    try:
        known = _priors(json.loads(priors)) if priors not in (None, b"__none__") else {}
    except (KeyError, TypeError, AttributeError):
        raise source.error("is a bilby result whose priors cannot be read") from None
    return _as_run(source, columns, known, sampler, hasattr(file.get("nested_samples"), "items"))
