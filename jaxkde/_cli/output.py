"""Checking and writing the command's output files."""

import csv
import json
import math
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from types import ModuleType

from jaxkde._base import Foreign, replacing, require
from jaxkde._tables import Row

_MOST_PIXELS = 8000  # along a side
# Text that a spreadsheet would take for a formula, a number or a date.
_NOT_TEXT = re.compile(r"\s*[=+\-@]|[\t\r\n]|[\d.eE+\-/: ]*\d$")


def check_destinations(outputs: Sequence[str | None], inputs: Sequence[str] = ()) -> None:
    """Raise a ValueError if an output cannot be written, is named twice, or is also an input."""
    paths = [Path(output) for output in outputs if output is not None]
    if len({path.resolve() for path in paths}) < len(paths):
        raise ValueError(f"{paths[0]} is named for two outputs")
    for path in paths:
        if not path.parent.is_dir() or (path.exists() and not path.is_file()):
            raise ValueError(f"{path} cannot be written: it must be a file in a folder that exists")
        if path.exists() and any(os.path.exists(i) and path.samefile(i) for i in inputs):
            raise ValueError(f"{path} is an input, and will not be replaced")


def write_csv(name: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a CSV file. Text that a spreadsheet would evaluate gets a leading apostrophe."""
    with replacing(name) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(header)
        for row in rows:
            writer.writerow(
                f"'{c}" if isinstance(c, str) and _NOT_TEXT.match(c) else c for c in row
            )


def pyplot_for(name: str) -> ModuleType:
    """Return pyplot, set to open no window, after checking that it can write this kind of file."""
    require("matplotlib", "plot").use("agg")
    kinds = require("matplotlib.backend_bases", "plot").FigureCanvasBase.get_supported_filetypes()
    if Path(name).suffix[1:].lower() not in kinds:
        raise ValueError(f"{name} must end in a picture format, such as .png, .pdf or .svg")
    return require("matplotlib.pyplot", "plot")


def write_figure(name: str, figure: Foreign, dpi: float = 120) -> None:
    """Save a figure and close it, lowering `dpi` if the picture would be too large."""
    dpi = min(dpi, _MOST_PIXELS / max(figure.get_size_inches()))
    with replacing(name) as draft:
        figure.savefig(draft, format=Path(name).suffix[1:].lower(), dpi=dpi)
    pyplot_for(name).close(figure)


def rows_as_json(rows: list[Row]) -> str:
    """Format a table's rows as strict JSON, with null for NaN and infinity."""

    def strict(value: object) -> object:
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(
        [{key: strict(value) for key, value in row.items()} for row in rows], indent=2
    )
