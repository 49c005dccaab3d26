"""The cache of compiled programs on disk. Nothing here raises: whatever goes wrong is a miss.

Loading a program runs code, so only what no other user could have written is read. There are no
locks. An entry is written beside its place and then renamed, and a checksum exposes any damage.
"""

import enum
import hashlib
import os
import platform
import re
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import cache
from importlib import metadata
from pathlib import Path
from types import FunctionType

import jax
import numpy as np
from platformdirs import user_cache_path

from jaxkde._core.system import replacing
from jaxkde._core.types import Foreign

_MOST_BYTES = 2**29  # beyond this, the entries that were used longest ago are removed
_ENTRY = re.compile(r"[0-9a-f]{64}\.program")  # No other file is ever removed.


def cache_folder() -> Path | None:
    """Return the cache's folder, whether or not it exists yet; None if there is to be no cache."""
    try:
        if (given := os.environ.get("JAXKDE_CACHE_DIR")) is not None:
            return Path(given).expanduser() if given else None
        usual = user_cache_path("jaxkde", appauthor=False, opinion=False)
        return usual if usual.is_absolute() else None
    except RuntimeError:  # there is no home folder
        return None


def is_private(found: os.stat_result) -> bool:
    """Whether a file belongs to this user, and no other can write to it. Only POSIX is checked."""
    return os.name != "posix" or (found.st_uid == os.getuid() and not found.st_mode & 0o022)


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def read_entry(key: str) -> bytes | None:
    """Return an entry's content and mark it as used; None if it is absent, damaged or unsafe."""
    with suppress(OSError, ValueError):
        if (folder := cache_folder()) and is_private(folder.stat()):
            path = folder / f"{key}.program"
            if not path.is_file():
                return None
            with path.open("rb") as file:
                if not is_private(os.fstat(file.fileno())):
                    return None
                checksum, content = file.read(32), file.read()
            with suppress(OSError):  # a folder that cannot be written can still be read
                os.utime(path)
            return content if checksum == _checksum(key, content) else None
    return None


def writable_folder() -> Path | None:
    """Return the cache's folder, making it if need be; None if programs cannot be kept there."""
    with suppress(OSError, ValueError):
        if folder := cache_folder():
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            return folder if is_private(folder.stat()) and os.access(folder, os.W_OK) else None
    return None


def write_entry(key: str, content: bytes) -> None:
    """Store an entry with its checksum if possible, and keep the cache within its size."""
    if (folder := writable_folder()) is None:
        return
    with suppress(OSError):
        remove_entry(key)  # or the new entry would take over its permissions
        with replacing(folder / f"{key}.program") as draft:
            draft.write_bytes(_checksum(key, content) + content)
            draft.chmod(0o600)
        shrink_cache(_MOST_BYTES)


def remove_entry(key: str) -> None:
    with suppress(OSError):
        if folder := writable_folder():
            (folder / f"{key}.program").unlink()


def cache_entries() -> dict[Path, os.stat_result]:
    """Return the cache's files with their `stat` results, most recently used first."""
    found = {}
    with suppress(OSError, ValueError):
        for path in folder.iterdir() if (folder := cache_folder()) else ():
            with suppress(OSError):  # another process may have just removed it
                if _ENTRY.fullmatch(path.name):
                    found[path] = path.stat()
    return dict(sorted(found.items(), key=lambda entry: -entry[1].st_mtime))


def shrink_cache(most_bytes: int) -> None:
    """Remove the least recently used entries, until the rest take less than `most_bytes`."""
    kept = 0
    for path, found in cache_entries().items():
        kept += found.st_size
        if kept >= most_bytes:
            with suppress(OSError):
                path.unlink()


_PACKAGE, _IMPORTED_AT = Path(__file__).parents[1], time.time()
# JAX's settings that cannot change a program. Any other, known to us or not, is part of its name.
_HARMLESS = re.compile("cache|log|dump|debug|platform|device|traceback|pprint|guard|pallas|mosaic")

