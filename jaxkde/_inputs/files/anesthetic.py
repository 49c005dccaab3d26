"""The CSV that anesthetic writes: rows of names, of labels, and of the index's names."""

import itertools
import re
from dataclasses import replace

from jaxkde._inputs.containers.frames import from_named_columns
from jaxkde._inputs.files.cells import is_number, split
from jaxkde._inputs.files.layout import Layout
from jaxkde._inputs.files.source import Source, from_code_page
from jaxkde._inputs.files.table import read_table
from jaxkde._inputs.run import Run

_LABELS = re.compile(r' *"?labels"? *([,;\t])')


def _head(source: Source) -> list[tuple[int, str]]:
    """The first three lines that hold anything, with their numbers."""
    lines = itertools.islice(source.lines(), 10)
    return [(number, line) for number, line in lines if line.strip(" ,;\t\r\n")][:3]


def is_anesthetic(source: Source) -> bool:
    head = _head(source)
    found = len(head) == 3 and _LABELS.match(head[1][1])
    return bool(found and not split(head[0][1], found[1])[0].strip())


def read_anesthetic(source: Source) -> Run:
    numbers, lines = zip(*_head(source), strict=True)
    delimiter = _LABELS.findall(lines[1])[0]
    names, labels, third = (split(from_code_page(line), delimiter) for line in lines)
    # The third row names the index's levels, if they have names. One of them is the weights.
    levels = third if not any(map(is_number, third)) else []
    header = [name or level for name, level in itertools.zip_longest(names, levels, fillvalue="")]
    table = read_table(
        source, Layout(delimiter, len(header), numbers[2] + bool(levels), header, [], False, None)
    )
    if table.cut_line:
        raise source.error("the last row is cut short", table.cut_line)
    columns = dict(table.columns())
    weights = columns.pop("weights") if "weights" in levels else None
    try:
        run = from_named_columns(
            list(columns.items()), weights, dict(zip(names, labels, strict=False))
        )
    except ValueError as error:
        raise source.error(str(error)) from None
    return replace(run, notes=(*table.notes, *run.notes))
