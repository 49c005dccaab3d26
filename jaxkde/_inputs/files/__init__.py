"""`read`: sampler output of any known format, as one `Run`."""

import glob
import os
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from jaxkde._base import JaxKDEWarning
from jaxkde._inputs.files import binary, coda, cosmology, plain, stan
from jaxkde._inputs.files.source import ReadError, Source
from jaxkde._inputs.files.table import read_table
from jaxkde._inputs.run import Run, stack_chains

PathLike = str | os.PathLike[str]


def expand(paths: PathLike | Iterable[PathLike]) -> list[str]:
    """The files that paths and patterns name."""
    names = []
    for path in [paths] if isinstance(paths, str | os.PathLike) else paths:
        path = os.path.expanduser(path)
        names += [path] if os.path.exists(path) else sorted(glob.glob(path)) or [path]
    if len({Path(name).resolve() for name in names}) < len(names):
        raise ReadError("a file is given twice, which would count its draws twice")
    return names


def input_files(paths: Iterable[PathLike]) -> list[str]:
    """Every file that reading these may open."""
    names = expand(paths)
    beside = (cosmology.beside(Path(name), end) for name in names for end in cosmology.SIDECARS)
    return names + [str(path) for path in beside if path]


def _read_text(source: Source) -> Run:
    table = read_table(source)
    if stan.is_stan(table):
        run = stan.read_stan(table)
    elif cosmology.is_cosmology(table):
        run = cosmology.read_cosmology(table)
    else:
        run = plain.read_plain(table)
    return replace(run, notes=(*table.notes, *run.notes))


def _merged(sources: Sequence[Source], runs: Sequence[Run]) -> Run:
    """The chains of every file, as one run."""
    first = runs[0]
    for source, run in zip(sources[1:], runs[1:], strict=True):
        ours, theirs = ({(k, v[0].shape[1:]) for k, v in r.items()} for r in (first, run))
        odd = sorted({name for name, _ in ours ^ theirs})
        if odd:
            raise source.error(
                f"its variables differ from {sources[0].name}'s: {', '.join(odd[:6])}"
            )
        kinds = [(r.weights is None, r.independent, r.bounds, r.period) for r in (first, run)]
        if kinds[0] != kinds[1] or any(first.coords.get(k, v) != v for k, v in run.coords.items()):
            raise source.error(
                f"its method, weights, ranges or labels differ from {sources[0].name}'s"
            )
    notes = [
        f"{s.name}: {note}" for s, run in zip(sources, runs, strict=True) for note in run.notes
    ]
    if len(runs) == 1:
        return replace(first, notes=tuple(notes))
    weights = [chain for run in runs if run.weights is not None for chain in run.weights]
    return replace(
        first,
        draws={
            name: stack_chains([chain for run in runs for chain in run[name]]) for name in first
        },
        weights=stack_chains(weights) if weights else None,
        notes=tuple(notes),
    )


def read(paths: PathLike | Iterable[PathLike]) -> Run:
    """Read a sampler's output, working out its format.

    Args:
        paths: a file, a pattern such as `"output_*.csv"`, `"-"` for standard input, or several
            of these. Their chains make up one run. The formats are Stan CSV, ArviZ netCDF, CODA,
            GetDist, Cobaya, CosmoMC, MontePython, BEAST, MrBayes, `.npy`, `.npz` and plain tables.

    Returns:
        A `Run`, which `kde` takes with its weights and bounds. Only warm-up that a file marks is
        dropped. Anything else left out is in its `notes`, and in a `JaxKDEWarning`.

    Raises:
        ValueError: naming the file, the line and the cause, if it cannot be read for certain.
    """
    sources = [Source(name) for name in expand(paths) if not name.endswith(cosmology.SIDECARS)]
    if not sources:
        raise ReadError("no file of draws was given")
    found = [(s, None if binary.is_binary(s) else coda.read_index(s)) for s in sources]
    indexes = [(source, index) for source, index in found if index]
    sources = [source for source, index in found if not index]
    if indexes:
        runs = coda.read_coda(indexes, sources)
    else:
        runs = [binary.read_binary(s) if binary.is_binary(s) else _read_text(s) for s in sources]
    run = _merged(sources, runs)
    if run.notes:
        warnings.warn("\n".join(run.notes), JaxKDEWarning, stacklevel=2)
    return run
