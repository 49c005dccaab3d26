"""Parsing delimited text as people and programs write it: its cells, its layout and its rows."""

import csv
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, cast

import numpy as np

from jaxkde._core.system import require
from jaxkde._files.source import Source

MISSING = {"", "na", "n/a", "#n/a", "<na>", "null", "none", "missing", "nan(ind)", "-nan(ind)"}
_WORDS = {"true": "1", "false": "0", "1.#inf": "inf", "-1.#inf": "-inf", "-1.#ind": "nan"}
_NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)([ed][+-]?\d+)?|nan|inf|infinity)", re.ASCII)
# Fortran leaves out the E of an exponent with three digits.
_BARE_EXPONENT = re.compile(r"([+-]?\d?\.\d{6,})([+-]\d{3})", re.ASCII)
# Spreadsheets quote a comment that holds a comma, and MrBayes writes its own in brackets.
_COMMENT = re.compile(r'\s*"?(#(?!N/A|[A-Z/0]+[!?])|//|% |\[ID:|\[ )')
# Markdown's fences and rules count as empty lines too.
_EMPTY = re.compile(r'[\s,;|"\x1a]*|\s*(```|~~~)\w*\s*|[\s|:]*---[\s|:-]*')
# No-break and thin spaces between digits only ever mark thousands.
_GROUPING = re.compile("(?<=\\d)[\u00a0\u202f\u2009](?=\\d{3}(?!\\d))")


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


def spelling(cell: str) -> str | None:
    """Spell a number as programs usually do: "nan" if it is missing, and None if it is text."""
    cell = cell.lower().replace("\N{MINUS SIGN}", "-")
    if _NUMBER.fullmatch(cell):
        return cell.replace(",", ".").replace("d", "e").removeprefix("+")
    if bare := _BARE_EXPONENT.fullmatch(cell):
        return "e".join(bare.groups()).removeprefix("+")
    return "nan" if cell in MISSING else _WORDS.get(cell)


def number(cell: str) -> float | None:
    """Read one setting as a number, or None if it is text."""
    return None if (usual := spelling(cell)) is None else float(usual)


def is_number(cell: str) -> bool:
    return cell != "" and spelling(cell) is not None


def numbers(lines: list[str], delimiter: str | None, width: int) -> np.ndarray | None:
    """Parse lines that each hold `width` numbers in the usual spelling; None if any does not."""
    arrow, compute = require("pyarrow", "files"), require("pyarrow.compute", "files")
    text = arrow.array(lines, arrow.string())
    if delimiter is None:
        rows = compute.ascii_split_whitespace(compute.ascii_trim_whitespace(text))
    else:
        rows = compute.split_pattern(text, delimiter)
    if (np.diff(rows.offsets) != width).any():
        return None
    cells = compute.ascii_trim_whitespace(rows.values) if " " in lines[0] else rows.values
    try:
        return np.array(cells.cast(arrow.float64())).reshape(-1, width)
    except ValueError:
        return None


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


_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_OPEN_QUOTE = re.compile(r'(^|[,;\t])"[^"]*$')
_STARTS_A_NUMBER = frozenset("0123456789-+.")


@dataclass
class TextTable:
    """A parsed text table, before any format has interpreted it.

    `named` says whether it had a header, and `text` holds the columns of text by their position.
    """

    source: Source
    names: list[str]
    named: bool
    commented: bool  # whether the names came from a comment
    values: np.ndarray  # (row, column), NaN in the columns of text
    text: dict[int, np.ndarray]
    comments: list[tuple[int, str]]  # each with the number of rows above it
    cut_line: int | None  # a last row that was too short, and was left out
    unended_line: int | None  # a last row that has no line ending
    notes: list[str]

    def columns(self) -> list[tuple[str, np.ndarray]]:
        return [(name, self.text.get(i, self.values[:, i])) for i, name in enumerate(self.names)]

    def require_numbers(self) -> None:
        for column in self.text:
            raise self.source.error(f"column {self.names[column]} holds text, not numbers")

    def drop_text(self) -> None:
        if self.text:
            skipped = ", ".join(self.names[column] for column in self.text)
            self.notes.append(f"skipped columns that are not numbers: {skipped}")
            self.names = [name for column, name in enumerate(self.names) if column not in self.text]
            self.values, self.text = np.delete(self.values, list(self.text), axis=1), {}

    def forgive_cut(self) -> None:
        """Note a last row that was cut short, as by a sampler that is running or was killed."""
        if self.cut_line:
            self.notes.append(f"left out line {self.cut_line}, which is cut short")


