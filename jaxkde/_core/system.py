"""Optional imports, progress bars, and files that are written whole or not at all."""

import errno
import importlib
import os
import shutil
import sys
import tempfile
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import TypeVar


def require(module: str, extra: str) -> ModuleType:
    """Import an optional module, or raise an ImportError that names the extra to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module.partition('.')[0]}; install jaxkde's '{extra}' extra "
            f"(in a clone: pip install '.[{extra}]')"
        ) from error


Item = TypeVar("Item")

_PATIENCE = 2.0  # seconds of work, after which a progress bar appears


def someone_is_watching() -> bool:
    """Whether standard error is a terminal or a notebook."""
    try:
        return "ipykernel" in sys.modules or sys.stderr.isatty()
    except (AttributeError, ValueError):  # Standard error is absent, or closed.
        return False


def with_progress(steps: Sequence[Item], unit: str) -> Iterable[Item]:
    """The steps, with a progress bar if they take long and someone is watching."""
    if len(steps) < 2 or not someone_is_watching():
        return steps
    with warnings.catch_warnings(action="ignore"):  # tqdm warns in a notebook without widgets.
        from tqdm.auto import tqdm
    return tqdm(steps, unit=unit, leave=False, delay=_PATIENCE)


@contextmanager
def replacing(name: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path to write to, which replaces the file `name` if the block ends well.

    It lies in a private folder of its own. The new file keeps the permissions of the old one.
    """
    path = Path(name).resolve()
    try:
        if path.exists() and not path.is_file():
            raise OSError(errno.EINVAL, "Not a regular file, and so not replaced")
        with tempfile.TemporaryDirectory(".part", ".jaxkde-", path.parent) as folder:
            yield (draft := Path(folder, path.name))
            if path.exists():
                shutil.copymode(path, draft)
            draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fspath(name)) from None
