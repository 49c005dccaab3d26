"""Writing files so that they appear whole or not at all."""

import errno
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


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
