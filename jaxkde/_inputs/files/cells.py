"""Splitting lines into cells, and reading cells as numbers, as people and programs write them."""

import csv
import re
from contextlib import suppress

import numpy as np

MISSING = {"", "na", "n/a", "#n/a", "<na>", "null", "none", "missing", "nan(ind)", "-nan(ind)"}
_WORDS = {"true": 1.0, "false": 0.0, "1.#inf": np.inf, "-1.#inf": -np.inf, "-1.#ind": np.nan}
_NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)([ed][+-]?\d+)?|nan|inf|infinity)", re.ASCII)
# Fortran leaves out the E of an exponent with three digits.
_BARE_EXPONENT = re.compile(r"([+-]?\d?\.\d{6,})([+-]\d{3})", re.ASCII)
# Spreadsheets quote a comment that holds a comma, and MrBayes writes its own in brackets.
_COMMENT = re.compile(r'\s*"?(#(?!N/A|[A-Z/0]+[!?])|//|% |\[ID:|\[ )')
# Markdown's fences and rules count as empty lines too.
_EMPTY = re.compile(r'[\s,;|"\x1a]*|\s*(```|~~~)\w*\s*|[\s|:]*---[\s|:-]*')
# No-break and thin spaces between digits only ever mark thousands. The last character in the set is
# the no-break space of Windows-1252.
_GROUPING = re.compile("(?<=\\d)[\u00a0\u202f\u2009\udca0](?=\\d{3}(?!\\d))")


def is_comment(line: str) -> bool:
    return _COMMENT.match(line) is not None


def is_empty(line: str) -> bool:
    return _EMPTY.fullmatch(line) is not None


def split(line: str, delimiter: str | None) -> list[str]:
    """Split a line into stripped cells. A delimiter of None is any run of spaces and tabs."""
    line = line if line.isascii() else _GROUPING.sub("", line)
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    if delimiter is None:
        line, delimiter = line.replace("\t", " ").strip(), " "
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        # A quote never closes. The checks on the row's width and cells will report it.
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def number(cell: str) -> float | None:
    """Read a cell as a number: NaN if it is marked as missing, and None if it is text."""
    cell = cell.lower().replace("\N{MINUS SIGN}", "-")
    if _NUMBER.fullmatch(cell):
        return float(cell.replace(",", ".").replace("d", "e"))
    if bare := _BARE_EXPONENT.fullmatch(cell):
        return float("e".join(bare.groups()))
    return np.nan if cell in MISSING else _WORDS.get(cell)


def is_number(cell: str) -> bool:
    return cell != "" and number(cell) is not None


def _by_arrow(lines: list[str], delimiter: str, width: int) -> np.ndarray:
    import pyarrow
    from pyarrow import compute

    rows = compute.split_pattern(pyarrow.array(lines, pyarrow.string()), delimiter)
    if (np.diff(rows.offsets) != width).any():
        raise ValueError("the rows differ in width")
    return np.array(rows.values.cast(pyarrow.float64())).reshape(-1, width)


def numbers(lines: list[str], delimiter: str | None, width: int, many: bool) -> np.ndarray | None:
    """Parse lines that each hold `width` plain numbers, or return None if any does not.

    If there are `many`, Arrow is tried first. It gives the same values as NumPy, sooner.
    """
    if many and delimiter:
        with suppress(ImportError, ValueError):
            return _by_arrow(lines, delimiter, width)
    if not lines[0].strip():
        return None
    try:
        block = np.loadtxt(lines, delimiter=delimiter, comments=None, ndmin=2)
    except ValueError:
        return None
    return block if block.shape == (len(lines), width) else None
