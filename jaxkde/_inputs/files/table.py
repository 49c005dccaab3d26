"""Parsing delimited text as a table of numbers, with what each format needs to interpret it."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from jaxkde._inputs.files.cells import is_comment, is_empty, number, numbers, split
from jaxkde._inputs.files.layout import Layout, Line, find_layout
from jaxkde._inputs.files.source import Source, from_code_page

_WORTH_ARROW = 2**19  # Arrow is imported only after this many numbers have been read without it.
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_OPEN_QUOTE = re.compile(r'(^|[,;\t])"[^"]*$')
_STARTS_A_NUMBER = frozenset("0123456789-+.")


@dataclass
class Table:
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

    NumPy or Arrow reads each batch of plain rows at once, and the rest are read a cell at a time.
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
        many = self.rows * self.layout.width > _WORTH_ARROW
        block = numbers(texts, self.layout.delimiter, self.layout.width, many)
        if block is not None and "." not in self.marks and any("." in text for text in texts):
            self.marks["."] = first + next(i for i, text in enumerate(texts) if "." in text)
        return block

    def parse(self, lines: list[Line]) -> np.ndarray:
        if self.short:
            raise self._too_wide_or_short(*self.short)
        block = self.whole(lines[0][0], [text for _, text in lines])
        return self._by_cell(lines) if block is None else block

    def keep(self, block: np.ndarray) -> None:
        self.blocks.append(block)
        self.rows += len(block)
        self.source.check_numbers(self.rows * self.layout.width)

    def _by_cell(self, lines: list[Line]) -> np.ndarray:
        width = self.layout.width
        block = np.full((len(lines), width), np.nan)
        for row, (line, text) in enumerate(lines):
            cells = split(text, self.layout.delimiter)
            last = row == len(lines) - 1
            if last and (len(cells) < width or re.fullmatch(r"[+-]|[-\d.]+[eE][+-]?", cells[-1])):
                self.short = (line, min(len(cells), width - 1))
                return block[:-1]
            if len(cells) < width or any(cells[width:]):
                raise self._too_wide_or_short(line, len(cells))
            for column, cell in enumerate(cells[:width]):
                value = number(cell)
                if value is None:
                    self.words[column][self.rows + row] = (line, cell)
                    continue
                block[row, column] = value
                if "," in cell or "." in cell:
                    mark = "." if "." in cell else "?" if _THOUSANDS.fullmatch(cell) else ","
                    self.marks.setdefault(mark, line)
        return block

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
    header = [from_code_page(name) for name in layout.header or []]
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


def read_table(source: Source, layout: Layout | None = None) -> Table:
    """Parse a text file as a `Table`, working out its layout if none is given."""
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
    if any(from_code_page(name) != name for name in layout.header or []):
        notes.append("the names are not UTF-8, and were read as Windows-1252")
    return Table(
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
