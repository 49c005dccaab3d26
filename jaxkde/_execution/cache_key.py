"""Naming a compiled program for the cache, without tracing, from all that could change it."""

import enum
import hashlib
import os
import platform
import re
import subprocess
import sys
import time
from dataclasses import fields, is_dataclass
from functools import cache
from importlib import metadata
from pathlib import Path
from types import FunctionType

import jax
import numpy as np

from jaxkde._base import Foreign

_PACKAGE, _IMPORTED_AT = Path(__file__).parents[1], time.time()
# JAX's settings that cannot change a program. Any other, known to us or not, is part of its name.
_HARMLESS = re.compile("cache|log|dump|debug|platform|device|traceback|pprint|guard|pallas|mosaic")


def _source() -> str:
    """Hash the package's source, or raise a ValueError if it may not be what is running."""
    digest = hashlib.sha256()
    for path in sorted([*_PACKAGE.rglob("*.py"), *_PACKAGE.rglob("*.npz")]):
        digest.update(path.relative_to(_PACKAGE).as_posix().encode() + path.read_bytes())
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
            (
                sys.version,
                np.__version__,
                jax.__version__,
                sys.modules["jaxlib.version"].__version__,
            ),
            (
                _version("optax"),
                _version("numpyro"),
                sorted(p.dist.version for p in plugins if p.dist),
            ),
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
