"""A file's bytes and lines, whatever its compression and encoding, within limits on size."""

import codecs
import lzma
import os
import re
import sys
import tempfile
import weakref
import zlib
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import IO

import numpy as np
from charset_normalizer import from_bytes
from xopen import xopen

MOST_BYTES = 2**32  # in one file, unpacked
MOST_VALUES = 2**29  # in one table
MOST_LINE = 2**25  # characters
MOST_EXPANSION = 200  # Sampler output packs 3 to 10 times, and a decompression bomb 1,000 times.
HARMLESS_BYTES = 2**25  # below this, any expansion is allowed
_CHUNK, _START = 2**20, 2**16

PACKED_ENDING = r"(\.gz|\.xz|\.bz2)?"
# In order of preference. Text in the second list has zero bytes, and text in the first has none.
_ENCODINGS = ["ascii", "utf_8", "cp1252"], ["utf_32", "utf_16", "utf_16_le", "utf_16_be"]


class ReadError(ValueError):
    """A file cannot be read as draws. The message names the file and the cause."""


def oversized(unpacked: int, packed: int, harmless: int | None = None) -> str | None:
    """Say which limit on size a file is over, or return None if it is within them.

    The sizes are in bytes. Up to `harmless` unpacked bytes, any expansion is allowed.
    """
    if unpacked > MOST_BYTES:
        return f"is over the limit of {MOST_BYTES / 2**30:g} GiB for one file"
    if unpacked > max(harmless or HARMLESS_BYTES, MOST_EXPANSION * packed):
        return f"unpacks to over {MOST_EXPANSION} times its size, which is the limit"
    return None


class Source:
    """A file or pipe that can be read more than once, and is unpacked.

    The path `-` is standard input. `start` holds the first unpacked bytes, from which the
    format is told.
    """

    def __init__(self, path: str) -> None:
        self.path = self._file = Path(path)
        self.name = "standard input" if path == "-" else path
        self.is_chain = False  # set by a reader whose format is only ever a chain of one run
        self.is_zarr = any((self.path / mark).is_file() for mark in ("zarr.json", ".zgroup"))
        self.size, self.start = 0, b""
        if self.is_zarr:  # only xarray reads it
            return
        if self.path.is_dir():
            raise self.error("is a folder; name the files in it")
        if path == "-":
            self._copy(sys.stdin.buffer, None)
        elif not self.path.is_file():  # a pipe, or nothing at all
            with self.path.open("rb") as pipe:
                self._copy(pipe, None)
        self.check_size(packed := self._file.stat().st_size, packed)
        # Given a file that has no name, `xopen` judges by its content.
        with open(os.open(self._file, os.O_RDONLY | getattr(os, "O_BINARY", 0)), "rb") as raw:
            try:
                with xopen(raw, "rb", threads=0) as unpacked:
                    if unpacked is not raw:
                        self._copy(unpacked, raw)
            except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
                raise self.error(f"the compressed data is damaged or cut short ({error})") from None
        self.size = self._file.stat().st_size
        with self.opened() as stream:
            self.start = stream.read(_START)

    def check_numbers(self, count: int) -> None:
        if count > MOST_VALUES:
            raise self.error(f"is over the limit of {MOST_VALUES:,} numbers for one file")

    def check_rows(self, width: int) -> None:
        """Refuse a table that is too long by counting its line ends, before any of it is held."""
        if self.size <= MOST_VALUES:
            return
        ending, rows = b"\n" if b"\n" in self.start or b"\r" not in self.start else b"\r", 0
        with self.opened() as stream:
            while chunk := stream.read(_CHUNK):
                text = np.frombuffer(chunk, np.uint8)
                first = text[1:]
                starts_a_row = (first != ord("#")) & (first != ord("\n")) & (first != ord("\r"))
                rows += int(np.count_nonzero((text[:-1] == ord(ending)) & starts_a_row))
                self.check_numbers(rows * width)

    def error(self, cause: str, line: int | None = None) -> ReadError:
        """Make a `ReadError` that names this file, and the line if one is given."""
        return ReadError(f"{self.name}{'' if line is None else f', line {line}'}: {cause}")

    def check_size(self, unpacked: int, packed: int) -> None:
        if cause := oversized(unpacked, packed):
            raise self.error(
                cause + "; if you trust it, unpack it first" * (unpacked <= MOST_BYTES)
            )

    def _copy(self, stream: IO[bytes], packed: IO[bytes] | None) -> None:
        """Copy a pipe or a packed file to a temporary one, which can be read again and again."""
        handle, name = tempfile.mkstemp(prefix="jaxkde-")
        self._file, unbroken = Path(name), 0
        weakref.finalize(self, os.unlink, name)
        with open(handle, "wb") as copy:
            while chunk := stream.read(_CHUNK):
                copy.write(chunk)
                self.check_size(copy.tell(), (packed or copy).tell())
                is_one_line = chunk.isascii() and not any(end in chunk for end in b"\0\n\r")
                if (unbroken := (unbroken + len(chunk)) * is_one_line) > 4 * MOST_LINE:
                    raise self.error(f"has a line over the limit of {MOST_LINE:,} characters")

    def opened(self) -> IO[bytes]:
        """Open the file as a stream of unpacked bytes."""
        return self._file.open("rb")

    @cached_property
    def encoding(self) -> str:
        """The text's encoding. Only names depend on it, so it is told from the header's lines."""
        start = self.start if self.size <= _START else self.start.rstrip(bytes(range(128, 256)))
        if start.startswith(codecs.BOM_UTF8):
            return "utf_8_sig"
        if is_wide := b"\0" in start:
            start = start[: len(start) // 4 * 4]
        else:
            with self.opened() as stream:
                comment = b""  # The last one may be the header.
                while (line := stream.readline(MOST_LINE)).startswith(b"#") or line.isspace():
                    comment = line
            start = (comment * line.isascii() + line) + b"\n"
        known = _ENCODINGS[is_wide]
        matches = from_bytes(
            start, cp_isolation=known, threshold=np.inf, preemptive_behaviour=False
        )
        found = [each.encoding for each in matches if re.search("[0-9\r\n]", str(each))]
        if not found and is_wide:
            raise self.error("is not text, netCDF, Parquet, .npy or .npz; export the draws as CSV")
        best = min(found, key=known.index, default="cp1252")
        return "utf_8" if best == "ascii" else best

    def chunks(self) -> Iterator[tuple[int, list[str], bool]]:
        """Yield the text in batches of whole lines.

        Each item is the number of its first line, the lines, and whether the last has a line
        ending.
        """
        number = 1
        with self._file.open(encoding=self.encoding, errors="replace") as text:
            while chunk := text.read(_CHUNK):
                lines = (chunk + text.readline(MOST_LINE + 1)).split("\n")
                ended = not lines[-1]
                last = len(lines) - 1 - ended  # Only this line can be longer than a chunk.
                if len(lines[last]) > MOST_LINE:
                    raise self.error(
                        f"is over the limit of {MOST_LINE:,} characters", number + last
                    )
                yield number, lines[: last + 1], ended
                number += len(lines) - 1

    def lines(self) -> Iterator[tuple[int, str]]:
        """Yield each line with its number, counting from 1."""
        for first, lines, _ in self.chunks():
            yield from enumerate(lines, first)
