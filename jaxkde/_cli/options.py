"""Reading runs as the command's options say, and checking and writing its output files."""

import argparse
import csv
import json
import math
import os
import re
import warnings
import zipfile
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from types import ModuleType

import numpy as np

from jaxkde._core.status import JaxKDEWarning, warn
from jaxkde._core.system import replacing, require
from jaxkde._core.types import Foreign
from jaxkde._files.reading import holds_draws, read
from jaxkde._fitting.tasks import DensityOptions
from jaxkde._inputs.names import (
    Starred,
    by_element,
    by_key,
    element_names,
    told_apart,
)
from jaxkde._inputs.run import Interval, Run
from jaxkde._report.tables import Row


def as_scalars(run: Run) -> Run:
    """Split a run's arrays into scalar variables, each under the name that a table gives it."""
    draws, computed = {}, []
    arrays = [(name, chains[0].shape[1:], run.coords.get(name)) for name, chains in run.items()]
    for own, (name, shape, coords) in zip(told_apart(arrays), arrays, strict=True):
        labels, chains = (
            element_names(Starred(own) if run._starred else own, shape, coords),
            run[name],
        )
        computed += labels * (name in run.deterministic)
        for label, index in zip(labels, np.ndindex(shape), strict=True):
            column = (..., *index)
            draws[label] = (
                [c[column] for c in chains] if isinstance(chains, list) else chains[column]
            )
    return replace(run, draws=draws, coords={}, deterministic=tuple(computed))


def _intervals(given: list[str], every: list[str], option: str) -> dict[str, Interval]:
    """Parse `NAME=LOW:HIGH` arguments into an interval for each element that they name."""
    intervals: dict[str, Interval] = {}
    for text in given:
        if text == "auto" and option == "--bounds":
            continue
        name, _, ends = text.rpartition("=")
        try:
            low, high = (
                None if e.lower() in ("", "n", "none") else float(e) for e in ends.split(":")
            )
        except ValueError:
            raise ValueError(f"{option} must be NAME=LOW:HIGH, not {text!r}") from None
        intervals[name] = low, high
    return {x: ends for own, ends in by_key(intervals, every, option) for x in own}


def read_run(files: list[str], arguments: argparse.Namespace) -> Run:
    """Read a run and drop its burn-in, warning of each note that no given option has settled."""
    with warnings.catch_warnings(action="ignore", category=JaxKDEWarning):
        whole = read(files, weights=arguments.weights, log_weights=arguments.log_weights)
    given = vars(arguments)
    warn(*(note for note in whole.notes if not given.get(getattr(note, "option", ""))))
    return whole.burn_in(arguments.burn_in) if arguments.burn_in else whole


def references_for(names: list[str], given: list[str], every: list[str]) -> dict[str, Foreign]:
    """Parse `--reference` arguments into a value or a range for each of these elements."""
    found: dict[str, Foreign] = {}
    for text in given:
        name, _, value = text.rpartition("=")
        try:
            ends = [float(end) if end else None for end in value.split(":")]
        except ValueError:
            raise ValueError(f"--reference must be a number or LOW:HIGH, not {text!r}") from None
        found[name or "*"] = ends[0] if len(ends) == 1 else tuple(ends)
    by_name = by_element(found, names, every, "--reference")
    return {name: value for name, value in by_name.items() if name in names}


def options_for(
    names: list[str], arguments: argparse.Namespace, every: list[str]
) -> DensityOptions:
    """Build the options of `kde` for these elements from the command's arguments."""
    bounds, period = (
        {name: ends for name, ends in _intervals(given, every, option).items() if name in names}
        for option, given in (("--bounds", arguments.bounds), ("--period", arguments.period))
    )
    return {
        "independent": arguments.independent,
        "bounds": dict.fromkeys(names if "auto" in arguments.bounds else (), "auto") | bounds,
        "period": period,
    }


_MOST_PIXELS = 8000  # along a side

# How the files that we write begin. They would otherwise pass for draws.
_OUR_OUTPUTS = (
    b"name,x,density,",
    b"target,sampler,",
    b"| Parameter",
    b"{\\renew",
    b"<?xml",
    b"%PDF-",
    b"%!PS",
    b"\x89PNG",
    b"\xff\xd8\xff",
    b"RIFF",
    b"II*\0",
    b"%% Creator: Matplotlib",
)
# Text that a spreadsheet would take for a formula, a number or a date.
_NOT_TEXT = re.compile(r"\s*[=+\-@]|[\t\r\n]|[\d.eE+\-/: ]*\d$")


def check_destinations(outputs: Sequence[str | None], inputs: Sequence[str] = ()) -> None:
    """Raise a ValueError if an output cannot be written, is named twice, or would replace draws."""
    paths = [Path(output) for output in outputs if output is not None]
    for place, path in enumerate(paths):
        if path.resolve() in (earlier.resolve() for earlier in paths[:place]):
            raise ValueError(f"{path} is named for two outputs")
        if not path.parent.is_dir() or (path.exists() and not path.is_file()):
            raise ValueError(f"{path} cannot be written: it must be a file in a folder that exists")
        if not path.exists():
            continue
        if any(os.path.exists(each) and path.samefile(each) for each in inputs):
            raise ValueError(f"{path} is an input, and will not be replaced")
        with path.open("rb") as file:
            is_ours = file.read(64).startswith(_OUR_OUTPUTS)
        if not is_ours and (holds_draws(path) or zipfile.is_zipfile(path)):
            raise ValueError(f"{path} holds draws, and will not be replaced; name a new file")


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
