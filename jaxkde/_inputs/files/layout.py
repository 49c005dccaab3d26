"""Working out a table's delimiter, header and first row from its opening lines."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from jaxkde._inputs.files.cells import is_comment, is_empty, is_number, split
from jaxkde._inputs.files.source import Source

_DELIMITERS = ("\t", ";", ",", None, "|")
_SAMPLE_LINES = 100
_SAMPLE_CHARACTERS = 2**16
_COMMA_DECIMAL = re.compile(r"[+-]?\d+(,\d+)?([eE][+-]?\d+)?")
_UNIT = (
    r"[kMGTcmunp\N{MICRO SIGN}\N{GREEK SMALL LETTER MU}]?(m|s|g|Hz|eV|pc|yr|K|J|W|V|N|Pa|mol|L|Jy)"
    r"|deg|rad|mag|mas|arcsec|arcmin|dex|sec|min|hr?|hours?|days?|years?|AU|au|M_?sun|dB|ppm|USD|EUR"
    r"|units?|unitless|dimensionless|none|%|\N{DEGREE SIGN}[CF]?"
)
_POWER = r"(\^?-?\d|\N{SUPERSCRIPT TWO}|\N{SUPERSCRIPT THREE})?"
_UNITS = re.compile(rf"[\[(].*[\])]|(1/)?({_UNIT}){_POWER}([/* ]({_UNIT}){_POWER})*")

Line = tuple[int, str]


class Layout(NamedTuple):
    """How a text table is laid out. Line numbers count from 1, and `width` is in cells."""

    delimiter: str | None
    width: int
    first_line: int
    header: list[str] | None
    titles: list[int]  # lines above the table that are neither comments nor its header
    commented: bool  # whether the header is a comment
    units: int | None  # the line of units under the header
    written: frozenset[int] = frozenset()  # the columns seen to hold something, if only "nan"


def _opening(source: Source) -> tuple[list[Line], list[Line]]:
    """Return the file's first lines of content, and the comments above and among them."""
    lines: list[Line] = []
    comments: list[Line] = []
    size = 0
    for number, line in source.lines():
        if is_comment(line):
            comments.append((number, line))
        elif not is_empty(line):
            lines.append((number, line))
            size += len(line)
            if len(lines) == _SAMPLE_LINES or (len(lines) > 7 and size > _SAMPLE_CHARACTERS):
                break
    return lines, comments


