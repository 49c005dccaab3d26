"""Reading anesthetic's CSV, which opens with rows of names, of labels, and of the index's names.

Without labels it is a plain table, whose row numbers are followed by a column `weights`.
"""

import itertools
import re
from dataclasses import replace

import numpy as np

from jaxkde._inputs.containers.frames import from_named_columns
from jaxkde._inputs.files.cells import is_number, split
from jaxkde._inputs.files.layout import Layout
from jaxkde._inputs.files.source import Source, from_code_page
from jaxkde._inputs.files.table import Table, read_table
from jaxkde._inputs.run import Run

_LABELS = re.compile(r' *"?labels"? *([,;\t])')
_UNLABELLED = re.compile(r' *(?:"")?([,;\t]) *"?weights"? *[,;\t]')


def _head(source: Source) -> list[tuple[int, str]]:
    """Return the first three lines that are not empty, with their line numbers."""
    lines = itertools.islice(source.lines(), 10)
    return [(number, line) for number, line in lines if line.strip(" ,;\t\r\n")][:3]


def is_anesthetic(source: Source) -> bool:
    """Whether a file opens as anesthetic's CSV does, with or without labels."""
    head = _head(source)
    found = len(head) == 3 and (_LABELS.match(head[1][1]) or _UNLABELLED.match(head[0][1]))
    return bool(found and not split(head[0][1], found[1])[0].strip())


def _as_run(table: Table, weighted: bool, labels: dict[str, str]) -> Run:
    if table.cut_line:
        raise table.source.error("the last row is cut short", table.cut_line)
    columns = dict(table.columns())
    weights = columns.pop("weights") if weighted else None
    try:
        run = from_named_columns(list(columns.items()), weights, labels)
    except ValueError as error:
        raise table.source.error(str(error)) from None
    return replace(run, notes=(*table.notes, *run.notes))


def _read_unlabelled(source: Source, line: int, header: str, delimiter: str) -> Run:
    names = split(from_code_page(header), delimiter)
    table = read_table(source, Layout(delimiter, len(names), line + 1, names, [], False, None))
    weights = table.values[:, table.names.index("weights")]
    # These cannot be weights, so the column is a variable of that name.
    if not (np.isfinite(weights) & (weights >= 0)).all():
        return _as_run(table, weighted=False, labels={})
    table.notes.append("took the column weights for the rows' weights, as anesthetic writes them")
    return _as_run(table, weighted=True, labels={})


def read_anesthetic(source: Source) -> Run:
    """Read anesthetic's CSV as a `Run`, with its weights and labels."""
    numbers, lines = zip(*_head(source), strict=True)
    if not _LABELS.match(lines[1]):
        return _read_unlabelled(source, numbers[0], lines[0], _UNLABELLED.findall(lines[0])[0])
    delimiter = _LABELS.findall(lines[1])[0]
    names, labels, third = (split(from_code_page(line), delimiter) for line in lines)
    # The third row names the index's levels, if they have names. One of them is the weights.
    levels = third if not any(map(is_number, third)) else []
    header = [name or level for name, level in itertools.zip_longest(names, levels, fillvalue="")]
    table = read_table(
        source, Layout(delimiter, len(header), numbers[2] + bool(levels), header, [], False, None)
    )
    return _as_run(table, "weights" in levels, dict(zip(names, labels, strict=False)))