# Docstrings and lines of comment, an edit to which changes no program.
_PROSE = re.compile(rb'\n *(?:#.*|r?"""[\w`](?:[^"]+|"(?!""))*+""")(?=\n)')


def _source() -> str:
    """Hash the package's code, or raise a ValueError if it may not be what is running."""
    digest = hashlib.sha256()
    for path in sorted([*_PACKAGE.rglob("*.py"), *_PACKAGE.rglob("*.npz")]):
        digest.update(path.relative_to(_PACKAGE).as_posix().encode())
        content = b"\n" + path.read_bytes()
        digest.update(_PROSE.sub(b"", content) if path.suffix == ".py" else content)
        found = path.stat()
        # On Windows `st_ctime` is the time of creation; elsewhere a copy may keep `st_mtime`.
        if any(_IMPORTED_AT < at < time.time() for at in (found.st_ctime, found.st_mtime)):
            raise ValueError("the source on disk is no longer what is running")
    if not (_PACKAGE / "__init__.py").is_file():
        raise ValueError("the source cannot be read")
    return digest.hexdigest()


def _processor() -> list[str]:
    """Describe the CPU, since machines that share a home folder may differ in instruction set."""
    try:
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
    except OSError:
        # A Mac's host name follows its network, and its processors differ only by their brand.
        if sys.platform != "darwin":
            return [platform.processor(), platform.node()]
        asked = ["/usr/sbin/sysctl", "-n", "machdep.cpu.brand_string"]
        return [subprocess.run(asked, capture_output=True, text=True).stdout]
    return re.findall(r"(?m)^(?:model name|flags|Features|CPU part|isa)\s*:.*", first)


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


@cache
def _installation(device: Foreign) -> str:
    """Describe the source, library versions, hardware and compiler flags behind a program."""
    plugins = [] if device.platform == "cpu" else metadata.entry_points(group="jax_plugins")
    return repr(
        [
            _source(),
            (sys.version, np.__version__, jax.__version__),
            list(map(_version, ("jaxlib", "optax", "numpyro"))),
            sorted(p.dist.version for p in plugins if p.dist),
            (platform.machine(), _processor(), os.cpu_count()),
            (device.id, device.device_kind, device.client.platform_version),
            [
                flag
                for name in ("XLA_FLAGS", "LIBTPU_INIT_ARGS")
                for flag in os.environ.get(name, "").split()
                if "host_platform_device_count" not in flag
            ],
        ]
    )


def _spelled(value: Foreign) -> object:
    """Describe a static argument in plain values, which mean the same in any process.

    It raises a ValueError for a value that has no such description, such as a user's function.
    """
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _spelled(value.node_data()), [_spelled(child) for child in value.children()]
    if isinstance(value, type | FunctionType):
        name = f"{value.__module__}.{value.__qualname__}"
        if "<" in name or not name.startswith(("jaxkde.", "builtins.", "numpy.")):
            raise ValueError(f"the source of {name} is not known")
        return name
    if is_dataclass(value):
        return _spelled(type(value)), [_spelled(getattr(value, f.name)) for f in fields(value)]
    if isinstance(value, tuple | list):
        return _spelled(type(value)), [_spelled(item) for item in value]
    if isinstance(value, str | int | float | np.dtype | np.generic | enum.Enum | None):
        return repr(value)
    if jax.dtypes.issubdtype(getattr(value, "type", float), jax.dtypes.prng_key):
        return repr(value)
    raise ValueError(f"a {type(value).__name__} has no lasting name")


def cache_key(call: tuple[object, ...], device: Foreign) -> str | None:
    """Hash a call with the installation and JAX's settings, to name its program in the cache.

    The result is None for a program that cannot be named, and so is not kept.
    """
    try:
        settings = {k: str(v) for k, v in jax.config.values.items() if not _HARMLESS.search(k)}
        parts = _installation(device), _spelled(call), sorted(settings.items())
    except (ValueError, AttributeError, KeyError, OSError, ImportError):
        return None
    return hashlib.sha256(repr(parts).encode()).hexdigest()
