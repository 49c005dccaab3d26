"""GetDist, Cobaya, CosmoMC and MontePython chains: a weight, a log posterior, then parameters."""

import re
from pathlib import Path

import numpy as np

from jaxkde._inputs.files.cells import is_comment, number
from jaxkde._inputs.files.source import Source, from_code_page
from jaxkde._inputs.files.table import Table
from jaxkde._inputs.run import Interval, Run

SIDECARS = (".paramnames", ".ranges")


def beside(path: Path, suffix: str) -> Path | None:
    stem = re.sub(r"(\.txt)?(\.gz)?$", "", path.name, count=1, flags=re.IGNORECASE)
    roots = (stem, re.sub(r"[._]\d+$", "", stem), re.sub(r"_+\d+$", "", stem))
    candidates = (path.parent / (root + suffix) for root in roots)
    return next((candidate for candidate in candidates if candidate.is_file()), None)


def is_cosmology(table: Table) -> bool:
    leading = [name.lower() for name in table.names[:2]]
    if leading in (["weight", "minuslogpost"], ["weight", "like"], ["weight", "minusloglike"]):
        return True
    return not table.named and any(beside(table.source.path, suffix) for suffix in SIDECARS)


def _entries(source: Source) -> list[tuple[int, list[str]]]:
    lines = ((n, line) for n, line in source.lines() if line.strip() and not is_comment(line))
    return [(n, from_code_page(line).split()) for n, line in lines]


def _names(table: Table) -> list[str]:
    path = beside(table.source.path, ".paramnames")
    if table.named or path is None:
        return table.names[2:]
    source = Source(str(path))
    names = [words[0].rstrip("*") for _, words in _entries(source)]  # a star marks a derived one
    if len(set(names)) != len(names) or len(names) != len(table.names) - 2:
        raise source.error(
            f"has {len(set(names))} different names, "
            f"but {table.source.name} has {len(table.names) - 2} parameters"
        )
    return names


def _ranges(path: Path | None) -> tuple[dict[str, Interval], dict[str, Interval]]:
    """Bounds and periods by name."""
    bounds: dict[str, Interval] = {}
    periods: dict[str, Interval] = {}
    if path is None:
        return bounds, periods
    source = Source(str(path))
    for line, (name, *words) in _entries(source):
        ends = [
            infinity if word.lower() in ("n", "none") else number(word)
            for word, infinity in zip(words, (-np.inf, np.inf), strict=False)
        ]
        if len(ends) < 2 or ends[0] is None or ends[1] is None or not ends[0] <= ends[1]:
            raise source.error("expected `name low high`, with low below high", line)
        if ends[0] < ends[1]:  # equal ends mark a fixed parameter
            periodic = [word.lower() for word in words[2:3]] in (["t"], ["true"], ["periodic"])
            finite = tuple(end if end is not None and np.isfinite(end) else None for end in ends)
            (periods if periodic else bounds)[name.rstrip("*")] = (finite[0], finite[1])
    return bounds, periods


def read_cosmology(table: Table) -> Run:
    table.require_numbers()
    table.forgive_cut()
    if len(table.names) < 3:
        raise table.source.error("has a weight and a log posterior, but no parameters")
    names, weights = _names(table), table.values[:, 0]
    bad = ~(np.isfinite(weights) & (weights >= 0))
    if bad.any():
        raise table.source.error(f"the weight of row {bad.argmax() + 1} is {weights[bad][0]}")
    bounds, periods = _ranges(beside(table.source.path, ".ranges"))
    return Run(
        {name: table.values[None, :, column] for column, name in enumerate(names, 2)},
        weights=weights[None],
        bounds={name: bounds[name] for name in names if name in bounds},
        period={name: periods[name] for name in names if name in periods},
    )