def _delimiter(source: Source, lines: list[Line]) -> str | None:
    """Choose the delimiter under which the greatest share of cells are numbers."""
    body = [line for _, line in lines[len(lines) // 2 :]]

    def share(delimiter: str | None) -> float:
        rows = [[cell for cell in split(line, delimiter)[:200] if cell] for line in body]
        splits = delimiter is None or any(delimiter in line for line in body)
        return (
            sum(is_number(c) for row in rows for c in row) / sum(map(len, rows)) if splits else -1
        )

    best = max(_DELIMITERS, key=share)
    if best == "\t" and any("\t\t" in line for line in body):
        # Repeated tabs align columns, unless they keep the rows equally wide.
        aligned, tabbed = ({len(split(line, d)) for _, line in lines[-50:]} for d in (None, "\t"))
        return None if len(aligned) < len(tabbed) else best
    if best != "," or not all(_COMMA_DECIMAL.fullmatch(line.strip()) for line in body):
        return best
    # "1,5" is two whole numbers or one decimal, and only a header can say which.
    above = [line for _, line in lines if not is_number(split(line, ",")[0])]
    if not above:
        cause = "a comma here could be a decimal mark or a delimiter; add a header row"
        raise source.error(cause, lines[0][0])
    return "," if len(split(above[-1], ",")) > 1 else ";"


def _default_labels(cells: list[str], below: list[list[str]]) -> bool:
    """Whether a row is the labels 0, 1, 2... that pandas gives to unnamed columns."""
    labels = cells[1:] if not cells[0] else cells
    counted = len(cells) > 1 and labels == [str(i) for i in range(len(labels))]
    return counted and bool(below) and not any(row[-1].lstrip("-").isdigit() for row in below[:5])


def _first_row(rows: list[list[str]], width: int) -> int:
    """Return the index of the first row of data, or `len(rows)` if there is none."""
    body = [row for row in rows[len(rows) // 2 :] if len(row) == width]
    numeric = [i for i in range(width) if any(is_number(row[i]) for row in body)]
    for index, row in enumerate(rows):
        cells = [row[i] for i in numeric if i < len(row) and row[i]]
        numbers = sum(map(is_number, cells))
        if 2 * numbers > len(cells) or (2 * numbers == len(cells) > 0 and len(row) == width):
            return index + _default_labels(row, rows[index + 1 :])
        if not cells and numeric and index and len(row) == width and all(rows[index - 1][1:]):
            return index  # This is a row of data whose numbers are all missing.
    return len(rows)


def _trimmed(cells: list[str]) -> list[str]:
    """Drop the empty cells at the end of a row."""
    return cells[: max((i + 1 for i, cell in enumerate(cells) if cell), default=0)]


def _commented_header(comments: list[Line], delimiter: str | None, width: int) -> list[str] | None:
    """Return the names in a last comment like `# a b c`, as NumPy and Cobaya write, or None."""
    for separator in (delimiter, None if delimiter == "\t" else delimiter):
        cells = _trimmed(split(comments[-1][1].lstrip("#% "), separator)) if comments else []
        if len(cells) == len(set(cells)) == width and not any(map(is_number, cells)):
            return cells
    return None


def _are_units(cells: list[str], names: list[str], width: int) -> bool:
    """Whether the row above the numbers holds units, and the row above that their names."""
    units = [cell for cell in cells if cell not in ("", "-")]
    names_fit = width - 1 <= len(_trimmed(names)) <= width and len(_trimmed(names)) >= len(
        _trimmed(cells)
    )
    # Short names such as m1 and s look like units too. So most cells must be units, and a letter
    # followed by 0 or 1 does not count as one.
    known = sum(
        bool(_UNITS.fullmatch(unit)) and not re.fullmatch(r"[a-zA-Z][01]", unit) for unit in units
    )
    return names_fit and len(set(names)) == len(names) and 2 * known > len(units)


def _heads_comments(title: int, comments: list[Line], first_row: int) -> bool:
    """Whether a line stands above all of a file's opening comments, as an editor's title does."""
    return bool(comments) and title < comments[0][0] < first_row and len(comments) > 1


def find_layout(source: Source, spaced_names: Sequence[str] = ()) -> Layout:
    """Work out a table's layout from its opening lines.

    `spaced_names` are names that are known from elsewhere and may end the header. They may hold
    spaces, even if spaces are also the delimiter.
    """
    lines, comments = _opening(source)
    if not lines:
        raise source.error("holds no draws")
    delimiter = _delimiter(source, lines)
    rows = [split(line, delimiter) for _, line in lines]
    widths = Counter(map(len, rows[(len(rows) - 1) // 2 :]))
    width = max(widths, key=lambda w: (widths[w], w))
    first = _first_row(rows, width)
    if first == len(rows):
        raise source.error("holds no draws: no row of numbers was found")
    filled = max(len(_trimmed(row)) for row in rows[first:])
    titles, header = [number for number, _ in lines[:first]], None
    units = None
    only_dashes = first > 0 and set(rows[first - 1]) - {""} == {"-"}
    if only_dashes or (first > 1 and _are_units(rows[first - 1], rows[first - 2], filled)):
        units = titles.pop()
    if titles:
        cells = _trimmed(rows[len(titles) - 1])
        if delimiter == "\t" and len(cells) == 1 < filled:
            cells = split(lines[len(titles) - 1][1], None)
        words = " ".join(spaced_names).split()
        if words and cells[-len(words) :] == words:
            cells = [*cells[: -len(words)], *spaced_names]
        if filled - 1 <= len(cells) <= width:
            header, titles = cells, titles[:-1]
        elif len(cells) > 1 and not _heads_comments(titles[-1], comments, lines[first][0]):
            cause = f"the header has {len(cells)} names, but the rows below have {filled} cells"
            spaces = "; does a name hold a space?" * (delimiter is None and len(cells) > filled)
            raise source.error(cause + spaces, titles[-1])
    commented = header is None
    if header is None:
        above = [comment for comment in comments if comment[0] < lines[first][0]]
        header = _commented_header(above, delimiter, filled)
    written = frozenset(i for row in rows[first:] for i, cell in enumerate(row) if cell)
    commented &= header is not None
    return Layout(delimiter, width, lines[first][0], header, titles, commented, units, written)
