"""Files that appear whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def replacing(name: str | os.PathLike[str]) -> Iterator[Path]:
    """A draft to write to, which takes the file's place once the block has ended well."""
    path = Path(name).resolve()
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        yield draft
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(name)) from None
    finally:
        draft.unlink(missing_ok=True)
