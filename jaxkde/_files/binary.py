"""Reading netCDF, zarr, HDF5, Parquet, NumPy's files and bilby's JSON. Nothing is unpickled."""

import json
import math
import os
import re
import zipfile
import zlib
from contextlib import suppress
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from jaxkde._core.system import require
from jaxkde._core.types import Foreign, PyTree
from jaxkde._files.source import ReadError, Source
from jaxkde._inputs.frames import Columns, Prior, from_any_frame, from_bilby_parts, from_columns
from jaxkde._inputs.labelled import from_dataset, from_posterior
from jaxkde._inputs.run import Run
from jaxkde._inputs.samplers import from_walkers

_USUAL_NAME = "mcmc"


def emcee_groups(file: Foreign) -> list[str]:
    """List the emcee runs in a file that is open in h5py, by the names of their backends."""
    found: list[str] = []

    def visit(name: str, node: Foreign) -> None:
        if hasattr(node, "keys") and "chain" in node and {"nwalkers", "iteration"} <= {*node.attrs}:
            found.append(name)

    file.visititems(visit)
    return found


def read_emcee(source: Source, file: Foreign, names: list[str]) -> Run:
    """Read one of the runs in `names`: the only one, or else the one with emcee's default name."""
    if len(names) > 1 and _USUAL_NAME not in names:
        raise source.error(
            f"holds several emcee runs ({', '.join(names)}); "
            "pass emcee.backends.HDFBackend(path, name=..., read_only=True) to kde for one"
        )
    name = _USUAL_NAME if _USUAL_NAME in names else names[0]
    group = file[name]
    # emcee makes room for all the steps first, and it holds zeros until they are taken.
    chain, steps = group["chain"], int(group.attrs["iteration"])
    if getattr(chain, "ndim", 0) != 3 or steps > len(chain):
        raise source.error(f"{name}/chain is not emcee's array of {steps} steps")
    if steps < 1:
        raise source.error("holds no draws: emcee has not taken a step yet")
    source.check_size(size := chain.nbytes // len(chain) * steps, size)
    notes = [f"left out the run {other}, and read {name}" for other in names if other != name]
    if steps < len(chain):
        notes.append(f"the run stopped, or is still going, after {steps} of {len(chain)} steps")
    if group.attrs.get("has_blobs"):
        notes.append("left out the blobs")
    values = chain[:steps]  # The backend may keep long doubles, which JAX does not support.
    values = values.astype(np.float64) if values.itemsize > 8 else values
    has_log_prob = getattr(group.get("log_prob"), "shape", ()) == chain.shape[:2]
    return from_walkers(values, group["log_prob"][:steps] if has_log_prob else None, tuple(notes))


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
        with source.opened() as stream:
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


_HDF5, _NETCDF3, _NPY, _ZIP = b"\x89HDF", (b"CDF\x01", b"CDF\x02"), b"\x93NUMPY", b"PK\x03\x04"
# The name of the array that marks a file written by `save`, and holds its format's version.
SAVED_MARK = "jaxkde_format_version"
_PARQUET = b"PAR1\x15"


def is_saved_result(path: str | os.PathLike[str]) -> bool:
    """Whether `save` wrote a file, though it may have been damaged since."""
    with open(path, "rb") as file:
        file.seek(max(os.fstat(file.fileno()).st_size - 1024, 0))
        return SAVED_MARK.encode() in file.read() or not zipfile.is_zipfile(file)


def is_binary(source: Source) -> bool:
    return source.is_zarr or source.start.startswith((_HDF5, *_NETCDF3, _NPY, _ZIP, _PARQUET))


def _dataset(stream: IO[bytes] | Path, **options: Foreign) -> Foreign:
    """Load a netCDF file or group with xarray.

    Coordinates that are dates are decoded. Draws stay numbers, whatever their units.
    """
    xarray = require("xarray", "files")
    with xarray.open_dataset(stream, decode_times=False, **options) as dataset:
        dataset.load()
    # The dates stay numbers if they use a calendar that only cftime knows.
    with suppress(ValueError, OverflowError, ImportError):
        return dataset.assign_coords(xarray.decode_cf(dataset.coords.to_dataset()).coords)
    return dataset


def _read_hdf5(source: Source, stream: IO[bytes]) -> Run:
    """Read an HDF5 file from emcee, bilby or ArviZ, after checking the size of its arrays."""
    with require("h5py", "files").File(stream) as file:
        group, groups = ("posterior" if "posterior" in file else None), list(file)
        if group is None and "draw" not in file:
            if runs := emcee_groups(file):
                return read_emcee(source, file, runs)
            raise source.error(f"has no posterior group, only: {', '.join(groups)}")
        has_stats = group is not None and "sample_stats" in file
        wanted = [file.get(name) for name in (group or "/", "sample_stats", "priors", "sampler")]
        parts = [part for node in wanted for part in getattr(node, "values", lambda n=node: [n])()]
        source.check_size(size := sum(getattr(part, "nbytes", 0) for part in parts), size)
        if is_bilby_hdf5(file):
            return read_bilby_hdf5(source, file)
    require("h5netcdf", "files")
    source.is_chain = True
    posterior = _dataset(stream, engine="h5netcdf", group=group)
    stats = _dataset(stream, engine="h5netcdf", group="sample_stats") if has_stats else None
    return from_posterior(posterior, stats)


def _read_zarr(source: Source) -> Run:
    """Read a zarr store of ArviZ's groups, or of one dataset, after checking its arrays' size."""
    root = require("zarr", "zarr").open_group(source.path, mode="r")
    groups = dict(root.groups())
    if "posterior" not in groups and "draw" not in root:
        raise source.error(f"has no posterior group, only: {', '.join(groups)}")
    wanted = [groups.get("posterior", root), groups.get("sample_stats", root)]
    size = sum(array.nbytes for group in wanted for _, array in group.arrays())
    source.check_size(size, size)
    source.is_chain = True

    def group_called(name: str | None) -> Foreign:
        # Masking would turn every integer that equals the store's filler, 0, into NaN.
        options = {"engine": "zarr", "consolidated": False, "mask_and_scale": False}
        return _dataset(source.path, group=name, **options)

    posterior = group_called("posterior" if "posterior" in groups else None)
    return from_posterior(
        posterior, group_called("sample_stats") if "sample_stats" in groups else None
    )


def _read_parquet(source: Source, stream: IO[bytes]) -> Run:
    file = require("pyarrow.parquet", "files").ParquetFile(stream)
    numbers = file.metadata.num_rows * file.metadata.num_columns
    source.check_numbers(numbers)
    groups = map(file.metadata.row_group, range(file.metadata.num_row_groups))
    source.check_size(max(sum(group.total_byte_size for group in groups), numbers), source.size)
    return from_any_frame(file.read())


def array_bytes(stream: IO[bytes]) -> int:
    """Return the size in bytes that an .npy file's header claims, and rewind the stream."""
    old = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
    if dtype.hasobject:
        raise ValueError("it holds pickled objects, which are never loaded; save plain arrays")
    stream.seek(0)
    return int(math.prod(shape) * dtype.itemsize)


def _array(source: Source, stream: IO[bytes]) -> np.ndarray:
    source.check_size(size := array_bytes(stream), size)
    array = npy.read_array(stream, allow_pickle=False)
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def _from_arrays(arrays: dict[str, np.ndarray]) -> Run:
    """Convert the arrays of an .npy or .npz file to a `Run`, guessing their axes from shapes."""
    first = next(iter(arrays.values()))
    if len(arrays) == 1 and first.dtype.names and first.ndim == 1:
        return from_columns([(name, first[name]) for name in first.dtype.names])
    usable = {k: a for k, a in arrays.items() if a.dtype.kind in "biuf" and a.ndim and a.size}
    if not usable:
        raise ValueError("it holds no array of real numbers")
    notes = [
        f"skipped {k}, which is not an array of real numbers" for k in arrays if k not in usable
    ]
    lengths = {len(array) for array in usable.values() if array.ndim == 1}
    draws = {}
    for name, array in usable.items():
        flat = array.ndim > 1 and (array.shape[0] > array.shape[1] or len(array) in lengths)
        if flat:
            notes.append(
                f"read {name}, of shape {array.shape}, as one chain of {len(array)} draws; if "
                "those are chains, load it with NumPy and pass chain_axis=0"
            )
        draws[name] = array[None] if flat or array.ndim == 1 else array
    return Run(draws, notes=tuple(notes))


def _read_npz(source: Source, stream: IO[bytes]) -> Run:
    with zipfile.ZipFile(stream) as archive:
        members = archive.infolist()
        if not members or not all(member.filename.endswith(".npy") for member in members):
            raise source.error("is a zip archive or a workbook, not .npz; export the draws as CSV")
        if f"{SAVED_MARK}.npy" in archive.namelist():
            raise source.error("was written by jaxkde.save; open it with jaxkde.load")
        source.check_size(sum(m.file_size for m in members), sum(m.compress_size for m in members))
        return _from_arrays({m.filename[:-4]: _array(source, archive.open(m)) for m in members})


def read_binary(source: Source) -> Run:
    """Read a file of any of the binary formats, which is told by its first bytes."""
    try:
        if source.is_zarr:
            return _read_zarr(source)
        with source.opened() as stream:
            if source.start.startswith(_NPY):
                # The file's own name is not used, so that several files can be chains of one run.
                name = "draws"
                return _from_arrays({name: _array(source, stream)})
            if source.start.startswith(_PARQUET):
                return _read_parquet(source, stream)
            if source.start.startswith(_NETCDF3):
                return from_dataset(_dataset(stream, engine="scipy"))
            return (_read_npz if source.start.startswith(_ZIP) else _read_hdf5)(source, stream)
    except ReadError:
        raise
    except (ValueError, OSError, EOFError, KeyError, zipfile.BadZipFile, zlib.error) as error:
        raise source.error(f"cannot be read: {error}") from None
