"""`save` and `load`."""

import json
import os
import tokenize
import zipfile
import zlib
from collections.abc import Mapping

import jax
import numpy as np

from jaxkde._base import Numbers, PyTree, replacing
from jaxkde._inputs import SAVED_MARK
from jaxkde._output.encoding import decode, encode

FORMAT_VERSION = 1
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
    """A sound file that cannot be opened here."""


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
        file.flush()
        os.fsync(file.fileno())


def _contents(archive: Mapping[str, np.ndarray]) -> PyTree:
    if SAVED_MARK not in archive:
        raise _Refusal("was not written by jaxkde.save; to read draws, use jaxkde.read")
    if (version := int(archive[SAVED_MARK])) > FORMAT_VERSION:
        raise _Refusal(f"has format version {version}, newer than {FORMAT_VERSION}; upgrade jaxkde")

    def array_at(index: int, on_device: bool) -> Numbers:
        array = archive[f"array_{index}"]
        if on_device and jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype:
            raise _Refusal(
                "holds 64-bit numbers, which would be rounded; enable jax_enable_x64 first"
            )
        return jax.device_put(array) if on_device else array

    return decode(json.loads(archive["description"].tobytes()), array_at)


def load(path: str | os.PathLike[str]) -> PyTree:
    """Read what `save` wrote. Nothing is unpickled, so a stranger's file cannot run code.

    Args:
        path: the file.

    Returns:
        The result, or the tree of them.

    Raises:
        ValueError: if the file is damaged, is not one of ours, or is from a newer jaxkde.

    >>> jaxkde.save("stream.npz", jaxkde.Stream.from_range(-5, 5).extend(np.zeros(3)))
    >>> jaxkde.load("stream.npz").count.tolist()
    [3]
    """
    with open(os.path.expanduser(path), "rb") as file:
        try:
            if file.read(2) != b"PK":
                raise _Refusal("is not an .npz file, or is damaged")
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                return _contents(archive)
        except _Refusal as refusal:
            raise ValueError(f"{path}: {refusal}") from None
        except _DAMAGE as error:
            raise ValueError(
                f"{path}: is damaged or cut short ({type(error).__name__}: {error})"
            ) from None
