"""The cache of compiled programs on disk. Nothing here raises: whatever goes wrong is a miss.

Loading a program runs code, so only what no other user could have written is read. There are no
locks. An entry is written beside its place and then renamed, and a checksum exposes any damage.
"""

import hashlib
import os
import re
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

_MOST_BYTES = 2**29  # beyond this, the entries that were used longest ago are removed
_ENTRY = re.compile(r"[0-9a-f]{64}\.program(\.\w+\.part)?")  # No other file is ever removed.


def cache_folder() -> Path | None:
    """Return the cache's folder, whether or not it exists yet; None if there is to be no cache."""
    try:
        if (given := os.environ.get("JAXKDE_CACHE_DIR")) is not None:
            return Path(given).expanduser() if given else None
        base = Path(os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME", ""))
        usual = "Library/Caches" if sys.platform == "darwin" else ".cache"
        return (base if base.is_absolute() else Path.home() / usual) / "jaxkde"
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
        handle, draft = tempfile.mkstemp(".part", f"{key}.program.", folder)
        try:
            with open(handle, "wb") as file:
                file.write(_checksum(key, content) + content)
            os.replace(draft, folder / f"{key}.program")
        finally:
            Path(draft).unlink(missing_ok=True)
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
