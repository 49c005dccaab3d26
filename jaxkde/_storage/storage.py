"""`save` and `load`, which keep results in an `.npz` file of arrays and a JSON description."""

import json
import os
import re
import tokenize
import zipfile
import zlib
from functools import cache

import jax
import numpy as np

from jaxkde._base import Numbers, PyTree, replacing
from jaxkde._execution import as_result
from jaxkde._inputs import SAVED_MARK, array_bytes, oversized
from jaxkde._storage.encoding import decode, encode

FORMAT_VERSION = 4  # each version only adds fields, which take their defaults in an older file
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


def save(path: str | os.PathLike[str], result: PyTree) -> None:
    """Write a result to an `.npz` file, whole or not at all.

    Args:
        path: the file, which is given exactly this name.
        result: any of jaxkde's results, a `Stream` or a `Run`; or dicts, lists and tuples of them.

    >>> jaxkde.save("prior.npz", jaxkde.kde(jax.random.normal(jax.random.key(0), (4, 1000))))
    >>> round(float(jaxkde.load("prior.npz").pdf(0.0)), 1)
    0.4
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError("save takes the path first, and then the result")
    arrays: list[np.ndarray] = []
    description = json.dumps(encode(result, arrays)).encode()
    members: dict[str, PyTree] = {f"array_{index}": array for index, array in enumerate(arrays)}
    members |= {
        SAVED_MARK: np.array(FORMAT_VERSION),
        "description": np.frombuffer(description, np.uint8),
    }
    with replacing(os.path.expanduser(path)) as draft, draft.open("wb") as file:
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
