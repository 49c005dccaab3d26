"""Files that appear whole or not at all."""

import errno
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def replacing(name: str | os.PathLike[str]) -> Iterator[Path]:
    """A draft to write to, which takes the file's place and permissions if the block ends well."""
    path = Path(name).resolve()
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        if path.exists():
            if not path.is_file():
                raise OSError(errno.EINVAL, "Not a regular file, and so not replaced")
            draft.touch(0o600)  # a private file's content is never readable on the way
        yield draft
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(name)) from None
    finally:
        draft.unlink(missing_ok=True)
