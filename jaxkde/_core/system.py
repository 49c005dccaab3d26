"""Optional imports, progress bars, and files that are written whole or not at all."""

import errno
import importlib
import os
import shutil
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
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

_PATIENCE = 2.0  # A bar is shown once more than this many seconds of work seem to be left.


def someone_is_watching() -> bool:
    """Whether standard error is a terminal or a notebook."""
    try:
        return "ipykernel" in sys.modules or sys.stderr.isatty()
    except (AttributeError, ValueError):  # Standard error is absent, or closed.
        return False


def with_progress(steps: Sequence[Item], unit: str) -> Iterator[Item]:
    """Yield the steps, and start a progress bar if the rest look like taking long."""
    started = time.monotonic()
    for done, step in enumerate(steps):
        yield step
        if done == 0:  # The first step compiles, so it is not timed.
            started = time.monotonic()
        elif (time.monotonic() - started) / done * (len(steps) - done) > _PATIENCE:
            yield from bar(steps, unit, done + 1)
            return


def bar(steps: Sequence[Item], unit: str, done: int = 0) -> Iterator[Item]:
    """Iterate over the steps after the first `done`, with a bar on a terminal or in a notebook."""
    try:
        with warnings.catch_warnings(action="ignore"):  # tqdm warns in a notebook without widgets.
            from tqdm.auto import tqdm
    except ImportError:  # a bar is a courtesy, and the work goes on without it
        return iter(steps[done:])
    hidden = not someone_is_watching()
    rest = steps[done:]
    return iter(tqdm(rest, initial=done, total=len(steps), unit=unit, leave=False, disable=hidden))


@contextmanager
def replacing(name: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path to write to, which replaces the file `name` if the block ends well.

    The new file keeps the permissions of the old one.
    """
    path = Path(name).resolve()
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        if path.exists():
            if not path.is_file():
                raise OSError(errno.EINVAL, "Not a regular file, and so not replaced")
            # Others must not be able to read a private file's content while it is being written.
            draft.touch(0o600)
        yield draft
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fspath(name)) from None
    finally:
        draft.unlink(missing_ok=True)