@dataclass
class _Parser:
    """The state of parsing a table's rows.

    Arrow reads the numbers. A batch that it cannot take as it is has its cells respelt first.
    `words` holds the cells that are not numbers, by column and then row. `short` is the line number
    and cell count of a short row, which is an error unless it proves to be the last.
    """

    source: Source
    layout: Layout
    rows: int = 0
    blocks: list[np.ndarray] = field(default_factory=list)
    words: dict[int, dict[int, Line]] = field(default_factory=lambda: defaultdict(dict))
    marks: dict[str, int] = field(default_factory=dict)  # the first line with each decimal mark
    short: tuple[int, int] | None = None

    def _too_wide_or_short(self, line: int, cells: int) -> Exception:
        return self.source.error(f"expected {self.layout.width} cells, but found {cells}", line)

    def whole(self, first: int, texts: list[str]) -> np.ndarray | None:
        """Parse lines at once if each is a full row of plain numbers, or else return None."""
        if self.short:
            return None
        block = numbers(texts, self.layout.delimiter, self.layout.width)
        if block is not None and "." not in self.marks and any("." in text for text in texts):
            self.marks["."] = first + next(i for i, text in enumerate(texts) if "." in text)
        return block

    def parse(self, lines: list[Line]) -> np.ndarray:
        if self.short:
            raise self._too_wide_or_short(*self.short)
        block = self.whole(lines[0][0], [text for _, text in lines])
        return self._respelt(lines) if block is None else block

    def keep(self, block: np.ndarray) -> None:
        self.blocks.append(block)
        self.rows += len(block)
        self.source.check_numbers(self.rows * self.layout.width)

    def _respelt(self, lines: list[Line]) -> np.ndarray:
        width, rows = self.layout.width, []
        for row, (line, text) in enumerate(lines):
            cells = split(text, self.layout.delimiter)
            last = row == len(lines) - 1
            if last and (len(cells) < width or re.fullmatch(r"[+-]|[-\d.]+[eE][+-]?", cells[-1])):
                self.short = (line, min(len(cells), width - 1))
                break
            if len(cells) < width or any(cells[width:]):
                raise self._too_wide_or_short(line, len(cells))
            spellings = list(map(spelling, cells[:width]))
            for column, (cell, usual) in enumerate(zip(cells, spellings, strict=False)):
                if usual is None:
                    self.words[column][self.rows + row] = (line, cell)
                elif "," in cell or "." in cell:
                    mark = "." if "." in cell else "?" if _THOUSANDS.fullmatch(cell) else ","
                    self.marks.setdefault(mark, line)
            rows.append(",".join(usual or "nan" for usual in spellings))
        return cast(np.ndarray, numbers(rows, ",", width)) if rows else np.empty((0, width))

    def check_marks(self) -> None:
        """Raise an error if the decimal mark is in doubt.

        In `marks`, "?" stands for a comma that may mark thousands.
        """
        commas = [self.marks[mark] for mark in ",?" if mark in self.marks]
        if commas and "." in self.marks:
            cause = "numbers use both commas and points, so the decimal mark is not known"
            raise self.source.error(cause, max(min(commas), self.marks["."]))
        if commas and "," not in self.marks and self.layout.delimiter != ";":
            cause = "a comma here could mark decimals or thousands; save it with decimal points"
            raise self.source.error(cause, commas[0])

    def text_columns(self, values: np.ndarray, names: list[str]) -> dict[int, np.ndarray]:
        """Return the columns that are mostly text. A word among numbers raises an error."""
        columns = {}
        for column, words in self.words.items():
            line, word = next(iter(words.values()))
            like_numbers = re.fullmatch(
                r"[+-]?\d+(([.,' ]\d{3})+[.,]\d+|([' ]\d{3})+)", word
            )  # a number whose digits are grouped in thousands
            if like_numbers or len(words) <= np.count_nonzero(~np.isnan(values[:, column])):
                raise self.source.error(f"{word[:40]!r} in {names[column]} is not a number", line)
            labels = values[:, column].astype(str).astype(object)
            labels[list(words)] = [word for _, word in words.values()]
            columns[column] = labels
        return columns


