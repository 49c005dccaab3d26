"""A file's bytes and lines, whatever its compression and encoding, within limits on size."""

import codecs
import gzip
import io
import itertools
import lzma
import os
import sys
import tempfile
import weakref
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from jaxkde._core.types import Foreign

MOST_BYTES = 2**32  # in one file, unpacked
MOST_VALUES = 2**29  # in one table
MOST_LINE = 2**25  # characters
MOST_EXPANSION = 200  # Sampler output packs 3 to 10 times, and a decompression bomb 1,000 times.
HARMLESS_BYTES = 2**25  # below this, any expansion is allowed
_CHUNK = 2**20
_MOST_HELD = 2**25  # A pipe is kept in memory up to this many bytes.

_PACKINGS = [("gzip", b"\x1f\x8b"), ("xz", b"\xfd7zXZ\0")]
PACKED_ENDING = r"(\.gz|\.xz)?"
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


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


def _encoding(start: bytes) -> str | None:
    """Guess a file's encoding from its first bytes, or return None if it is not text."""
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 3 and min(even, odd) < len(start) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None if even + odd else "utf-8-sig"


def from_code_page(name: str) -> str:
    """Decode a string again as Windows-1252, if its bytes were not valid UTF-8."""
    raw = name.encode("utf-8", "surrogateescape")
    return name if raw.decode("utf-8", "replace") == name else raw.decode("cp1252", "replace")


class Source:
    """A file or pipe that can be read more than once, and is unpacked as it is read.

    The path `-` is standard input. `start` holds the first 4,096 unpacked bytes, from which the
    format is told.
    """

    def __init__(self, path: str) -> None:
        self.path = Path(path)
        self.name = "standard input" if path == "-" else path
        self.is_chain = False  # set by a reader whose format is only ever a chain of one run
        self._held: bytes | None = None  # a short stream; a long one is copied to `self._file`
        self._file = self.path
        self.is_zarr = any((self.path / mark).is_file() for mark in ("zarr.json", ".zgroup"))
        if path == "-":
            self._take_in(sys.stdin.buffer)
        elif self.is_zarr:  # only xarray reads it, and nothing below applies
            self.size, self.start = 0, b""
            return
        elif self.path.is_dir():
            raise self.error("is a folder; name the files in it")
        elif not self.path.is_file():  # a pipe, or nothing at all
            with self.path.open("rb") as pipe:
                self._take_in(pipe)
        self.size = self._file.stat().st_size if self._held is None else len(self._held)
        self.check_size(self.size, self.size)
        with self._raw() as raw:
            start = raw.read(6)
        self._packing = next((name for name, mark in _PACKINGS if start.startswith(mark)), None)
        self._unpacked_size = self._check_packing() if self._packing else self.size
        with self.bytes() as stream:
            self.start = stream.read(4096)

    def _take_in(self, pipe: IO[bytes]) -> None:
        """Copy a pipe, which can be read only once, to memory if it is short and else to disk."""
        chunks: list[bytes] = []
        while len(chunks) * _CHUNK < _MOST_HELD and (chunk := pipe.read(_CHUNK)):
            chunks.append(chunk)
        if not chunk:
            self._held = b"".join(chunks)
            return
        handle, name = tempfile.mkstemp(prefix="jaxkde-")
        self._file = Path(name)
        weakref.finalize(self, os.unlink, name)
        plain, unbroken = chunks[0][:4096].isascii() and b"\0" not in chunks[0][:4096], 0
        with open(handle, "wb") as copy:
            for chunk in itertools.chain(chunks, iter(partial(pipe.read, _CHUNK), b"")):
                copy.write(chunk)
                self.check_size(copy.tell(), copy.tell())
                unbroken = 0 if b"\n" in chunk or b"\r" in chunk else unbroken + len(chunk)
                if plain and unbroken > 4 * MOST_LINE:  # a character has at most four bytes
                    raise self.error(f"has a line over the limit of {MOST_LINE:,} characters")

    def check_numbers(self, count: int) -> None:
        if count > MOST_VALUES:
            raise self.error(f"is over the limit of {MOST_VALUES:,} numbers for one file")

    def check_rows(self, width: int) -> None:
        """Refuse a table that is too long by counting its line ends, before any of it is held."""
        if self._unpacked_size <= MOST_VALUES:
            return
        ending, rows = b"\n" if b"\n" in self.start or b"\r" not in self.start else b"\r", 0
        with self.bytes() as stream:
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

    def _raw(self) -> IO[bytes]:
        return self._file.open("rb") if self._held is None else io.BytesIO(self._held)

    def _check_packing(self) -> int:
        """Unpack the file once to check it for damage and size, and return its unpacked size."""
        with self._raw() as raw, self._unpacking(raw) as stream:
            try:
                while stream.read(_CHUNK):
                    self.check_size(stream.tell(), raw.tell())
            except (EOFError, gzip.BadGzipFile, zlib.error, lzma.LZMAError) as error:
                cause = f"the {self._packing} data is damaged or cut short ({error})"
                raise self.error(cause) from None
            return stream.tell()

    def _unpacking(self, raw: IO[bytes]) -> gzip.GzipFile | lzma.LZMAFile:
        return gzip.open(raw) if self._packing == "gzip" else lzma.open(raw)

    @contextmanager
    def bytes(self) -> Iterator[Foreign]:
        """Open the file as a stream of unpacked bytes."""
        with self._raw() as raw:
            yield self._unpacking(raw) if self._packing else raw  # it is closed with `raw`

    def chunks(self) -> Iterator[tuple[int, list[str], bool]]:
        """Yield the text in batches of whole lines.

        Each item is the number of its first line, the lines, and whether the last has a line
        ending.
        """
        encoding, number = _encoding(self.start), 1
        if encoding is None:
            raise self.error("is not text, netCDF, Parquet, .npy or .npz; export the draws as CSV")
        with self.bytes() as stream:
            text = io.TextIOWrapper(stream, encoding, "surrogateescape")
            try:
                while chunk := text.read(_CHUNK):
                    rest = text.readline(MOST_LINE + 1)
                    lines = (chunk + rest).split("\n")
                    # Only the last line can be longer than a chunk.
                    last = len(lines) - 1 - (not lines[-1])
                    if len(lines[last]) > MOST_LINE:
                        cause = f"is over the limit of {MOST_LINE:,} characters"
                        raise self.error(cause, number + last)
                    ended = not lines[-1]
                    yield number, lines[:-1] if ended else lines, ended
                    number += len(lines) - 1
            except UnicodeError:
                raise self.error(f"is not valid {encoding} text") from None

    def lines(self) -> Iterator[tuple[int, str]]:
        """Yield each line with its number, counting from 1."""
        for first, lines, _ in self.chunks():
            yield from enumerate(lines, first)
