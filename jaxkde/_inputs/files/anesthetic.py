"""The CSV that anesthetic writes: rows of names, of labels, and of the index's names."""

import itertools
from dataclasses import replace

from jaxkde._inputs.containers.frames import from_named_columns
from jaxkde._inputs.files.cells import is_number, split
from jaxkde._inputs.files.layout import Layout
from jaxkde._inputs.files.source import Source, from_code_page
from jaxkde._inputs.files.table import read_table
from jaxkde._inputs.run import Run


def _head(source: Source) -> list[list[str]]:
    return [split(from_code_page(line), ",") for _, line in itertools.islice(source.lines(), 3)]


def is_anesthetic(source: Source) -> bool:
    rows = _head(source)
    return len(rows) == 3 and rows[0][0] == "" and rows[1][0] == "labels"


def read_anesthetic(source: Source) -> Run:
    names, labels, third = _head(source)
    # The third row names the index's levels, if they have names. One of them is the weights.
    levels = third if not any(map(is_number, third)) else []
    header = [name or level for name, level in itertools.zip_longest(names, levels, fillvalue="")]
    table = read_table(source, Layout(",", len(header), 3 + bool(levels), header, [], False, None))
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