def _names(source: Source, layout: Layout, values: np.ndarray, worded: set[int]) -> list[str]:
    """Name each column. An empty name marks row names, or a column with nothing in it.

    `worded` holds the positions of the columns that have some text.
    """
    header = list(layout.header or [])
    used = worded | layout.written
    blank = [
        i not in used and not any(header[i : i + 1]) and np.isnan(values[:, i]).all()
        for i in range(layout.width)
    ]
    filled = layout.width - blank[::-1].index(False) if False in blank else 0
    labels = 0 in worded or bool((values[:, 0] == np.round(values[:, 0])).all())
    if header and len(header) == filled - 1:
        if not labels or (0 not in worded and len(np.unique(values[:, 0])) < len(values)):
            cause = f"the header has {len(header)} names, but the rows have {filled} cells"
            raise source.error(cause, layout.first_line)
        header = ["", *header]  # R writes no name above its row names
    header += [""] * (layout.width - len(header))
    names = ["" if blank[i] else name or f"column{i + 1}" for i, name in enumerate(header)]
    if layout.header and header[0] in ("", "Unnamed: 0", "...1") and labels:
        names[0] = ""
    for name, count in Counter(names).items():
        if name and count > 1:
            raise source.error(f"two columns are named {name!r}", layout.first_line - 1)
    return names


def _records(source: Source, lines: Iterator[Line]) -> Iterator[Line]:
    """Yield numbered lines, joined where a quoted cell runs over a line break."""
    for first, line in lines:
        if (
            '"' in line
            and line.count('"') % 2
            and _OPEN_QUOTE.search(line)
            and not is_comment(line)
        ):
            for _, more in lines:
                line += f" {more}"
                if more.count('"') % 2:
                    break
            else:
                raise source.error("a quote opens here and does not close", first)
        yield first, line


def read_table(source: Source, layout: Layout | None = None) -> TextTable:
    """Parse a text file as a `TextTable`, working out its layout if none is given."""
    layout = layout or find_layout(source)
    source.check_rows(layout.width)
    parser, comments, unended = _Parser(source, layout), [], None
    for first, lines, ended in source.chunks():
        if (
            first > layout.first_line
            and ended
            and (block := parser.whole(first, lines)) is not None
        ):
            parser.keep(block)
            continue
        rows: list[Line] = []
        for line in _records(source, enumerate(lines, first)):
            plain = line[1][:1] in _STARTS_A_NUMBER and not line[1].startswith("---")
            if not plain and is_comment(line[1]):
                comments.append((parser.rows + len(rows), line[1]))
            elif line[0] >= layout.first_line and (plain or not is_empty(line[1])):
                rows.append(line)
        if rows:
            parser.keep(parser.parse(rows))
            unended = None if ended or rows[-1][0] < first + len(lines) - 1 else rows[-1][0]
    parser.check_marks()
    if not parser.rows:
        raise source.error("holds no draws")
    values = np.concatenate(parser.blocks)
    parser.blocks.clear()
    names = _names(source, layout, values, set(parser.words))
    text = parser.text_columns(values, [name or "the row names" for name in names])
    kept = [i for i, name in enumerate(names) if name]
    if not kept:
        raise source.error("holds no draws")
    notes = [f"skipped line {line}, above the table" for line in layout.titles]
    if layout.units:
        notes.append(f"skipped line {layout.units}, which holds units")
    if (
        layout.commented
        and layout.delimiter
        and not comments[1:]
        and comments[0][1].startswith("%")
    ):
        notes.append(f"took the % before {names[0]} to mark a comment, and not as part of its name")
    if source.encoding == "cp1252" and not "".join(names).isascii():
        notes.append("the names are not UTF-8, and were read as Windows-1252")
    return TextTable(
        source,
        names=[names[i] for i in kept],
        named=layout.header is not None,
        commented=layout.commented,
        values=values if len(kept) == len(names) else values[:, kept],
        text={new: text[old] for new, old in enumerate(kept) if old in text},
        comments=comments,
        cut_line=parser.short[0] if parser.short else None,
        unended_line=None if parser.short else unended,
        notes=notes,
    )
