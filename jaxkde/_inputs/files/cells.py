"""Lines into cells, and cells into numbers, as people and programs write them."""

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
# Markdown's fences and rules hold nothing either.
_EMPTY = re.compile(r'[\s,;|"\x1a]*|\s*(```|~~~)\w*\s*|[\s|:]*---[\s|:-]*')
# No-break and thin spaces, the first also as Windows-1252 has it, are only ever thousands marks.
_GROUPING = re.compile("(?<=\\d)[\u00a0\u202f\u2009\udca0](?=\\d{3}(?!\\d))")


def is_comment(line: str) -> bool:
    return _COMMENT.match(line) is not None


def is_empty(line: str) -> bool:
    return _EMPTY.fullmatch(line) is not None


def split(line: str, delimiter: str | None) -> list[str]:
    """A delimiter of None is any run of spaces and tabs."""
    line = line if line.isascii() else _GROUPING.sub("", line)
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    if delimiter is None:
        line, delimiter = line.replace("\t", " ").strip(), " "
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:  # a quote that never closes; the row's width or cells will say so
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def number(cell: str) -> float | None:
    """A cell's value: NaN if it is marked as missing, and None if it is text."""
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
    """Lines that are all `width` plain numbers, or None. Arrow gives the same values, sooner."""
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
