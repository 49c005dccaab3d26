"""Compiled stages kept on disk. JAX's own cache would still trace them again in every process."""

import hashlib
import inspect
import os
import pickle
import platform
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from jaxkde._base import runner
from jaxkde._cli.output import replacing

_MOST_FILES = 200


class _Store:
    def __init__(self, folder: Path) -> None:
        self.folder, self.programs = folder, dict[str, Any]()
        device, package = jax.devices()[0], Path(__file__).parents[1]
        settings = sorted(item for item in os.environ.items() if item[0][:4] in ("JAX_", "XLA_"))
        code = [path.read_bytes() for path in sorted(package.rglob("*.py"))]
        machine = platform.uname(), device.device_kind, _cpu_features()
        versions = jax.__version__, device.client.platform_version, platform.python_version()
        self.stamp = _digest((code, settings, machine, versions))

    def __call__(self, jitted: Any, static: tuple[str, ...], args: Any, kwargs: Any) -> Any:
        named = inspect.signature(jitted).bind(*args, **kwargs).arguments
        data = {name: value for name, value in named.items() if name not in static}
        leaves, tree = jax.tree.flatten(data)
        fixed = re.sub(r" at 0x\w+", "", repr([named.get(name) for name in static]))
        types = [(np.shape(leaf), np.result_type(leaf).name) for leaf in leaves]
        key = _digest((self.stamp, jitted.__module__, jitted.__name__, fixed, tree, types))
        if key not in self.programs:
            self.programs[key] = self._load(key) or self._save(key, jitted.lower(**named).compile())
        return self.programs[key](**data)

    def _load(self, key: str) -> Any:
        with suppress(Exception):  # whatever is wrong with the file, compiling again cures it
            code, takes, gives = pickle.loads((self.folder / f"{key}.program").read_bytes())
            return serialize_executable.deserialize_and_load(
                code, takes, gives, execution_devices=jax.devices()[:1]
            )
        return None

    def _save(self, key: str, program: Any) -> Any:
        with suppress(OSError, ValueError):  # a full disk, or a device that cannot serialise
            with replacing(str(self.folder / f"{key}.program")) as draft:
                draft.write_bytes(pickle.dumps(serialize_executable.serialize(program)))
            for old in sorted(self.folder.glob("*.program"), key=os.path.getmtime)[:-_MOST_FILES]:
                old.unlink()
        return program


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:32]


def _cpu_features() -> list[str]:
    info = Path("/proc/cpuinfo")
    return re.findall(r"(?m)^(?:flags|Features).*", info.read_text())[:1] if info.exists() else []


def _private_folder() -> Path | None:
    """Programs are code, so they are kept only where no one else can write."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxkde"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        found = folder.stat()
    except (OSError, RuntimeError):
        return None
    shared = os.name == "posix" and (found.st_uid != os.getuid() or found.st_mode & 0o022)
    return None if shared else folder


@contextmanager
def kept_programs() -> Iterator[None]:
    """A user who has set up JAX's compilation cache gets that one alone."""
    folder = None if jax.config.values["jax_compilation_cache_dir"] else _private_folder()
    token = runner.set(_Store(folder) if folder else None)
    try:
        yield
    finally:
        runner.reset(token)
